"""The describe stage: from square working images to superpixels, their features and a prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lrtorch.errors import InputError, check_flag, check_part
from lrtorch.imaging.batch import resize
from lrtorch.imaging.letterbox import crop, picture_box, whole_box
from lrtorch.imaging.superpixels import paint
from lrtorch.ops.portable import pool_to
from lrtorch.saliency.features import Features, from_maps, sample_at
from lrtorch.saliency.prior import Prior, PriorMaps
from lrtorch.saliency.scene import Scene, Superpixels


class Description(NamedTuple):
    """A batch of photographs, less any letterbox bars, as superpixels."""

    box: Tensor  # (B, 4), the picture within its bars
    guide: Tensor  # (B, 3, S, S), with the bars; the scores are carried to its colour edges
    scene: Scene
    features: Features
    prior: PriorMaps | None

    def paint(self, scores: Tensor, size: Sequence[int]) -> Tensor:
        """The superpixels' scores (B, n), as maps (B, 1, *size)."""
        return pool_to(paint(scores[:, None], self.scene.labels), size)

    def feature_maps(self) -> Tensor:
        """The learnt features (B, C, h, w), for a head. Raises InputError if there are none."""
        if self.features.maps is None:
            raise InputError("a head needs learnt features: use model=dino")
        return self.features.maps


@dataclass(frozen=True)
class Describe:
    """`SaliencyModel` documents these settings."""

    regions: Superpixels
    features: nn.Module
    prior: Prior | None
    least_side: int = 160  # pixels, of the working image
    crop_bars: bool = True

    def __post_init__(self) -> None:
        check_part("regions", self.regions, Superpixels)
        check_part("features", self.features, nn.Module)
        check_flag("crop_bars", self.crop_bars)

    def shrink(self, photos: list[Tensor]) -> Tensor:
        """Stacks (b, 3, H, W) of any sizes, as one batch of working images (B, 3, S, S)."""
        side = max(self.regions.side, getattr(self.features, "side", 0), self.least_side)
        return torch.cat([resize(photo, (side, side)) for photo in photos])

    def __call__(
        self, small: Tensor, maps: Tensor | None = None, prior: Tensor | None = None
    ) -> Description:
        """Describe working images.

        Args:
            small: (B, 3, S, S) in [0, 1], from `shrink`.
            maps: the caller's own features, (B, C, h, w).
            prior: the caller's own prior, (B, 1, h, w).
        """
        side = self.regions.side
        working = resize(small, (side, side))
        box = picture_box(working) if self.crop_bars else whole_box(working)
        source = small if getattr(self.features, "side", 0) > side else working
        rgb = crop(source, box, source.shape[-1])
        scene = self.regions(resize(rgb, (side, side)))
        if maps is None:
            features = self.features(scene, rgb)
        else:
            features = from_maps(crop(maps, box, max(maps.shape[-2:])), scene)
        prior_maps = None
        if prior is not None:
            foreground = sample_at(crop(prior, box, side), scene)[:, 0]
            prior_maps = PriorMaps(foreground, scene.border * (1 - foreground))
        elif self.prior is not None:
            prior_maps = self.prior(scene, features)
        return Description(box, small, scene, features, prior_maps)
