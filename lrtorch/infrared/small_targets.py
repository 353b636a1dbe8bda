"""Small targets by a head, which reads the target image beside the frame's own contrasts."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from lrtorch.errors import check_number
from lrtorch.infrared.detection import LEAST_SPREAD, Detections
from lrtorch.infrared.head_planes import COUNT, Contrasts, Squares
from lrtorch.infrared.model import InfraredModel
from lrtorch.infrared.sensor import prepare
from lrtorch.infrared.windows import REACH
from lrtorch.nn import Example, MaskHead, load_head
from lrtorch.nn.head_file import HeadChoice
from lrtorch.ops.device_reads import is_traced

_CANDIDATES = 10  # in a small frame
_PIXELS_A_CANDIDATE = 16_384  # in a large one
_MOST_ODDS = 16  # the most by which a large frame divides a target's odds
_WINDOWS_AT_ONCE = 256
_FRAGMENT_GAP = 4  # pixels
_LEAST_ALARM = 0.1  # the probability from which a false alarm is worth learning from


class SmallTargetsModel(InfraredModel):
    """`InfraredModel`, with a head in place of the detector's scoring and outlining.

    The head reads a window round each peak that stands out. The `map` is the probability that
    a pixel is part of a target, and zero outside those windows.

    Args:
        head: "builtin" or a head's file. With None, the detector is used.
        min_probability: a blob is a target if its best pixel reaches this. Higher gives fewer
            false alarms, and misses more.
        **parts: those of `InfraredModel`.
    """

    def __init__(
        self, head: HeadChoice = "builtin", min_probability: float = 0.5, **parts: Any
    ) -> None:
        super().__init__(**parts)
        check_number("min_probability", min_probability, above=0, most=1)
        self.head = load_head(head, "small_targets")
        self.min_probability = min_probability

    def new_head(self) -> MaskHead:
        """An untrained head that reads this model's planes."""
        return MaskHead("small_targets", COUNT, (12, 24, 40))

    def examples(self, frames: Sequence[Tensor], labels: Sequence[Tensor]) -> Iterator[Example]:
        """What a head learns from: windows round each target, and round the other peaks.

        Args:
            frames: each (C, H, W).
            labels: their masks (H, W). NaN says nothing.
        """
        for frame, label in zip(frames, labels, strict=True):
            targets, rivals = self.windows(frame, label)
            yield from targets + rivals
            if self.head is not None:
                yield from false_alarms(self.head, rivals)

    def windows(self, frame: Tensor, label: Tensor) -> tuple[list[Example], list[Example]]:
        """One frame's windows round its targets, and those round its other peaks, best first."""
        with self._working_on(frame) as (batch, _):
            values = prepare(batch.stacks[0], self.dark, self.repair).values
            contrasts = Contrasts.of(values, self._separated([values])[0][0].clamp_(0, 1))
            mask = label[None].to(values).nan_to_num(0)
            known = label[None].isfinite().to(values)

            def cut(squares: Squares) -> list[Example]:
                labelled = (squares.cut(x)[0, :, None] for x in (mask, known))
                every = map(Example, contrasts.planes(squares)[0], *labelled)
                return [each for each in every if each.weight.any()]

            count = _candidates_in(values)
            rivals = [x for x in cut(contrasts.candidates(count)) if not x.target.any()]
            return cut(contrasts.round_targets(mask, count)), rivals

    def _verified(
        self,
        stacks: list[Tensor],
        targets: list[Tensor],
        presence: list[Any],
        output_device: torch.device,
    ) -> list[tuple[Tensor, Tensor, list[Detections]]]:
        if self.head is None:
            return super()._verified(stacks, targets, presence, output_device)
        results = []
        for frames, target, present in zip(stacks, targets, presence, strict=True):
            contrasts = Contrasts.of(frames, target)
            count = _candidates_in(frames)
            squares = contrasts.candidates(count)
            planes = contrasts.planes(squares).flatten(0, 1)
            del contrasts
            logits = torch.cat([self.head(chunk) for chunk in planes.split(_WINDOWS_AT_ONCE)])
            # A large frame has more peaks that could be false, so each needs more evidence.
            logits -= math.log(min(count / _CANDIDATES, _MOST_ODDS))
            soft = squares.paint(logits.sigmoid_().view_as(squares.inside), frames)
            if present is not None:
                soft = soft.mul_(present)
            masks, found = zip(
                *map(self._blobs, soft.to(output_device), frames.to(output_device)), strict=True
            )
            results.append((soft, torch.stack(masks), list(found)))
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
