"""About 1,500 superpixels, and the borders between them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from lrtorch.errors import check_number
from lrtorch.imaging.superpixels import (
    absorb_fragments,
    neighbouring_pixels,
    pixel_positions,
    pool,
    slic,
)
from lrtorch.ops.batches import Batched, lazy
from lrtorch.ops.segments import segment_sum, take

# Two superpixels can touch only if their centres are within so many cells.
_REACH = 3
_SIDE = 2 * _REACH + 1
SLOTS = _SIDE**2  # the neighbours that a region may have


@dataclass(frozen=True)
class Regions(Batched):
    """Tables of borders are (B, n, SLOTS): a slot for each centre near a region's own."""

    labels: Tensor  # (B, H, W)
    columns: int  # the width of the grid of centres
    area: Tensor  # (B, n), pixels
    lab: Tensor  # (B, 3, n)
    position: Tensor  # (B, 2, n), row and column in pixels
    histograms: Tensor | None = None  # (B, C, n), of L, a, b, textons and the palette
    features: Tensor | None = None  # (B, C, n), the leading components of learnt features

    @property
    def count(self) -> int:
        """The number of superpixels in each image, empty ones included."""
        return self.area.shape[1]

    @lazy
    def neighbours(self) -> Tensor:
        """The region in each slot. Slots beyond the grid have no pixels, and point anywhere."""
        near = torch.arange(-_REACH, _REACH + 1, device=self.labels.device)
        own = torch.arange(self.count, device=self.labels.device)[:, None]
        table = (own + (near[:, None] * self.columns + near).flatten()) % self.count
        return table.expand(len(self.labels), -1, -1)

    def slots(self, first: Tensor, second: Tensor) -> Tensor:
        """Where the border between two regions is in a flattened table."""
        own = torch.arange(self.count, device=first.device)
        code = (own // self.columns * _SIDE + own % self.columns).expand(len(first), -1)
        step = (take(code, second) - take(code, first) + SLOTS // 2).clamp_(0, SLOTS - 1)
        return step.add_(first, alpha=SLOTS)

    @lazy
    def _pair_slots(self) -> Tensor:
        return self.slots(*neighbouring_pixels(self.labels))

    def reverse(self, table: Tensor) -> Tensor:
        """Each border's entry as its other side lists it."""
        opposite = torch.arange(SLOTS - 1, -1, -1, device=table.device)
        return take(table.flatten(1), self.neighbours * SLOTS + opposite)

    def _total(self, values: Tensor) -> Tensor:
        table = segment_sum(values, self._pair_slots, self.count * SLOTS).view(
            -1, self.count, SLOTS
        )
        table[..., SLOTS // 2] = 0
        return table + self.reverse(table)

    @lazy
    def length(self) -> Tensor:
        """The pairs of pixels that cross each border."""
        return self._total(torch.ones_like(self._pair_slots, dtype=self.area.dtype))

    @lazy
    def is_drawing(self) -> Tensor:
        """Whether most borders have no change of colour at all, as in a screenshot: (B, 1, 1)."""
        unchanged = self.gap(self.lab).abs_().amax(1) < 0.1  # a quarter of an 8-bit step
        return (self.length * unchanged).sum((1, 2), True) > self.length.sum((1, 2), True) / 2

    def gap(self, values: Tensor) -> Tensor:
        """The difference of (B, C, n) values across each border: (B, C, n, SLOTS)."""
        index = self.neighbours.flatten(1)[:, None].expand(-1, values.shape[1], -1)
        return values.gather(2, index).unflatten(2, (-1, SLOTS)) - values[..., None]

    @lazy
    def _normal(self) -> Tensor:
        """For each pair of pixels, the angle of the line between their regions, in half turns."""
        down, right = self.gap(self.position).unbind(1)
        return take(torch.atan2(down, right + 1e-3).flatten(1) / math.pi, self._pair_slots)

    def along(self, strength: Tensor) -> Tensor:
        """The mean along each border of (B, angles, H, W), taken at the border's own angle."""
        _, angles, height, width = strength.shape
        pixels = torch.arange(height * width, device=strength.device).view(1, height, width)
        plane = (self._normal * angles).round_().long() % angles * (height * width)
        sides = [take(strength.flatten(1), plane + end) for end in neighbouring_pixels(pixels)]
        return self._total(sides[0] + sides[1]) / (2 * self.length.clamp_min(1))


@dataclass(frozen=True)
class Oversegmentation:
    """SLIC superpixels, on an image that is resized to hold them.

    Args:
        count: about how many.
        cell: the pixels along a superpixel's side.
        compactness: the weight of distance against Lab colour.
        iterations: of SLIC.
    """

    count: int
    cell: int
    compactness: float
    iterations: int

    def __post_init__(self) -> None:
        check_number("count", self.count, least=64, whole=True)
        check_number("cell", self.cell, least=4, most=32, whole=True)
        check_number("compactness", self.compactness, above=0)
        check_number("iterations", self.iterations, least=1, whole=True)

    def working_size(self, height: int, width: int) -> tuple[int, int]:
        """The height and width, in whole cells, to which an image of this size is resized.

        Args:
            height: the image's height, in pixels.
            width: its width.
        """
        rows = min(max(round((self.count * height / width) ** 0.5), _SIDE), self.count // _SIDE)
        return rows * self.cell, max(round(self.count / rows), _SIDE) * self.cell

    def __call__(self, lab: Tensor) -> Regions:
        """The superpixels of Lab images (B, 3, H, W) at their working size.

        Args:
            lab: (B, 3, H, W).
        """
        rows, columns = (side // self.cell for side in lab.shape[2:])
        soft = F.pad(lab, (1, 1, 1, 1), mode="replicate")
        soft = (soft[:, :, :-2] + soft[:, :, 1:-1]).add_(soft[:, :, 2:])
        soft = (soft[..., :-2] + soft[..., 1:-1]).add_(soft[..., 2:]).div_(9).add_(lab, alpha=0.5)
        labels = slic(soft.div_(1.5), self.cell, self.compactness, self.iterations)
        labels = absorb_fragments(labels, rows * columns)
        means, area = pool(torch.cat([lab, pixel_positions(lab)], 1), labels, rows * columns)
        return Regions(labels, columns, area, *means.split([3, 2], 1))


def boundary_of(labels: NDArray[Any]) -> NDArray[np.bool_]:
    """The pixels whose 2 x 2 block, to the right and below, holds more than one label."""
    padded = np.pad(labels, ((0, 1), (0, 1)), mode="edge")
    return (labels != padded[1:, :-1]) | (labels != padded[:-1, 1:]) | (labels != padded[1:, 1:])
