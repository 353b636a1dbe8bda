"""Scores that follow from how two labellings' regions overlap."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

from lrtorch.imaging.metric import strips

Labels = NDArray[np.integer]
Floats = NDArray[np.float64]
_COUNTED_AREA = 0.99  # this and the next three are Pont-Tuset and Marques's
_INSIDE = 0.9  # the share of a region that lies in another, if it is inside it
_LEAST_PART = 0.25  # the share of its object that a part must fill
_PART_SCORE = 0.1  # where a whole object scores one


class Overlaps(NamedTuple):
    """The pairs of regions that share pixels: how many, and the two regions' numbers."""

    both: Floats
    mine: Labels
    theirs: Labels

    @classmethod
    def of(cls, found: Labels, truth: Labels) -> "Overlaps":
        """From two labellings (H, W), numbered from 0."""
        shape = int(found.max()) + 1, int(truth.max()) + 1
        if shape[0] * shape[1] > found.size:
            table = coo_array((np.ones(found.size), (found.ravel(), truth.ravel())))
            table.sum_duplicates()
            return cls(table.data, table.row, table.col)
        keys = ((found[x].astype(np.intp) * shape[1] + truth[x]).ravel() for x in strips(found))
        counts = np.asarray(sum(np.bincount(key, minlength=shape[0] * shape[1]) for key in keys))
        cells = np.flatnonzero(counts)
        return cls(counts[cells].astype(np.float64), *np.divmod(cells, shape[1]))

    @property
    def areas(self) -> tuple[Floats, Floats]:
        """The pixels in each region, of the first labelling and of the second."""
        return np.bincount(self.mine, self.both), np.bincount(self.theirs, self.both)  # type: ignore[return-value]


def region_scores(tables: list[Overlaps]) -> Floats:
    """The sum of the truths' coverings, and the means of PRI and VI."""
    scores = np.zeros(3)
    for table in tables:
        (both, row, column) = table
        (mine, theirs) = table.areas
        size = table.both.sum()
        best = np.zeros(len(theirs))
        np.maximum.at(best, column, both / (mine[row] + theirs[column] - both))
        disagreeing = mine @ mine + theirs @ theirs - 2 * both @ both
        information = -both @ (np.log2(both / mine[row]) + np.log2(both / theirs[column])) / size
        scores += [best @ theirs / size, 1 - disagreeing / max(size * (size - 1), 1), information]
    return scores / [1, len(tables), len(tables)]


def objects_and_parts(tables: list[Overlaps]) -> Floats:
    """The recall and precision of Pont-Tuset and Marques (CVPR 2013)."""
    ours = []
    recalled = []
    for table in tables:
        (both, row, column) = table
        (mine, theirs) = table.areas
        counted = _counted(mine), _counted(theirs)
        shares = np.stack([both / mine[row], both / theirs[column]])
        shares *= counted[0][row] & counted[1][column]
        ours.append(_credit(row, shares[0], shares[1], len(mine))[:, counted[0]])
        recalled.append(_score(*_credit(column, shares[1], shares[0], len(theirs))[:, counted[1]]))
    precise = _score(np.max(ours, 0)[0], np.mean(ours, 0)[1])
    return np.array([np.concatenate(recalled).mean(), precise.mean()])


def _counted(areas: Floats) -> NDArray[np.bool_]:
    """The largest regions, which together reach 99% of the area."""
    order = np.argsort(-areas, kind="stable")
    before = areas[order].cumsum() - areas[order]
    return np.asarray((before < _COUNTED_AREA * areas.sum())[order.argsort()])


def _credit(region: Labels, own: Floats, other: Floats, count: int) -> Floats:
    """Each region's score as an object or a part, and its share that smaller regions fill."""
    inside = own >= _INSIDE
    holds = other >= _INSIDE
    best = np.zeros(count)
    np.maximum.at(best, region, inside * np.where(holds, 1, _PART_SCORE * (other >= _LEAST_PART)))
    return np.stack([best, np.bincount(region, own * (holds & ~inside), count)])


def _score(as_whole: Floats, in_fragments: Floats) -> Floats:
    return np.where(as_whole > 0, as_whole, in_fragments)
