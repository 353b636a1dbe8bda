"""The frames round the one that is being judged, and how the camera moved between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.imaging.alignment import motions
from lrtorch.infrared.candidates import local_mean
from lrtorch.infrared.pattern import band_passed, defects, lone_jumps, mended
from lrtorch.infrared.tracks import Array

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
