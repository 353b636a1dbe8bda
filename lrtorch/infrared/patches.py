"""Overlapping patches that cover a frame, and batches of their matrices."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lrtorch.ops.devices import on_host
from lrtorch.ops.segments import segment_sum
from lrtorch.penalties import Term
from lrtorch.penalties.spectral import SpectralPenalty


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


# Patch matrices of so many entries fit a CPU's cache.
CPU_ENTRIES = 2**20


class Piece(NamedTuple):
    """Some of one stack's tiles."""

    owner: int
    tiles: Tensor
    patches: Patches
    low_rank: Term
    sparse: Term


def packed(pieces: list[Piece]) -> Iterator[list[Piece]]:
    """Runs of pieces, the longest first, that can be solved as one batch.

    Rows of zeros make up the shorter matrices. They change no singular value, and stay zero.
    """
    run = pieces[:1]
    for piece in pieces[1:]:
        _, tiles, patches, low_rank, sparse = run[0]
        entries = len(patches.index) * sum(len(each.tiles) for each in (*run, piece))
        fits = entries <= CPU_ENTRIES or not on_host(tiles)
        # Such a term is blind to the matrix's shape.
        blind = isinstance(low_rank, SpectralPenalty) and low_rank.method != "auto"
        alike = (piece.low_rank, piece.sparse) == (low_rank, sparse)
        alike = alike and piece.patches.size == patches.size and piece.tiles.dtype == tiles.dtype
        if not (fits and blind and alike and 2 * piece.patches.count > patches.count):
            yield run
            run = []
        run.append(piece)
    yield run


def patch_matrices(
    pieces: list[Piece], plane: Callable[[Tensor], Tensor], padding: float
) -> Tensor:
    """The pieces' matrices of `plane(tiles)` as one batch, with a patch in each row."""
    cut = [piece.patches.cut(plane(piece.tiles)).flatten(2) for piece in pieces]
    if len(cut) == 1:
        return cut[0]
    return pad_sequence([x for chunk in cut for x in chunk], True, padding)
