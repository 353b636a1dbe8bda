"""The contour-driven hierarchy: greedy merging of regions, many pairs a round, and its cost."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_number
from lrtorch.imaging.superpixels import pool
from lrtorch.ops.batches import Batched, join_padded
from lrtorch.ops.devices import time_to_check
from lrtorch.ops.segments import (
    cheapest_edge,
    follow_to_roots,
    join,
    renumber,
    segment_min,
    segment_sum,
    take,
    take_rows,
)
from lrtorch.segmentation.boundaries import GROUPS, Borders
from lrtorch.segmentation.regions import SLOTS, Regions

# (edge sums (B, c, E), the two ends' node sums (B, C, E)) -> costs (B, E)
Cost = Callable[[Tensor, Tensor, Tensor], Tensor]
# Of n regions, a share of n / _MANY may merge in a round, within these two bounds. Order matters
# little among many small ones, and the last rounds take one pair each.
_LEAST_SHARE = 0.05
_MOST_SHARE = 0.7
_MANY = 600


@dataclass(frozen=True)
class Merges(Batched):
    """B hierarchies. Row r of `roots` is the partition after r rounds."""

    roots: Tensor  # (B, R, n)
    levels: Tensor  # (B, R), each round's height, which never falls
    into: Tensor  # (B, n), the neighbour that each node joined
    turn: Tensor  # (B, n), the round in which it did, or 0

    def split(self, shapes: Sequence[Sequence[int]]) -> list["Merges"]:
        """A padded batch as stacks, each with so many images and so many nodes."""
        counts, sizes = zip(*shapes, strict=True)
        pieces = (x.split(counts) for x in (self.roots, self.levels, self.into, self.turn))
        return [
            Merges(roots[..., :size], levels, into[:, :size], turn[:, :size])
            for size, roots, levels, into, turn in zip(sizes, *pieces, strict=True)
        ]

    def below(self, level: float) -> Tensor:
        """Each node's root after the merges up to a height."""
        last = (self.levels <= level).sum(1) - 1
        return self.roots.gather(1, last[:, None, None].expand_as(self.roots[:, :1]))[:, 0]

    def keep(self, count: int) -> Tensor:
        """Each node's root with the last count - 1 merges undone, but none of height zero."""
        late = self.turn.argsort(dim=1, descending=True, stable=True).argsort(1)
        undone = (late < count - 1) & (take(self.levels, self.turn) > 0)
        own = torch.arange(late.shape[1], device=late.device)
        return follow_to_roots(torch.where(undone, own, self.into), late.shape[1].bit_length())

    def height(self, first: Tensor, second: Tensor) -> Tensor:
        """The height at which two (B, ...) nodes came together, by bisection over the rounds."""
        _, rounds, count = self.roots.shape
        history = self.roots.flatten(1)
        apart = torch.zeros_like(first)
        for bit in reversed(range(rounds.bit_length())):
            row = (apart + (2**bit - 1)).clamp_max_(rounds - 1).mul_(count)
            apart.add_(take(history, row + first) != take(history, row + second), alpha=2**bit)
        return take(self.levels, apart.clamp_max_(rounds - 1))


def merge(
    first: Tensor,
    second: Tensor,
    edges: Tensor,
    nodes: Tensor,
    cost: Cost,
    least_share: float = _LEAST_SHARE,
) -> Merges:
    """Join the cheapest neighbours until none are left.

    `first` and `second` are (B, E); an edge from a node to itself is padding. `edges` (B, c, E)
    and `nodes` (B, C, n) hold quantities that add up when edges or nodes merge. However few
    regions are left, `least_share` of them may merge in a round.
    """
    batch, _, count = nodes.shape
    own = torch.arange(count, device=nodes.device).expand(batch, -1)
    into = own
    turn = torch.zeros_like(own)
    roots = [own]
    levels = [torch.zeros_like(nodes[:, 0, :1])]
    # Regions are numbered anew in each round, so that the work shrinks with them.
    region = own
    founder = own
    rows = nodes.mT.contiguous()
    size = count
    pairs = torch.cat([first, second], 1)
    for round_ in range(1, _rounds(count, least_share) + 1):
        pairs, edges = _fuse(pairs, edges, size)
        first, second = pairs.chunk(2, 1)
        live = first != second
        if time_to_check(round_, nodes):
            used, size = torch.stack([live.sum(1).max(), region.max() + 1]).tolist()
            if not used:
                break
            first, second, live = (x[:, :used] for x in (first, second, live))
            pairs = torch.cat([first, second], 1).clamp_max_(size - 1)
            edges = edges[..., :used]
            founder = founder[:, :size]
            rows = rows[:, :size]
        ends = take_rows(rows, pairs).mT.chunk(2, 2)
        costs = torch.where(live, cost(edges, *ends), torch.inf).repeat(1, 2)
        least, target = cheapest_edge(pairs, pairs.roll(live.shape[1], 1), costs, size)
        left = (least < torch.inf).sum(1, keepdim=True)
        quota = (left * (left / _MANY).clamp_(least_share, _MOST_SHARE)).long()
        limit = least.sort(1).values.gather(1, quota).nan_to_num(posinf=0)
        root = join(torch.where(least <= limit, target, own[:, :size]))
        roots.append(take(take(founder, root), region))
        moved = (roots[-2] == own) & (roots[-1] != own)
        into = torch.where(moved, take(take(founder, target), region), into)
        turn = turn.masked_fill(moved, round_)
        number = renumber(root, size)
        founder = founder.scatter(1, number, take(founder, root))
        region = take(number, region)
        pairs = take(number, pairs)
        rows = segment_sum(rows.mT, number, size).mT
        levels.append(torch.maximum(levels[-1], limit))
    return Merges(torch.stack(roots, 1), torch.cat(levels, 1), into, turn)


