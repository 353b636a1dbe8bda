"""COCO's average precision of masks, with no classes, as sums that stream and merge."""

from typing import Any

import numpy as np

from lrtorch.errors import InputError
from lrtorch.imaging.metric import Metric, Sums, as_array
from lrtorch.imaging.objects import Array, Objects

_THRESHOLDS = np.linspace(0.5, 0.95, 10)  # of IoU
_RECALLS = np.linspace(0, 1, 101)
_MOST = 100  # objects in a picture that count
_TRUE = "true objects"
_SCORED = "objects scored "  # and the score: the hits and the false objects at each threshold


class ObjectMetrics(Metric):
    """`ap` over IoUs from 0.5 to 0.95, `ap50` and `ap75`, as pycocotools gives them for masks.

    An object that lies mostly on void pixels is ignored, as one on a crowd is in COCO.
    """

    def update(self, objects: dict[str, Any], truth: Any) -> None:
        """Add one image.

        Args:
            objects: with `masks` (N, H, W) and `scores` (N,), as in a result's `objects`.
            truth: a `Mask` from `lrtorch.io.load_mask`; or (H, W) with a number for each object.

        Raises:
            InputError: if the two differ in size.
        """
        numbers, void = _numbers_and_void(truth)
        masks = as_array(objects["masks"]) > 0.5
        if masks.shape[-2:] != numbers.shape:
            raise InputError(f"the masks are {masks.shape[-2:]}, but the truth is {numbers.shape}")
        labels = _labels(numbers, void)
        counts = [
            np.bincount(labels[x.reshape(labels.shape)], None, labels.max() + 1) for x in masks
        ]
        self.add({"images": 1} | _matched(counts, as_array(objects["scores"]), labels))

    @staticmethod
    def measure(objects: Objects, truth: Any) -> Sums:
        """What one image adds to another metric's sums, for `average_precision`."""
        labels = _labels(*_numbers_and_void(truth))
        counts = []
        for at, (left, top, right, bottom) in enumerate(objects.boxes[:_MOST]):
            under = labels[top:bottom, left:right][objects.within_box(at)]
            counts.append(np.bincount(under, None, labels.max() + 1))
        return _matched(counts, objects.scores[:_MOST], labels)

    def compute(self) -> dict[str, float]:
        """Each score, or NaN with no true object. Raises InputError if no image was added."""
        self.mean("images")
        return average_precision(self.sums)


def average_precision(sums: Sums) -> dict[str, float]:
    """`ap`, `ap50` and `ap75`; or nothing, if the sums hold no objects' matches."""
    if _TRUE not in sums:
        return {}
    names = [name for name in sums if name.startswith(_SCORED)]
    names.sort(key=lambda name: -float(name.removeprefix(_SCORED)))
    totals = np.reshape([sums[name] for name in names], (-1, 2, len(_THRESHOLDS))).cumsum(0)
    each = np.full(len(_THRESHOLDS), np.nan)
    for at, (hits, false) in enumerate(totals.transpose(2, 1, 0) if sums[_TRUE] else []):
        precision = np.append(hits / (hits + false).clip(1e-9), 0)
        envelope = np.maximum.accumulate(precision[::-1])[::-1]
        each[at] = envelope[np.searchsorted(hits / sums[_TRUE], _RECALLS)].mean()
    return {"ap": float(each.mean()), "ap50": float(each[0]), "ap75": float(each[5])}


def _numbers_and_void(truth: Any) -> tuple[Array, Array | None]:
    if hasattr(truth, "numbers"):
        return truth.numbers, truth.void
    numbers = as_array(truth)
    return numbers[0] if numbers.ndim == 3 else numbers, None


def _labels(numbers: Array, void: Array | None) -> Array:
    """(H, W): 0 on the background, 1 on void pixels, and the objects from 2."""
    labels = numbers.astype(np.intp) + (numbers > 0)
    return labels if void is None else labels + void


def _matched(counts: list[Array], scores: Array, labels: Array) -> Sums:
    """From the best score down, each object takes the free true one that it overlaps most.

    `counts` has, for each object, its pixels under each of the `labels`.
    """
    true_areas = np.bincount(labels.ravel(), minlength=3)[2:]
    sums: Sums = {_TRUE: np.count_nonzero(true_areas)}
    free = np.ones((len(_THRESHOLDS), len(true_areas)), bool)
    for at in np.argsort(-scores, kind="stable")[:_MOST]:
        own = np.pad(counts[at], (0, len(true_areas) + 2 - len(counts[at])))
        area = max(own.sum(), 1)
        ious = free * own[2:] / (area + true_areas - own[2:])
        hit = ious.max(1) >= _THRESHOLDS
        free[hit, ious.argmax(1)[hit]] = False
        false = ~hit & (own[1] / area < _THRESHOLDS)
        name = f"{_SCORED}{scores[at]:.5f}"
        sums[name] = sums.get(name, 0) + np.stack([hit, false]).astype(int)
    return sums
