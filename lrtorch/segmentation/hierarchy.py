"""The contour-driven hierarchy: what it costs to merge two regions."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_flag, check_number
from lrtorch.imaging.superpixels import pool
from lrtorch.ops.device_reads import is_traced
from lrtorch.ops.segments import renumber, segment_sum, take, take_rows
from lrtorch.segmentation.agglomeration import Cost, Merges, merge
from lrtorch.segmentation.boundaries import GROUPS, Borders
from lrtorch.segmentation.cuts import CONTOUR_POWER
from lrtorch.segmentation.regions import SLOTS, Regions

_EDGES_A_REGION = 4  # a planar graph has fewer than three
_USUAL_AREA = 0.065  # of the image: the unit in which a region's area is measured
_LEVELLING = 0.3  # the power of the image's mean border by which its borders are divided
_CONTACT = 0.1  # the power of a border's length; regions that barely touch merge later
_OF_PALETTE = 0.65  # what a unit weight of the palette adds to `half_cost`
_OF_FEATURES = 0.58  # the same for learnt features
_HISTOGRAMS = 3  # of the cues, which come first
# The share of mean colour in a border, and multiples of the weights of the embedding's jump and of
# each cue.
_VOTERS = (
    (0.125, 1, 1, 1, 1, 1),
    (0.125, 0, 2, 0, 0, 1),
    (0, 0, 0, 1.5, 1, 1),
    (0.5, 1, 1, 0.5, 0, 1),
    (0.125, 3, 0, 0, 1.5, 1),
    (0, 1, 0, 0, 2.5, 1),
    (0.3, 2, 0.5, 1.5, 0.5, 1),
    (0, 0, 1.5, 1, 1.5, 1),
)
_SHARED_ROUNDS = 1  # of merging, which leaves the voters two fifths of the superpixels
_LAST = (0.2, 0.2, 0.2, 0.5)  # multiples of the cues' weights in the last pass


class RegionGraph(NamedTuple):
    """B graphs of n regions, and of the E borders between them."""

    first: Tensor  # (B, E)
    second: Tensor
    length: Tensor
    nodes: Tensor  # (B, C, n): each region's area, and its cues times that

    def merged(self, strengths: list[Tensor], cost: Cost, rounds: int | None = None) -> Merges:
        """One hierarchy of each image for each of the borders' strengths, all as one batch."""
        count = len(strengths)
        edges = torch.cat([torch.stack([self.length, self.length * x], 1) for x in strengths])
        first, second = (x.repeat(count, 1) for x in (self.first, self.second))
        return merge(first, second, edges, self.nodes.repeat(count, 1, 1), cost, rounds)

    def contracted(self, roots: Tensor) -> "RegionGraph":
        """With the regions that share a root (B, n) as one. The borders keep their places."""
        count = roots.shape[1]
        number = renumber(roots, count)
        if not is_traced(number):
            count = int(number.max()) + 1
        first, second = (take(number, x) for x in (self.first, self.second))
        return RegionGraph(first, second, self.length, segment_sum(self.nodes, number, count))


