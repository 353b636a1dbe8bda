"""What the heads of `salient_objects` and `dino` read."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.imaging.superpixels import paint, pixel_positions
from lrtorch.ops.portable import pool_to
from lrtorch.saliency.prior import Belief
from lrtorch.saliency.scene import Scene

PICTURE_PLANES = 14
_SIDE = 64


def picture_planes(scene: Scene, raw: Tensor, refined: Tensor, belief: Belief) -> Tensor:
    """(B, 14, 64, 64): the picture, and its superpixels' prior and scores."""
    size = _SIDE, _SIDE
    border = scene.border[:, None]
    from_border = (scene.colour_gap + 1e3 * (1 - border)).topk(3, largest=False).values.mean(-1)
    rarity = (scene.colour_gap @ scene.area[..., None])[..., 0]
    cues = [raw, refined, belief.foreground, belief.background, from_border / 30, rarity / 50]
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


def feature_planes(maps: Tensor) -> Tensor:
    """Unit vectors (B, C, h, w), with entries of about one."""
    return maps * maps.shape[1] ** 0.5
