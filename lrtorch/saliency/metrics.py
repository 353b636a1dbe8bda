"""Scores of saliency maps against masks. Maps are min-max scaled first."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from lrtorch.imaging.metric import Metric, Sums, plane, same_size, strips
from lrtorch.imaging.objects import average_precision
from lrtorch.io.masks import as_mask

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
_EPS = float(np.finfo(np.float64).eps)
_MEANS = ("wf", "or", "auc", "roc_auc", "mae", "iou", "s_measure")


class SaliencyMetrics(Metric):
    """The weighted F-measure, overlap ratio, AUC, MAE and IoU, and the F, S and E measures.

    Example:
        >>> metrics = SaliencyMetrics()
        >>> metrics.update(torch.eye(8), torch.eye(8))
        >>> metrics.compute()["iou"]
        1.0
    """

    def update(self, prediction: ArrayLike, truth: ArrayLike) -> None:
        """Add one image.

        Args:
            prediction: a map (H, W) or (1, H, W) in any range. It is min-max scaled.
            truth: its mask, in any form that `lrtorch.io.load_mask` reads.

        Raises:
            InputError: if the two differ in size.
        """
        self.add(self.measure(prediction, truth))

    @staticmethod
    def measure(prediction: ArrayLike, truth: ArrayLike) -> Sums:
        """The sums that one image adds, for `add`. The arguments are those of `update`."""
        raw = plane(prediction, "prediction")
        true = as_mask(truth, "truth")
        same_size(raw, true)
        raw = true.without_void(raw)
        mask = true.binary
        soft = raw / 255 if raw.dtype == np.uint8 else raw.astype(np.float64)
        low = soft.min()
        high = soft.max()
        if high > low:
            soft -= low
            soft /= high - low
        else:
            soft.clip(0, 1, out=soft)
        hits, false = _at_or_above(soft, mask, 255, 0)
        precision = hits / np.maximum(hits + false, 1)
        recall = hits / max(hits[0], 1)
        fall_out = false / max(false[0], 1)
        beta_squared = 0.3  # as is usual in this field
        f_curve = (1 + beta_squared) * precision * recall
        return {
            "images": 1,
            "wf": _weighted_f(soft, mask),
            "or": _iou((soft >= min(2 * soft.mean(), 1)) & (soft > 0), mask),
            "auc": _borji_auc(soft, mask),
            "roc_auc": _area(fall_out, recall) if 0 < hits[0] < mask.size else 0.5,
            "mae": float(_total(lambda x, y: np.abs(x - y).sum(), soft, mask) / soft.size),
            "iou": _iou(soft >= 0.5, mask),
            "s_measure": _s_measure(soft, mask),
            "precision": precision,
            "recall": recall,
            "fall_out": fall_out,
            "f": f_curve / np.maximum(beta_squared * precision + recall, _EPS),
            "e": _e_curve(hits, false),
        }

    def compute(self) -> dict[str, float]:
        """Each score's mean over the images. Raises InputError if there are none."""
        scores = {name: float(self.mean(name)) for name in _MEANS}
        for name in "fe":
            curve = self.mean(name)
            scores |= {f"max_{name}": float(curve.max()), f"mean_{name}": float(curve.mean())}
        return scores | average_precision(self.sums)

    def curves(self) -> dict[tuple[str, str], tuple[Floats, Floats]]:
        """The precision-recall, ROC and F curves, under the names of their x and y axes."""
        return {
            ("recall", "precision"): (self.mean("recall"), self.mean("precision")),
            ("false positive rate", "recall"): (self.mean("fall_out"), self.mean("recall")),
            ("threshold", "F-measure"): (np.arange(256) / 255, self.mean("f")),
        }


def _total(work: Callable[[Floats, Mask], Any], soft: Floats, mask: Mask) -> Any:
    return sum(work(soft[rows], mask[rows]) for rows in strips(soft))


def _at_or_above(soft: Floats, mask: Mask, steps: int, nudge: float) -> Floats:
    """The pixels inside and outside the mask that reach each threshold, the lowest first."""

    def counts(values: Floats, inside: Mask) -> Any:
        levels = (values * steps + nudge).astype(np.uint8)
        return np.stack([np.bincount(levels[x], minlength=steps + 1) for x in (inside, ~inside)])

    return np.asarray(_total(counts, soft, mask)[:, ::-1].cumsum(1)[:, ::-1], np.float64)


def _iou(found: Mask, mask: Mask) -> float:
    union = np.count_nonzero(found | mask)
    if union:
        return np.count_nonzero(found & mask) / union
    return 1.0