@dataclass(frozen=True)
class Hierarchy:
    """Merges regions in the order of (border + unlikeness) * area^size / contact^0.1.

    The border is the mean boundary between two regions. Contact is its length for their
    area.

    Args:
        embedding: the weight, in the border, of the embedding's jump across it.
        colour: the weight, in unlikeness, of the chi-squared distance of colour histograms.
        texture: the same for texture.
        size: the power of the area. Higher merges small regions sooner.
        palette: as `colour`, for histograms of the image's own commonest colours.
        features: the weight of the distance between means of learnt features.
        half_cost: the cost that comes out at a level of one half. Higher gives larger regions.
        voting: build eight hierarchies that favour different cues, and merge once more by their
            mean contours. On local boundaries, one early mistake can spoil a single hierarchy.
    """

    embedding: float
    colour: float
    texture: float
    size: float
    palette: float = 0.0
    features: float = 0.0
    half_cost: float = 0.285
    voting: bool = True

    def __post_init__(self) -> None:
        check_flag("voting", self.voting)
        for field in fields(self)[:-1]:
            check_number(field.name, getattr(self, field.name), least=0)

    def __call__(
        self, regions: Regions, borders: Borders, bins: Tensor, embedding: Tensor
    ) -> Merges:
        """Each image's hierarchy, given its superpixels' embedding (B, d, n).

        `bins`, the pixels' histograms, are needed only if the regions have none.
        """
        once = regions.length.clone()
        once[..., : SLOTS // 2] = 0
        length, slots = once.flatten(1).topk(_EDGES_A_REGION * regions.count, sorted=False)
        first = slots // SLOTS
        second = torch.where(length > 0, take(regions.neighbours.flatten(1), slots), first)
        unit = _USUAL_AREA * regions.labels[0].numel()
        cues = self._cues(regions, bins)
        nodes = torch.cat([torch.ones_like(embedding[:, :1]), *cues], 1)
        nodes *= regions.area[:, None] / unit

        jumps = take_rows(embedding.mT, first).sub_(take_rows(embedding.mT, second))
        jumps = (jumps.square_().sum(-1) + 1e-20) ** (CONTOUR_POWER / 2)

        def strength(colour_share: float, jump: float) -> Tensor:
            border = take(borders.mixed(colour_share, _LEVELLING).flatten(1), slots)
            return border + jump * self.embedding * jumps

        graph = RegionGraph(first, second, length / unit**0.5, nodes)
        plain = strength(*_VOTERS[0][:2])
        cost = self._cost(cues, [_VOTERS[0][2:]], self.size, _CONTACT)
        if self.voting:
            early = graph.merged([plain], cost, _SHARED_ROUNDS)
            votes = self._votes(graph, early, [strength(*voter[:2]) for voter in _VOTERS], cues)
            # The votes already favour small regions, so the powers of area and contact are lower.
            merges = graph.merged([votes], self._cost(cues, [_LAST], self.size / 3, _CONTACT / 2))
        else:
            merges = graph.merged([plain], cost)
        half = self.half_cost + _OF_PALETTE * self.palette
        half += 0 if regions.features is None else _OF_FEATURES * self.features
        return replace(merges, levels=merges.levels / (merges.levels + half))

    def _votes(
        self, graph: RegionGraph, early: Merges, strengths: list[Tensor], cues: list[Tensor]
    ) -> Tensor:
        """The mean height (B, E) at which the voters close each border, after `early` merges."""
        rest = graph.contracted(early.roots[:, -1])
        cost = self._cost(cues, [voter[2:] for voter in _VOTERS], self.size, _CONTACT)
        ends = (x.repeat(len(_VOTERS), 1) for x in (rest.first, rest.second))
        heights = rest.merged(strengths, cost).height(*ends)
        late = heights.unflatten(0, (len(_VOTERS), -1)).mean(0)
        return torch.maximum(late, early.height(graph.first, graph.second))

    def _cues(self, regions: Regions, bins: Tensor) -> list[Tensor]:
        """Colour, texture, palette and features. One that does not count is empty."""
        pooled = regions.histograms
        if pooled is None:
            pooled = pool(
                F.interpolate(bins, regions.labels.shape[1:]), regions.labels, regions.count
            )[0]
        _, *cues = pooled.tensor_split([GROUPS[0], sum(GROUPS[:-1]), sum(GROUPS)], 1)
        cues.append(pooled[:, :0] if regions.features is None else regions.features)
        return [x if weight else x[:, :0] for x, weight in zip(cues, self._weights, strict=True)]

    @property
    def _weights(self) -> tuple[float, ...]:
        return self.colour / 2, self.texture / 2, self.palette / 2, self.features

    def _cost(
        self, cues: list[Tensor], multiples: list[tuple[float, ...]], size: float, contact: float
    ) -> Cost:
        like = cues[0]
        widths = [cue.shape[1] for cue in cues]
        rows = [[m * w for m, w in zip(row, self._weights, strict=True)] for row in multiples]
        weights = like.new_tensor(rows).repeat_interleave(len(like), 0)[:, None]
        columns = [weights[..., at, None].expand(-1, -1, widths[at]) for at in range(_HISTOGRAMS)]
        bin_weights = torch.cat(columns, -1)
        bins = slice(1, 1 + sum(widths[:_HISTOGRAMS]))
        features = slice(bins.stop, None)

        def cost(edges: Tensor, a: Tensor, b: Tensor) -> Tensor:
            a = a.mT
            b = b.mT
            p = a[..., bins] / a[..., :1]
            q = b[..., bins] / b[..., :1]
            chi_squared = (p - q).square_().div_(p.add_(q).add_(0.01))
            unlike = chi_squared.mul_(bin_weights).sum(-1)
            if widths[_HISTOGRAMS]:
                gap = a[..., features] / a[..., :1] - b[..., features] / b[..., :1]
                unlike += weights[..., _HISTOGRAMS] * gap.norm(dim=-1)
            length, total = edges.unbind(1)
            area = a[..., 0] * b[..., 0] / (a[..., 0] + b[..., 0])
            unlike += total / length
            return unlike * area ** (size + contact / 2) / length**contact

        return cost
