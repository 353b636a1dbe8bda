"""Pixels that are no part of the scene, and would set the frame's range in its place."""

import torch
from torch import Tensor

from lrtorch.imaging.filters import dilate, erode
from lrtorch.ops.devices import known_true

_SAMPLES = 2048  # pixels from which a frame's usual range is found
_TAIL = 0.04  # of the samples lie beyond each end of the usual range
_COLD, _HOT = 3, 8  # usual ranges beyond its ends, from which a pixel is wild
_SKIRT = 0.04, 0.5  # the shares of a real target's peak that its optics leave round it
_WILD_LINE = 0.3  # the share of wild pixels that makes a row or column telemetry
_FEW = 0.02  # of a frame; in 8 bits, more cold pixels than this are sky


def wild_pixels(grey: Tensor, shallow: bool, is_finite: bool = False) -> Tensor | None:
    """(B, H, W) booleans, or None if there are none. `grey` may hold NaN, and targets are bright.

    Whatever is far colder than the scene is no target. What is far hotter may be one, and counts
    only if it is a line, or rises as a cliff where optics would leave a slope.
    `shallow` frames have 8 bits, in which a real target may saturate a few pixels just so.
    """
    low, high, least, most = _usual_range(grey, is_finite)
    span = high - low
    floor = low.sub(span, alpha=_COLD)
    ceiling = high.add(span, alpha=_COLD)
    # One wait for the device costs less than the hundreds of calls that it spares most frames.
    if known_true(~((least < floor) | (most > ceiling)).any()):
        return None
    cold = grey < floor
    beyond = (grey < floor) | (grey > ceiling)
    wild = cold & (_share(cold, (1, 2)) < _FEW) if shallow else cold | _hot_cliffs(grey, high, span)
    for along in (1, 2):
        lines = _share(beyond, (along,)) > _WILD_LINE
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
    samples = min(_SAMPLES, flat.shape[1])
    stride = int(0.618034 * flat.shape[1]) | 1
    turns = torch.arange(0, samples * stride, stride, device=grey.device)
    sample = flat.index_select(1, turns % flat.shape[1])
    usual = (sample > least) & (sample < most)
    ordered = torch.where(usual, sample, torch.inf).sort(1).values
    count = usual.sum(1, True)
    tail = (count * _TAIL).long()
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
    hot = excess > _HOT * span
    peak = dilate(excess, 2)
    slope = (excess > _SKIRT[0] * peak) & (excess < _SKIRT[1] * peak) & ~hot & (excess > span)
    slope |= hot & (excess < peak) & (dilate(erode(hot.to(torch.int8), 1), 1) > 0)
    cliff = hot & (dilate(slope.to(torch.int8), 2) == 0)
    small = dilate(erode(hot.to(torch.int8), 1), 1) == 0
    levels = grey.abs() + 1
    saturated = (levels >= 1024) & (levels == 2 ** levels.log2().round())
    return cliff & (small | saturated | (excess > 4 * _HOT * span))
