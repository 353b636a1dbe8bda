"""Ways to take the background out of (B, H, W) frames, leaving the target image."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lrtorch.errors import check_number
from lrtorch.imaging.filters import tapped
from lrtorch.imaging.morphology import dilate, erode
from lrtorch.imaging.patches import Patches
from lrtorch.imaging.statistics import min_max
from lrtorch.ops.batches import in_chunks
from lrtorch.ops.spectral import spectral_norm
from lrtorch.penalties import Term
from lrtorch.solvers import Admm
from lrtorch.solvers.loop import Status

_CPU_CHUNK = 2**20  # entries of patch matrices at a time


def top_hat(frames: Tensor, size: int) -> Tensor:
    return frames - dilate(erode(frames, size // 2), size // 2)


def _edges(frames: Tensor) -> Tensor:
    """The gap between the structure tensor's eigenvalues, in [0, 1]. A round spot has none."""
    down, across = torch.gradient(tapped(frames, 1), dim=(1, 2))
    parts = across.square() - down.square(), 2 * across * down
    gap = torch.hypot(*(tapped(tapped(part, 1), 3) for part in parts))
    return min_max(gap.flatten(1)).view_as(gap)


@dataclass(frozen=True)
class PatchImage:
    """Patches of `size` pixels, every `step`, as the rows of a matrix of spectral norm `norm`.

    A frame larger than `tile` is solved in overlapping tiles, so cost follows its pixels.
    edges: RIPT's h. The sparse term weighs exp(h) times as much on the frame's clearest edge.
    """

    size: int
    step: int
    tile: int
    norm: float
    edges: float = 0.0

    def __post_init__(self) -> None:
        check_number("size", self.size, least=2, whole=True)
        check_number("step", self.step, least=1, most=self.size, whole=True)
        check_number("tile", self.tile, least=2 * self.size, whole=True)
        check_number("norm", self.norm, above=0)
        check_number("edges", self.edges, least=0, most=50)

    def separate(
        self, frames: Tensor, low_rank: Term, sparse: Term, solver: Admm
    ) -> tuple[Tensor, Status]:
        sizes, steps = zip(*(self._tiling(length) for length in frames.shape[1:]), strict=True)
        tiling = None if sizes == frames.shape[1:] else Patches.over(frames, sizes, steps)
        tiles = frames if tiling is None else tiling.cut(frames).flatten(0, 1)
        # A patch takes at most half of a side, or there would be too few to compare.
        height, width = (max(1, min(self.size, side // 2)) for side in sizes)
        step = max(1, self.step * min(height, width) // self.size)
        patches = Patches.over(tiles, (height, width), (step, step))

        def solve(some: Tensor) -> tuple[Tensor, Status]:
            matrix = patches.cut(some).flatten(2)
            scale = spectral_norm(matrix, 1).clamp_min(1e-6) / self.norm
            term = low_rank.within_rank(max(1, min(matrix.shape[1:]) // 2))  # for a small frame
            weights = (
                patches.cut((self.edges * _edges(some)).exp()).flatten(2) if self.edges else None
            )
            parts = solver.solve(
                matrix.div_(scale), term.on_patches(height), sparse, column_weights=weights
            )
            return patches.average(parts.sparse) * scale, parts.status

        target, status = in_chunks(solve, max(1, _CPU_CHUNK // len(patches.index)), tiles)
        status = status.worst_of(len(tiles) // len(frames))
        del tiles  # it is as large as the frame
        target = target if tiling is None else tiling.average(target.view(len(frames), -1))
        return target, status

    def _tiling(self, length: int) -> tuple[int, int]:
        """The size and step of the fewest equal tiles that overlap by half a patch."""
        overlap = self.size // 2
        count = max(1, math.ceil((length - overlap) / (self.tile - overlap)))
        step = math.ceil((length - overlap) / count)
        return (length, length) if count == 1 else (step + overlap, step)
