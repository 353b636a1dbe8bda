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


def band_passed(frames: Tensor) -> tuple[Tensor, Tensor]:
    """(T, H, W) less its means over 9 pixels and its column stripes; and those (T, 1, W)."""
    # A centre tap of 2.6 blurs as a Gaussian of 0.7 pixels does.
    band = three_tap_blur(frames, 1, 2.6)
    band -= three_tap_blur(three_tap_blur(frames, 1), 3)
    # A pixel past twice the mean size is scene, and says nothing of its column.
    limit = 2.0 * band.abs().mean((1, 2), keepdim=True)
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
    notable = excess.abs() > 3.0 * excess.abs().mean()
    ring = (9 * three_tap_blur(mean, 2) - mean) / 8
    spill = torch.stack([(near - ring) / (mean - ring) for near in _around(mean)]).amax(0)
    # A defect jumps alone in five frames or more, and spreads under a quarter to a neighbour.
    lone = (jumps >= 5) & (spill < 0.25)
    varies = (frames.amax(0) > frames.amin(0)).to(mean.dtype)[None]
    still = 1 - varies
    # What is constant over a wide patch is saturated, or free of noise.
    stuck = (still > dilate(erode(still, 1), 2)) & (len(frames) >= 8)
    return (notable & (lone | stuck))[0]


def mended(frames: Tensor, broken: Tensor) -> Tensor:
    """(T, H, W) with the `broken` pixels drawn from their sound neighbours."""
    sound = (~broken).to(frames.dtype)[None]
    share = three_tap_blur(sound, 1)
    filled = three_tap_blur(frames * sound, 1).div_(share.clamp_min(0.1))
    return torch.lerp(frames, filled, (1 - sound) * share.sign())


# An entry past so many mean residuals is part of S, and is clipped for the fit of L.
_OUTLYING = 4.0
# The noise is measured over a square of so many blocks.
_NEARBY = 3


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
        rim = 2  # pixels
        # A pixel is judged if three neighbours show it, and it is off the band-pass's rim.
        judged = F.pad(count.ge_(3)[:, rim:-rim, rim:-rim], (rim,) * 4)
        residual = (frames - fit).mul_(judged)
        size = residual.abs()
        overall = size.mean((1, 2), keepdim=True) + 1e-4 * frames.amax((1, 2), keepdim=True) + 1e-20
        near = local_mean(size.clamp_max_(2 * _OUTLYING * overall), _NEARBY)
        near /= local_mean(judged, _NEARBY).clamp_min_(0.1)
        # A sharp point flickers by 15% of the background as it crosses pixels.
        noise = torch.hypot(near.clamp_min_(overall / 2).mul_(1.25), fit.mul_(0.15))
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
        # The noise is set low, since in small tiles even weak directions help.
        noise = F.avg_pool2d(level, self.tile, ceil_mode=True).view(-1, 1, 1) * 0.25 + 1e-10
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


# A frame's neighbours are chosen among so many frames before it, and so many after it.
BEHIND, AHEAD = 24, 14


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
        # Defects are sought over the last 32 frames.
        earlier = list(self.frames.values())[len(grey) - 32 :]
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
        # The camera's motion is found at a side of about 128 pixels.
        small = F.avg_pool2d(band, max(1, round(min(band.shape[1:]) / 128)))
        # Divide by the local contrast, so that no bright target or roof outweighs the ground.
        size = small.abs()
        level = local_mean(size, 1).add_(size.mean((1, 2), True) + 1e-20)
        small = small.div_(level).clamp_(-1.5, 1.5)
        before = torch.cat([small[:1] if self._last is None else self._last, small[:-1]])
        maps, match = motions(small, before)
        self._last = small[-1:]
        pairs = zip(maps.cpu().double().numpy(), match.tolist(), strict=True)
        # Two frames count as aligned from a correlation of 0.3.
        return [step if fit > 0.3 else None for step, fit in pairs]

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
        # A neighbour may be shifted by up to 35% of the frame.
        pool = sorted(t for t, x in maps.items() if t != time and np.hypot(*x[:2, 2]) < 0.7)
        # In frames nearer than four, a slow target has hardly moved.
        far = [other for other in pool if abs(other - time) >= 4]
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
