"""The graphs that are embedded: on superpixels, or on pixels as in the paper."""

from dataclasses import dataclass
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_number
from lrtorch.imaging.batch import resize
from lrtorch.ops.graph import Graph
from lrtorch.segmentation.boundaries import Borders
from lrtorch.segmentation.regions import Regions

_TIES = 12  # more than a superpixel has neighbours
_COLOUR_SHARE = 0.3
_LEVELLING = 0.7  # so that one bandwidth suits faint and vivid images
_LEAST_WEIGHT = 1e-4


@dataclass(frozen=True)
class ImageGraph:
    labels: Tensor  # (B, h, w), each pixel's node
    graph: Graph
    pairs: Tensor | None  # (B, n, K), the pairs of pixels that each edge sums
    degree: Tensor  # (B, n, 1)
    area: Tensor  # (B, n), shares of the image
    lab: Tensor  # (B, 3, n)


class Affinity(Protocol):
    def __call__(
        self, lab: Tensor, regions: Regions, strength: Tensor, borders: Borders
    ) -> ImageGraph: ...


@dataclass(frozen=True)
class SuperpixelAffinity:
    """The pixel graph, contracted. A pair of pixels weighs exp(-boundary / bandwidth)."""

    bandwidth: float

    def __post_init__(self) -> None:
        check_number("bandwidth", self.bandwidth, above=0)

    def __call__(
        self, lab: Tensor, regions: Regions, strength: Tensor, borders: Borders
    ) -> ImageGraph:
        slots = regions.length.topk(_TIES, sorted=False).indices
        listed = torch.zeros_like(regions.length).scatter_(2, slots, 1)
        pairs = (regions.length * regions.reverse(listed)).gather(2, slots)
        between = borders.mixed(_COLOUR_SHARE, _LEVELLING).gather(2, slots)
        weights = pairs * ((between / -self.bandwidth).exp() + _LEAST_WEIGHT)
        graph = Graph(regions.neighbours.gather(2, slots), weights)
        # Pairs inside a superpixel cross no boundary, and weigh one.
        inner = (4 * regions.area - pairs.sum(-1)).clamp_min(0)[..., None]
        shares = regions.area / regions.labels[0].numel()
        return ImageGraph(regions.labels, graph, pairs, graph.degree + inner, shares, regions.lab)


@dataclass(frozen=True)
class PixelAffinity:
    """Each pixel is tied to those within `radius` by the strongest boundary between them.

    The working image is first shrunk by the factor `shrink`.
    """

    bandwidth: float
    radius: int
    shrink: int

    def __post_init__(self) -> None:
        check_number("bandwidth", self.bandwidth, above=0)
        check_number("radius", self.radius, least=1, most=5, whole=True)
        check_number("shrink", self.shrink, least=1, most=8, whole=True)

    def __call__(
        self, lab: Tensor, regions: Regions, strength: Tensor, borders: Borders
    ) -> ImageGraph:
        boundary = F.avg_pool2d(strength.amax(1, keepdim=True), self.shrink)
        batch, _, height, width = boundary.shape
        count, reach = height * width, self.radius
        padded = F.pad(boundary[:, 0], (reach,) * 4, value=torch.inf)

        def shifted(down: int, right: int) -> Tensor:
            return padded[:, reach + down :, reach + right :][:, :height, :width]

        span = range(-reach, reach + 1)
        offsets = [(y, x) for y in span for x in span if 0 < y * y + x * x <= reach * reach]
        crossed = [torch.stack([shifted(*at) for at in _line(*end)]).amax(0) for end in offsets]
        between = torch.stack(crossed, -1).flatten(1, 2)
        weights = ((between / -self.bandwidth).exp() + _LEAST_WEIGHT) * between.isfinite()
        own = torch.arange(count, device=lab.device)
        steps = torch.tensor([y * width + x for y, x in offsets], device=lab.device)
        graph = Graph(((own[:, None] + steps) % count).expand(batch, -1, -1), weights)
        labels, area = own.view(height, width).expand(batch, -1, -1), weights.new_ones(batch, count)
        colour = resize(lab, (height, width)).flatten(2)
        return ImageGraph(labels, graph, None, graph.degree, area / count, colour)


def _line(down: int, right: int) -> set[tuple[int, int]]:
    """The pixels from the origin to an offset, the same from either end."""
    steps = max(abs(down), abs(right))
    half = {(round(down * k / steps), round(right * k / steps)) for k in range(steps + 1)}
    return half | {(down - y, right - x) for y, x in half}
