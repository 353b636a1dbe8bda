"""What the head of `small_targets` reads: a window round each peak that stands out."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.imaging.filters import dilate, top_hat
from lrtorch.infrared.candidates import FINE_DETAIL, NOISE_FLOOR, block_peaks, crowd_of, local_mean
from lrtorch.infrared.windows import mean_and_spread
from lrtorch.ops.robust import masked_median

COUNT = 17  # of the planes. A head of an earlier release reads the first 14.
SIDE = 31  # of a window, in pixels
_MARGIN = 1  # pixels at a window's edge, where the head sees too little to be believed
_STEP = 0.05  # of the frame's range: the unit of a contrast
_WIDE = 3  # times as wide as the window: the view of its surroundings
_DOUBTFUL = 2.4  # the prominence of a peak that is as often clutter as a target
_CORE = slice(SIDE // 2 - 1, SIDE // 2 + 2)


class Squares(NamedTuple):
    """N windows in a stack of frames."""

    frame: Tensor  # (N,), the number of each one's frame
    pixels: Tensor  # (N, SIDE, SIDE), into the flattened stack
    inside: Tensor  # (N, SIDE, SIDE), zero beyond the frame
    wide: Tensor  # as `pixels`, at every third pixel

    @classmethod
    def round(cls, frame: Tensor, place: Tensor, like: Tensor) -> "Squares":
        """Round flat places (N,), each in its own `frame` of the stack `like` (B, H, W)."""
        height, width = like.shape[1:]
        offsets = torch.arange(SIDE, device=place.device) - SIDE // 2
        offsets = torch.stack([offsets, _WIDE * offsets])[:, None]
        rows = (place // width)[:, None] + offsets
        columns = (place % width)[:, None] + offsets
        held = rows.clamp(0, height - 1), columns.clamp(0, width - 1)
        inside = (held[0] == rows)[0, :, :, None] & (held[1] == columns)[0, :, None]
        pixels, wide = ((held[0] + height * frame[:, None]) * width)[..., None] + held[1][
            :, :, None
        ]
        return cls(frame, pixels, inside.to(like.dtype), wide)

    def cut(self, frames: Tensor) -> Tensor:
        """The windows' values, from (B, H, W)."""
        return _at(frames, self.pixels) * self.inside

    def paint(self, values: Tensor, like: Tensor) -> Tensor:
        """(B, H, W): the largest of the windows' values at each pixel, and zero elsewhere."""
        inner = (..., slice(_MARGIN, -_MARGIN), slice(_MARGIN, -_MARGIN))
        painted = torch.zeros_like(like).flatten()
        values = (values * self.inside)[inner].flatten()
        return painted.scatter_reduce_(0, self.pixels[inner].flatten(), values, "amax").view_as(
            like
        )


