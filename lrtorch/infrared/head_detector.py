"""The score stage of `small_targets`: a head reads the target image beside local contrasts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from lrtorch.infrared.detection import LEAST_SPREAD, Detections, Scored
from lrtorch.infrared.head_planes import COUNT, SIDE, Contrasts, Squares, Views, from_centre
from lrtorch.infrared.peak_search import Search, listed, search_for
from lrtorch.infrared.sensor import Frames
from lrtorch.infrared.windows import REACH
from lrtorch.nn import MaskHead
from lrtorch.ops.batches import in_chunks, join
from lrtorch.ops.devices import is_traced

_MOST_ODDS = 16  # the most by which a large frame divides a target's odds
_PRIOR_WEIGHT = 4  # in logits, of the log of a peak's prominence
_PRIOR_RANGE = -1.4, 1.1  # of that log, so that the head can always overrule it
_SURE = 2  # the logit from which an outline is the head's own
_WINDOWS_AT_ONCE = 64  # through the head on the CPU, which fit its cache
_FRAGMENT_GAP = 4  # pixels


@dataclass(frozen=True)
class HeadDetector:
    """`InfraredModel` documents these settings."""

    head: MaskHead
    min_probability: float

    def __call__(self, stacks: list[Frames], targets: list[Tensor]) -> list[Scored]:
        """The probability that each pixel is part of a target. All windows make one batch."""
        search = search_for(self.head)
        pairs = zip(stacks, targets, strict=True)
        found = [_windows(frames.values, target, search) for frames, target in pairs]
        views = join([views for _, views, _, _ in found])
        logits = in_chunks(self._logits, _WINDOWS_AT_ONCE, views.values, views)
        counts = [squares.frame.shape[0] for squares, *_ in found]
        results = []
        for frames, own, (squares, _, wanted, crowded) in zip(
            stacks, logits.split(counts), found, strict=True
        ):
            # A large frame has more peaks that could be false, so each needs more evidence.
            own = own - math.log(min(search.count_in(frames.values) / search.count, _MOST_ODDS))
            soft = squares.paint(own.sigmoid_() * wanted[:, None, None], frames.values)
            results.append(
                Scored(soft if frames.present is None else soft * frames.present, crowded)
            )
        return results

    def _logits(self, values: Tensor, views: Views) -> Tensor:
        logits = self.head(views.planes()[:, : self.head.planes])[:, 0]
        if self.head.planes < COUNT:  # of an earlier release, and fitted to stand alone
            return logits
        return _with_prior(logits, _PRIOR_WEIGHT * views.prominence().log().clamp(*_PRIOR_RANGE))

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
            labels = np.zeros(outlines.shape, np.int32)
            lit = np.flatnonzero(outlines.any(1))  # labelling every row took a tenth of all time
            lit = np.union1d(lit, lit + 1)[:-1]
            labels[lit], _ = ndimage.label(outlines[lit], np.ones((3, 3)))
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


def _with_prior(logits: Tensor, prior: Tensor) -> Tensor:
    """Add a prior (N, 1, 1) to each window's peak, and leave a sure target's outline as it is.

    So a strong peak of the decomposition needs strong evidence to be dropped.
    """
    distance = from_centre(logits)
    own = logits.masked_fill(distance > 3, -torch.inf).amax((1, 2), keepdim=True)
    believed = own + prior
    shift = believed.clamp_max(_SURE) - own.clamp_max(_SURE)
    logits = logits + torch.where(distance < SIDE / 4, shift, shift.clamp_max(0))
    stretch = believed.clamp_min(_SURE) / own.clamp_min(_SURE)
    return torch.where(logits > 0, logits * stretch, logits)


def _windows(
    frames: Tensor, target: Tensor, search: Search
) -> tuple[Squares, Views, Tensor, Tensor]:
    """A stack's windows, what they show, which of them count, and which frames are crowded."""
    contrasts = Contrasts.of(frames, target)
    places, wanted, crowded = search(contrasts)
    frame, place, wanted = listed(places, wanted)
    squares = Squares.round(frame, place, frames)
    return squares, contrasts.views(squares), wanted, crowded


def _is_a_fragment(blob: Any, labels: Any) -> bool:
    """Whether a much larger blob lies within a few pixels of this one."""
    if np.count_nonzero(labels) <= 3 * blob.sum():
        return False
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
