"""Scores of detections against masks, and of how well the background was suppressed."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage
from scipy.optimize import linear_sum_assignment

from lrtorch.imaging.metric import Metric, Sums, as_array, plane, same_size, strips
from lrtorch.imaging.objects import EIGHT_NEIGHBOURS, average_precision, connected
from lrtorch.io.masks import as_mask

Mask = NDArray[np.bool_]
# The benchmarks count a hit within so many pixels: of a mask's centroid, or of a given centre,
# where 4 itself is included.
_MATCH_DISTANCE = 3
_CENTRE_DISTANCE = 4 + 1e-9
_ROC_THRESHOLDS = np.linspace(0, 1, 10, endpoint=False)[1:]  # at zero most of a frame passes
_GAINS = ("scr_gain", "bsf", "lsnr_gain")  # the paper's three


class InfraredMetrics(Metric):
    """IoU, nIoU, Pd, false alarms, the ROC, and the paper's three gains.

    A target is found when a blob's centroid is within 3 pixels of its own. `fa` counts unmatched
    blobs a frame, and `fa_per_million` their pixels. With no target, `pd` is NaN.

    References:
        Zhou, Wu, Dai and Wang, Detection of Small Target Using Schatten 1/2 Quasi-Norm
        Regularization with Reweighted Sparse Enhancement in Complex Infrared Scenes, 2019, section
        5.1.
    """

    def update(
        self, mask: ArrayLike, truth: ArrayLike, soft: Any = None, frame: Any = None
    ) -> None:
        """Add one frame.

        Args:
            mask: (H, W), above zero on the detections.
            truth: the true mask, in any form that `lrtorch.io.load_mask` reads.
            soft: the map (H, W) in [0, 1], for the ROC curve.
            frame: the frame (H, W). With `soft`, it gives the paper's gains.

        Raises:
            InputError: if the mask and the truth differ in size.
        """
        self.add(self.measure(mask, truth, soft, frame))

    @staticmethod
    def measure(mask: ArrayLike, truth: ArrayLike, soft: Any = None, frame: Any = None) -> Sums:
        """The sums that one frame adds, for `add`. The arguments are those of `update`."""
        found = plane(mask, "mask") > 0
        labelled = as_mask(truth, "truth")
        same_size(found, labelled)
        found = labelled.without_void(found)
        true = labelled.binary
        centres = _blobs(true)[0]
        both = np.count_nonzero(found & true)
        either = np.count_nonzero(found | true)
        hits, false, false_pixels = _match(found, centres, _MATCH_DISTANCE)
        sums: Sums = {
            "images": 1,
            "pixels": true.size,
            "intersection": both,
            "union": either,
            "niou": both / either if either else 1.0,
            "targets": len(centres),
            "hits": hits,
            "false": false,
            "false_pixels": false_pixels,
        }
        if soft is not None:
            soft = labelled.without_void(_unit(soft))
            sums |= _roc(soft, centres, _MATCH_DISTANCE)
            if frame is not None:
                sums |= _gains(plane(frame, "frame"), soft, true)
        return sums

    @staticmethod
    def measure_centres(found: ArrayLike, centres: ArrayLike, soft: Any = None) -> Sums:
        """The sums of detections against true centres. A hit is within 4 pixels.

        Args:
            found: (k, 2), the detections' x and y.
            centres: (n, 2), the true ones.
            soft: the map (H, W), for the ROC curve.
        """
        ours, true = (
            np.reshape(as_array(x).astype(float), (-1, 2))[:, ::-1] for x in (found, centres)
        )
        near = np.linalg.norm(ours - true[:, None], axis=2) < _CENTRE_DISTANCE
        hits = int(near[linear_sum_assignment(near, maximize=True)].sum())
        sums: Sums = {"images": 1, "targets": len(true), "hits": hits, "false": len(ours) - hits}
        if soft is None:
            return sums
        return sums | _roc(_unit(soft), true, _CENTRE_DISTANCE)

    def compute(self) -> dict[str, float]:
        """Each score so far, under its name. Raises InputError if no frame was added."""
        scores = {"fa": self.mean("false")}
        sums = self.sums
        scores["pd"] = sums["hits"] / sums["targets"] if sums["targets"] else np.nan
        if "niou" in sums:
            scores["niou"] = self.mean("niou")
            scores["iou"] = sums["intersection"] / sums["union"] if sums["union"] else 1.0
            scores["fa_per_million"] = 1e6 * sums["false_pixels"] / sums["pixels"]
        if sums.get("gained"):
            scores |= {name: np.exp(sums[f"log_{name}"] / sums["gained"]) for name in _GAINS}
        return {name: float(value) for name, value in scores.items()} | average_precision(sums)

    def curves(self) -> dict[tuple[str, str], tuple[Any, Any]]:
        """Pd against false alarms, under the names of the x and y axes."""
        if "roc_hits" not in self.sums:
            return {}
        found = self.sums["roc_hits"] / max(self.sums["targets"], 1)
        if "pixels" not in self.sums:
            return {("false objects a frame", "Pd"): (self.mean("roc_false"), found)}
        false = 1e6 * self.sums["roc_false_pixels"] / self.sums["pixels"]
        return {("false pixels a million", "Pd"): (false, found)}


def _unit(soft: Any) -> NDArray[Any]:
    soft = plane(soft, "soft")
    if soft.dtype == np.uint8:
        return soft / np.float32(255)
    return soft


def _roc(soft: NDArray[Any], centres: NDArray[np.float64], reach: float) -> Sums:
    matches = np.array([_match(soft > level, centres, reach) for level in _ROC_THRESHOLDS])
    return dict(zip(("roc_hits", "roc_false", "roc_false_pixels"), matches.T, strict=True))


def _blobs(mask: Mask) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Centroids (k, 2) and areas (k,), in reading order."""
    labels, count = ndimage.label(mask, EIGHT_NEIGHBOURS)
    sums = np.zeros((3, count))
    for rows in strips(mask):
        down, right = np.nonzero(mask[rows])
        owner = labels[rows][down, right] - 1
        sums += [np.bincount(owner, x, count) for x in (down + rows.start, right, None)]
    return (sums[:2] / sums[2]).T, sums[2].astype(np.int64)


