"""Matrices as people hold them, as tensors and back. No library is imported unless it is in use."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from lrtorch.errors import InputError

_KEPT = (torch.float64, torch.complex64, torch.complex128)


@dataclass(frozen=True)
class Container:
    data: Tensor  # (..., m, n), which may share the caller's memory
    observed: Tensor | None
    matrix: Callable[[Tensor, bool], Any]  # a result, and whether it too has the gaps
    plain: Callable[[Tensor], Any]  # a result with one value for each matrix


def open_matrix(matrix: Any, mask: Any, precise: bool) -> Container:
    """`precise` keeps wide integers whole, in float64."""
    gaps, wrap = None, _same_kind(matrix)
    if _is_frame(matrix):
        mask = _aligned(mask, matrix) if _is_frame(mask) else mask
        matrix = _numbers(matrix)
        gaps = np.isnan(matrix)
    elif isinstance(matrix, np.ma.MaskedArray):
        gaps = np.ma.getmaskarray(matrix)
    data = as_tensor(matrix, "matrix")
    if data.ndim < 2 or 0 in data.shape:
        raise InputError(f"matrix must have shape (..., m, n), not empty; got {tuple(data.shape)}")
    if data.dtype not in _KEPT:
        wide = precise and data.itemsize >= 4 and not data.is_floating_point()
        data = data.to(
            torch.complex64 if data.is_complex() else torch.double if wide else torch.float
        )
    observed = beside(data, mask, "mask", (data.shape[-2], data.shape[-1]))
    observed = None if observed is None else observed.bool().view(data.shape)
    if gaps is not None and gaps.any():
        observed = (
            as_tensor(~gaps, "mask") if observed is None else observed & as_tensor(~gaps, "mask")
        )
    plain = (lambda x: x) if isinstance(matrix, Tensor) else _numpy
    return Container(data, observed, lambda x, gappy: wrap(x, observed if gappy else None), plain)


def _numpy(x: Tensor) -> Any:
    return x.detach().resolve_conj().numpy()


def _is_frame(value: Any) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def _same_kind(matrix: Any) -> Callable[[Tensor, Tensor | None], Any]:
    if isinstance(matrix, Tensor):
        if matrix.layout == torch.strided:
            return lambda x, _: x
        blocked = matrix.layout in (torch.sparse_bsr, torch.sparse_bsc)
        size = tuple(matrix.values().shape[-2:]) if blocked else None
        layout = matrix.layout if matrix.ndim == 2 else torch.sparse_coo
        return lambda x, _: x.to_sparse(layout=layout, blocksize=size)
    if _is_frame(matrix):
        return lambda x, _: sys.modules["pandas"].DataFrame(_numpy(x), matrix.index, matrix.columns)
    if scipy.sparse.issparse(matrix):
        return lambda x, _: type(matrix)(_numpy(x))
    if isinstance(matrix, np.ma.MaskedArray):
        return lambda x, seen: np.ma.masked_array(_numpy(x), seen is not None and _numpy(~seen))
    return lambda x, _: _numpy(x)


def _numbers(frame: Any) -> Any:
    """NaN, NA and None all become NaN."""
    pandas, frame = sys.modules["pandas"], frame.infer_objects()
    for name, column in frame.items():
        kind = pandas.api.types.infer_dtype(column, skipna=True)
        if kind not in (
            "floating",
            "integer",
            "mixed-integer-float",
            "boolean",
            "complex",
            "decimal",
            "empty",
        ):
            example = column.dropna().head(1).tolist()
            raise InputError(
                f"column {name!r} holds {kind} values, such as {example}, and not numbers; "
                "drop it, or make it the index"
            )
    kinds = {str(dtype).lower() for dtype in frame.dtypes}
    dtype = np.float32 if kinds == {"float32"} else complex if "complex" in str(kinds) else float
    return frame.to_numpy(dtype, na_value=np.nan)


def _aligned(mask: Any, frame: Any) -> Any:
    if not (mask.index.equals(frame.index) and mask.columns.equals(frame.columns)):
        raise InputError("mask must have the matrix's index and columns, in the same order")
    return mask.to_numpy(bool, na_value=False)


def as_tensor(array: Any, name: str) -> Tensor:
    if isinstance(array, Tensor):
        return array if array.layout == torch.strided else array.to_dense()
    try:
        values = array.toarray() if scipy.sparse.issparse(array) else np.asarray(array)
        values = np.asarray(values, values.dtype.newbyteorder("="), order="C")
        with warnings.catch_warnings(action="ignore"):  # of read-only arrays, which are only read
            return torch.from_numpy(
                values if min(values.strides, default=0) >= 0 else values.copy()
            )
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a tensor or an array of numbers: {error}") from None


def beside(data: Tensor, array: Any, name: str, shape: tuple[int, int]) -> Tensor | None:
    """An argument broadcast over the data's batch, as (B, *shape)."""
    if array is None:
        return None
    tensor, wanted = as_tensor(array, name).to(data.device), (*data.shape[:-2], *shape)
    try:
        return tensor.broadcast_to(wanted).reshape(-1, *shape)
    except RuntimeError:
        raise InputError(f"{name} must broadcast to {wanted}, got {tuple(tensor.shape)}") from None