class Views(NamedTuple):
    """N windows, cut from frames of any sizes. All but the last are (N, SIDE, SIDE)."""

    values: Tensor
    fine: Tensor
    target: Tensor
    clutter: Tensor
    inside: Tensor
    wide: Tensor
    peaks: Tensor  # (N, 4), those of the window's frame, as in `Contrasts`

    def prominence(self) -> Tensor:
        """(N, 1, 1): each peak against its clutter and its frame's other peaks. One is doubtful."""
        centre = (..., SIDE // 2, SIDE // 2)
        strength = torch.minimum(self.target[centre], self.fine[centre]) + NOISE_FLOOR
        best, crowd, *_ = (self.peaks + NOISE_FLOOR).unbind(1)
        ratio = strength.square() / (best * (self.clutter[centre] * crowd).sqrt())
        return ratio[:, None, None] / _DOUBTFUL

    def planes(self) -> Tensor:
        """(N, COUNT, SIDE, SIDE).

        Most are ratios, so a faint target in a quiet sky looks like a bright one over clutter.
        """
        values, fine, target, clutter, inside, wide, peaks = self
        best, crowd, high, usual = (peaks + NOISE_FLOOR)[..., None, None].unbind(1)
        clutter = clutter.clamp_min(NOISE_FLOOR)
        strength = torch.minimum(target, fine)
        distance = from_centre(values)
        peak = fine[:, _CORE, _CORE].amax((1, 2), keepdim=True) + 2 * NOISE_FLOOR
        ring = inside * ((distance > 5) & (distance < 9))
        ground, spread = (x[..., None] for x in mean_and_spread(values[:, None], ring[:, None]))
        padded = F.pad(values, (1, 1, 1, 1))
        sides = (
            padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:] + padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1]
        )
        corners = F.pad(inside, (1, 1, 1, 1))
        curvature = (4 * values - sides) * (corners[:, :-2, :-2] * corners[:, 2:, 2:])
        each = [
            _above_half(values, inside, 2.5, 4.5),
            _above_half(values, inside, 5, 9),
            fine / _STEP,
            (values - ground) * (5 / peak),
            fine * (5 / peak),
            curvature * (3 / peak),
            (values - ground) / (3 * (spread + NOISE_FLOOR)),
            target * (3 / peak),
            3 * fine / (dilate(fine, 4) + 4 * NOISE_FLOOR),
            fine / (3 * clutter),
            strength * (3 / best),
            strength / crowd,
            (peak / (4 * clutter * crowd).sqrt()).log() * 2,
            (3 - distance / 3).expand_as(fine),
            (peak / (2 * high)).log().expand_as(fine),
            (peak / (4 * usual)).log().expand_as(fine),
            (wide - ground) * (3 / peak),
        ]
        planes = torch.stack(each, 1).mul_(inside[:, None])
        return planes.mul_(planes.abs().add_(1).rsqrt_())  # large values grow as their square root


class Contrasts(NamedTuple):
    """How each pixel of (B, H, W) frames stands out, and the clutter that it stands in."""

    frames: Tensor
    fine: Tensor  # the top-hat
    target: Tensor  # the decomposition's target image
    clutter: Tensor  # the top-hat's mean nearby
    strength: Tensor  # the lesser of `fine` and `target`
    # (B, 4), of the strength in blocks: the highest, the twentieth, and those that a tenth and
    # half of the blocks reach. Many targets raise the second, but not the last two.
    peaks: Tensor

    @classmethod
    def of(cls, frames: Tensor, target: Tensor) -> "Contrasts":
        """From frames and their target images, in [0, 1]."""
        fine = top_hat(frames, FINE_DETAIL)
        strength = torch.minimum(target, fine)  # edges leak into the one, texture into the other
        tops = block_peaks(strength)
        count = tops.shape[1]
        peaks = torch.cat(
            [crowd_of(tops), tops[:, count // 10, None], tops[:, count // 2, None]], 1
        )
        return cls(frames, fine, target, local_mean(fine, 7).add_(NOISE_FLOOR), strength, peaks)

    def views(self, squares: Squares) -> Views:
        """What the windows show."""
        cut = map(squares.cut, self[:4])
        wide = _at(self.frames, squares.wide)
        return Views(*cut, squares.inside, wide, self.peaks[squares.frame])  # type: ignore[call-arg]


def from_centre(like: Tensor) -> Tensor:
    """(SIDE, SIDE), each pixel's distance from its window's centre."""
    offsets = torch.arange(SIDE, dtype=like.dtype, device=like.device) - SIDE // 2
    return (offsets.square() + offsets[:, None].square()).sqrt()


def _at(frames: Tensor, pixels: Tensor) -> Tensor:
    return frames.flatten().gather(0, pixels.flatten()).view(pixels.shape)


def _above_half(values: Tensor, inside: Tensor, near: float, far: float) -> Tensor:
    """A soft outline of each window's peak, at about half of its height over a ring's median."""
    offsets = np.arange(SIDE) - SIDE // 2
    distance = np.hypot(offsets, offsets[:, None]).ravel()
    ring = torch.tensor(np.flatnonzero((distance > near) & (distance < far)), device=values.device)
    around, seen = (x.flatten(1).index_select(1, ring) for x in (values, inside))
    ground = masked_median(around, seen > 0).nan_to_num(1)[..., None]
    height = (values[:, _CORE, _CORE].amax((1, 2), keepdim=True) - ground).clamp_min(NOISE_FLOOR)
    return 4 * torch.tanh(4 * ((values - ground) / height - 0.4)) + 3
