"""Scores of saliency maps against masks. Maps are min-max scaled first."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from lrtorch.imaging.metric import Metric, Sums, plane, same_size

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
_EPS = float(np.finfo(np.float64).eps)
_BETA_SQUARED = 0.3
_MEANS = ("wf", "or", "auc", "roc_auc", "mae", "iou", "s_measure")


class SaliencyMetrics(Metric):
    """Streaming WF, OR, both AUCs, MAE, IoU at 0.5, and the F, S and E measures."""

    def update(self, prediction: ArrayLike, truth: ArrayLike) -> None:
        """Add one (H, W) map, in any range, and its mask."""
        self.add(self.measure(prediction, truth))

    @staticmethod
    def measure(prediction: ArrayLike, truth: ArrayLike) -> Sums:
        raw, mask = plane(prediction, "prediction"), plane(truth, "truth")
        same_size(raw, mask)
        mask = mask > mask.max() / 2
        soft = raw / 255 if raw.dtype == np.uint8 else raw.astype(np.float64)
        low, high = soft.min(), soft.max()
        soft = (soft - low) / (high - low) if high > low else soft.clip(0, 1)
        # Counts of pixels at or above each of 256 thresholds, the lowest first.
        levels = (soft * 255).astype(np.uint8)
        hits, false = (
            np.bincount(part, minlength=256)[::-1].cumsum()[::-1].astype(np.float64)
            for part in (levels[mask], levels[~mask])
        )
        precision, recall = hits / np.maximum(hits + false, 1), hits / max(hits[0], 1)
        fall_out = false / max(false[0], 1)
        f_curve = (1 + _BETA_SQUARED) * precision * recall
        return {
            "images": 1,
            "wf": _weighted_f(soft, mask),
            "or": _iou((soft >= min(2 * soft.mean(), 1)) & (soft > 0), mask),
            "auc": _borji_auc(soft, mask),
            "roc_auc": _area(fall_out, recall) if 0 < hits[0] < mask.size else 0.5,
            "mae": float(np.abs(soft - mask).mean()),
            "iou": _iou(soft >= 0.5, mask),
            "s_measure": _s_measure(soft, mask),
            "precision": precision,
            "recall": recall,
            "fall_out": fall_out,
            "f": f_curve / np.maximum(_BETA_SQUARED * precision + recall, _EPS),
            "e": _e_curve(hits, false),
        }

    def compute(self) -> dict[str, float]:
        scores = {name: float(self.mean(name)) for name in _MEANS}
        for name in "fe":
            curve = self.mean(name)
            scores |= {f"max_{name}": float(curve.max()), f"mean_{name}": float(curve.mean())}
        return scores

    def curves(self) -> dict[tuple[str, str], tuple[Floats, Floats]]:
        return {
            ("recall", "precision"): (self.mean("recall"), self.mean("precision")),
            ("false positive rate", "recall"): (self.mean("fall_out"), self.mean("recall")),
            ("threshold", "F-measure"): (np.arange(256) / 255, self.mean("f")),
        }


def _iou(found: Mask, mask: Mask) -> float:
    union = np.count_nonzero(found | mask)
    return np.count_nonzero(found & mask) / union if union else 1.0


def _area(x: Floats, y: Floats) -> float:
    """Under a curve that falls from (1, 1), closed at the origin."""
    x, y = np.append(x, 0), np.append(y, 0)
    return float(((x[:-1] - x[1:]) * (y[:-1] + y[1:])).sum() / 2)


def _borji_auc(soft: Floats, mask: Mask) -> float:
    """The papers' AUC: all pixels count as negatives, and thresholds step by 0.1."""
    if not mask.any():
        return 0.5
    steps = (soft * 10 + 1e-9).astype(np.uint8)
    everywhere, inside = (
        np.bincount(part, minlength=11)[::-1].cumsum()[::-1] / part.size
        for part in (steps.ravel(), steps[mask])
    )
    return _area(everywhere, inside)


def _weighted_f(soft: Floats, mask: Mask) -> float:
    """Margolin, Zelnik-Manor and Tal (2014), with beta = 1."""
    if not mask.any():
        return 0.0
    distance, nearest = ndimage.distance_transform_edt(~mask, return_indices=True)
    error = np.abs(soft - mask)
    spread = ndimage.gaussian_filter(error[tuple(nearest)], 5, radius=3, mode="constant")
    missed = np.minimum(error, spread)[mask]
    false = (error[~mask] * (2 - 0.5 ** (distance[~mask] / 5))).sum()
    found = missed.size - missed.sum()
    recall, precision = found / missed.size, found / (found + false + _EPS)
    return float(2 * recall * precision / (recall + precision + _EPS))


def _s_measure(soft: Floats, mask: Mask) -> float:
    """Fan, Cheng, Liu, Li and Borji (2017)."""
    share = mask.mean()
    if share in (0, 1):
        return float(soft.mean() if share else 1 - soft.mean())

    def evenness(values: Floats) -> float:
        spread = values.std(ddof=1) if values.size > 1 else 0.0
        return float(2 * values.mean() / (values.mean() ** 2 + 1 + spread + _EPS))

    objects = share * evenness(soft[mask]) + (1 - share) * evenness(1 - soft[~mask])
    row, column = (int(np.round(axis.mean())) + 1 for axis in np.nonzero(mask))
    regions = sum(
        _similarity(soft[rows, columns], mask[rows, columns]) * mask[rows, columns].size
        for rows in (slice(row), slice(row, None))
        for columns in (slice(column), slice(column, None))
        if mask[rows, columns].size
    )
    return max(0.0, float(objects + regions / mask.size) / 2)


def _similarity(soft: Floats, mask: Mask) -> float:
    x, y = soft.mean(), mask.mean()
    freedom = max(soft.size - 1, 1)
    agreement = 4 * x * y * ((soft - x) * (mask - y)).sum() / freedom
    spread = (x * x + y * y) * (soft.var() + y * (1 - y)) * soft.size / freedom
    return float(agreement / (spread + _EPS)) if agreement else float(spread == 0)


def _e_curve(hits: Floats, false: Floats) -> Floats:
    """Fan et al. (2018), at each threshold, from the four kinds of pixel."""
    inside, outside = hits[0], false[0]
    size, found = inside + outside, hits + false
    if not (inside and outside):
        return (found if inside else size - found) / max(size - 1, 1)
    total = np.zeros_like(hits)
    kinds = ((1, 1, hits), (1, 0, false), (0, 1, inside - hits), (0, 0, outside - false))
    for predicted, true, count in kinds:
        a, b = predicted - found / size, true - inside / size
        total += count * (1 + 2 * a * b / (a * a + b * b + _EPS)) ** 2 / 4
    return total / (size - 1)
