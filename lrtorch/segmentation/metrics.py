"""Scores of segmentations against several people's, as in the BSDS benchmark."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree
from skimage.morphology import thin
from skimage.segmentation import watershed

from lrtorch.errors import InputError, check_number
from lrtorch.imaging.metric import Metric, Sums, plane, same_size, strips
from lrtorch.segmentation.cuts import Cuts
from lrtorch.segmentation.regions import boundary_of

Labels = NDArray[np.integer]
Floats = NDArray[np.float64]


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
        both, row, column = table
        mine, theirs = table.areas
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
        both, row, column = table
        mine, theirs = table.areas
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
    return np.asarray((before < 0.99 * areas.sum())[order.argsort()])


def _credit(region: Labels, own: Floats, other: Floats, count: int) -> Floats:
    """Each region's score as an object or a part, and its share that smaller regions fill."""
    nearly_all = 0.9  # the share of a region that lies in another, if it is inside it
    inside = own >= nearly_all
    holds = other >= nearly_all
    best = np.zeros(count)
    # An object scores one. A part that fills a quarter of its object scores 0.1.
    np.maximum.at(best, region, inside * np.where(holds, 1, 0.1 * (other >= 0.25)))
    return np.stack([best, np.bincount(region, own * (holds & ~inside), count)])


def _score(as_whole: Floats, in_fragments: Floats) -> Floats:
    return np.where(as_whole > 0, as_whole, in_fragments)


_NAMES = ("covering", "pri", "vi")  # the scores of regions, in order
_DYNAMIC_SEGMENTS = range(5, 26, 2)  # as in the PFE paper's dynamic scheme
# At which our hierarchies are scored by default; closest where the best level usually is.
LEVELS = np.array([0.2, 0.26, 0.32, 0.36, 0.4, 0.44, 0.47, 0.5, 0.53, 0.56, 0.6, 0.65])
# Each kind of sum: its name for one labelling, at every level, and at the image's best.
_KINDS = (
    ("regions", "by_level", "ois"),
    ("outline", "outline_by_level", "outline_ois"),
    ("parts", "parts_by_level", "parts_ois"),
)


@dataclass(frozen=True)
class ContourMap:
    """Any tool's (H, W) strengths of contours, as floats in [0, 1] or as 8 bits.

    Args:
        strength: (H, W).
    """

    strength: Any

    def lines(self, level: float) -> NDArray[np.bool_]:
        """Booleans (H, W), true on the contours that reach a level in [0, 1].

        Args:
            level: in [0, 1].
        """
        values = plane(self.strength, "contours")
        return np.asarray(values >= level * (255 if values.dtype == np.uint8 else 1))

    def cut(self, level: float) -> Labels:
        """The regions that its lines enclose. The lines' own pixels go to their neighbours.

        Args:
            level: in [0, 1].
        """
        lines = self.lines(level)
        return np.asarray(watershed(lines, ndimage.label(~lines)[0]))


