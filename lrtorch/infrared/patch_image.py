"""Frames as matrices of patches, whose sparse part is the target image."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lrtorch.errors import check_choice, check_flag, check_number
from lrtorch.imaging.filters import three_tap_blur
from lrtorch.imaging.statistics import min_max
from lrtorch.ops.batches import join
from lrtorch.ops.devices import in_double, on_host
from lrtorch.ops.segments import segment_sum
from lrtorch.ops.spectral import spectral_norm
from lrtorch.parts import Unused
from lrtorch.penalties import Term
from lrtorch.penalties.spectral import SpectralPenalty
from lrtorch.solvers import Admm
from lrtorch.solvers.loop import Status


def starts(length: int, size: int, step: int) -> list[int]:
    """Where patches begin along one axis. The last is moved to end at the edge."""
    return [*range(0, length - size, step), length - size]


@dataclass(frozen=True)
class Patches:
    """A grid of overlapping patches, which cuts images up and averages them back."""

    shape: tuple[int, int]
    size: tuple[int, int]
    index: Tensor  # (patches * pixels), into the flattened image
    share: Tensor  # (H, W), one over the number of patches on each pixel

    @classmethod
    def over(cls, images: Tensor, size: tuple[int, int], step: tuple[int, int]) -> "Patches":
        """For (B, H, W) images."""
        height, width = images.shape[-2:]
        lines = [
            np.add.outer(starts(length, extent, stride), np.arange(extent))
            for length, extent, stride in zip((height, width), size, step, strict=True)
        ]
        rows, columns = (torch.tensor(x, device=images.device) for x in lines)
        shares = images.new_tensor(1 / np.concatenate([np.bincount(x.ravel()) for x in lines]))
        down, across = shares.split([height, width])
        index = torch.add(columns[:, None], rows[:, None, :, None], alpha=width)
        return cls((height, width), size, index.flatten(), torch.outer(down, across))

    @property
    def count(self) -> int:
        """The number of patches in one image."""
        return self.index.shape[0] // (self.size[0] * self.size[1])

    def cut(self, images: Tensor) -> Tensor:
        """(B, H, W) -> (B, patches, h, w)."""
        pixels = images.flatten(1).gather(1, self.index.expand(images.shape[0], -1))
        return pixels.view(images.shape[0], -1, *self.size)

    def average(self, patches: Tensor) -> Tensor:
        """(B, ...) in the order of `cut` -> (B, H, W)."""
        index = self.index.expand(patches.shape[0], -1)
        sums = segment_sum(patches.flatten(1), index, self.share.numel())
        return sums.view(-1, *self.shape).mul_(self.share)


_CPU_CHUNK = 2**20  # entries of patch matrices at a time


def _edges(frames: Tensor) -> Tensor:
    """The gap between the structure tensor's eigenvalues, in [0, 1]. A round spot has none."""
    down, across = torch.gradient(three_tap_blur(frames, 1), dim=(1, 2))
    parts = across.square() - down.square(), 2 * across * down
    gap = torch.hypot(*(three_tap_blur(three_tap_blur(part, 1), 3) for part in parts))
    return min_max(gap.flatten(1)).view_as(gap)


class _Piece(NamedTuple):
    """Some of one stack's tiles."""

    owner: int
    tiles: Tensor
    patches: Patches
    low_rank: Term
    sparse: Term


def _packed(pieces: list[_Piece]) -> Iterator[list[_Piece]]:
    """Runs of pieces, the longest first, that can be solved as one batch.

    Rows of zeros make up the shorter matrices. They change no singular value, and stay zero.
    """
    run = pieces[:1]
    for piece in pieces[1:]:
        _, tiles, patches, low_rank, sparse = run[0]
        entries = len(patches.index) * sum(len(each.tiles) for each in (*run, piece))
        fits = entries <= _CPU_CHUNK or not on_host(tiles)
        # Such a term is blind to the matrix's shape.
        blind = isinstance(low_rank, SpectralPenalty) and low_rank.method != "auto"
        alike = (piece.low_rank, piece.sparse) == (low_rank, sparse)
        alike = alike and piece.patches.size == patches.size and piece.tiles.dtype == tiles.dtype
        if not (fits and blind and alike and 2 * piece.patches.count > patches.count):
            yield run
            run = []
        run.append(piece)
    yield run


def _matrices(pieces: list[_Piece], plane: Callable[[Tensor], Tensor], padding: float) -> Tensor:
    cut = [piece.patches.cut(plane(piece.tiles)).flatten(2) for piece in pieces]
    if len(cut) == 1:
        return cut[0]
    return pad_sequence([x for chunk in cut for x in chunk], True, padding)


