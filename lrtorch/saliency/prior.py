"""Where an object is likely to be, before any decomposition."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from lrtorch.errors import InputError, check_number
from lrtorch.imaging.statistics import min_max
from lrtorch.ops.batches import Batched
from lrtorch.ops.graph import Graph
from lrtorch.ops.linear import solve_laplacian
from lrtorch.ops.segments import take_rows
from lrtorch.saliency.features import Features
from lrtorch.saliency.scene import Scene


@dataclass(frozen=True)
class PriorMaps(Batched):
    """How likely each superpixel is to be object, and to be background: (B, n) in [0, 1]."""

    foreground: Tensor
    background: Tensor

    @classmethod
    def neutral(cls, like: Tensor) -> "PriorMaps":
        """The maps of a model with no prior, for scores shaped as `like`."""
        return cls(torch.ones_like(like), torch.zeros_like(like))


Belief = PriorMaps  # its released name, by which users' own priors import it


class Prior(Protocol):
    """What a saliency model asks of its `prior`."""

    def __call__(self, scene: Scene, features: Features) -> PriorMaps:
        """How likely each of the scene's superpixels is to be object, and to be background.

        Args:
            scene: B images, each as n superpixels.
            features: the superpixels' features, whose `matrix` is (B, m, n).
        """


def _centre(scene: Scene, sigma: float) -> Tensor:
    return ((scene.position - 0.5).square().sum(1) / (-2 * sigma**2)).exp()


def _central_prior(scene: Scene, sigma: float, background: Tensor) -> PriorMaps:
    """The object is what is near the centre, and is not background."""
    return PriorMaps(min_max(_centre(scene, sigma) * (1 - background)), background)


@dataclass(frozen=True)
class BoundaryPrior:
    """An object is near the centre, and hard to reach from the border through similar colours.

    The background is the chance that a random walk over the superpixels ends on the border.

    Args:
        centre: the width of the location prior, as a share of the image.
        bandwidth: the step in colour at which a walk slows, as a share of the image's largest.
        cg_steps: the steps of conjugate gradient that solve for that chance.
    """

    centre: float
    bandwidth: float
    cg_steps: int = 12

    def __post_init__(self) -> None:
        check_number("centre", self.centre, above=0)
        check_number("bandwidth", self.bandwidth, above=0)
        check_number("cg_steps", self.cg_steps, least=1, whole=True)

    def __call__(self, scene: Scene, features: Features) -> PriorMaps:
        """How likely each of the scene's superpixels is to be object, and to be background."""
        ties = scene.graph
        gap = scene.scaled_gap.gather(2, ties.neighbours)
        ease = (gap / -self.bandwidth).clamp_min_(-30).exp_() * ties.weights.sign()
        # The border absorbs a walker at this rate, and every region at 0.01, so that far walkers
        # rarely arrive.
        absorbed = 0.15 * scene.border[..., None]
        walk = Graph(ties.neighbours, ease)
        reach = solve_laplacian(walk, absorbed + 0.01, absorbed, None, self.cg_steps)
        background = min_max(reach[..., 0])
        return _central_prior(scene, self.centre, background)


@dataclass(frozen=True)
class ConnectivityPrior:
    """The papers' prior: an object is near the centre, and little connected to the border.

        background = 1 - exp(-connectivity^2 / 2)

    A region spans those at a short geodesic distance in colour. Its boundary connectivity is the
    part of that span on the border, over the root of the whole span.

    Args:
        centre: the width of the location prior, as a share of the image.
        bandwidth: the geodesic distance, in Lab, at which the span fades.

    References:
        Zhu, Liang, Wei and Sun, Saliency Optimization from Robust Background Detection, 2014.
    """

    centre: float
    bandwidth: float

    def __post_init__(self) -> None:
        check_number("centre", self.centre, above=0)
        check_number("bandwidth", self.bandwidth, above=0)

    def __call__(self, scene: Scene, features: Features) -> PriorMaps:
        """How likely each of the scene's superpixels is to be object, and to be background."""
        span = (_geodesic_distances(scene) / self.bandwidth).square_().mul_(-0.5).exp_()
        connectivity = (span * scene.border[:, None]).sum(-1) / span.sum(-1).sqrt()
        background = 1 - (-connectivity.square() / 2).exp()
        return _central_prior(scene, self.centre, background)


def _geodesic_distances(scene: Scene) -> Tensor:
    """(B, n, n), over regions that touch or that both lie on the border."""
    count = scene.area.shape[1]
    identity = torch.eye(count, dtype=torch.bool, device=scene.area.device)
    linked = (scene.touching + scene.border[:, :, None] * scene.border[:, None] > 0) & ~identity
    # The usual step to the likest neighbour is noise, which would add up along a path.
    noise = torch.where(scene.touching > 0, scene.colour_gap, torch.inf).amin(-1)
    noise = noise.nan_to_num(posinf=0).mean(-1)[:, None, None]
    lengths = torch.where(linked, (scene.colour_gap - noise).relu(), torch.inf)
    distances = lengths.masked_fill(identity, 0)
    if scene.max_neighbours is None:
        for via in range(count):  # Floyd-Warshall, over every edge
            distances = distances.minimum(distances[:, :, via, None] + distances[:, via, None])
        return distances
    # Paths are sought along each region's twelve shortest edges.
    steps, neighbours = lengths.topk(min(12, count), largest=False)
    for _ in range(round(count**0.5)):  # Bellman-Ford, for paths as long as the image is wide
        through = take_rows(distances, neighbours).add_(steps[..., None])
        distances = distances.minimum(through.amin(2))
    return distances


@dataclass(frozen=True)
class SemanticPrior:
    """An object is unlike the border, draws the class token's attention, and is near the centre.

    Each cue is first averaged over the superpixels with like features.

    Args:
        centre: the width of the location prior, as a share of the image.
    """

    centre: float

    def __post_init__(self) -> None:
        check_number("centre", self.centre, above=0)

    def __call__(self, scene: Scene, features: Features) -> PriorMaps:
        """How likely each of the scene's superpixels is to be object, and to be background.

        Raises:
            InputError: if the features are not learnt ones.
        """
        if features.directions is None:
            raise InputError("the semantic prior needs learnt features: add model/features=dino")
        cues = [scene.border, _centre(scene, self.centre)]
        cues += [] if features.attention is None else [features.attention]
        border, centre, *attention = features.spread(torch.stack(cues, 1)).unbind(1)
        background = min_max(border)
        foreground = (1 - background).square() * centre
        if attention:
            foreground = foreground * min_max(attention[0])
        return PriorMaps(min_max(foreground), background)
