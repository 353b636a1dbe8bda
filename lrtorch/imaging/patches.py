"""Overlapping patches that cover an image to its edges, and the way back."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lrtorch.ops.segments import segment_sum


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