@dataclass(frozen=True)
class PatchImage:
    """How a frame becomes a matrix, with a patch in each row.

    Args:
        size: of a patch's side, in pixels.
        step: between patches.
        tile: a larger frame is solved in overlapping tiles, so that the cost follows its pixels.
            With None, every frame is one matrix.
        norm: the spectral norm to which the matrix is scaled.
        edges: RIPT's h. The sparse term weighs exp(h) times as much on the frame's clearest edge.
        relative_weight: L in Table 2 of RS1/2NIPI. The sparse term then weighs L / sqrt(side), in
            place of its own weight.
        relative_to: which side that is: the matrix's "longer" or "shorter", or for "tensor" the
            least of a patch's height, its width and the number of patches.
        float64: solve in double precision, which a tolerance of 1e-7 needs.
    """

    size: int
    step: int
    tile: int | None
    norm: float
    edges: float = 0.0
    relative_weight: float | None = None
    relative_to: str = "longer"
    float64: bool = False

    def __post_init__(self) -> None:
        check_number("size", self.size, least=2, whole=True)
        check_number("step", self.step, least=1, most=self.size, whole=True)
        if self.tile is not None:
            check_number("tile", self.tile, least=2 * self.size, whole=True)
        check_number("norm", self.norm, above=0)
        check_number("edges", self.edges, least=0, most=50)
        if self.relative_weight is not None:
            check_number("relative_weight", self.relative_weight, above=0)
        check_choice("relative_to", self.relative_to, ("longer", "shorter", "tensor"))
        check_flag("float64", self.float64)

    def unused_settings(self) -> Iterator[Unused]:
        """Those that have no effect under the others."""
        if self.relative_weight is None:
            yield Unused("relative_to", "with no relative_weight", "set that, or sparse.weight")

    def separate(
        self, frames: Tensor, low_rank: Term, sparse: Term, solver: Admm
    ) -> tuple[Tensor, Status]:
        """The target images of frames (B, H, W) in [0, 1], and how each solve ended.

        Args:
            frames: (B, H, W) in [0, 1].
            low_rank: the term on the low-rank part.
            sparse: the term on the sparse part.
            solver: of the patch matrices.
        """
        return self.separate_all([frames], low_rank, sparse, solver)[0]

    def separate_all(
        self, stacks: list[Tensor], low_rank: Term, sparse: Term, solver: Admm
    ) -> list[tuple[Tensor, Status]]:
        """Stacks of different sizes share a solve where they can.

        Args:
            stacks: frames (b, H, W) in [0, 1], of any sizes.
            low_rank: the term on the low-rank part.
            sparse: the term on the sparse part.
            solver: of the patch matrices.
        """
        tilings = [self._tiles_of(frames) for frames in stacks]
        pieces = [
            piece
            for owner, (frames, tiling) in enumerate(zip(stacks, tilings, strict=True))
            for piece in self._pieces(owner, frames, tiling, low_rank, sparse)
        ]
        solved: list[list[tuple[Tensor, Status]]] = [[] for _ in stacks]
        for chunk in _packed(sorted(pieces, key=lambda piece: -piece.patches.count)):
            for piece, result in zip(chunk, self._solve(chunk, solver), strict=True):
                solved[piece.owner].append(result)
        del pieces, chunk, piece  # tiles are as large as their frame
        results = []
        for frames, tiling in zip(stacks, tilings, strict=True):
            target, status = join(solved.pop(0))
            if tiling is not None:
                target = tiling.average(target.view(frames.shape[0], -1))
                status = status.worst_of(tiling.count)
            results.append((target, status))
        return results

    def _tiles_of(self, frames: Tensor) -> Patches | None:
        sizes, steps = zip(*(self._tiling(length) for length in frames.shape[1:]), strict=True)
        if sizes == frames.shape[1:]:
            return None
        return Patches.over(frames, sizes, steps)

    def _pieces(
        self, owner: int, frames: Tensor, tiling: Patches | None, low_rank: Term, sparse: Term
    ) -> list[_Piece]:
        tiles = frames if tiling is None else tiling.cut(frames).flatten(0, 1)
        # A patch takes at most half of a side, or there would be too few to compare.
        height, width = (max(1, min(self.size, side // 2)) for side in tiles.shape[1:])
        step = max(1, self.step * min(height, width) // self.size)
        patches = Patches.over(tiles, (height, width), (step, step))
        most_rank = max(1, min(patches.count, height * width) // 2)  # for a small frame
        low_rank = low_rank.within_rank(most_rank).on_patches(height)
        sparse = self._weighted(sparse, patches)
        chunks = (
            tiles.split(max(1, _CPU_CHUNK // len(patches.index))) if on_host(tiles) else [tiles]
        )
        return [_Piece(owner, chunk, patches, low_rank, sparse) for chunk in chunks]

    def _weighted(self, sparse: Term, patches: Patches) -> Term:
        if self.relative_weight is None:
            return sparse
        height, width = patches.size
        sides = {
            "longer": max(patches.count, height * width),
            "shorter": min(patches.count, height * width),
            "tensor": min(patches.count, height, width),
        }
        return replace(sparse, weight=self.relative_weight / math.sqrt(sides[self.relative_to]))

    def _solve(self, pieces: list[_Piece], solver: Admm) -> Iterator[tuple[Tensor, Status]]:
        matrix = _matrices(pieces, lambda tiles: tiles, 0)
        if self.float64:
            matrix = in_double(matrix)
        weights = None
        scale = spectral_norm(matrix, 1).clamp_min(1e-6) / self.norm
        if self.edges:
            weights = _matrices(pieces, lambda tiles: (self.edges * _edges(tiles)).exp(), 1)
        terms = pieces[0].low_rank, pieces[0].sparse
        parts = solver.solve(matrix.div_(scale), *terms, column_weights=weights)
        counts = [piece.tiles.shape[0] for piece in pieces]
        each = (x.split(counts) for x in (parts.sparse, scale, *parts.status))
        for piece, own, size, converged, iterations, residual in zip(pieces, *each, strict=True):
            target = piece.patches.average(own[:, : piece.patches.count]).mul_(size)
            yield target.to(piece.tiles), Status(converged, iterations, residual.to(piece.tiles))

    def _tiling(self, length: int) -> tuple[int, int]:
        """The size and step of the fewest equal tiles that overlap by half a patch."""
        if self.tile is None:
            return (length, length)
        overlap = self.size // 2
        count = max(1, math.ceil((length - overlap) / (self.tile - overlap)))
        step = math.ceil((length - overlap) / count)
        if count == 1:
            return (length, length)
        return (step + overlap, step)
