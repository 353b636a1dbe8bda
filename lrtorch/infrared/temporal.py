"""A frame's background, from the frames round it.

The sensor's own pattern is taken out first, and the neighbours are aligned on the frame. Then each
tile is X = L + S + N, where the columns of X are the frame and its neighbours.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_choice, check_number
from lrtorch.imaging.alignment import motions, warped
from lrtorch.imaging.filters import dilate, erode, three_tap_blur
from lrtorch.infrared.tracks import Array
from lrtorch.infrared.windows import local_mean
from lrtorch.ops.robust import masked_median
from lrtorch.penalties.spectral import SpectralPenalty
from lrtorch.solvers import NoisySolver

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


_OUTLYING = 4.0  # mean residuals, past which an entry is S and has no more say in L
_NOISE = 0.25  # of the mean residual: directions far under it still help, as tiles are small
_NEARBY = 3  # blocks, over which the noise is measured
_GLITTER = 0.15  # of the background, by which a sharp point flickers as it crosses pixels
_LEAST_SEEN = 3  # neighbours that must show a pixel, for it to be judged
_RIM = 2  # pixels, in which the band-pass sees one side only


@dataclass(frozen=True)
class Temporal:
    """How a frame's background is found from the frames round it.

    Args:
        neighbours: how many of them are used.
        tile: the side, in pixels, of the parts that are fitted separately.
        background: "low_rank", or "median" for the same pipeline with no decomposition.
    """

    neighbours: int
    tile: int
    background: str

    def __post_init__(self) -> None:
        check_number("neighbours", self.neighbours, least=4, most=16, whole=True)
        check_number("tile", self.tile, least=8, whole=True)
        check_choice("background", self.background, ("low_rank", "median"))

    def __call__(
        self, frames: Tensor, others: Tensor, maps: Tensor, term: SpectralPenalty
    ) -> Tensor:
        """The residual of (T, H, W) in standard deviations of its noise.

        `others` (T, K, H, W) have a rim of NaN, and `maps` (T, K, 3, 3) lay them on the frames.
        """
        laid = warped(others.flatten(0, 1), maps.flatten(0, 1)).view_as(others)
        seen = (laid * 0).add_(1).nan_to_num_(0)
        count = seen.sum(1)
        if self.background == "median":
            fit = masked_median(laid.movedim(1, -1), seen.movedim(1, -1) > 0)[..., 0].nan_to_num(0)
        else:
            laid = laid.nan_to_num_(0)
            extremes = laid.amax(1).add_(laid.amin(1))
            usual = laid.sum(1).sub_(extremes).div_((count - 2).clamp_min_(1))
            fit = self._low_rank(frames, laid.sub_(usual[:, None]).mul_(seen), usual, term)
        judged = F.pad(count.ge_(_LEAST_SEEN)[:, _RIM:-_RIM, _RIM:-_RIM], (_RIM,) * 4)
        residual = (frames - fit).mul_(judged)
        size = residual.abs()
        overall = size.mean((1, 2), keepdim=True) + 1e-4 * frames.amax((1, 2), keepdim=True) + 1e-20
        near = local_mean(size.clamp_max_(2 * _OUTLYING * overall), _NEARBY)
        near /= local_mean(judged, _NEARBY).clamp_min_(0.1)
        noise = torch.hypot(near.clamp_min_(overall / 2).mul_(1.25), fit.mul_(_GLITTER))
        return residual.div_(noise)

    def _low_rank(
        self, frames: Tensor, apart: Tensor, usual: Tensor, term: SpectralPenalty
    ) -> Tensor:
        """The noisy solver fits each tile's neighbours, and the frame's tile is projected on them.

        Both are first freed of S, by clipping them near the neighbours' `usual` values.
        """
        own = frames - usual
        level = local_mean(own.abs(), _NEARBY)
        limit = _OUTLYING * level
        apart = apart.clamp_(-limit[:, None], limit[:, None])
        noise = F.avg_pool2d(level, self.tile, ceil_mode=True).view(-1, 1, 1) * _NOISE + 1e-10
        rows = self._tiles(apart.add_(usual[:, None]))
        tile = self._tiles(own.clamp_(-limit, limit).add_(usual)[:, None])
        solver = NoisySolver(rank=rows.shape[1], debias=False, centred=False)
        factors = solver.factorise(rows, term, noise)
        fit = solver.project(factors, tile, None).low_rank
        count, height, width = frames.shape
        side = self.tile
        fit = fit.view(count, -(-height // side), -1, side, side).transpose(2, 3)
        return fit.flatten(3).flatten(1, 2)[:, :height, :width]

    def _tiles(self, x: Tensor) -> Tensor:
        """(T, K, H, W) -> (T * tiles, K, pixels)."""
        side = self.tile
        below, right = (-length % side for length in x.shape[2:])
        if below or right:
            x = F.pad(x, (0, right, 0, below))
        tiles = x.unflatten(3, (-1, side)).unflatten(2, (-1, side)).permute(0, 2, 4, 1, 3, 5)
        return tiles.reshape(-1, x.shape[1], side * side)


BEHIND, AHEAD = 24, 14  # frames
_NEAREST = 4  # frames; in nearer ones a slow target has hardly moved
_FARTHEST = 0.7  # half frames, by which a neighbour may be shifted
_PATTERN_FRAMES = 32  # over which defects are sought
_ALIGNED_SIDE = 128  # pixels; frames are shrunk to about this to find the camera's motion
_LEAST_CORRELATION = 0.3  # of two frames that count as aligned


@dataclass
class Frame:
    """One frame of a sequence, as it is kept for its neighbours."""

    grey: Tensor  # (H, W)
    present: Tensor | None
    jumps: Tensor
    band: Tensor  # with a rim of NaN
    step: Array | None  # (3, 3), from the last frame's places to this one's; None if unknown

    @cached_property
    def back(self) -> Array | None:
        """The inverse of `step`."""
        if self.step is None:
            return None
        return np.linalg.inv(self.step)


class Neighbourhood:
    """A sliding window of frames, with the sensor's pattern as they show it."""

    def __init__(self) -> None:
        self.frames: dict[int, Frame] = {}
        self.count = 0
        self._last: Tensor | None = None

    def add(self, grey: Tensor, present: Tensor | None) -> None:
        """Append frames (T, H, W). `present` is false at their missing pixels."""
        earlier = list(self.frames.values())[len(grey) - _PATTERN_FRAMES :]
        jumps = lone_jumps(grey).byte()
        recent = torch.cat([*(frame.grey[None] for frame in earlier), grey])
        count = sum((frame.jumps for frame in earlier), jumps.sum(0, dtype=torch.uint8))
        self.broken = defects(recent, count)
        band, self.stripes = band_passed(mended(grey, self.broken))
        steps = self._steps(band)
        band[:, :: band.shape[1] - 1] = band[:, :, :: band.shape[2] - 1] = torch.nan
        for at, step in enumerate(steps):
            there = None if present is None else present[at]
            self.frames[self.count + at] = Frame(grey[at], there, jumps[at], band[at], step)
        self.count += len(grey)

    def _steps(self, band: Tensor) -> list[Array | None]:
        small = F.avg_pool2d(band, max(1, round(min(band.shape[1:]) / _ALIGNED_SIDE)))
        # Levelled, so that no bright target or roof outvotes the ground.
        size = small.abs()
        level = local_mean(size, 1).add_(size.mean((1, 2), True) + 1e-20)
        small = small.div_(level).clamp_(-1.5, 1.5)
        before = torch.cat([small[:1] if self._last is None else self._last, small[:-1]])
        maps, match = motions(small, before)
        self._last = small[-1:]
        pairs = zip(maps.cpu().double().numpy(), match.tolist(), strict=True)
        return [step if fit > _LEAST_CORRELATION else None for step, fit in pairs]

    def neighbours(self, time: int, count: int) -> tuple[list[int], Array] | None:
        """So many frames that overlap this one, and the maps from its places to theirs."""
        if self.frames[time].step is None:
            return None
        maps = {time: np.eye(3)}
        for later in range(time + 1, min(time + AHEAD + 1, self.count)):
            if (step := self.frames[later].step) is None:
                break
            maps[later] = step @ maps[later - 1]
        for earlier in range(time - 1, max(time - BEHIND, 0) - 1, -1):
            if (back := self.frames[earlier + 1].back) is None:
                break
            maps[earlier] = back @ maps[earlier + 1]
        pool = sorted(t for t, x in maps.items() if t != time and np.hypot(*x[:2, 2]) < _FARTHEST)
        far = [other for other in pool if abs(other - time) >= _NEAREST]
        if len(far) >= count:
            pool = far
        if len(pool) < 4:
            return None
        chosen = [pool[round(at)] for at in np.linspace(0, len(pool) - 1, count)]
        return chosen, np.stack([maps[other] for other in chosen])

    def motion(self, time: int) -> Array | None:
        """The frame's `step`, in pixels."""
        frame = self.frames[time]
        height, width = frame.grey.shape
        pixels = np.array([[width, 0, width - 1], [0, height, height - 1], [0, 0, 2]]) / 2
        if frame.step is None:
            return None
        return pixels @ frame.step @ np.linalg.inv(pixels)

    def forget(self, before: int) -> None:
        """Drop the frames that are older than this one."""
        self.frames = {time: frame for time, frame in self.frames.items() if time >= before}
