"""The score stage of `small_targets`: a head reads the target image beside local contrasts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from lrtorch.infrared.detection import LEAST_SPREAD, Detections
from lrtorch.infrared.head_planes import Contrasts, Squares
from lrtorch.infrared.sensor import Frames
from lrtorch.infrared.windows import REACH
from lrtorch.nn import Example, MaskHead
from lrtorch.ops.device_reads import is_traced

_CANDIDATES = 10  # in a small frame
_PIXELS_A_CANDIDATE = 16_384  # in a large one
_MOST_ODDS = 16  # the most by which a large frame divides a target's odds
_WINDOWS_AT_ONCE = 256  # through the head, which bounds its memory
_FRAGMENT_GAP = 4  # pixels
_LEAST_ALARM = 0.1  # the probability from which a false alarm is worth learning from


@dataclass(frozen=True)
class HeadDetector:
    """`InfraredModel` documents these settings."""

    head: MaskHead
    min_probability: float

    def __call__(self, frames: Frames, target: Tensor) -> Tensor:
        """The probability (B, H, W) that each pixel is part of a target, from the target image."""
        contrasts = Contrasts.of(frames.values, target)
        count = _candidates_in(target)
        squares = contrasts.candidates(count)
        planes = contrasts.planes(squares).flatten(0, 1)
        del contrasts
        logits = torch.cat([self.head(chunk) for chunk in planes.split(_WINDOWS_AT_ONCE)])
        # A large frame has more peaks that could be false, so each needs more evidence.
        logits -= math.log(min(count / _CANDIDATES, _MOST_ODDS))
        soft = squares.paint(logits.sigmoid_().view_as(squares.inside), target)
        if frames.present is not None:
            soft.mul_(frames.present)
        return soft

    def report(
        self, stacks: list[Tensor], maps: list[Tensor], device: torch.device
    ) -> list[tuple[Tensor, list[Detections]]]:
        """Each stack's masks and detections, on `device`, from its frames and maps (B, H, W)."""
        results = []
        for frames, soft in zip(stacks, maps, strict=True):
            masks, found = zip(*map(self._blobs, soft.to(device), frames.to(device)), strict=True)
            results.append((torch.stack(masks), list(found)))
        return results

    def _blobs(self, soft: Tensor, frame: Tensor) -> tuple[Tensor, Detections]:
        """A frame's mask and its detections. Blobs are labelled on the host."""
        mask = np.zeros(soft.shape, bool)
        rows = []
        if not is_traced(soft):
            chances = soft.cpu().numpy()
            values = frame.cpu().numpy()
            outlines = chances >= min(0.5, self.min_probability)
            labels = ndimage.label(outlines, np.ones((3, 3)))[0]
            for number, box in enumerate(ndimage.find_objects(labels), 1):
                near = tuple(slice(max(0, s.start - REACH), s.stop + REACH) for s in box)
                blob = labels[near] == number
                score = chances[near][blob].max()
                if score >= self.min_probability and not _is_a_fragment(blob, labels[near]):
                    mask[near] |= blob
                    rows.append(_described(blob, values[near], near, score))
        table = soft.new_tensor(sorted(rows, key=lambda row: -row[7])).view(-1, 9)
        centroid, corners, area, scores, scr = table.split([2, 4, 1, 1, 1], 1)
        found = Detections(centroid, corners.long(), area[:, 0].long(), scores[:, 0], scr[:, 0])
        return torch.as_tensor(mask, device=soft.device), found


def labelled_windows(
    frames: Tensor, target: Tensor, label: Tensor
) -> tuple[list[Example], list[Example]]:
    """Windows round a frame's targets, and those round its other peaks. All are (1, H, W)."""
    contrasts = Contrasts.of(frames, target)
    mask = label.nan_to_num(0)
    known = label.isfinite().to(frames)

    def cut(squares: Squares) -> list[Example]:
        labelled = (squares.cut(x)[0, :, None] for x in (mask, known))
        every = map(Example, contrasts.planes(squares)[0], *labelled)
        return [each for each in every if each.weight.any()]

    count = _candidates_in(frames)
    others = [each for each in cut(contrasts.candidates(count)) if not each.target.any()]
    return cut(contrasts.round_targets(mask, count)), others


def false_alarms(head: MaskHead, empty: list[Example]) -> list[Example]:
    """Those of the windows with no target in which the head finds one."""
    if not empty:
        return []
    soft = head(torch.stack([each.planes for each in empty]).float()).sigmoid()
    pairs = zip(empty, soft, strict=True)
    return [each for each, found in pairs if (found * each.weight).max() > _LEAST_ALARM]


def _candidates_in(frames: Tensor) -> int:
    return max(_CANDIDATES, frames[0].numel() // _PIXELS_A_CANDIDATE)


def _is_a_fragment(blob: Any, labels: Any) -> bool:
    """Whether a much larger blob lies within a few pixels of this one."""
    close = np.unique(labels[ndimage.maximum_filter(blob, 2 * _FRAGMENT_GAP + 1) & (labels > 0)])
    return bool(np.bincount(labels.ravel())[close].max() > 2 * blob.sum())


def _described(blob: Any, values: Any, near: tuple[slice, ...], score: float) -> list[float]:
    """The columns of `Detections`, in order."""
    y, x = np.nonzero(blob)
    y = y + near[0].start
    x = x + near[1].start
    around = values if blob.all() else values[~blob]
    scr = abs(values[blob].mean() - around.mean()) / max(around.std(), LEAST_SPREAD)
    row = x.mean(), y.mean(), x.min(), y.min(), x.max() + 1, y.max() + 1, len(x), score, scr
    return [float(value) for value in row]