class SegmentationMetrics(Metric):
    """Covering, pooled over all truths; PRI and VI (bits), by the image; the boundary F; and
    `f_op`, the F-measure of objects and parts.

    Given cuts by k-means, it adds `_fixed` (each truth against a cut with its own number of
    segments) and `_dynamic` (each image's best of 5, 7, ..., 25). Given a hierarchy, a ContourMap
    or a list of segmentations, it adds `_ods` (the set's best level) and `_ois` (each image's).

    levels: so many even steps between 0 and 1; the benchmark takes 99. By default, a few.

    References:
        Arbelaez, Maire, Fowlkes and Malik, Contour Detection and Hierarchical Image Segmentation,
        2011.
        Pont-Tuset and Marques, Measures and Meta-Measures for the Supervised Evaluation of Image
        Segmentation, 2013.
    """

    def __init__(self, levels: int | None = None) -> None:
        super().__init__()
        if levels is not None:
            check_number("levels", levels, least=1, whole=True)
        self.levels = levels

    def update(
        self, labels: Any, truths: Any, cuts: Cuts | ContourMap | Sequence[Any] | None = None
    ) -> None:
        """Add one image.

        Args:
            labels: its regions' numbers, (H, W).
            truths: one such array, or a list with one from each person.
            cuts: a result's `cuts`, a `ContourMap` or a list of labellings, to score every level.

        Raises:
            InputError: if there is no truth, or one has another size.
        """
        self.add(self.measure(labels, truths, cuts, self.levels))

    @staticmethod
    def measure(
        labels: Any,
        truths: Any,
        cuts: Cuts | ContourMap | Sequence[Any] | None = None,
        levels: int | None = None,
    ) -> Sums:
        """The sums that one image adds, for `add`. The arguments are those of `update`."""
        found = _numbered(labels, "labels")
        true = [_numbered(truth, "truth") for truth in _listed(truths)]
        for truth in true:
            same_size(found, truth)
        outlines = [thinned(boundary_of(truth)) for truth in true]

        def scored(labelling: Labels, lines: NDArray[np.bool_] | None) -> list[Floats]:
            tables = [Overlaps.of(labelling, truth) for truth in true]
            if lines is None:
                lines = boundary_of(labelling)
            counts = match(thinned(lines), outlines, found.shape)
            return [region_scores(tables), counts, np.append(objects_and_parts(tables), 1)]

        own = scored(found, cuts.lines(0.5) if isinstance(cuts, ContourMap) else None)
        sums: Sums = {"images": 1, "truths": len(true)}
        sums |= {names[0]: value for names, value in zip(_KINDS, own, strict=True)}
        if cuts is None:  # if other images have levels, this one is the same at all of them
            return sums | {f"lone_{names[0]}": sums[names[0]] for names in _KINDS}
        if isinstance(cuts, Cuts) and cuts.partitions.merges is None:
            return sums | _by_count(cuts, true)
        steps = _steps(cuts, levels)
        rows = list[Any]()
        last = None
        for cut in _at_levels(cuts, steps):
            same = last is not None and all(map(np.array_equal, cut, last))  # type: ignore[arg-type]
            rows.append(rows[-1] if same else scored(*cut))
            last = cut
        regions, counts, parts = map(np.stack, zip(*rows, strict=True))
        best = _best(regions), counts[_f_measure(counts).argmax()], parts[_f_op(parts).argmax()]
        for names, every, top in zip(_KINDS, (regions, counts, parts), best, strict=True):
            sums |= {names[1]: every, names[2]: top}
        return sums | {"levels": np.append(steps, 1)}

    def compute(self) -> dict[str, float]:
        """Each score so far, under its name. Raises InputError if no image was added."""
        scores = self._named(self._scaled(self.mean("regions")), "")
        scores["boundary_f"] = float(_f_measure(self.sums["outline"]))
        if "parts" in self.sums:  # the records of a run that 0.1.0 began have none
            scores["f_op"] = float(_f_op(self.sums["parts"]))
        for scheme in ("fixed", "dynamic"):
            if scheme in self.sums:
                scores |= self._named(self._scaled(self.mean(scheme)), f"_{scheme}")
        for suffix, at in (("_ois", 2), ("_ods", 1)) if "by_level" in self.sums else ():
            regions, counts, parts = self._levelled(at)
            scores |= self._named(_best(np.atleast_2d(regions)), suffix)
            scores[f"boundary_f{suffix}"] = float(_f_measure(counts).max())
            scores |= {} if parts is None else {f"f_op{suffix}": float(_f_op(parts).max())}
        return scores

    def curves(self) -> dict[tuple[str, str], tuple[Any, Any]]:
        """Covering, precision and recall over the levels, under the names of their axes."""
        if "by_level" not in self.sums:
            return {}
        regions, counts, parts = self._levelled(1)
        steps = self.sums.get("levels", np.append(LEVELS[: len(regions)], 1))
        curves = {("level", "covering"): (steps[:-1] / steps[-1], regions[:, 0])}
        drawn = counts[counts[:, 3] > 0] if counts[:, 3].any() else counts
        curves["recall", "precision"] = _recall_and_precision(drawn)
        if parts is not None:
            curves["recall of objects and parts", "precision"] = tuple(parts.T[:2] / parts.T[2])
        return curves

    def _levelled(self, at: int) -> tuple[Any, Any, Any]:
        regions, counts, parts = (
            self.sums[names[at]] + self.sums.get(f"lone_{names[0]}", 0)
            if names[at] in self.sums
            else None
            for names in _KINDS
        )
        return self._scaled(regions / self.sums["images"]), counts, parts

    def _scaled(self, means: Floats) -> Floats:
        return np.asarray(means / np.array([self.mean("truths"), 1, 1]))

    @staticmethod
    def _named(values: Floats, suffix: str) -> dict[str, float]:
        return {name + suffix: float(value) for name, value in zip(_NAMES, values, strict=True)}


def _by_count(cuts: Cuts, true: list[Labels]) -> Sums:
    counts = [min(int(truth.max()) + 1, cuts.partitions.area.shape[1]) for truth in true]
    fixed = list[Overlaps]()
    dynamic = []
    for count in sorted({*counts, *_DYNAMIC_SEGMENTS}):
        cut = plane(cuts.cut(count), "cut")
        fixed += [Overlaps.of(cut, x) for x, own in zip(true, counts, strict=True) if own == count]
        if count in _DYNAMIC_SEGMENTS:
            dynamic.append(region_scores([Overlaps.of(cut, truth) for truth in true]))
    return {"fixed": region_scores(fixed), "dynamic": _best(np.stack(dynamic))}


