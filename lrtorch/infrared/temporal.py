"""X = L + S + N for each tile, where the columns of X are a frame and its aligned neighbours."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_choice, check_number
from lrtorch.imaging.alignment import warped
from lrtorch.infrared.candidates import local_mean
from lrtorch.ops.robust import masked_median
from lrtorch.penalties.spectral import SpectralPenalty
from lrtorch.solvers import NoisySolver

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
