"""Self-supervised features: DINOv2's, or any feature maps that the caller brings."""

from dataclasses import replace

from torch import Tensor

from lrtorch.imaging.backbone import Backbone, unit_features
from lrtorch.imaging.statistics import unit_columns
from lrtorch.ops.spectral import leading_basis
from lrtorch.saliency.features import Features, sample_at
from lrtorch.saliency.scene import Scene

_COMPONENTS = 53  # as many rows as the papers' features
_KEY_SHARE = 0.75  # keys hold an object together, and tokens tell it from its surroundings


def from_maps(maps: Tensor, scene: Scene, attention: Tensor | None = None) -> Features:
    """Features from (B, C, h, w) maps: unit vectors, and their leading components."""
    matrix = directions = unit_columns(sample_at(maps, scene))
    if min(directions.shape[1:]) > _COMPONENTS:
        matrix = leading_basis(directions, _COMPONENTS).mT @ directions
    looked_at = None if attention is None else sample_at(attention, scene)[:, 0]
    return Features(matrix, directions, looked_at, maps)


class Dino(Backbone):
    """The backbone, as the features of a saliency model's superpixels."""

    def forward(self, scene: Scene, rgb: Tensor) -> Features:
        """The features of a scene's superpixels, from its picture (B, 3, H, W) in [0, 1].

        Args:
            scene: B images, each as n superpixels.
            rgb: (B, 3, H, W) in [0, 1].
        """
        maps = self.named_maps(rgb)
        features = from_maps(unit_features(maps, _KEY_SHARE), scene, maps.get("attention"))
        return replace(features, context=maps.get("context"))
