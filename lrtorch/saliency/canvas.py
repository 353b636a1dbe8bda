"""From photographs of any size to the square working image, and back."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lrtorch.imaging.batch import resize
from lrtorch.imaging.guided import fit_guided
from lrtorch.imaging.letterbox import crop, picture_box, uncrop
from lrtorch.imaging.superpixels import paint
from lrtorch.ops.portable import pool_to
from lrtorch.saliency.scene import Scene, Superpixels

_GUIDED_RADIUS = 1
_GUIDED_EPSILON = 1e-3


def shrink(photos: list[Tensor], side: int) -> Tensor:
    """Stacks (b, 3, H, W) of any sizes, as one batch (B, 3, side, side)."""
    return torch.cat([resize(photo, (side, side)) for photo in photos])


@dataclass(frozen=True)
class Canvas:
    """A batch of square working images, less any letterbox bars, and their superpixels."""

    whole: Tensor  # (B, 3, S, S), with any letterbox bars
    box: Tensor  # (B, 4), the picture within them
    rgb: Tensor  # (B, 3, S, S), that picture
    scene: Scene

    @classmethod
    def of(cls, whole: Tensor, regions: Superpixels) -> "Canvas":
        """From (B, 3, S, S) in [0, 1]."""
        size = regions.side, regions.side
        box = picture_box(resize(whole, size))
        rgb = crop(whole, box, whole.shape[-1])
        return cls(whole, box, rgb, regions(resize(rgb, size)))

    def crop(self, maps: Tensor, side: int) -> Tensor:
        """The part of (B, C, h, w) maps that lies within the bars: (B, C, side, side)."""
        return crop(maps, self.box, side)

    def paint(self, scores: Tensor, size: Sequence[int]) -> Tensor:
        """The superpixels' scores (B, n), as maps (B, 1, *size)."""
        return pool_to(paint(scores[:, None], self.scene.labels), size)

    def guides(self, scores: Tensor) -> Tensor:
        """Guided-filter coefficients, which carry the scores to the colour edges at any size."""
        half = self.scene.labels.shape[-1] // 2
        coarse = uncrop(self.paint(scores, (half, half)), self.box)
        rgb = pool_to(self.whole, (half, half))
        return fit_guided(rgb, coarse, _GUIDED_RADIUS, _GUIDED_EPSILON)
