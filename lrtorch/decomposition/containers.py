"""Matrices as people hold them, as tensors and back. No library is imported unless it is in use."""

import math
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.ops.axes import Axes


@dataclass(frozen=True)
class Container:
    """The caller's matrix as a tensor, and the way back to the type and shape that it came in."""

    given: Any
    axes: Axes
    data: Tensor  # (..., m, n), which may share the caller's memory
    observed: Tensor | None  # likewise

    def matrix(self, result: Tensor, with_gaps: bool) -> Any:
        """A result (B, m, n), as the matrix came. `with_gaps` masks it as that was masked."""
        is_masked = with_gaps and isinstance(self.given, np.ma.MaskedArray)
        observed = self.observed if is_masked else None
        if observed is not None:
            observed = self.axes.restored(observed)
        return _like(self.given, self.axes.restored(result), observed)

    def per_matrix(self, result: Tensor) -> Any:
        """A result (B, ...), in the batch's own shape."""
        result = result.reshape((*self.axes.batch, *result.shape[1:]))
        return result if isinstance(self.given, Tensor) else _numpy(result)

    def labels(self, entry: int) -> Sequence[Any] | None:
        """Those of an entry of `dim`, such as the rows' for 0. Joined axes have none."""
        axis, *more = self.axes.dim[entry]
        if more or not library_of(self.given):
            return None
        return labels(self.given)[axis]

    def per_column(self, values: Any, name: str) -> Tensor:
        """An argument with a value for each column, as (B, 1, n).

        It lists the columns in their order, or else it broadcasts over the matrix as that came.
        """
        axes = self.axes
        values = _by_axis_name(values, self.given, name)
        values = _by_label(values, self.labels(1), name)
        tensor = as_tensor(values, name).to(self.data.device)
        shape = [1 if axis in axes.dim[0] else size for axis, size in enumerate(axes.shape)]
        if tensor.shape == (axes.sizes[1],):
            listed = tensor.repeat_interleave(axes.tubes or 1)
        else:
            listed = axes.gathered(_broadcast(tensor, shape, name))
        return listed.expand(*axes.batch, 1, -1).reshape(-1, 1, self.data.shape[-1])


def open_matrix(matrix: Any, mask: Any, dim: Any, precise: bool) -> Container:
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
    axes = Axes.of(data.shape, dim, matrix.dims if library_of(matrix) == "xarray" else ())

    observed = None
    if mask is not None:
        observed = _broadcast(as_tensor(mask, "mask").to(data.device), data.shape, "mask").bool()
    if gaps is not None and gaps.any():
        present = as_tensor(~gaps, "mask")
        observed = present if observed is None else observed & present
    if observed is not None:
        observed = axes.gathered(observed)
    return Container(matrix, axes, axes.gathered(data), observed)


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
    return _broadcast(tensor, (*data.shape[:-2], *shape), name).reshape(-1, *shape)


def _broadcast(tensor: Tensor, shape: Sequence[int], name: str) -> Tensor:
    try:
        return tensor.broadcast_to(shape)
    except RuntimeError:
        got = tuple(tensor.shape)
        raise InputError(f"{name} must broadcast to {tuple(shape)}, got {got}") from None


_MATRICES = {"pandas": "DataFrame", "polars": "DataFrame", "xarray": "DataArray"}
_NUMERIC = ("floating", "integer", "mixed-integer-float", "boolean", "complex", "decimal", "empty")


def _is(value: Any, library: str, kind: str) -> bool:
    return library in sys.modules and isinstance(value, getattr(sys.modules[library], kind))


def library_of(value: Any) -> str | None:
    """The library whose labelled matrix this is, if any."""
    return next((name for name, kind in _MATRICES.items() if _is(value, name, kind)), None)


def labels(matrix: Any) -> tuple[Any, ...]:
    """The labels along each axis, or None for one that has none."""
    match library_of(matrix):
        case "pandas":
            return matrix.index, matrix.columns
        case "polars":
            return None, matrix.columns
        case "xarray":
            return tuple(matrix.indexes.get(name) for name in matrix.dims)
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
    for ours, theirs in zip(labels(mask)[::-1], labels(matrix)[::-1], strict=False):
        if ours is not None and theirs is not None and _as_text(ours) != _as_text(theirs):
            raise InputError("mask must have the matrix's index and columns, in the same order")
    return np.nan_to_num(numbers(mask)) != 0


def _by_axis_name(values: Any, matrix: Any, argument: str) -> Any:
    """A DataArray over some of the matrix's named axes, as an array that broadcasts over it."""
    both_have_names = library_of(values) == library_of(matrix) == "xarray"
    if not both_have_names or not set(values.dims) <= set(matrix.dims):
        return values
    for name in values.indexes.keys() & matrix.indexes.keys():
        places = values[name].copy(data=np.arange(values.sizes[name]))
        values = values.isel({name: _by_label(places, matrix.indexes[name], argument)})
    lacking = [name for name in matrix.dims if name not in values.dims]
    return values.expand_dims(lacking).transpose(*matrix.dims).to_numpy()


def _by_label(values: Any, names: Any, argument: str) -> Any:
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
