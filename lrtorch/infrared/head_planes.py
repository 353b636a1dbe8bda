"""What the head of `small_targets` reads: a window round each peak that stands out."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.imaging.morphology import dilate, erode, top_hat
from lrtorch.infrared.candidates import FINE_DETAIL, NOISE_FLOOR, crowd_of, local_mean, peaks
from lrtorch.infrared.windows import mean_and_spread, median
from lrtorch.ops.segments import take

COUNT = 14  # of the planes
SIDE = 31  # of a window, in pixels
_MARGIN = 1  # pixels at a window's edge, where the head sees too little to be believed
_STEP = 0.05  # of the frame's range: the unit of a contrast


class Squares(NamedTuple):
    """K windows in each of B frames. Both are (B, K, SIDE, SIDE)."""

    pixels: Tensor  # into the flattened frame
    inside: Tensor  # zero beyond the frame, and all over a window that is not wanted

    @classmethod
    def at_peaks(cls, scores: Tensor, rank: Tensor, count: int) -> "Squares":
        """Round the local maxima of (B, H, W) `scores` that come first by `rank`."""
        height, width = scores.shape[1:]
        places, real = peaks(scores, rank, count)
        offsets = torch.arange(SIDE, device=places.device) - SIDE // 2
        rows = (places // width)[..., None, None] + offsets[:, None]
        columns = (places % width)[..., None, None] + offsets
        inside = ((rows >= 0) & (rows < height)) & ((columns >= 0) & (columns < width))
        pixels = rows.clamp(0, height - 1) * width + columns.clamp(0, width - 1)
        return cls(pixels, (inside & real[..., None, None]).to(scores.dtype))

    def cut(self, frames: Tensor) -> Tensor:
        """The windows' values, from (B, H, W)."""
        return take(frames.flatten(1), self.pixels) * self.inside

    def paint(self, values: Tensor, like: Tensor) -> Tensor:
        """(B, H, W): the largest of the windows' values at each pixel, and zero elsewhere."""
        inner = (..., slice(_MARGIN, -_MARGIN), slice(_MARGIN, -_MARGIN))
        painted = torch.zeros_like(like).flatten(1)
        values = (values * self.inside)[inner].flatten(1)
        return painted.scatter_reduce_(1, self.pixels[inner].flatten(1), values, "amax").view_as(
            like
        )


class Contrasts(NamedTuple):
    """How each pixel of (B, H, W) frames stands out, and the clutter that it stands in."""

    frames: Tensor
    fine: Tensor  # the top-hat
    target: Tensor  # the decomposition's target image
    clutter: Tensor  # the top-hat's mean nearby

    @classmethod
    def of(cls, frames: Tensor, target: Tensor) -> "Contrasts":
        """From frames and their target images, in [0, 1]."""
        fine = top_hat(frames, FINE_DETAIL)
        return cls(frames, fine, target, local_mean(fine, 7).add_(NOISE_FLOOR))

    def candidates(self, count: int) -> Squares:
        """Windows round the peaks that stand out the most."""
        strength = self._strength()
        return Squares.at_peaks(strength, strength * self.clutter.rsqrt().clamp_max_(10), count)

    def planes(self, squares: Squares) -> Tensor:
        """(B, K, 14, SIDE, SIDE).

        Most are ratios, so a faint target in a quiet sky looks like a bright one over clutter.
        """
        best, crowd = (crowd_of(self._strength()) + NOISE_FLOOR)[..., None, None, None].unbind(1)
        values, fine, target, clutter = map(squares.cut, self)
        clutter = clutter.clamp_min(NOISE_FLOOR)
        strength = torch.minimum(target, fine)
        offsets = torch.arange(SIDE, dtype=values.dtype, device=values.device) - SIDE // 2
        distance = torch.hypot(offsets, offsets[:, None])
        core = slice(SIDE // 2 - 1, SIDE // 2 + 2)
        peak = fine[..., core, core].amax((2, 3), keepdim=True) + 2 * NOISE_FLOOR
        ring = squares.inside * ((distance > 5) & (distance < 9))
        ground, spread = (x[..., None, None] for x in mean_and_spread(values, ring))
        padded = F.pad(values, (1, 1, 1, 1))
        sides = padded[..., 1:-1, :-2] + padded[..., 1:-1, 2:]
        sides = sides + padded[..., :-2, 1:-1] + padded[..., 2:, 1:-1]
        curvature = (4 * values - sides) * erode(F.pad(squares.inside, (1,) * 4))[..., 1:-1, 1:-1]
        each = [
            _above_half(values, squares.inside * (distance > 2.5) * (distance < 4.5)),
            _above_half(values, ring),
            fine / _STEP,
            5 * (values - ground) / peak,
            5 * fine / peak,
            3 * curvature / peak,
            (values - ground) / (3 * (spread + NOISE_FLOOR)),
            3 * target / peak,
            3 * fine / (dilate(fine, 4) + 4 * NOISE_FLOOR),
            fine / (3 * clutter),
            3 * strength / best,
            strength / crowd,
            (peak / (4 * clutter * crowd).sqrt()).log() * 2,
            (3 - distance / 3).expand_as(fine),
        ]
        planes = torch.stack(each, 2).mul_(squares.inside[:, :, None])
        return planes.mul_(planes.abs().add_(1).rsqrt_())  # large values grow as their square root

    def round_targets(self, masks: Tensor, count: int) -> Squares:
        """Windows round the blobs of (B, H, W) masks."""
        lit = self._strength() * (masks > 0.5)
        return Squares.at_peaks(lit, lit * (lit == dilate(lit, 6)), count)

    def _strength(self) -> Tensor:
        """Edges leak into the target image, and texture into the top-hat, but little into both."""
        return torch.minimum(self.target, self.fine)


def _above_half(values: Tensor, ring: Tensor) -> Tensor:
    """A soft outline of each window's peak, at about half of its height over a ring's median."""
    core = slice(SIDE // 2 - 1, SIDE // 2 + 2)
    ground = median(values, ring)[..., None, None]
    height = (values[..., core, core].amax((2, 3), keepdim=True) - ground).clamp_min(NOISE_FLOOR)
    return 4 * torch.tanh(4 * ((values - ground) / height - 0.4)) + 3
