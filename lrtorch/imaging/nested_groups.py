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
    lengths = lengths.flatten(1)
    for scale in scales:
        for _ in range(_ROUNDS_A_LEVEL):
            limit = inner + scale / segment_sum(area, group, count)
            source = group[:, :, None].expand_as(neighbours).flatten(1)
            other = take(group, neighbours.flatten(1))
            allowed = lengths <= torch.minimum(take(limit, source), take(limit, other))
            cost = torch.where(allowed & (source != other), lengths, torch.inf)
            least, target = cheapest_edge(source, other, cost, count)
            merges = least.isfinite()
            root = join(torch.where(merges, target, own))
            inner = segment_max(torch.where(merges, least.maximum(inner), inner), root, count, 0)
            group = take(root, group)
        levels.append(group)
    return torch.stack(levels, 1)
