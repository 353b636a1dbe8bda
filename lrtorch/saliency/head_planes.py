"""What the heads of `salient_objects` and `dino` read."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.imaging.statistics import min_max
from lrtorch.imaging.superpixels import paint, pixel_positions
from lrtorch.nn import MaskHead
from lrtorch.ops.portable import pool_to
from lrtorch.saliency.features import sample_at
from lrtorch.saliency.prior import PriorMaps
from lrtorch.saliency.scene import Scene

PICTURE_PLANES = 14
_SIDE = 64
_USUAL_DISTANCE = 0.325  # of a patch's features from the backgrounds' subspace
_SCORE_WEIGHT = 0.3
_DISTANCE_WEIGHT = 6.0
_DISTANCE_CUT = 0.55  # of the image's range of distances


def picture_planes(scene: Scene, raw: Tensor, refined: Tensor, prior: PriorMaps) -> Tensor:
    """(B, 14, 64, 64): the picture, and its superpixels' prior and scores."""
    size = _SIDE, _SIDE
    border = scene.border[:, None]
    from_border = (scene.colour_gap + 1e3 * (1 - border)).topk(3, largest=False).values.mean(-1)
    rarity = (scene.colour_gap @ scene.area[..., None])[..., 0]
    cues = [raw, refined, prior.foreground, prior.background, from_border / 30, rarity / 50]
    painted = pool_to(paint(torch.stack(cues, 1), scene.labels), size)

    red, green, blue = scene.rgb.unbind(1)
    luma = (red + green + blue)[:, None] / 3
    detail = F.pad(luma.diff(dim=2).abs(), (0, 0, 0, 1)) + F.pad(luma.diff(dim=3).abs(), (0, 1))
    colours = torch.stack([red - green, (red + green) / 2 - blue], 1)
    picture = pool_to(torch.cat([luma, colours, detail], 1), size)
    centred = picture[:, :1] - picture[:, :1].mean((2, 3), keepdim=True)
    saturation = picture[:, 1:3].abs().sum(1, keepdim=True)
    row, column = (2 * pixel_positions(picture) / (_SIDE - 1) - 1).split(1, 1)
    place = [x.expand_as(centred) for x in (row, column.abs())]
    looks = [4 * centred, 2 * picture[:, :1] - 1, 5 * picture[:, 1:3], 3 * picture[:, 3:].sqrt()]
    return torch.cat([2 * painted - 0.5, *looks, 3 * saturation, *place], 1)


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
    return torch.cat([maps, 4 * (distance - _USUAL_DISTANCE)], 1) * scale


def feature_logits(head: MaskHead, maps: Tensor, scores: Tensor, scene: Scene) -> Tensor:
    """The superpixels' logits (B, n), from a head on features and from the image's own `scores`.

    The head sees each patch alone. What stands out within this image is added to its logits.
    """
    planes = feature_planes(maps, head.subspace)
    logits = sample_at(head(planes), scene)[:, 0] + _SCORE_WEIGHT * scores.logit(0.02)
    if head.subspace is None:
        return logits
    distance = min_max(sample_at(planes[:, -1:], scene)[:, 0])
    return logits + _DISTANCE_WEIGHT * (distance - _DISTANCE_CUT)