def _steps(cuts: Cuts | ContourMap | Sequence[Any], levels: int | None) -> Floats:
    if not isinstance(cuts, Cuts | ContourMap):
        return np.arange(1.0, len(cuts) + 1)
    if levels is None and isinstance(cuts, Cuts):
        return LEVELS
    # Another tool's contour map is cut at 19 levels by default.
    return np.linspace(0, 1, (levels or 19) + 2)[1:-1]


def _at_levels(
    cuts: Cuts | ContourMap | Sequence[Any], steps: Floats
) -> Iterator[tuple[Labels, NDArray[np.bool_] | None]]:
    for at, level in enumerate(steps.tolist()):
        cut = cuts.cut(level=level) if isinstance(cuts, Cuts | ContourMap) else cuts[at]
        cut = _numbered(cut, "cuts")  # the wide one is freed
        yield cut, cuts.lines(level) if isinstance(cuts, ContourMap) else None


def _listed(truths: Any) -> list[Any]:
    every = [truths] if getattr(truths, "ndim", 3) == 2 else list(truths)
    if not every:
        raise InputError("truths is empty")
    return every


def _numbered(labels: Any, name: str) -> Labels:
    """From 0 with no gaps, in the least type that holds them."""
    values = plane(labels, name)
    if values.dtype.kind in "iu" and values.min() >= 0 and values.max() < 2**20:
        present = np.zeros(int(values.max()) + 1, bool)
        for rows in strips(values):
            present[values[rows]] = True
        numbers = (present.cumsum() - 1).astype(np.min_scalar_type(present.sum()))
        return np.concatenate([numbers[values[rows]] for rows in strips(values)])
    return np.unique(values, return_inverse=True)[1].reshape(values.shape)


def _best(rows: Floats) -> Floats:
    return np.array([rows[:, 0].max(), rows[:, 1].max(), rows[:, 2].min()])


def _recall_and_precision(counts: Floats) -> tuple[Floats, Floats]:
    return counts[..., 0] / counts[..., 1].clip(1), counts[..., 2] / counts[..., 3].clip(1)


def _harmonic(recall: Floats, precision: Floats) -> Floats:
    return np.asarray(2 * recall * precision / (recall + precision).clip(1e-12))


def _f_measure(counts: Floats) -> Floats:
    both_empty = counts[..., 1] + counts[..., 3] == 0
    return np.asarray(_harmonic(*_recall_and_precision(counts)) + both_empty)


def _f_op(sums: Floats) -> Floats:
    """The F-measure of the images' mean recall and precision. The third sum counts the images."""
    return np.asarray(_harmonic(sums[..., 0], sums[..., 1]) / sums[..., 2])


def thinned(boundary: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The (k, 2) pixels of the boundary at a width of one."""
    found = []
    margin = 32  # rows beside a strip, which bear on its thinning
    for rows in strips(boundary, margin):
        top = max(rows.start - margin, 0)
        strip = thin(boundary[top : rows.stop + margin])[rows.start - top : rows.stop - top]
        found.append(np.argwhere(strip) + np.array([rows.start, 0]))
    return np.concatenate(found)


def match(
    found: NDArray[np.intp], truths: list[NDArray[np.intp]], shape: tuple[int, ...]
) -> NDArray[np.float64]:
    """Truth pixels matched, all truth pixels, found pixels that match any truth, and all found."""
    # The benchmark matches pixels within 0.75% of the diagonal.
    reach = 0.0075 * np.hypot(shape[0], shape[1])
    tree = KDTree(found)
    useful = np.zeros(len(found), bool)
    recalled = 0
    for truth in truths:
        if not (len(truth) and len(found)):
            continue
        # A true pixel may match any of its 24 nearest found ones.
        distance, nearest = tree.query(truth, 24, distance_upper_bound=reach)
        partners = _assign(distance, nearest, len(found), reach)
        useful[partners] = True
        recalled += len(partners)
    return np.array([recalled, sum(map(len, truths)), useful.sum(), len(found)], dtype=np.float64)


def _assign(
    distance: NDArray[np.float64], nearest: NDArray[np.intp], count: int, reach: float
) -> NDArray[np.intp]:
    """The found pixels in a least-cost matching. Each truth pixel may opt out, at a price."""
    has_partner = nearest[:, 0] < count
    distance = distance[has_partner]
    nearest = nearest[has_partner]
    rows = np.arange(len(nearest))
    near = nearest < count
    # Costs are whole numbers, on which the solver cannot cycle.
    costs = np.concatenate([1 + np.rint(distance[near] * 4), np.full(len(rows), 100 * (1 + reach))])
    ends = np.concatenate([near.nonzero()[0], rows]), np.concatenate([nearest[near], count + rows])
    pairs = csr_array((np.rint(costs), np.array(ends, np.int32)), (len(rows), count + len(rows)))
    partners = min_weight_full_bipartite_matching(pairs)[1]
    return np.asarray(partners[partners < count])
