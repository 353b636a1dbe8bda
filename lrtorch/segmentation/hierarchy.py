"""The contour-driven hierarchy: what it costs to merge two regions."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_number
from lrtorch.imaging.superpixels import pool
from lrtorch.ops.batches import join_padded
from lrtorch.ops.segments import take, take_rows
from lrtorch.segmentation.agglomeration import Cost, Merges, merge
from lrtorch.segmentation.boundaries import GROUPS, Borders
from lrtorch.segmentation.cuts import CONTOUR_POWER
from lrtorch.segmentation.regions import SLOTS, Regions

_EDGES_A_REGION = 4  # a planar graph has fewer than three
_USUAL_AREA = 0.065  # of the image: the unit in which a region's area is measured
_LEVELLING = 0.3  # the power of the image's mean border by which its borders are divided
_OF_PALETTE = 0.65  # what a unit weight of the palette adds to `half_cost`
_EMPTY_BIN = 0.01  # keeps chi-squared quiet where a bin is nearly empty
_COLOUR_SHARE = 0.125  # of the step in mean colour, in a local border's strength


class Edges(NamedTuple):
    """The E pairs of superpixels that touch, each listed once. All are (B, E)."""

    first: Tensor
    second: Tensor  # the same as `first` in an unused place
    length: Tensor  # of their border, in pixels
    slots: Tensor  # into the superpixels' flattened lists of neighbours

    @classmethod
    def of(cls, regions: Regions) -> "Edges":
        """From each superpixel's list of neighbours."""
        once = regions.length.clone()
        once[..., : SLOTS // 2] = 0
        length, slots = once.flatten(1).topk(_EDGES_A_REGION * regions.count, sorted=False)
        first = slots // SLOTS
        second = torch.where(length > 0, take(regions.neighbours.flatten(1), slots), first)
        return cls(first, second, length, slots)


@dataclass(frozen=True)
class Hierarchy:
    """Merges regions in the order of (border + unlikeness) * area^size / length^contact.

    The border is the mean boundary between two regions. Its length is over the root of their area.

    Args:
        embedding: the weight, in the border, of the embedding's jump across it.
        colour: the weight, in unlikeness, of the chi-squared distance of colour histograms.
        texture: the same for texture.
        size: the power of the area. Higher merges small regions sooner.
        palette: as `colour`, for histograms of the image's own commonest colours.
        features: the weight of the distance between means of learnt features.
        half_cost: the cost that comes out at a level of one half. Higher gives larger regions.
        feature_cost: what a unit weight of learnt features adds to `half_cost`, if there are any.
        contact: the power of the length. Higher makes regions that barely touch merge later.
    """

    embedding: float
    colour: float
    texture: float
    size: float
    palette: float = 0.0
    features: float = 0.0
    half_cost: float = 0.285
    feature_cost: float = 0.58
    contact: float = 0.1

    def __post_init__(self) -> None:
        for field in fields(self):
            check_number(field.name, getattr(self, field.name), least=0)

    def __call__(
        self, regions: Regions, borders: Borders, bins: Tensor, embedding: Tensor
    ) -> Merges:
        """Each image's hierarchy, given its superpixels' embedding (B, d, n).

        `bins`, the pixels' histograms, are needed only if the regions have none.
        """
        return self.merge_all([(regions, borders, bins, embedding)])[0]

    def merge_all(self, stacks: list[tuple[Regions, Borders, Tensor, Tensor]]) -> list[Merges]:
        """Images with different numbers of superpixels merge as one batch.

        Args:
            stacks: for each stack of images, the arguments of a call.
        """
        graphs = []
        for regions, borders, bins, embedding in stacks:
            edges = Edges.of(regions)
            strength = self._strength(edges, borders, embedding, _COLOUR_SHARE)
            cues = self._cues(regions, bins)
            graphs.append(_sums(regions, cues, edges, strength))
        first, second, edge_sums, node_sums = map(join_padded, zip(*graphs, strict=True))
        merges = merge(first, second, edge_sums, node_sums, self._cost(cues))
        merges = self._within_unit(merges, regions)
        return merges.split([regions.area.shape for regions, *_ in stacks])

    def _strength(
        self, edges: Edges, borders: Borders, embedding: Tensor, colour_share: float
    ) -> Tensor:
        """Each edge's local boundary, plus the embedding's jump across it: (B, E)."""
        jumps = take_rows(embedding.mT, edges.first).sub_(take_rows(embedding.mT, edges.second))
        jumps = (jumps.square_().sum(-1) + 1e-20) ** (CONTOUR_POWER / 2)
        border = take(borders.mixed(colour_share, _LEVELLING).flatten(1), edges.slots)
        return border + self.embedding * jumps

    def _merged(
        self, regions: Regions, bins: Tensor, edges: Edges, strength: Tensor, least_share: float
    ) -> Merges:
        cues = self._cues(regions, bins)
        return merge(*_sums(regions, cues, edges, strength), self._cost(cues), least_share)

    def _within_unit(self, merges: Merges, regions: Regions) -> Merges:
        """With its costs turned into levels in [0, 1]."""
        half = self.half_cost + _OF_PALETTE * self.palette
        if regions.features is not None:
            half += self.feature_cost * self.features
        return replace(merges, levels=merges.levels / (merges.levels + half))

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

    def _cost(self, cues: list[Tensor]) -> Cost:
        """A node holds its area, and then its area times each of the cues."""
        *histograms, features = cues
        pairs = zip(histograms, self._weights, strict=False)
        weights = torch.cat([cue.new_full(cue.shape[1:2], weight) for cue, weight in pairs])
        bins = slice(1, 1 + len(weights))
        learnt = slice(bins.stop, None)

        def cost(edges: Tensor, a: Tensor, b: Tensor) -> Tensor:
            length, total = edges.unbind(1)
            area = a[:, 0] * b[:, 0] / (a[:, 0] + b[:, 0])
            a = (a / a[:, :1]).mT
            b = (b / b[:, :1]).mT
            p = a[..., bins]
            q = b[..., bins]
            chi_squared = (p - q).square_().div_((p + q).add_(_EMPTY_BIN))
            unlike = chi_squared.mul_(weights).sum(-1)
            if features.shape[1]:
                unlike += self.features * (a[..., learnt] - b[..., learnt]).norm(dim=-1)
            unlike += total / length
            return unlike * area ** (self.size + self.contact / 2) / length**self.contact

        return cost


def _sums(
    regions: Regions, cues: list[Tensor], edges: Edges, strength: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """What `merge` takes: the edges' two ends, and what adds up on the edges and on the nodes."""
    unit = _USUAL_AREA * regions.labels[0].numel()
    nodes = torch.cat([torch.ones_like(regions.area[:, None]), *cues], 1)
    nodes *= regions.area[:, None] / unit
    sums = torch.stack([edges.length, edges.length * strength], 1) / unit**0.5
    return edges.first, edges.second, sums, nodes
