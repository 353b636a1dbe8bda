"""Which axes of a tensor are a matrix's rows and columns, and the way there and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from torch import Tensor

from lrtorch.errors import InputError

Dim = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Axes:
    """Axes that `dim` does not name are the batch."""

    shape: tuple[int, ...]
    dim: Dim  # the axes of the rows, of the columns, and of any tubes; none is negative

    @classmethod
    def of(cls, shape: Sequence[int], dim: Any, names: Sequence[Any] = ()) -> "Axes":
        """Check `dim` as `decompose` takes it. `names` are the axes' own, if they have any."""
        if not isinstance(dim, tuple | list) or len(dim) not in (2, 3):
            raise InputError(f"dim must be (rows, columns) or (rows, columns, tubes); got {dim!r}")
        entries = [entry if isinstance(entry, tuple | list) else [entry] for entry in dim]
        if not all(entries):
            raise InputError(f"each entry of dim must have an axis, got {dim!r}")
        numbers = [tuple(_number(axis, len(shape), names) for axis in entry) for entry in entries]
        named = sum(numbers, ())
        if len(set(named)) < len(named):
            raise InputError(f"dim must name each axis once at most, got {dim!r}")
        return cls(tuple(shape), tuple(numbers))

    @property
    def sizes(self) -> tuple[int, ...]:
        """The numbers of rows, of columns, and of any tubes."""
        return tuple(math.prod([self.shape[axis] for axis in entry]) for entry in self.dim)

    @property
    def tubes(self) -> int | None:
        """A tube's length, or None for matrices."""
        return self.sizes[2] if len(self.dim) == 3 else None

    @property
    def batch(self) -> tuple[int, ...]:
        """The batch's shape."""
        return tuple(self.shape[axis] for axis in self._batch_axes)

    def gathered(self, x: Tensor) -> Tensor:
        """A tensor of this shape as matrices (..., m, n), with each column's tube side by side.

        It may also have a single row.
        """
        rows = math.prod([x.shape[axis] for axis in self.dim[0]])
        return x.permute(self._order).reshape(*self.batch, rows, math.prod(self.sizes[1:]))

    def restored(self, matrices: Tensor) -> Tensor:
        """The way back from `gathered`. The batch may be flat."""
        order = self._order
        x = matrices.reshape([self.shape[axis] for axis in order])
        if order == sorted(order):
            return x
        return x.permute([order.index(axis) for axis in range(len(order))]).contiguous()

    @property
    def _batch_axes(self) -> list[int]:
        return [axis for axis in range(len(self.shape)) if axis not in sum(self.dim, ())]

    @property
    def _order(self) -> list[int]:
        return [*self._batch_axes, *sum(self.dim, ())]


def _number(axis: Any, count: int, names: Sequence[Any]) -> int:
    is_number = isinstance(axis, Integral) and not isinstance(axis, bool)
    if is_number and -count <= axis < count:
        return int(axis) % count
    if not is_number and axis in names:
        return names.index(axis)
    or_named = f", or one of {', '.join(map(repr, names))}" if names else ""
    raise InputError(f"an axis in dim must be from {-count} to {count - 1}{or_named}; got {axis!r}")
