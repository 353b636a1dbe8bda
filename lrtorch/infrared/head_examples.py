"""What the head of `small_targets` learns from."""

import torch
from torch import Tensor

from lrtorch.imaging.filters import dilate
from lrtorch.infrared.candidates import peaks
from lrtorch.infrared.head_planes import Contrasts, Squares
from lrtorch.infrared.peak_search import Search, listed
from lrtorch.nn import Example, MaskHead

_MOST_LABELLED = 32  # targets of one frame that a head learns from
_LEAST_ALARM = 0.1  # the probability from which a false alarm is worth learning from
_GLOW = 3  # pixels round a target's mask, which are erased with it


def labelled_windows(
    frames: Tensor, target: Tensor, label: Tensor
) -> tuple[list[Example], list[Example]]:
    """Windows round a frame's targets, and those round its other peaks. All are (1, H, W)."""
    contrasts = Contrasts.of(frames, target)
    mask = label.nan_to_num(0)
    known = label.isfinite().to(frames)

    def cut(places: Tensor, wanted: Tensor) -> list[Example]:
        squares = Squares.round(*listed(places, wanted)[:2], frames)
        labelled = (squares.cut(x)[:, None] for x in (mask, known))
        every = map(Example, contrasts.views(squares).planes(), *labelled)
        return [each for each in every if each.weight.any() and wanted.any()]

    lit = contrasts.strength * (mask > 0.5)
    targets = cut(*peaks(lit, lit * (lit == dilate(lit, 6)), _MOST_LABELLED))
    return targets, [each for each in cut(*Search()(contrasts)[:2]) if not each.target.any()]


def false_alarms(head: MaskHead, empty: list[Example]) -> list[Example]:
    """Those of the windows with no target in which the head finds one."""
    if not empty:
        return []
    soft = head(torch.stack([each.planes[: head.planes] for each in empty]).float()).sigmoid()
    pairs = zip(empty, soft, strict=True)
    return [each for each, found in pairs if (found * each.weight).max() > _LEAST_ALARM]


def without_targets(frame: Tensor, label: Tensor) -> list[tuple[Tensor, Tensor]]:
    """A frame (C, H, W) with its targets missing, and inverted; each with an empty label (H, W)."""
    values = frame.float()
    near = dilate(label.nan_to_num(0), _GLOW).to(frame.device) > 0.5
    return [(values.masked_fill(near, torch.nan), 0 * label), (-values, 0 * label)]
