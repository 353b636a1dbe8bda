"""How a head is read: the planes that it takes, and what becomes of its logits."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.imaging.statistics import min_max
from lrtorch.imaging.superpixels import paint, pixel_positions
from lrtorch.nn import MaskHead
from lrtorch.nn.mask_head import ANY_FEATURES
from lrtorch.ops.portable import pool_to
from lrtorch.saliency.features import Features, sample_at
from lrtorch.saliency.prior import PriorMaps
from lrtorch.saliency.refinement import MeanField, Refinement
from lrtorch.saliency.scene import Scene

# The head of salient_objects reads so many planes, each with a side of so many pixels.
PICTURE_PLANES = 14
_SIDE = 64


class Evidence(NamedTuple):
    """What a model finds before its head."""

    scene: Scene
    features: Features
    raw: Tensor  # (B, n), the decomposition's scores
    refined: Tensor  # (B, n)
    prior: PriorMaps


@dataclass(frozen=True)
class PictureHead:
    """The head of `salient_objects`. It reads the picture and the scores, and replaces them."""

    network: MaskHead
    refinement: Refinement | None
    least_confidence: ClassVar[float] = 0.03  # under it, as on bare texture, the mask is empty

    def __call__(self, evidence: Evidence) -> Tensor:
        """The superpixels' probabilities, (B, n)."""
        logits = self.network(picture_planes(evidence))
        return sample_at(logits, evidence.scene)[:, 0].sigmoid()


class FeatureHead(PictureHead):
    """The head of `dino`. It sees each patch alone, so the image's own scores are added to it."""

    score_weight: ClassVar[float] = 0.3

    def __call__(self, evidence: Evidence) -> Tensor:
        """The superpixels' probabilities, (B, n)."""
        scene = evidence.scene
        planes = self._planes(evidence.features.maps_for_head())
        logits = sample_at(self.network(planes), scene)[:, 0]
        logits = logits + self.score_weight * evidence.refined.logit(0.02)
        if self.network.subspace is not None:
            distance = min_max(sample_at(planes[:, -1:], scene)[:, 0])
            # A patch in the upper part of the image's range of distances speaks for the object.
            logits = logits + 6.0 * (distance - 0.55)
        if isinstance(self.refinement, MeanField):
            return self.refinement.snap(logits, scene)
        return logits.sigmoid()

    def _planes(self, maps: Tensor) -> Tensor:
        return feature_planes(maps, self.network.subspace)


class AnyFeaturesHead(FeatureHead):
    """A head of format 1, which reads features as they come, the caller's own among them."""

    least_confidence = -1.0
    score_weight = 0.5

    def _planes(self, maps: Tensor) -> Tensor:
        return maps


HEADS = {"salient_objects": PictureHead, "dino": FeatureHead, ANY_FEATURES: AnyFeaturesHead}


def picture_planes(evidence: Evidence) -> Tensor:
    """(B, 14, 64, 64): the picture, and its superpixels' prior and scores."""
    scene, _, raw, refined, prior = evidence
    border = scene.border[:, None]
    from_border = (scene.colour_gap + 1e3 * (1 - border)).topk(3, largest=False).values.mean(-1)
    rarity = (scene.colour_gap @ scene.area[..., None])[..., 0]
    cues = [raw, refined, prior.foreground, prior.background, from_border / 30, rarity / 50]
    painted = _to_side(paint(torch.stack(cues, 1), scene.labels))

    red, green, blue = scene.rgb.unbind(1)
    luma = (red + green + blue)[:, None] / 3
    detail = F.pad(luma.diff(dim=2).abs(), (0, 0, 0, 1)) + F.pad(luma.diff(dim=3).abs(), (0, 1))
    colours = torch.stack([red - green, (red + green) / 2 - blue], 1)
    picture = _to_side(torch.cat([luma, colours, detail], 1))
    centred = picture[:, :1] - picture[:, :1].mean((2, 3), keepdim=True)
    saturation = picture[:, 1:3].abs().sum(1, keepdim=True)
    row, column = (2 * pixel_positions(picture) / (_SIDE - 1) - 1).split(1, 1)
    place = [x.expand_as(centred) for x in (row, column.abs())]
    looks = [4 * centred, 2 * picture[:, :1] - 1, 5 * picture[:, 1:3], 3 * picture[:, 3:].sqrt()]
    return torch.cat([2 * painted - 0.5, *looks, 3 * saturation, *place], 1)


def _to_side(planes: Tensor) -> Tensor:
    if planes.shape[-1] < 2 * _SIDE:  # uneven pooling is slow, and there is little to average
        return F.interpolate(planes, (_SIDE, _SIDE), mode="bilinear")
    return pool_to(planes, (_SIDE, _SIDE))


def feature_planes(maps: Tensor, subspace: Tensor | None) -> Tensor:
    """Unit vectors (B, C, h, w) with entries of about one, and their distance from a subspace.

    The subspace (1 + k, C) is the mean and the principal components of many backgrounds.
    """
    scale = maps.shape[1] ** 0.5
    if subspace is None:
        return maps * scale
    if subspace.shape[1] != maps.shape[1]:
        channels = subspace.shape[1], maps.shape[1]
        raise InputError("the head was fitted on {} feature channels, not {}".format(*channels))
    mean, basis = subspace.to(maps).tensor_split([1])
    centred = maps.flatten(2) - mean.T
    squares = centred.square().sum(1) - (basis @ centred).square().sum(1)
    distance = squares.relu().sqrt().view_as(maps[:, :1])
    # A patch's usual distance is 0.325, which centres that plane.
    return torch.cat([maps, 4 * (distance - 0.325)], 1) * scale
