"""Where the embedding starts, which decides the local minimum that it finds."""

from dataclasses import dataclass

import torch
from kornia.color import lab_to_rgb
from torch import Tensor

from lrtorch.errors import InputError, check_choice, check_flag, check_number
from lrtorch.imaging.statistics import kmeans, one_hot, principal_components, weighted_means
from lrtorch.ops.devices import known_true
from lrtorch.ops.graph import Graph
from lrtorch.ops.multilevel import lowest_eigenvectors
from lrtorch.ops.segments import renumber
from lrtorch.ops.spectral import fixed_noise
from lrtorch.segmentation.affinity import ImageGraph
from lrtorch.segmentation.hierarchy import merge


def spectral_embedding(image: ImageGraph, count: int, weighted: bool = True) -> Tensor:
    """Laplacian eigenmaps (B, n, count). If `weighted`, each is over the root of its eigenvalue."""
    mean = image.degree.sum(1, keepdim=True) / image.present.sum(1, keepdim=True)
    mass = image.degree.clamp_min(1e-6 * mean) * image.present
    rounds = 1  # a start needs no finer eigenvectors
    if not weighted:
        return lowest_eigenvectors(_connected(image.graph, mass), mass, count, rounds)[0]
    vectors, values = lowest_eigenvectors(image.graph, mass, count, rounds, image.groups)
    return vectors * (values + 1e-8).rsqrt()


def _connected(graph: Graph, mass: Tensor) -> Graph:
    """With each empty superpixel tied to a real one, or they would take up an eigenvector."""
    empty = graph.degree == 0
    hub = graph.degree.argmax(1, keepdim=True)
    share = mass / graph.weights.shape[-1]
    neighbours = torch.where(empty, hub, graph.neighbours)
    return Graph(neighbours, torch.where(empty, share, graph.weights))


@dataclass(frozen=True)
class Eigenmaps:
    """The lowest solutions of  Q y = value D y,  for a graph's Laplacian Q and its degrees D.

    With no solver after them, that is spectral clustering.

    Args:
        channels: how many.
        weighted: divide each by the root of its eigenvalue, as `wsc` does.

    References:
        Belkin and Niyogi, Laplacian Eigenmaps for Dimensionality Reduction and Data Representation,
        2003.
    """

    channels: int
    weighted: bool = True

    def __post_init__(self) -> None:
        check_number("channels", self.channels, least=1, most=32, whole=True)
        check_flag("weighted", self.weighted)

    def __call__(self, image: ImageGraph) -> Tensor:
        """The eigenvectors (B, n, channels) of each image's graph.

        Args:
            image: the graphs of B images, each of n nodes.
        """
        return spectral_embedding(image, self.channels, self.weighted)


@dataclass(frozen=True)
class Start:
    """The paper's five ways to start the embedding.

    A drawing has too few colours for them, and starts from its graph's eigenvectors.

    Args:
        method: "colour", "random", "spectral", "mixture" or "hierarchical". The last three find
            2^channels groups, and fit a Gaussian of colour to each. A channel sums the
            posteriors of the groups whose number has that bit set.
        channels: the number of the embedding's channels.
        components: with learnt features, start from so many of their principal components
            instead. 0 turns that off.

    References:
        Fang, Liao and Yu, Piecewise Flat Embedding for Image Segmentation, section 4.3.
    """

    method: str
    channels: int
    components: int = 6

    def __post_init__(self) -> None:
        methods = ("spectral", "mixture", "hierarchical", "colour", "random")
        check_choice("method", self.method, methods)
        check_number("channels", self.channels, least=1, most=6, whole=True)
        check_number("components", self.components, least=0, most=24, whole=True)
        if self.method == "colour" and self.channels > 4:
            raise InputError(f"channels must be at most 4 for 'colour', got {self.channels}")

    def __call__(self, image: ImageGraph) -> Tensor:
        """The start (B, n, d) for each image's graph.

        Args:
            image: the graphs of B images, each of n nodes.
        """
        batch, nodes = image.area.shape
        if image.features is not None and self.components:
            return principal_components(image.features, image.area, self.components).mT
        if self.method == "random":
            return fixed_noise((nodes, self.channels), image.area).expand(batch, -1, -1)
        if self.method == "colour":
            red, green, blue = lab_to_rgb(image.lab[..., None])[..., 0].unbind(1)
            products = [red * green, red * blue, green * blue, red * green * blue]
            return torch.stack(products[: self.channels], -1)
        start = self._by_gaussians(image)
        if image.drawing is None or known_true(~image.drawing.any()):
            return start
        return torch.where(image.drawing, spectral_embedding(image, self.channels), start)

    def _by_gaussians(self, image: ImageGraph) -> Tensor:
        count = 2**self.channels
        members = one_hot(self._groups(image, count), count, image.area)
        posteriors = _posteriors(image.lab, members)
        # The mixture takes ten steps of EM.
        for _ in range(10 if self.method == "mixture" else 0):
            posteriors = _posteriors(image.lab, posteriors * image.area[:, None])
        numbers = torch.arange(count, device=members.device)
        bits = (numbers[:, None] >> numbers[: self.channels]) & 1
        return posteriors.mT @ bits.to(posteriors.dtype)

    def _groups(self, image: ImageGraph, count: int) -> Tensor:
        if self.method == "hierarchical":
            return _merge_by_colour(image, count)
        points = image.lab if self.method == "mixture" else spectral_embedding(image, count).mT
        return kmeans(points, image.area, count, iterations=6, sizes=image.sizes)


def _posteriors(points: Tensor, members: Tensor) -> Tensor:
    """(B, k, n) under the Gaussians fitted to (B, C, n) points with (B, k, n) weights."""
    means, mass = weighted_means(points, members)
    offsets = points[:, None] - means.mT.contiguous()[..., None]
    shares = members / mass.mT.clamp_min(1e-20)
    covariance = (offsets * shares[:, :, None]) @ offsets.mT
    # No Gaussian is narrower than 2 in Lab.
    covariance.diagonal(dim1=2, dim2=3).add_(4.0)
    factor = torch.linalg.cholesky_ex(covariance).L
    distances = torch.linalg.solve_triangular(factor, offsets, upper=False).square_().sum(2)
    volume = factor.diagonal(dim1=2, dim2=3).log().sum(-1, keepdim=True)
    return (mass.mT.log() - volume - distances / 2).softmax(1)


def _merge_by_colour(image: ImageGraph, count: int) -> Tensor:
    def ward(edges: Tensor, a: Tensor, b: Tensor) -> Tensor:
        gap = (a[:, 1:] / a[:, :1] - b[:, 1:] / b[:, :1]).square().sum(1)
        return (gap + 1e-3) * a[:, 0] * b[:, 0] / (a[:, 0] + b[:, 0])

    graph = image.graph
    area = image.area[:, None]
    own = torch.arange(area.shape[-1], device=area.device)[:, None].expand_as(graph.neighbours)
    other = torch.where(graph.weights > 0, graph.neighbours, own).flatten(1)
    sums = torch.cat([area, image.lab * area], 1)
    merges = merge(own.flatten(1), other, graph.weights.flatten(1)[:, None], sums, ward)
    return renumber(merges.keep(count), area.shape[-1]) % count
