"""The sensor's own pattern, which stays in place while the scene moves: defects and stripes."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.imaging.filters import dilate, erode, three_tap_blur

_FINE = 2.6  # the centre tap that blurs as a Gaussian of 0.7 pixels does
_CLIPPED = 2.0  # mean sizes, past which a pixel is scene and says nothing of its column
_NOTABLE = 3.0  # mean sizes
_SPILL = 0.25  # optics and jitter spread at least this share of a real point to a neighbour
_LEAST_TIMES = 5  # that a pixel must jump alone, to count as blinking
_LEAST_FRAMES = 8  # in which a stuck pixel has kept its very value


def band_passed(frames: Tensor) -> tuple[Tensor, Tensor]:
    """(T, H, W) less its means over 9 pixels and its column stripes; and those (T, 1, W)."""
    band = three_tap_blur(frames, 1, _FINE)
    band -= three_tap_blur(three_tap_blur(frames, 1), 3)
    limit = _CLIPPED * band.abs().mean((1, 2), keepdim=True)
    stripes = band[:, ::4].mean(1, keepdim=True)
    stripes += (band - stripes).clamp_(-limit, limit).mean(1, keepdim=True)
    return band.sub_(stripes), stripes


def _around(x: Tensor) -> list[Tensor]:
    padded = F.pad(x[:, None], (1, 1, 1, 1), mode="reflect")[:, 0]
    return [padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:]]


def lone_jumps(frames: Tensor) -> Tensor:
    """1 where a pixel of (T, H, W) stands well above or below all four of its neighbours."""
    above, below, left, right = _around(frames)
    most = torch.maximum(above, below).maximum(left).maximum(right)
    least = torch.minimum(above, below).minimum(left).minimum(right)
    jump = (frames - frames.clamp(least, most)).abs_()
    return jump.gt_(most.sub_(least).mean((1, 2), keepdim=True))


def defects(frames: Tensor, jumps: Tensor) -> Tensor:
    """(H, W) booleans: the stuck and blinking pixels of (T, H, W), given their counts of `jumps`.

    A target that the camera follows stays in place too, but its light spills to its neighbours.
    """
    mean = frames.mean(0, keepdim=True)
    excess = mean - three_tap_blur(mean, 1)
    excess = excess - excess.mean(1, keepdim=True)
    notable = excess.abs() > _NOTABLE * excess.abs().mean()
    ring = (9 * three_tap_blur(mean, 2) - mean) / 8
    spill = torch.stack([(near - ring) / (mean - ring) for near in _around(mean)]).amax(0)
    lone = (jumps >= _LEAST_TIMES) & (spill < _SPILL)
    varies = (frames.amax(0) > frames.amin(0)).to(mean.dtype)[None]
    still = 1 - varies
    # What is constant over a wide patch is saturated, or free of noise.
    stuck = (still > dilate(erode(still, 1), 2)) & (len(frames) >= _LEAST_FRAMES)
    return (notable & (lone | stuck))[0]


def mended(frames: Tensor, broken: Tensor) -> Tensor:
    """(T, H, W) with the `broken` pixels drawn from their sound neighbours."""
    sound = (~broken).to(frames.dtype)[None]
    share = three_tap_blur(sound, 1)
    filled = three_tap_blur(frames * sound, 1).div_(share.clamp_min(0.1))
    return torch.lerp(frames, filled, (1 - sound) * share.sign())
