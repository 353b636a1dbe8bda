"""Matrices as people hold them, as tensors and back. No library is imported unless it is in use."""

import math
import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from lrtorch.errors import InputError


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
    if library_of(matrix):
        mask = aligned_mask(mask, matrix)
        values = numbers(matrix)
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

    return Container(data, observed, same_kind, per_matrix, *labels(matrix))


def _floating(data: Tensor, precise: bool) -> Tensor:
    if data.dtype in (torch.float64, torch.complex64, torch.complex128):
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
    if library_of(matrix):
        return with_labels(_numpy(result), matrix)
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
        with warnings.catch_warnings(action="ignore"):  # torch warns of read-only arrays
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
    # The matrix, L, S and the noise are four of its size.
    if 4 * size > _memory(sparse):
        raise refusal
    try:
        return sparse.to_dense() if isinstance(sparse, Tensor) else sparse.toarray()
    except (MemoryError, torch.cuda.OutOfMemoryError):
        raise refusal from None


def _memory(sparse: Any) -> float:
    """The bytes of the device that holds the matrix."""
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


_MATRICES = {"pandas": "DataFrame", "polars": "DataFrame", "xarray": "DataArray"}
_NUMERIC = ("floating", "integer", "mixed-integer-float", "boolean", "complex", "decimal", "empty")


def _is(value: Any, library: str, kind: str) -> bool:
    return library in sys.modules and isinstance(value, getattr(sys.modules[library], kind))


def library_of(value: Any) -> str | None:
    """The library whose labelled matrix this is, if any."""
    return next((name for name, kind in _MATRICES.items() if _is(value, name, kind)), None)


def labels(matrix: Any) -> tuple[Any, Any]:
    """The labels of the rows and of the columns, or None for either."""
    match library_of(matrix):
        case "pandas":
            return matrix.index, matrix.columns
        case "polars":
            return None, matrix.columns
        case "xarray":
            return matrix.indexes.get(matrix.dims[-2]), matrix.indexes.get(matrix.dims[-1])
    return None, None


def numbers(matrix: Any) -> Any:
    """A NumPy array, in which NA, None and null have become NaN."""
    match library_of(matrix):
        case "pandas":
            return _of_pandas(matrix)
        case "polars":
            return _of_polars(matrix)
    if matrix.dtype.kind not in "biufc":
        raise InputError(f"matrix holds {matrix.dtype} values, and not numbers")
    return matrix.to_numpy()


def with_labels(values: Any, matrix: Any) -> Any:
    """An array of the matrix's shape, in its kind of container and with its labels."""
    match library_of(matrix):
        case "pandas":
            return sys.modules["pandas"].DataFrame(values, matrix.index, matrix.columns)
        case "polars":
            frame = sys.modules["polars"].DataFrame(values, matrix.columns, orient="row")
            return frame.fill_nan(None)
    labelled = matrix.copy(data=values)
    labelled.encoding = {}  # it may pack the values as integers, which these are not
    return labelled


def aligned_mask(mask: Any, matrix: Any) -> Any:
    """A mask with labels must have the matrix's."""
    if not library_of(mask):
        return mask
    if library_of(mask) == library_of(matrix) == "xarray":
        try:
            mask = sys.modules["xarray"].align(mask, matrix, join="exact")[0]
            return mask.broadcast_like(matrix).transpose(*matrix.dims).to_numpy()
        except ValueError as error:
            raise InputError(
                f"mask must have the matrix's dimensions and labels: {error}"
            ) from None
    for ours, theirs in zip(labels(mask), labels(matrix), strict=True):
        if ours is not None and theirs is not None and _as_text(ours) != _as_text(theirs):
            raise InputError("mask must have the matrix's index and columns, in the same order")
    return np.nan_to_num(numbers(mask)) != 0


def by_column(values: Any, names: Any, argument: str) -> Any:
    """A Series, a DataArray or a dict of values, in the order of the columns' `names`."""
    if _is(values, "xarray", "DataArray") and values.ndim == 1 and values.indexes:
        values = values.to_series()
    if not isinstance(values, Mapping) and not _is(values, "pandas", "Series"):
        return values
    keys = list(values.keys())
    if names is None or keys == list(names):
        return np.array([value for _, value in values.items()])
    if missing := [name for name in names if name not in keys]:
        if keys == list(range(len(names))):  # a Series that was given no index
            return np.array([values[key] for key in keys])
        raise InputError(f"{argument} has no label for column {missing[0]!r}")
    return np.array([values[name] for name in names])


def _as_text(names: Any) -> list[str]:
    return [str(name) for name in names]


def _not_numbers(name: Any, kind: Any, example: Any) -> InputError:
    return InputError(
        f"column {name!r} holds {kind} values, such as {example}, and not numbers; "
        "drop it, or make it the index"
    )


def _of_pandas(frame: Any) -> Any:
    pandas = sys.modules["pandas"]
    frame = frame.infer_objects()
    kinds = set()
    for name, column in frame.items():
        kind = pandas.api.types.infer_dtype(column.dropna())
        if kind not in _NUMERIC and column.notna().any():
            raise _not_numbers(name, kind, column.dropna().head(1).tolist())
        kinds.add("complex" if kind == "complex" else str(column.dtype).lower())
    dtype: Any = complex if "complex" in kinds else float
    if kinds == {"float32"}:
        dtype = np.float32
    if "object" in kinds:  # pandas cannot make a number of an NA among objects
        frame = frame.astype(object).where(frame.notna(), np.nan)
    return frame.to_numpy(dtype, na_value=np.nan)


def _of_polars(frame: Any) -> Any:
    polars = sys.modules["polars"]
    for column in frame:
        if not column.dtype.is_numeric() and column.dtype not in (polars.Boolean, polars.Null):
            raise _not_numbers(column.name, column.dtype, column.drop_nulls().head(1).to_list())
    narrow = set(frame.dtypes) == {polars.Float32}
    return frame.cast(polars.Float32 if narrow else polars.Float64).to_numpy(order="c")
