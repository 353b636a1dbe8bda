"""A picture's separate objects, in the one form that three tasks give, and their COCO scores."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.imaging.metric import Metric, Sums, as_array

Array = NDArray[Any]
EIGHT_NEIGHBOURS = np.ones((3, 3), bool)


class Objects(NamedTuple):
    """N objects that do not overlap, best first. They are held on the host.

    Attributes:
        numbers: (H, W). The background is 0, and the objects count from 1.
        boxes: (N, 4), left, top, right and bottom. The last two are one past the end.
        scores: (N,) in [0, 1].
    """

    numbers: Array
    boxes: Array
    scores: Array

    @classmethod
    def ranked(cls, numbers: Array, scores: Array) -> "Objects":
        """From numbers (H, W) and a score for each from 1. Those with no pixel, or NaN, go."""
        windows = ndimage.find_objects(numbers, len(scores)) if len(scores) else []
        by_score = np.argsort(-scores, kind="stable")
        order = [at for at in by_score if windows[at] and not np.isnan(scores[at])]
        renumbered = np.zeros(len(scores) + 1, np.min_scalar_type(len(scores)))
        renumbered[1:][order] = np.arange(1, len(order) + 1)
        boxes = [(x.start, y.start, x.stop, y.stop) for y, x in (windows[at] for at in order)]
        return cls(renumbered.take(numbers), np.array(boxes, int).reshape(-1, 4), scores[order])

    def placed(self, window: tuple[slice, slice], shape: tuple[int, ...]) -> "Objects":
        """Objects that were found in a window, in the whole picture of this shape."""
        numbers = np.zeros(shape, self.numbers.dtype)
        numbers[window] = self.numbers
        rows, columns = window
        return Objects(numbers, self.boxes + (columns.start, rows.start) * 2, self.scores)

    def within_box(self, at: int) -> Array:
        """The booleans of one object, from 0, cut to its box."""
        left, top, right, bottom = self.boxes[at]
        return self.numbers[top:bottom, left:right] == at + 1

    def as_dict(self, device: torch.device) -> dict[str, Tensor]:
        """As torchvision's detectors give them, all with the label 1."""
        masks = self.numbers == np.arange(1, len(self.scores) + 1)[:, None, None]
        return {
            "masks": torch.as_tensor(masks, device=device),
            "boxes": torch.as_tensor(self.boxes, dtype=torch.float32, device=device),
            "scores": torch.as_tensor(self.scores, dtype=torch.float32, device=device),
            "labels": torch.ones(len(masks), dtype=torch.int64, device=device),
        }


class WithObjects:
    """Gives a result its `objects`, which cost nothing until they are asked for."""

    mask: Any

    @cached_property
    def objects(self) -> Any:
        """A dict for each image, as torchvision's detectors give; for one (C, H, W), one dict.

        `masks` are booleans (N, H, W), `boxes` (N, 4) are x1, y1, x2 and y2, `scores` (N,) lie in
        [0, 1], and `labels` (N,) are all 1. The best object comes first.
        """
        masks = self._each(self.mask)
        found = [self.objects_of(at).as_dict(mask.device) for at, mask in enumerate(masks)]
        return found[0] if self._is_single else found

    def objects_of(self, at: int) -> Objects:
        """One image's objects as a plane of numbers, which takes less memory than their masks.

        Args:
            at: the image's place in the batch.
        """
        raise NotImplementedError

    @property
    def _is_single(self) -> bool:
        return isinstance(self.mask, Tensor) and self.mask.ndim == 3

    def _each(self, field: Any) -> Any:
        """A field with an entry for each image, even if there was but one."""
        return [field] if self._is_single else field

    def _plane(self, field: Any, at: int) -> Array:
        return self._each(field)[at][0].cpu().numpy()


def bounds_of(mask: Array) -> tuple[slice, slice]:
    """The rows and columns that hold all of a mask (H, W). For an empty one, they are all."""

    def span(used: Any) -> slice:
        return slice(used.argmax(), len(used) - used[::-1].argmax())

    return span(mask.any(1)), span(mask.any(0))


def connected(mask: Array) -> Array:
    """A number for each connected piece of a mask (H, W)."""
    return ndimage.label(mask, EIGHT_NEIGHBOURS)[0]


def areas_and_means(numbers: Array, soft: Array) -> tuple[Array, Array]:
    """For each number from 1: its pixels, and the mean of a map (H, W) over them."""
    inside = numbers > 0
    owners = numbers[inside]
    areas = np.bincount(owners)[1:]
    return areas, np.bincount(owners, soft[inside])[1:] / areas.clip(1)


def moving_objects(soft: Array) -> Objects:
    """The pieces of a map (H, W) above one half, each scored by its mean."""
    numbers = connected(soft > 0.5)
    return Objects.ranked(numbers, areas_and_means(numbers, soft)[1])


def boxed_objects(mask: Array, boxes: Array, scores: Array) -> Objects:
    """The pixels of a mask (H, W) within each of the boxes (N, 4). The smaller box wins."""
    numbers = np.zeros(mask.shape, np.int32)
    for at in np.argsort(-(boxes[:, 2:] - boxes[:, :2]).prod(1)):
        left, top, right, bottom = boxes[at].clip(0)
        numbers[top:bottom, left:right] = at + 1
    return Objects.ranked(numbers * mask, scores)


# COCO's thresholds of IoU, and its steps of recall.
_THRESHOLDS = np.linspace(0.5, 0.95, 10)
_RECALLS = np.linspace(0, 1, 101)
# COCO counts so many objects of a picture.
_MOST_OBJECTS = 100
_TRUE = "true objects"
_SCORED = "objects scored "  # and the score: the hits and the false objects at each threshold


class ObjectMetrics(Metric):
    """`ap` over IoUs from 0.5 to 0.95, `ap50` and `ap75`, as pycocotools gives them for masks.

    An object that lies mostly on void pixels is ignored, as one on a crowd is in COCO.

    References:
        Lin and others, Microsoft COCO: Common Objects in Context, 2014.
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
        for at, (left, top, right, bottom) in enumerate(objects.boxes[:_MOST_OBJECTS]):
            under = labels[top:bottom, left:right][objects.within_box(at)]
            counts.append(np.bincount(under, None, labels.max() + 1))
        return _matched(counts, objects.scores[:_MOST_OBJECTS], labels)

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
    for at in np.argsort(-scores, kind="stable")[:_MOST_OBJECTS]:
        own = np.pad(counts[at], (0, len(true_areas) + 2 - len(counts[at])))
        area = max(own.sum(), 1)
        ious = free * own[2:] / (area + true_areas - own[2:])
        hit = ious.max(1) >= _THRESHOLDS
        free[hit, ious.argmax(1)[hit]] = False
        false = ~hit & (own[1] / area < _THRESHOLDS)
        name = f"{_SCORED}{scores[at]:.5f}"
        sums[name] = sums.get(name, 0) + np.stack([hit, false]).astype(int)
    return sums
