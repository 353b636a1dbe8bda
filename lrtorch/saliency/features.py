"""What describes a superpixel: the papers' 53 features, DINOv2's, or the caller's own."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from lrtorch.errors import InputError, check_number
from lrtorch.imaging.backbone import Backbone, unit_features
from lrtorch.imaging.batch import resize
from lrtorch.imaging.colour import hue_and_saturation, luma
from lrtorch.imaging.filters import halved, texture_responses
from lrtorch.imaging.statistics import kernel_mean, min_max, unit_columns
from lrtorch.ops.batches import Batched, lazy
from lrtorch.ops.devices import product
from lrtorch.ops.portable import sample_bilinear
from lrtorch.ops.spectral import leading_basis
from lrtorch.saliency.scene import Scene


@dataclass(frozen=True)
class Features(Batched):
    """One column for each superpixel."""

    matrix: Tensor  # (B, m, n), what is decomposed
    directions: Tensor | None = None  # (B, C, n) at unit length, for cosine affinities
    attention: Tensor | None = None  # (B, n)
    maps: Tensor | None = None  # (B, C, h, w), what a fitted head reads
    context: Tensor | None = None  # (B, C, h, w), if it tells objects apart better than `maps`

    @lazy
    def _affinity(self) -> Tensor:
        assert self.directions is not None
        return product(self.directions.mT, self.directions).relu_().square_()

    def spread(self, values: Tensor) -> Tensor:
        """Average (B, k, n) values over the regions with like directions, if there are any."""
        if self.directions is None:
            return values
        return kernel_mean(self._affinity, values)

    def maps_for_head(self) -> Tensor:
        """The learnt features (B, C, h, w). Raises InputError if there are none."""
        if self.maps is None:
            raise InputError("a head needs learnt features: use model=dino")
        return self.maps


def sample_at(maps: Tensor, scene: Scene) -> Tensor:
    """Coarse (B, C, h, w) maps at the superpixels' centroids: (B, C, n)."""
    grid = (2 * scene.position.flip(1) - 1).mT[:, None]
    return sample_bilinear(maps, grid)[:, :, 0]


class ColourTexture(nn.Module):
    """The papers' 53 features: RGB, hue, saturation, 12 steerable bands and 36 Gabor magnitudes.

    Args:
        colour: the weight of the first 5.
        texture: the weight of the other 48.

    References:
        Peng, Li, Ling, Hu, Xiong and Maybank, Salient Object Detection via Structured Matrix
        Decomposition, 2017.
    """

    side = 0  # the working image of the superpixels is enough

    def __init__(self, colour: float, texture: float) -> None:
        super().__init__()
        check_number("colour", colour, least=0)
        check_number("texture", texture, least=0)
        self.colour = colour
        self.texture = texture

    def forward(self, scene: Scene, rgb: Tensor) -> Features:
        """The features (B, 53, n) of a scene's superpixels. The scene's own picture is used.

        Args:
            scene: B images, each as n superpixels.
            rgb: (B, 3, H, W) in [0, 1].
        """
        channels = min_max(scene.mean_rgb)
        median = channels.sort(-1).values[..., channels.shape[-1] // 2, None]
        # The scalings are those that the papers inherit from SMD's code.
        channels = 1.5 * channels.sub_(median, alpha=1.2)
        hue, saturation = hue_and_saturation(scene.mean_rgb)
        colour = torch.cat([channels, hue - 0.5, saturation], 1)
        # Texture is filtered on a picture of 64 x 64 pixels.
        side = 64
        grey = resize(luma(scene.rgb), (side, side))
        bands, waves = texture_responses(grey)
        rounding = 1e-4  # a weaker response is not scaled up
        spread = bands.square().mean((2, 3), keepdim=True).sqrt().clamp_min(rounding)
        # Six deviations of a band span 63 of 255 levels.
        bands = torch.rsub(bands / spread, 33 / 255, alpha=-63 / 6 / 255)
        waves = waves / waves.amax((2, 3), keepdim=True).clamp_min(rounding)
        texture = sample_at(halved(torch.cat([bands, waves], 1)), scene)
        return Features(torch.cat([self.colour * colour, self.texture * texture], 1))


def from_maps(maps: Tensor, scene: Scene, attention: Tensor | None = None) -> Features:
    """Features from (B, C, h, w) maps: unit vectors, and their leading components."""
    matrix = directions = unit_columns(sample_at(maps, scene))
    rows = 53  # as many as the papers' features have
    if min(directions.shape[1:]) > rows:
        matrix = leading_basis(directions, rows).mT @ directions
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
        # Keys hold an object together, and tokens tell it from its surroundings.
        features = from_maps(unit_features(maps, key_share=0.75), scene, maps.get("attention"))
        return replace(features, context=maps.get("context"))
