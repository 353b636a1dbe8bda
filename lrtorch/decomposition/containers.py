"""Matrices as people hold them, as tensors and back. No library is imported unless it is in use."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from lrtorch.decomposition import labelled
from lrtorch.errors import InputError

_COPIES = 4  # the matrix, L, S and the noise
_KEPT = (torch.float64, torch.complex64, torch.complex128)


@dataclass(frozen=True)
class Container:
    """The caller's matrix as a tensor, and the way back to the type that it came in."""

    data: Tensor  # (..., m, n), which may share the caller's memory
    observed: Tensor | None
    matrix: Callable[[Tensor, bool], Any]  # a result, and whether it too has the gaps
    per_matrix: Callable[[Tensor], Any]  # a result with one value for each matrix
    row_labels: Sequence[Any] | None
    column_labels: Sequence[Any] | None


def open_matrix(matrix: Any, mask: Any, precise: bool) -> Container:
    """`precise` keeps wide integers whole, in float64."""
    values = matrix
    gaps = None
    if labelled.library_of(matrix):
        mask = labelled.aligned_mask(mask, matrix)
        values = labelled.numbers(matrix)
        gaps = np.isnan(values)
    elif isinstance(matrix, np.ma.MaskedArray):
        gaps = np.ma.getmaskarray(matrix)
    data = _floating(as_tensor(values, "matrix"), precise)
    if data.ndim < 2 or 0 in data.shape:
        raise InputError(f"matrix must have shape (..., m, n), not empty; got {tuple(data.shape)}")

    observed = beside(data, mask, "mask", (data.shape[-2], data.shape[-1]))
    if observed is not None:
        observed = observed.bool().view(data.shape)
    if gaps is not None and gaps.any():
        present = as_tensor(~gaps, "mask")
        observed = present if observed is None else observed & present

    def same_kind(result: Tensor, with_gaps: bool) -> Any:
        return _like(matrix, result, observed if with_gaps else None)

    def per_matrix(result: Tensor) -> Any:
        return result if isinstance(matrix, Tensor) else _numpy(result)

    return Container(data, observed, same_kind, per_matrix, *labelled.labels(matrix))


def _floating(data: Tensor, precise: bool) -> Tensor:
    if data.dtype in _KEPT:
        return data
    if data.is_complex():
        return data.to(torch.complex64)
    wide_integers = data.itemsize >= 4 and not data.is_floating_point()
    return (
        data.double() if precise and wide_integers and data.device.type != "mps" else data.float()
    )


def _numpy(x: Tensor) -> Any:
    return x.detach().resolve_conj().numpy()


def _like(matrix: Any, result: Tensor, observed: Tensor | None) -> Any:
    """The result, in the kind of container that the matrix came in."""
    if isinstance(matrix, Tensor):
        return result if matrix.layout == torch.strided else _sparse_like(matrix, result)
    if labelled.library_of(matrix):
        return labelled.with_labels(_numpy(result), matrix)
    if scipy.sparse.issparse(matrix):
        return type(matrix)(_numpy(result))
    if isinstance(matrix, np.ma.MaskedArray):
        return np.ma.masked_array(_numpy(result), observed is not None and _numpy(~observed))
    return _numpy(result)


def _sparse_like(matrix: Tensor, result: Tensor) -> Tensor:
    if matrix.ndim > 2:
        return result.to_sparse()
    if matrix.layout in (torch.sparse_bsr, torch.sparse_bsc):
        return result.to_sparse(layout=matrix.layout, blocksize=matrix.values().shape[-2:])
    return result.to_sparse(layout=matrix.layout)


def as_tensor(array: Any, name: str) -> Tensor:
    """It shares the array's memory where it can."""
    if isinstance(array, Tensor):
        return array if array.layout == torch.strided else _dense(array, name)
    if scipy.sparse.issparse(array):
        array = _dense(array, name)
    try:
        values = np.asarray(array)
        values = np.asarray(values, values.dtype.newbyteorder("="), order="C")
        if min(values.strides, default=0) < 0:
            values = values.copy()
        with warnings.catch_warnings(action="ignore"):  # of read-only arrays, which are only read
            return torch.from_numpy(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a tensor or an array of numbers: {error}") from None


def _dense(sparse: Any, name: str) -> Any:
    """A sparse matrix of torch or SciPy as a dense one, if the results would fit beside it."""
    size = math.prod(sparse.shape) * max(sparse.dtype.itemsize, 4)
    refusal = InputError(
        f"{name} is sparse, but is solved as a dense {' x '.join(map(str, sparse.shape))} matrix, "
        f"which takes {size / 1e9:,.1f} GB. There is no room for that and its parts; "
        "pass some of its rows or columns"
    )
    if _COPIES * size > _memory(sparse):
        raise refusal
    try:
        return sparse.to_dense() if isinstance(sparse, Tensor) else sparse.toarray()
    except (MemoryError, torch.cuda.OutOfMemoryError):
        raise refusal from None


def _memory(sparse: Any) -> float:
    """In bytes, of the device that holds the matrix."""
    if isinstance(sparse, Tensor) and sparse.is_cuda:
        return torch.cuda.get_device_properties(sparse.device).total_memory
    if not hasattr(os, "sysconf"):  # Windows
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def beside(data: Tensor, array: Any, name: str, shape: tuple[int, int]) -> Tensor | None:
    """An argument broadcast over the data's batch, as (B, *shape)."""
    if array is None:
        return None
    tensor = as_tensor(array, name).to(data.device)
    wanted = (*data.shape[:-2], *shape)
    try:
        return tensor.broadcast_to(wanted).reshape(-1, *shape)
    except RuntimeError:
        raise InputError(f"{name} must broadcast to {wanted}, got {tuple(tensor.shape)}") from None
