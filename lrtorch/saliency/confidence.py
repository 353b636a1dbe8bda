"""How far a saliency map can be trusted as a label."""

import torch
from torch import Tensor

from lrtorch.imaging.statistics import weighted_means
from lrtorch.ops.devices import huge_pages_like
from lrtorch.saliency.features import Features
from lrtorch.saliency.scene import Scene

_CLEAR_EDGE = 18.0  # Lab
_CLEAR_GAP = 0.15  # squared, between the mean directions of object and background


def confidence(scores: Tensor, scene: Scene, features: Features) -> Tensor:
    """(B,) in [0, 1]. It ranks results, and is not a probability.

    It is high when the map is decided, its outline lies on colour edges, it keeps off the border,
    and the object's learnt features, if there are any, differ from the rest's.
    """
    hard = (scores > 0.5).to(scores.dtype)
    decided = _ratio(scores * hard * scene.area, torch.maximum(scores, hard) * scene.area)
    apart = torch.sub(scores[:, :, None], scores[:, None], out=huge_pages_like(scene.touching))
    outline = apart.abs_().mul_(scene.touching).flatten(1)
    length = outline.sum(1).clamp_min(1e-12)
    edge = outline.mul_(scene.colour_gap.flatten(1)).sum(1) / length
    inland = 1 - _ratio(scores * scene.border, scene.border)
    trust = decided.square() * (edge / _CLEAR_EDGE).square().tanh() * inland
    if features.directions is not None:
        sides = torch.stack([scores, 1 - scores], 1) * scene.area[:, None]
        gap = weighted_means(features.directions, sides)[0].diff().square().sum((1, 2))
        trust = trust * (gap / _CLEAR_GAP).square().tanh()
    return trust.clamp(0, 1)


def _ratio(part: Tensor, whole: Tensor) -> Tensor:
    return part.sum(-1) / whole.sum(-1).clamp_min(1e-12)
