"""Scores of segmentations against several people's, as in the BSDS benchmark."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

from lrtorch.errors import InputError
from lrtorch.imaging.metric import Metric, Sums, plane, same_size
from lrtorch.segmentation.cuts import Cuts
from lrtorch.segmentation.matching import boundary_of, match, thinned

Labels = NDArray[np.intp]
Floats = NDArray[np.float64]
_NAMES = ("covering", "pri", "vi")
_DYNAMIC_SEGMENTS = range(5, 26, 2)
LEVELS = np.array([0.2, 0.26, 0.32, 0.36, 0.4, 0.44, 0.47, 0.5, 0.53, 0.56, 0.6, 0.65])


class SegmentationMetrics(Metric):
    """Covering, pooled over all truths; PRI and VI (bits), by the image; and the boundary F.

    Given cuts by k-means, it adds `_fixed` (each truth against a cut with its own number of
    segments) and `_dynamic` (each image's best of 5, 7, ..., 25). Given a hierarchy or a list of
    segmentations, it adds `_ods` (the set's best level) and `_ois` (each image's best).
    """

    def update(self, labels: Any, truths: Any, cuts: Cuts | Sequence[Any] | None = None) -> None:
        """Add one (H, W) labelling, and a list of true ones."""
        self.add(self.measure(labels, truths, cuts))

    @staticmethod
    def measure(labels: Any, truths: Any, cuts: Cuts | Sequence[Any] | None = None) -> Sums:
        found = _numbered(labels, "labels")
        true = [_numbered(truth, "truth") for truth in _listed(truths)]
        for truth in true:
            same_size(found, truth)
        outlines = [thinned(boundary_of(truth)) for truth in true]

        def outline_counts(labelling: Labels) -> Floats:
            return match(thinned(boundary_of(labelling)), outlines, found.shape)

        sums: Sums = {"images": 1, "truths": len(true)}
        sums |= {"regions": _regions(found, true), "outline": outline_counts(found)}
        if isinstance(cuts, Cuts) and cuts.partitions.merges is None:
            most = cuts.partitions.area.shape[1]
            sizes = {min(int(t.max()) + 1, most) for t in true} | set(_DYNAMIC_SEGMENTS)
            by_size = {size: plane(cuts.cut(size), "cut") for size in sizes}
            fixed = sum(_regions(by_size[min(int(t.max()) + 1, most)], [t]) for t in true)
            sums["fixed"] = fixed / np.array([1, len(true), len(true)])
            sums["dynamic"] = _best(
                np.stack([_regions(by_size[k], true) for k in _DYNAMIC_SEGMENTS])
            )
        elif cuts is not None:
            every = [cuts.cut(level=x) for x in LEVELS] if isinstance(cuts, Cuts) else cuts
            levels = [_numbered(level, "cuts") for level in every]
            regions = np.stack([_regions(level, true) for level in levels])
            counts = np.stack([outline_counts(level) for level in levels])
            sums |= {"by_level": regions, "ois": _best(regions), "outline_by_level": counts}
            sums["outline_ois"] = counts[_f_measure(counts).argmax()]
        return sums

    def compute(self) -> dict[str, float]:
        scores = self._named(self._scaled("regions"), "")
        scores["boundary_f"] = float(_f_measure(self.sums["outline"]))
        for scheme in ("fixed", "dynamic", "ois"):
            if scheme in self.sums:
                scores |= self._named(self._scaled(scheme), f"_{scheme}")
        if "by_level" in self.sums:
            scores |= self._named(_best(self._scaled("by_level")), "_ods")
            scores["boundary_f_ods"] = float(_f_measure(self.sums["outline_by_level"]).max())
            scores["boundary_f_ois"] = float(_f_measure(self.sums["outline_ois"]))
        return scores

    def curves(self) -> dict[tuple[str, str], tuple[Any, Any]]:
        if "by_level" not in self.sums:
            return {}
        covering = self._scaled("by_level")[:, 0]
        levels = LEVELS if len(covering) == len(LEVELS) else np.arange(1, len(covering) + 1)
        boundary = _recall_and_precision(self.sums["outline_by_level"])
        return {("level", "covering"): (levels, covering), ("recall", "precision"): boundary}

    def _scaled(self, name: str) -> Floats:
        return np.asarray(self.mean(name) / np.array([self.mean("truths"), 1, 1]))

    @staticmethod
    def _named(values: Floats, suffix: str) -> dict[str, float]:
        return {name + suffix: float(value) for name, value in zip(_NAMES, values, strict=True)}


def _listed(truths: Any) -> list[Any]:
    every = [truths] if getattr(truths, "ndim", 3) == 2 else list(truths)
    if not every:
        raise InputError("truths is empty")
    return every


def _numbered(labels: Any, name: str) -> Labels:
    values = plane(labels, name)
    if values.dtype.kind in "iu" and values.min() >= 0 and values.max() < 2**20:
        return np.asarray(((np.bincount(values.ravel().astype(np.intp)) > 0).cumsum() - 1)[values])
    return np.unique(values, return_inverse=True)[1].reshape(values.shape)


def _regions(found: Labels, truths: list[Labels]) -> Floats:
    """The sum of the truths' coverings, and the means of PRI and VI."""
    size, scores = found.size, np.zeros(3)
    for truth in truths:
        width = int(truth.max()) + 1
        if (int(found.max()) + 1) * width <= size:
            counts = np.bincount((found * width + truth).ravel())
            cells = np.flatnonzero(counts)
            both, row, column = counts[cells].astype(np.float64), cells // width, cells % width
        else:
            table = coo_array((np.ones(size), (found.ravel(), truth.ravel())))
            table.sum_duplicates()
            both, row, column = table.data, table.row, table.col
        mine, theirs = np.bincount(row, both), np.bincount(column, both)
        best = np.zeros(len(theirs))
        np.maximum.at(best, column, both / (mine[row] + theirs[column] - both))
        disagreeing = mine @ mine + theirs @ theirs - 2 * both @ both
        information = -both @ (np.log2(both / mine[row]) + np.log2(both / theirs[column])) / size
        scores += [best @ theirs / size, 1 - disagreeing / max(size * (size - 1), 1), information]
    return scores / [1, len(truths), len(truths)]


def _best(rows: Floats) -> Floats:
    return np.array([rows[:, 0].max(), rows[:, 1].max(), rows[:, 2].min()])


def _recall_and_precision(counts: Floats) -> tuple[Floats, Floats]:
    return counts[..., 0] / counts[..., 1].clip(1), counts[..., 2] / counts[..., 3].clip(1)


def _f_measure(counts: Floats) -> Floats:
    recall, precision = _recall_and_precision(counts)
    both_empty = counts[..., 1] + counts[..., 3] == 0
    return np.asarray(2 * recall * precision / (recall + precision).clip(1e-12) + both_empty)
