"""Where an object is likely to be, before any decomposition."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from lrtorch.errors import InputError, check_number
from lrtorch.imaging.statistics import min_max
from lrtorch.ops.graph import Graph
from lrtorch.ops.linear import solve_laplacian
from lrtorch.saliency.features import Features
from lrtorch.saliency.scene import Scene

_WALK_STEPS = 30
_ABSORBED = 0.15  # how strongly the border holds a walker
_LOST = 0.01  # how strongly every region does


@dataclass(frozen=True)
class Belief:
    """Both (B, n), in [0, 1]."""

    foreground: Tensor
    background: Tensor

    @classmethod
    def neutral(cls, like: Tensor) -> "Belief":
        return cls(torch.ones_like(like), torch.zeros_like(like))


class Prior(Protocol):
    def __call__(self, scene: Scene, features: Features) -> Belief: ...


def _centre(scene: Scene, sigma: float) -> Tensor:
    return ((scene.position - 0.5).square().sum(1) / (-2 * sigma**2)).exp()


@dataclass(frozen=True)
class BoundaryPrior:
    """Near the centre, and hard to reach from the border through similar colours.

    The background is the chance that a random walk ends on the border.
    """

    centre: float
    bandwidth: float

    def __post_init__(self) -> None:
        check_number("centre", self.centre, above=0)
        check_number("bandwidth", self.bandwidth, above=0)

    def __call__(self, scene: Scene, features: Features) -> Belief:
        ties = scene.graph
        gap = scene.scaled_gap.gather(2, ties.neighbours)
        ease = (gap / -self.bandwidth).clamp_min_(-30).exp_() * ties.weights.sign()
        absorbed = _ABSORBED * scene.border[..., None]
        walk = Graph(ties.neighbours, ease)
        reach = solve_laplacian(walk, absorbed + _LOST, absorbed, None, _WALK_STEPS)
        background = min_max(reach[..., 0])
        return Belief(min_max(_centre(scene, self.centre) * (1 - background)), background)


@dataclass(frozen=True)
class SemanticPrior:
    """Unlike the border, looked at by the class token, and near the centre.

    Each cue is first averaged over the regions with like features.
    """

    centre: float

    def __post_init__(self) -> None:
        check_number("centre", self.centre, above=0)

    def __call__(self, scene: Scene, features: Features) -> Belief:
        if features.directions is None:
            raise InputError("the semantic prior needs learnt features: add model/features=dino")
        cues = [scene.border, _centre(scene, self.centre)]
        cues += [] if features.attention is None else [features.attention]
        border, centre, *attention = features.spread(torch.stack(cues, 1)).unbind(1)
        background = min_max(border)
        foreground = (1 - background).square() * centre
        if attention:
            foreground = foreground * min_max(attention[0])
        return Belief(min_max(foreground), background)
