"""Greedy merging of regions into a hierarchy, many pairs a round and many images at once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lrtorch.ops.batches import Batched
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

# (edge sums (B, c, E), the two ends' node sums (B, C, E)) -> costs (B, E)
Cost = Callable[[Tensor, Tensor, Tensor], Tensor]
# The share of the regions that may merge in a round. Order matters little among many small ones,
# and the last rounds take one pair each.
_LEAST_SHARE = 0.05
_MOST_SHARE = 0.7  # in the first rounds
_MANY = 600  # the share is the number of regions left over this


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
