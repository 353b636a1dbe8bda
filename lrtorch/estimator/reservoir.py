"""A bounded, even sample of the rows that have been seen."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_ENTRIES = 2**22  # the most that the sample holds
_ROWS_A_COLUMN = 20  # which give the directions to within 2.5% of the best


class Reservoir(NamedTuple):
    """Each row draws a number, and those with the lowest stay: the same ones in any chunks."""

    rows: Array
    draws: Array
    seen: int

    @classmethod
    def of(cls, rows: Array) -> "Reservoir":
        """A sample of these rows alone."""
        return cls(rows[:0], np.empty(0), 0).with_rows(rows)

    @staticmethod
    def capacity(columns: int) -> int:
        """The most rows that are kept of a table with so many columns."""
        return max(_ENTRIES // columns, _ROWS_A_COLUMN * columns)

    @classmethod
    def standing_for(cls, rows: Array, seen: int) -> "Reservoir":
        """As if `rows` were what was left of so many."""
        draws = np.random.default_rng(0).random(len(rows)) * len(rows) / seen
        return cls(rows, draws, seen)

    @property
    def is_small(self) -> bool:
        """Whether a fit costs too little to put off."""
        return self.rows.size < _ENTRIES // 16

    def with_rows(self, rows: Array) -> "Reservoir":
        """An even sample of all rows so far, these included."""
        generator = np.random.Generator(np.random.PCG64(0).advance(self.seen))
        draws = np.concatenate([self.draws, generator.random(len(rows))])
        lowest = np.sort(np.argsort(draws)[: self.capacity(rows.shape[1])])
        old = lowest[lowest < len(self.rows)]
        new = lowest[lowest >= len(self.rows)] - len(self.rows)
        held = np.concatenate([self.rows[old], rows[new]])
        return Reservoir(held, draws[lowest], self.seen + len(rows))

    def sample(self, count: int) -> Array:
        """Up to `count` of the rows, in their order."""
        return self.rows[np.sort(np.argsort(self.draws)[:count])]