def _area(x: Floats, y: Floats) -> float:
    """The area under a curve that falls from (1, 1), closed at the origin."""
    x = np.append(x, 0)
    y = np.append(y, 0)
    return float(((x[:-1] - x[1:]) * (y[:-1] + y[1:])).sum() / 2)


def _borji_auc(soft: Floats, mask: Mask) -> float:
    """The papers' AUC: all pixels count as negatives, and thresholds step by 0.1."""
    if not mask.any():
        return 0.5
    inside, outside = _at_or_above(soft, mask, 10, 1e-9)
    return _area((inside + outside) / mask.size, inside / inside[0])


def _weighted_f(soft: Floats, mask: Mask) -> float:
    """The weighted F-measure of Margolin, Zelnik-Manor and Tal (2014), with beta = 1."""
    if not mask.any():
        return 0.0
    nearest = ndimage.distance_transform_edt(~mask, return_distances=False, return_indices=True)
    missed = false = 0.0
    for rows in strips(soft):
        radius = 3  # pixels, as the measure defines it
        top = max(rows.start - radius, 0)
        inside = mask[rows]
        error = 1 - soft[tuple(nearest[:, top : rows.stop + radius])]
        spread = ndimage.gaussian_filter(error, 5, radius=radius, mode="constant")
        missed += np.minimum(error, spread)[rows.start - top :][: len(inside)][inside].sum()
        wrong = ~inside & (soft[rows] > 0)
        down, right = np.nonzero(wrong)
        to_row, to_column = (x[rows][wrong] for x in nearest)
        distance = np.sqrt((to_row - down - rows.start) ** 2 + (to_column - right) ** 2)
        false += (soft[rows][wrong] * (2 - np.exp2(distance / -5))).sum()
    found = np.count_nonzero(mask) - missed
    recall = found / (found + missed)
    precision = found / (found + false + _EPS)
    return float(2 * recall * precision / (recall + precision + _EPS))


def _s_measure(soft: Floats, mask: Mask) -> float:
    """The structure measure of Fan, Cheng, Liu, Li and Borji (2017)."""
    share = mask.mean()
    if share in (0, 1):
        return float(soft.mean() if share else 1 - soft.mean())

    def evenness(region: Mask, ideal: int) -> float:
        count = np.count_nonzero(region)
        mean = _total(lambda x, y: x[y].sum(), soft, region) / count
        squares = _total(lambda x, y: np.square(x[y] - mean).sum(), soft, region)
        near = mean if ideal else 1 - mean
        return float(2 * near / (near**2 + 1 + (squares / max(count - 1, 1)) ** 0.5 + _EPS))

    objects = share * evenness(mask, 1) + (1 - share) * evenness(~mask, 0)
    profiles = mask.sum(1), mask.sum(0)
    row, column = (int(np.round(np.average(np.arange(len(x)), weights=x))) + 1 for x in profiles)
    regions = sum(
        _similarity(soft[rows, columns], mask[rows, columns]) * mask[rows, columns].size
        for rows in (slice(row), slice(row, None))
        for columns in (slice(column), slice(column, None))
        if mask[rows, columns].size
    )
    return max(0.0, float(objects + regions / mask.size) / 2)


def _similarity(soft: Floats, mask: Mask) -> float:
    x = soft.mean()
    y = mask.mean()
    freedom = max(soft.size - 1, 1)
    agreement = 4 * x * y * _total(lambda a, b: ((a - x) * (b - y)).sum(), soft, mask) / freedom
    variance = _total(lambda a, _: np.square(a - x).sum(), soft, mask) / soft.size
    spread = (x * x + y * y) * (variance + y * (1 - y)) * soft.size / freedom
    if agreement:
        return float(agreement / (spread + _EPS))
    return float(spread == 0)


def _e_curve(hits: Floats, false: Floats) -> Floats:
    """The enhanced-alignment measure of Fan and others (2018), at each threshold."""
    inside = hits[0]
    outside = false[0]
    size = inside + outside
    found = hits + false
    if not (inside and outside):
        return (found if inside else size - found) / max(size - 1, 1)
    total = np.zeros_like(hits)
    kinds = ((1, 1, hits), (1, 0, false), (0, 1, inside - hits), (0, 0, outside - false))
    for predicted, true, count in kinds:
        a = predicted - found / size
        b = true - inside / size
        total += count * (1 + 2 * a * b / (a * a + b * b + _EPS)) ** 2 / 4
    return total / (size - 1)
