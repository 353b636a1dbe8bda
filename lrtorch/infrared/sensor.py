"""From what a sensor gives to frames that are free of gain, offset and defects.

Defects would set the frame's range, so they are repaired first. They are lone pixels that jump
from their neighbours, anything far colder than the scene, and thin lines far outside its range.
In frames of more than 8 bits, so are hot clusters and borders with no slope round them.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.imaging.batch import resize, working_dtype
from lrtorch.imaging.filters import dilate, erode
from lrtorch.imaging.model import by_strips
from lrtorch.ops.devices import known_true
from lrtorch.ops.portable import pool_to
from lrtorch.ops.robust import GOLDEN_RATIO


class Frames(NamedTuple):
    """raw = low + span * values, except at defects and missing pixels."""

    values: Tensor  # (B, H, W) in [0, 1], with targets bright
    low: Tensor  # (B, 1, 1)
    span: Tensor  # (B, 1, 1), negative when dark targets are sought
    present: Tensor | None  # (B, H, W), false at missing pixels, if there are any
    repaired: Tensor  # (B,), the pixels that were taken for defects


def normalised(stack: Tensor, dark: bool, repair: bool) -> Frames:
    """Each of (B, C, H, W) frames over its own range. `InfraredModel` explains the two flags."""
    grey, present, repaired = as_grey(stack, dark, repair)
    height, width = grey.shape[1:]
    change = None
    if repair and min(grey.shape[1:]) > 2:
        padded = F.pad(grey[:, None], (1, 1, 1, 1), mode="reflect").squeeze(1)
        grey = by_strips(lambda top, end: _repair(padded[:, top : end + 2]), height, width)
        change = padded[:, 1:-1, 1:-1].sub_(grey).abs_()
    low = grey.amin((1, 2), keepdim=True)
    high = grey.amax((1, 2), keepdim=True)
    # What varies by rounding alone is flat.
    span = high - low
    varies = span > 8 * torch.finfo(grey.dtype).eps * high.abs()
    span = torch.where(varies, span, 1)
    if change is not None:  # noise too has lone pixels, so only large changes are counted
        repaired = repaired + change.gt_(0.1 * span).sum((1, 2)).long()
        del change, padded
    values = (grey - low).div_(span).mul_(varies).to(working_dtype(stack))
    if dark:
        low, span = -low, -span
    return Frames(values, low.to(values), span.to(values), present, repaired)


def as_grey(stack: Tensor, dark: bool, repair: bool) -> tuple[Tensor, Tensor | None, Tensor]:
    """(B, H, W) with targets bright and holes filled; where it has data; and how many were wild."""
    wide = stack.dtype in (torch.int32, torch.int64, torch.uint32) and stack.device.type != "mps"
    dtype = torch.float64 if wide else working_dtype(stack)
    height, width = stack.shape[2:]
    grey = by_strips(lambda top, end: _grey(stack[:, :, top:end], dtype), height, width)
    if dark:
        grey = -grey
    present = None
    # One wait for the device spares most frames the hundreds of calls that fill holes.
    if stack.is_floating_point() and not known_true(grey.sum().isfinite()):
        present = grey.isfinite()
    repaired = torch.zeros(grey.shape[0], dtype=torch.long, device=grey.device)
    if (
        repair
        and (wild := wild_pixels(grey, stack.dtype == torch.uint8, present is None)) is not None
    ):
        present = ~wild if present is None else present & ~wild
        repaired = wild.sum((1, 2))
    if present is not None:
        grey = _fill(grey, present)
        # The seam round a large hole is no target.
        holes = erode((~present).to(torch.int8), 1)
        seam = 3  # pixels
        present = present & (dilate(holes, 1 + seam) == 0)
    return grey, present, repaired


def _grey(stack: Tensor, dtype: torch.dtype) -> Tensor:
    first, *others = (plane.to(dtype).contiguous() for plane in stack.unbind(1))
    # Written so, equal channels give back exactly their value.
    if others:
        return first + ((others[0] - first) + (others[1] - first)) / 3
    return first


def _fill(grey: Tensor, present: Tensor) -> Tensor:
    """Give missing pixels the mean of what is present nearby, from coarse to fine."""
    levels = [torch.stack([torch.where(present, grey, 0), present.to(grey.dtype)], 1)]
    while max(levels[-1].shape[-2:]) > 1:
        height, width = ((side + 1) // 2 for side in levels[-1].shape[-2:])
        levels.append(pool_to(levels[-1], (height, width)))
    filled = torch.zeros_like(levels[-1][:, :1])
    for level in reversed(levels):
        total, weight = level.split(1, 1)
        filled = torch.where(weight > 0, total / weight, resize(filled, level.shape[-2:]))
    return filled[:, 0]


def _repair(padded: Tensor) -> Tensor:
    """Clip lone pixels that jump from their neighbours without touching them: dead or hot."""
    grey = padded[:, 1:-1, 1:-1]
    above = padded[:, :-2]
    level = padded[:, 1:-1]
    below = padded[:, 2:]
    bounds = []
    for pick in (torch.minimum, torch.maximum):
        pair = pick(above, below)
        column = pick(pair, level)
        bounds.append(pick(pick(column[..., :-2], column[..., 2:]), pair[..., 1:-1]))
    least, most = bounds
    clipped = grey.clamp(least, most)
    # Optics spread at least 12% of a real point's peak to a neighbour.
    lone = (grey - clipped).abs_().mul_(0.12).gt_(most.sub_(least))
    return torch.lerp(grey, clipped, lone)


def wild_pixels(grey: Tensor, shallow: bool, is_finite: bool = False) -> Tensor | None:
    """(B, H, W) booleans, or None if there are none. `grey` may hold NaN, and targets are bright.

    Whatever is far colder than the scene is no target. What is far hotter may be one, and counts
    only if it is a line, or rises as a cliff where optics would leave a slope.
    `shallow` frames have 8 bits, in which a real target may saturate a few pixels just so.
    """
    low, high, least, most = _usual_range(grey, is_finite)
    span = high - low
    far = 3  # usual ranges beyond an end, from which a pixel is wild
    floor = low.sub(span, alpha=far)
    ceiling = high.add(span, alpha=far)
    # One wait for the device costs less than the hundreds of calls that it spares most frames.
    if known_true(~((least < floor) | (most > ceiling)).any()):
        return None
    cold = grey < floor
    beyond = (grey < floor) | (grey > ceiling)
    # In 8 bits, cold pixels that fill over 2% of a frame are sky.
    wild = cold & (_share(cold, (1, 2)) < 0.02) if shallow else cold | _hot_cliffs(grey, high, span)
    for along in (1, 2):
        # A row or a column of which 30% is wild holds telemetry.
        lines = _share(beyond, (along,)) > 0.3
        # A wide band is a horizon or a warm wall, and a line of the sensor is thin.
        wild = wild | (lines & _is_thin(lines))
    if known_true(~wild.any()):
        return None
    return wild


def _usual_range(grey: Tensor, is_finite: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Two quantiles, and the extremes; each (B, 1, 1). NaN where a frame has no usual range.

    A border that holds no data is all at one extreme, so the extremes are left out.
    """
    flat = grey.flatten(1)
    if is_finite:
        least = flat.amin(1, True)
        most = flat.amax(1, True)
    else:
        least = flat.nan_to_num(torch.inf, torch.inf, torch.inf).amin(1, True)
        most = flat.nan_to_num(-torch.inf, -torch.inf, -torch.inf).amax(1, True)
    # The golden ratio's multiples fall evenly on rows and columns, whatever the frame's width.
    samples = min(2048, flat.shape[1])
    stride = int(GOLDEN_RATIO * flat.shape[1]) | 1
    turns = torch.arange(0, samples * stride, stride, device=grey.device)
    sample = flat.index_select(1, turns % flat.shape[1])
    usual = (sample > least) & (sample < most)
    ordered = torch.where(usual, sample, torch.inf).sort(1).values
    count = usual.sum(1, True)
    # The usual range leaves out 4% of the samples at each end.
    tail = (count * 0.04).long()
    low = ordered.gather(1, tail)
    high = ordered.gather(1, (count - 1 - tail).clamp_min(0))
    low = torch.where((high > low) & (count > samples // 8), low, torch.nan)
    return low[..., None], high[..., None], least[..., None], most[..., None]


def _share(marked: Tensor, axes: tuple[int, ...]) -> Tensor:
    return marked.float().mean(axes, keepdim=True)


def _is_thin(marked: Tensor) -> Tensor:
    """Where no square of five fits."""
    return dilate(erode(marked.to(torch.int8), 2), 2) == 0


def _hot_cliffs(grey: Tensor, high: Tensor, span: Tensor) -> Tensor:
    """Hot pixels with no slope near them, if they are a pair or a square of two, or saturated."""
    excess = (grey - high).nan_to_num(0, 0, 0)
    far = 8  # usual ranges above the end, from which a pixel is hot
    hot = excess > far * span
    peak = dilate(excess, 2)
    # Optics leave from 4% to half of a real target's peak in the pixels round it.
    slope = (excess > 0.04 * peak) & (excess < 0.5 * peak) & ~hot & (excess > span)
    slope |= hot & (excess < peak) & (dilate(erode(hot.to(torch.int8), 1), 1) > 0)
    cliff = hot & (dilate(slope.to(torch.int8), 2) == 0)
    small = dilate(erode(hot.to(torch.int8), 1), 1) == 0
    levels = grey.abs() + 1
    saturated = (levels >= 1024) & (levels == 2 ** levels.log2().round())
    return cliff & (small | saturated | (excess > 4 * far * span))