def _match(mask: Mask, targets: NDArray[np.float64], reach: float) -> tuple[int, int, int]:
    """Targets found, blobs left over, and their pixels. A blob finds one target at most."""
    centres, area = _blobs(mask)
    free = np.ones(len(area), bool)
    for target in targets:
        near = free & (np.hypot(*(centres - target).T) < reach)
        free[np.flatnonzero(near)[:1]] = False
    return int((~free).sum()), int(free.sum()), int(area[free].sum())


def _gains(frame: NDArray[Any], soft: NDArray[Any], truth: Mask) -> Sums:
    """Logs of each target's gains, summed, for geometric means.

    Both images span at most [0, 1]. So that a background suppressed to zero gives a finite gain,
    no level counts as less than one 8-bit step, nor a spread as less than its rounding noise.
    """
    present = np.isfinite(frame)
    if not present.any():
        return {}
    values = frame if present.all() else frame[present]
    low = float(values.min())
    high = float(values.max())
    labels = connected(truth)
    logs = []
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        margin = 20  # pixels round a target's box, as in the paper
        near = tuple(slice(max(s.start - margin, 0), s.stop + margin) for s in box)
        inside = (labels[near] == number) & present[near]
        around = ~truth[near] & present[near]
        if inside.any() and around.any():
            unit = (frame[near].astype(np.float64) - low) / ((high - low) or 1)
            before, after = (_contrast(x[inside], x[around]) for x in (unit, soft[near]))
            logs.append(np.log(after / before))
    totals = np.sum(logs, 0) if logs else np.zeros(len(_GAINS))
    return {"gained": len(logs)} | {f"log_{n}": x for n, x in zip(_GAINS, totals, strict=True)}


def _contrast(target: NDArray[Any], around: NDArray[Any]) -> NDArray[np.float64]:
    step = 1 / 255  # one level of 8 bits
    spread = max(around.std(), step / 12**0.5)
    signal = max(abs(target.mean() - around.mean()), step)
    peaks = max(target.max(), step) / max(around.max(), step)
    return np.array([signal / spread, 1 / spread, peaks], dtype=np.float64)
