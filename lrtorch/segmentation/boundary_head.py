"""What the head of `regions` reads and learns from. It works at half of the working size."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.imaging.batch import resize
from lrtorch.imaging.cache import Entry
from lrtorch.imaging.filters import halved
from lrtorch.io.pixels import as_regions, nearest
from lrtorch.io.tensors import as_picture
from lrtorch.nn import MaskHead
from lrtorch.segmentation.matching import boundary_of

# A head's task, and the planes that it reads.
PLAIN, WITH_FEATURES = "regions", "regions_dino"
PLANES = {PLAIN: 6, WITH_FEATURES: 13}
WIDTHS = (16, 24, 32, 48, 64)
_LIKENESS = 0.25  # the distance in cosine over which two patches cease to be alike


def boundary_planes(lab: Tensor, strength: Tensor, maps: Entry | None) -> Tensor:
    """(B, 6 or 13, H / 2, W / 2): colour, local boundaries, and where learnt features change.

    Args:
        lab: (B, 3, H, W).
        strength: its local boundaries at each angle, (B, 8, H, W).
        maps: DINOv2's, each (B, C, h, w), if the head reads them.
    """
    half = halved(lab)
    grain = (halved(lab[:, :1].square()) - half[:, :1].square()).relu().sqrt()
    local = halved(torch.cat([strength.amax(1, True), strength.amin(1, True)], 1))
    planes = [(half[:, :1] - 50) / 20, half[:, 1:] / 15, (grain / 4).log1p(), 5 * local - 1]
    if maps is not None:
        learnt = _feature_changes(maps), 3 * maps["attention"] - 1
        planes += [resize(x, half.shape[2:]) for x in learnt]
    return torch.cat(planes, 1)


def learnt_boundaries(head: MaskHead, lab: Tensor, strength: Tensor, maps: Entry | None) -> Tensor:
    """(B, 1, H, W), the chance that a person would draw a boundary at each pixel."""
    if head.task == WITH_FEATURES and maps is None:
        raise InputError("this head reads learnt features: add model/features=dino")
    planes = boundary_planes(lab, strength, maps if head.task == WITH_FEATURES else None)
    return resize(head(planes), lab.shape[2:]).sigmoid()


def boundary_label(labels: Any, picture: Tensor, size: tuple[int, int]) -> Tensor:
    """(1, size / 2), the share of one or more segmentations of `picture` with a boundary there."""
    drawn = []
    for given in labels if isinstance(labels, list | tuple) else [labels]:
        regions = as_regions(as_picture(given, "a label"))
        if regions.shape != picture.shape[-2:]:
            sizes = (f"{x.shape[-1]} x {x.shape[-2]}" for x in (regions, picture))
            raise InputError("a label is {}, but its picture is {}".format(*sizes))
        drawn.append(boundary_of(nearest(regions, size)))
    return F.max_pool2d(torch.from_numpy(np.stack(drawn)).float(), 2).mean(0, keepdim=True)


def _feature_changes(maps: Entry) -> Tensor:
    """(B, 6, 2h, 2w): of three kinds of feature, and of which patches each patch is like."""
    keys, tokens, context = (F.normalize(maps[name]) for name in ("keys", "tokens", "context"))
    wider = F.normalize(F.avg_pool2d(tokens, 3, 1, 1))
    parts = keys, tokens, context, wider, _likenesses(keys), _likenesses(tokens)
    return 6 * torch.cat([_change(part) for part in parts], 1) - 2


def _likenesses(features: Tensor) -> Tensor:
    """(B, h w, h, w): each patch as a unit vector of its likeness to every other."""
    patches = features.flatten(2)
    alike = ((patches.mT @ patches - 1) / _LIKENESS).exp()
    return F.normalize(alike).unflatten(2, features.shape[2:])


def _change(maps: Tensor) -> Tensor:
    """The distance between neighbouring patches, laid between them: (B, 1, 2h, 2w)."""
    steps = []
    for axis, padding in ((2, (0, 0, 1, 1)), (3, (1, 1, 0, 0))):
        step = F.pad(maps.diff(dim=axis).square().sum(1, keepdim=True), padding)
        size = [2 * side for side in maps.shape[2:]]
        size[axis - 2] += 2
        steps.append(resize(step, size).narrow(axis, 1, size[axis - 2] - 2))
    return (steps[0] + steps[1]).sqrt()
