"""The graphs that are embedded: on superpixels, or on pixels as in the paper."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_number
from lrtorch.imaging.batch import resize
from lrtorch.imaging.statistics import squared_distances
from lrtorch.imaging.superpixels import paint
from lrtorch.ops.batches import Batched, join, join_padded, lazy
from lrtorch.ops.graph import Graph
from lrtorch.ops.multilevel import aggregate, padded_size
from lrtorch.segmentation.boundaries import Borders
from lrtorch.segmentation.regions import Regions

# This weight keeps the graph connected across the strongest boundaries.
_LEAST_WEIGHT = 1e-4


@dataclass(frozen=True)
class ImageGraph(Batched):
    """A batch of images as graphs of n nodes, which are superpixels or pixels."""

    labels: Tensor  # (B, h, w), each pixel's node
    graph: Graph
    pairs: Tensor | None  # (B, n, K), the pairs of pixels that each edge sums
    degree: Tensor  # (B, n, 1)
    area: Tensor  # (B, n), shares of the image
    lab: Tensor  # (B, 3, n)
    features: Tensor | None = None  # (B, C, n)
    drawing: Tensor | None = None  # (B, 1, 1) booleans: the image is of flat colours
    sizes: tuple[int, ...] | None = None  # each graph's own number of nodes, if it is padded

    @classmethod
    def joined(cls, graphs: Sequence["ImageGraph"]) -> "ImageGraph":
        """One batch, of graphs with one `padded_size`. It has no `labels`, whose shapes differ."""
        first = graphs[0]
        nodes = padded_size(first.area.shape[1])

        def padded(field: str, axis: int) -> Any:
            pieces = [attrgetter(field)(each) for each in graphs]
            return None if pieces[0] is None else join_padded(pieces, nodes, axis)

        return cls(
            labels=first.labels[:0],
            graph=Graph(padded("graph.neighbours", 1), padded("graph.weights", 1)),
            pairs=padded("pairs", 1),
            degree=padded("degree", 1),
            area=padded("area", 1),
            lab=padded("lab", 2),
            features=padded("features", 2),
            drawing=join([each.drawing for each in graphs]),
            sizes=tuple(each.area.shape[1] for each in graphs for _ in range(len(each.area))),
        )

    @lazy
    def present(self) -> Tensor:
        """(B, n, 1), false for a node that is padding."""
        if self.sizes is None:
            return torch.ones_like(self.degree, dtype=torch.bool)
        device = self.area.device
        numbers = torch.arange(self.area.shape[1], device=device)
        return (numbers < torch.tensor(self.sizes, device=device)[:, None])[..., None]

    @lazy
    def groups(self) -> Tensor:
        """(B, n), the coarse copy of the graph that the start and the solver share."""
        return aggregate(self.graph, self.present)


class Affinity(Protocol):
    """What a segmentation model asks of its `affinity`."""

    def __call__(
        self, lab: Tensor, regions: Regions, strength: Tensor, borders: Borders
    ) -> ImageGraph:
        """The graph of Lab images (B, 3, H, W), from their superpixels and local boundaries.

        Args:
            lab: (B, 3, H, W).
            regions: the n superpixels of each image.
            strength: local boundaries, (B, 8, H, W).
            borders: between the superpixels.
        """


@dataclass(frozen=True)
class SuperpixelAffinity:
    """The graph of pixels, contracted to superpixels.

    Args:
        bandwidth: a pair of neighbouring pixels weighs exp(-boundary / bandwidth).
        features: learnt features multiply a boundary by their relative change across it, to this
            power.
        distant: with learnt features, also tie each superpixel to so many far ones that are most
            like it.
    """

    bandwidth: float
    features: float = 0.6
    distant: int = 0

    def __post_init__(self) -> None:
        check_number("bandwidth", self.bandwidth, above=0)
        check_number("features", self.features, least=0)
        check_number("distant", self.distant, least=0, most=32, whole=True)

    def __call__(
        self, lab: Tensor, regions: Regions, strength: Tensor, borders: Borders
    ) -> ImageGraph:
        """The graph of Lab images (B, 3, H, W), from their superpixels and local boundaries."""
        # A superpixel has fewer than twelve neighbours.
        slots = regions.length.topk(12, sorted=False).indices
        listed = torch.zeros_like(regions.length).scatter_(2, slots, 1)
        pairs = (regions.length * regions.reverse(listed)).gather(2, slots)
        # Levelling lets one bandwidth suit both faint and vivid images.
        between = borders.mixed(colour_share=0.3, levelling=0.7).gather(2, slots)
        graph = Graph(regions.neighbours.gather(2, slots), between)
        if regions.features is not None:
            graph = _where_features_change(graph, regions.features, pairs, self.features)
        drawing = regions.is_drawing
        graph = graph._replace(weights=_affinities(graph.weights, pairs, self.bandwidth, drawing))
        # Pairs inside a superpixel cross no boundary, and weigh one.
        inner = (4 * regions.area - pairs.sum(-1)).clamp_min(0)[..., None]
        if regions.features is not None and self.distant:
            far = self._most_alike(regions, regions.features)
            pairs = torch.cat([pairs, far.weights], 2)
            # A tie to a far superpixel fades at a distance of 0.3 between their features.
            far = far._replace(weights=(_gaps(far, regions.features) / -0.3).exp())
            graph = Graph(*(torch.cat(both, 2) for both in zip(graph, far, strict=True)))
        graph = graph._replace(weights=pairs * (graph.weights + _LEAST_WEIGHT))
        shares = regions.area / regions.labels[0].numel()
        degree = graph.degree + inner
        return ImageGraph(
            regions.labels, graph, pairs, degree, shares, regions.lab, regions.features, drawing
        )

    def _most_alike(self, regions: Regions, features: Tensor) -> Graph:
        """Edges that weigh one, between superpixels that are not near each other."""
        apart = squared_distances(regions.position, regions.position)
        # Superpixels are far apart from three times their spacing.
        far = apart > 3**2 * regions.labels[0].numel() / regions.count
        real = (regions.area[:, None] * regions.area[..., None]) > 0
        likeness = (far & real) / (1 + squared_distances(features, features))
        graph = Graph.from_dense(likeness, self.distant)
        return graph._replace(weights=graph.weights.sign())


@dataclass(frozen=True)
class PixelAffinity:
    """The paper's graph, in which two pixels are tied by the strongest boundary between them.

    Args:
        bandwidth: an edge weighs exp(-boundary / bandwidth).
        radius: the longest edge, in pixels.
        shrink: the factor by which the working image is first made smaller.
        features: as in `SuperpixelAffinity`.

    References:
        Fang, Liao and Yu, Piecewise Flat Embedding for Image Segmentation, section 4.
    """

    bandwidth: float
    radius: int
    shrink: int
    features: float = 0.6

    def __post_init__(self) -> None:
        check_number("features", self.features, least=0)
        check_number("bandwidth", self.bandwidth, above=0)
        check_number("radius", self.radius, least=1, most=5, whole=True)
        check_number("shrink", self.shrink, least=1, most=8, whole=True)

    def __call__(
        self, lab: Tensor, regions: Regions, strength: Tensor, borders: Borders
    ) -> ImageGraph:
        """The graph of Lab images (B, 3, H, W), from their superpixels and local boundaries."""
        boundary = F.avg_pool2d(strength.amax(1, keepdim=True), self.shrink)
        batch, _, height, width = boundary.shape
        count = height * width
        reach = self.radius
        padded = F.pad(boundary[:, 0], (reach,) * 4, value=torch.inf)

        def shifted(down: int, right: int) -> Tensor:
            return padded[:, reach + down :, reach + right :][:, :height, :width]

        span = range(-reach, reach + 1)
        offsets = [(y, x) for y in span for x in span if 0 < y * y + x * x <= reach * reach]
        crossed = [torch.stack([shifted(*at) for at in _line(*end)]).amax(0) for end in offsets]
        between = torch.stack(crossed, -1).flatten(1, 2)
        inside = between.isfinite()
        own = torch.arange(count, device=lab.device)
        steps = torch.tensor([y * width + x for y, x in offsets], device=lab.device)
        graph = Graph(((own[:, None] + steps) % count).expand(batch, -1, -1), between)
        labels = own.view(height, width).expand(batch, -1, -1)
        area = between.new_ones(batch, count)
        colour = resize(lab, (height, width)).flatten(2)
        features = regions.features
        if features is not None:
            nearest = regions.labels[:, :: self.shrink, :: self.shrink][:, :height, :width]
            features = paint(features, nearest).flatten(2)
            graph = _where_features_change(graph, features, inside, self.features)
        drawing = regions.is_drawing
        weights = _affinities(graph.weights, inside, self.bandwidth, drawing) + _LEAST_WEIGHT
        graph = graph._replace(weights=torch.where(inside, weights, 0))
        return ImageGraph(
            labels, graph, None, graph.degree, area / count, colour, features, drawing
        )


def _affinities(boundaries: Tensor, pairs: Tensor, bandwidth: float, drawing: Tensor) -> Tensor:
    """exp(-boundary / bandwidth).

    A drawing has strong boundaries alone. Its bandwidth is widened, or all of them would fall to
    the least weight, and nothing would say which is the strongest.
    """
    strength = torch.where(pairs > 0, boundaries, 0)
    mass = strength * pairs
    typical = (strength * mass).sum((1, 2), True) / mass.sum((1, 2), True).clamp_min(1e-20)
    # A photograph's typical boundary seldom passes six bandwidths.
    return (boundaries / -(drawing * typical / 6).clamp_min(bandwidth)).exp()


def _gaps(graph: Graph, features: Tensor) -> Tensor:
    return graph.gather(features.mT).sub_(features.mT[:, :, None]).square_().sum(-1).sqrt_()


def _where_features_change(borders: Graph, features: Tensor, pairs: Tensor, power: float) -> Graph:
    """Patches are coarse, so they say which boundaries count, and the image says where they lie."""
    gaps = _gaps(borders, features)
    usual = (gaps * pairs).sum((1, 2), True) / pairs.sum((1, 2), True)
    return borders._replace(weights=borders.weights * ((gaps + 1e-6) / (usual + 1e-6)) ** power)


def _line(down: int, right: int) -> set[tuple[int, int]]:
    """The pixels from the origin to an offset, the same from either end."""
    steps = max(abs(down), abs(right))
    half = {(round(down * k / steps), round(right * k / steps)) for k in range(steps + 1)}
    return half | {(down - y, right - x) for y, x in half}
