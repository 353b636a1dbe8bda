"""pandas, polars and xarray: their numbers, and their labels. None is imported unless in use."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from lrtorch.errors import InputError

_MATRICES = {"pandas": "DataFrame", "polars": "DataFrame", "xarray": "DataArray"}
_NUMERIC = ("floating", "integer", "mixed-integer-float", "boolean", "complex", "decimal", "empty")


def _is(value: Any, library: str, kind: str) -> bool:
    return library in sys.modules and isinstance(value, getattr(sys.modules[library], kind))


def library_of(value: Any) -> str | None:
    """The library whose labelled matrix this is, if any."""
    return next((name for name, kind in _MATRICES.items() if _is(value, name, kind)), None)


def labels(matrix: Any) -> tuple[Any, Any]:
    """Those of the rows and of the columns, or None for either."""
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