def _rounds(count: int, least_share: float) -> int:
    """Enough for the slowest case, in which all who may merge do so in pairs."""
    rounds = 0
    while count > 1:
        share = min(max(count / _MANY, least_share), _MOST_SHARE)
        count = count - math.ceil((int(count * share) + 1) / 2)
        rounds = rounds + 1
    return rounds + 1


def _fuse(pairs: Tensor, edges: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Add up parallel edges, and move the padding to the end."""
    first, second = pairs.chunk(2, 1)
    padding = count * count - 1
    keys = torch.minimum(first, second) * count + torch.maximum(first, second)
    keys, order = keys.masked_fill_(first == second, padding).sort(dim=1, stable=True)
    place = (keys.diff(dim=1, prepend=keys[:, :1]) != 0).cumsum(1)
    ordered = edges.gather(2, order[:, None].expand_as(edges))
    keys = segment_min(keys, place, keys.shape[1], padding)
    return torch.cat([keys // count, keys % count], 1), segment_sum(ordered, place, keys.shape[1])


# A contour's strength is this power of the embedding's jump across it.
CONTOUR_POWER = 0.5**0.5


class Edges(NamedTuple):
    """The E pairs of superpixels that touch, each listed once. All are (B, E)."""

    first: Tensor
    second: Tensor  # the same as `first` in an unused place
    length: Tensor  # the length of their border, in pixels
    slots: Tensor  # into the superpixels' flattened lists of neighbours

    @classmethod
    def of(cls, regions: Regions) -> "Edges":
        """From each superpixel's list of neighbours."""
        once = regions.length.clone()
        once[..., : SLOTS // 2] = 0
        # A planar graph has fewer than three edges for each region.
        length, slots = once.flatten(1).topk(4 * regions.count, sorted=False)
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

    References:
        Fang, Liao and Yu, Piecewise Flat Embedding for Image Segmentation, section 4.2.
        Arbelaez, Maire, Fowlkes and Malik, Contour Detection and Hierarchical Image Segmentation,
        2011.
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
            strength = self._strength(edges, borders, embedding, colour_share=0.125)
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
        border = take(borders.mixed(colour_share, levelling=0.3).flatten(1), edges.slots)
        return border + self.embedding * jumps

    def _merged(
        self, regions: Regions, bins: Tensor, edges: Edges, strength: Tensor, least_share: float
    ) -> Merges:
        cues = self._cues(regions, bins)
        return merge(*_sums(regions, cues, edges, strength), self._cost(cues), least_share)

    def _within_unit(self, merges: Merges, regions: Regions) -> Merges:
        """With its costs turned into levels in [0, 1]."""
        # The palette and the features raise all costs, and so the cost that comes out at one half.
        half = self.half_cost + 0.65 * self.palette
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
            # The addition keeps chi-squared quiet where a bin is nearly empty.
            chi_squared = (p - q).square_().div_((p + q).add_(0.01))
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
    # Areas are measured in units of a usual region, which is 6.5% of the image.
    unit = 0.065 * regions.labels[0].numel()
    nodes = torch.cat([torch.ones_like(regions.area[:, None]), *cues], 1)
    nodes *= regions.area[:, None] / unit
    sums = torch.stack([edges.length, edges.length * strength], 1) / unit**0.5
    return edges.first, edges.second, sums, nodes
