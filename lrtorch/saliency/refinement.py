"""From raw scores of superpixels to a clean object, and how far that can be trusted."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from lrtorch.errors import check_number
from lrtorch.imaging.statistics import kernel_mean, min_max, otsu, squared_distances, weighted_means
from lrtorch.ops.devices import huge_pages_like
from lrtorch.ops.graph import Graph
from lrtorch.ops.linear import solve_laplacian
from lrtorch.ops.portable import fill_diagonal
from lrtorch.saliency.features import Features
from lrtorch.saliency.prior import PriorMaps
from lrtorch.saliency.scene import Scene


class Refinement(Protocol):
    """What a saliency model asks of its `refinement`."""

    def __call__(
        self, scores: Tensor, scene: Scene, features: Features, prior: PriorMaps
    ) -> Tensor:
        """Refined scores (B, n) in [0, 1], from the raw ones.

        Args:
            scores: (B, n) in [0, 1].
            scene: B images, each as n superpixels.
            features: the superpixels' features, whose `matrix` is (B, m, n).
            prior: its maps, each (B, n).
        """


def _bilateral(scene: Scene, colour: float, reach: float) -> Tensor:
    """(B, n, n) Gaussian weights of Lab colour and position."""
    points = torch.cat([scene.lab / colour, scene.position / reach], 1)
    points = points - points.mean(-1, keepdim=True)
    return squared_distances(points, points).mul_(-0.5).clamp_min_(-30).exp_()


@dataclass(frozen=True)
class Smoothing:
    """Smooth the scores over the graph, blend them among like colours, and sharpen them.

    The first step solves (Q + diag(g + s)) x = s. There s is the score, g the pull of the
    background, and Q the graph's Laplacian.

    Args:
        colour: the blend's width in Lab.
        reach: its width in space, as a share of the image.
        contrast: the slope of the sharpening.
        cg_steps: the steps of conjugate gradient that solve for x.
    """

    colour: float
    reach: float
    contrast: float
    cg_steps: int = 10

    def __post_init__(self) -> None:
        for name in ("colour", "reach", "contrast"):
            check_number(name, getattr(self, name), above=0)
        check_number("cg_steps", self.cg_steps, least=1, whole=True)

    def __call__(
        self, scores: Tensor, scene: Scene, features: Features, prior: PriorMaps
    ) -> Tensor:
        """Refined scores (B, n) in [0, 1], from the raw ones."""
        seeds = (scores * (scores > otsu(scores)))[..., None]
        near = scene.graph.neighbours
        # Regions that touch are tied a little, however unlike they are.
        ties = Graph(near, scene.graph.weights.add(_mutual(scene), alpha=0.05))
        background = prior.background[..., None]
        # Every region is pulled a little towards zero, and a sure background strongly.
        pull = torch.addcmul(seeds + 0.07, background, background, value=1.5)
        smooth = solve_laplacian(ties, pull, seeds, seeds, self.cg_steps)
        smooth = min_max(smooth[..., 0])
        kernel = _bilateral(scene, self.colour, self.reach)
        alike = min_max(kernel_mean(kernel, smooth[:, None])[:, 0])
        blend = min_max(smooth + alike)
        sharp = min_max(torch.sigmoid(self.contrast * (blend - otsu(blend))))
        # A little of the blend keeps the order of scores within the object and the background.
        return torch.lerp(sharp, blend, 0.07)


def _mutual(scene: Scene) -> Tensor:
    """1 on the graph's edges between regions that touch."""
    return scene.touching.gather(2, scene.graph.neighbours) * scene.graph.weights.sign()


@dataclass(frozen=True)
class MeanField:
    """Snap the object to colour edges, by mean-field steps in a fully connected CRF.

    Args:
        colour: the kernel's width in Lab.
        reach: its width in space, as a share of the image.
        coupling: its weight.
        margin: how far the object's threshold lies above Otsu's. It removes the halo that a
            patch's features leave round an object.
        steps: their number.
        vote_slope: with learnt features, like superpixels first vote on each other. A vote has so
            many logits for each unit of score over Otsu's threshold.

    References:
        Krahenbuhl and Koltun, Efficient Inference in Fully Connected CRFs with Gaussian Edge
        Potentials, 2011.
    """

    colour: float
    reach: float
    coupling: float
    margin: float
    steps: int
    vote_slope: float = 10.0

    def __post_init__(self) -> None:
        check_number("colour", self.colour, above=0)
        check_number("reach", self.reach, above=0)
        check_number("coupling", self.coupling, least=0)
        check_number("margin", self.margin, least=-1, most=1)
        check_number("steps", self.steps, least=0, whole=True)
        check_number("vote_slope", self.vote_slope, above=0)

    def __call__(
        self, scores: Tensor, scene: Scene, features: Features, prior: PriorMaps
    ) -> Tensor:
        """Refined scores (B, n) in [0, 1], from the raw ones."""
        if features.directions is not None:
            votes = torch.sigmoid(self.vote_slope * (scores - otsu(scores)))
            scores = min_max(features.spread(votes[:, None])[:, 0])
        slope = 10.0  # logits for each unit of score over the threshold
        return self.snap(slope * (scores - otsu(scores) - self.margin), scene)

    def snap(self, logits: Tensor, scene: Scene) -> Tensor:
        """Probabilities (B, n) after the mean-field steps, from the superpixels' logits.

        Args:
            logits: (B, n).
            scene: B images, each as n superpixels.
        """
        kernel = _messages(scene, self.colour, self.reach)
        # A second kernel is loose in colour, and short in reach.
        kernel.add_(_messages(scene, colour=20.0, reach=0.03), alpha=0.5)
        odds = logits[:, None]
        for _ in range(self.steps):
            odds = torch.baddbmm(logits[:, None], (odds / 2).tanh(), kernel, alpha=self.coupling)
        return odds[:, 0].sigmoid()


def _messages(scene: Scene, colour: float, reach: float) -> Tensor:
    kernel = _bilateral(scene, colour, reach)
    kernel = fill_diagonal(kernel, 0)
    # The 0.1 keeps a region that is like no other from following its least unlike neighbour.
    return kernel.div_(kernel.sum(1, keepdim=True) + 0.1)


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
    # A step of 18 in Lab is a clear edge.
    trust = decided.square() * (edge / 18.0).square().tanh() * inland
    if features.directions is not None:
        sides = torch.stack([scores, 1 - scores], 1) * scene.area[:, None]
        gap = weighted_means(features.directions, sides)[0].diff().square().sum((1, 2))
        # The mean directions of object and background are clearly apart at a squared distance of
        # 0.15.
        trust = trust * (gap / 0.15).square().tanh()
    return trust.clamp(0, 1)


def _ratio(part: Tensor, whole: Tensor) -> Tensor:
    return part.sum(-1) / whole.sum(-1).clamp_min(1e-12)
