"""Merging regions along the edges of a graph, many pairs at a time."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lrtorch.ops.segments import cheapest_edge, join, segment_max, segment_sum, take

_ROUNDS_A_LEVEL = 3  # of merging


def merge_tree(
    neighbours: Tensor, lengths: Tensor, area: Tensor, scales: Sequence[float]
) -> Tensor:
    """Nested groups (B, 1 + levels, n) by Felzenszwalb's rule, the regions themselves first.

    Groups A and B merge across an edge no longer than either's longest inner edge + scale / area.
    `lengths` is (B, n, K), and infinite in unused slots.
    """
    batch, count, _ = neighbours.shape
    own = torch.arange(count, device=area.device).expand(batch, -1)
    group = own
    inner = torch.zeros_like(area)
    levels = [group]
    for scale in scales:
        for _ in range(_ROUNDS_A_LEVEL):
            limit = take(
                inner.add(segment_sum(area, group, count).reciprocal_(), alpha=scale), group
            )
            other = take(group, neighbours)
            too_long = lengths > take(limit, neighbours).minimum(limit[..., None])
            cost = lengths.masked_fill(too_long | (other == group[..., None]), torch.inf)
            source = group[..., None].expand_as(neighbours)
            least, target = cheapest_edge(
                source.flatten(1), other.flatten(1), cost.flatten(1), count
            )
            merges = least < torch.inf
            root = join(torch.where(merges, target, own))
            inner = segment_max(least.nan_to_num(posinf=0).maximum(inner), root, count, 0)
            group = take(root, group)
        levels.append(group)
    return torch.stack(levels, 1)
