"""Reductions over labelled entries, and joining labels. All repeat exactly on every device."""

import torch
from torch import Tensor

from lrtorch.ops.devices import in_graph, on_host


def segment_sum(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """Sum (B, P) or (B, C, P) values by their (B, P) labels, into `count` bins."""
    if values.ndim == 2:
        return segment_sum(values[:, None], labels, count).squeeze(1)
    batch, channels, _ = values.shape
    # From 16 channels, moving whole rows is quicker than scattering their entries.
    by_rows = channels >= 16 and values.stride(1) == 1 and not in_graph()
    if by_rows:
        sums = values.new_zeros(batch, count, channels).mT
    else:
        sums = values.new_zeros(batch, channels, count)
    if not _adds_in_order(values):
        samples = torch.arange(batch, device=labels.device)[:, None]
        sums.mT.index_put_((samples, labels), values.mT, accumulate=True)
    elif by_rows:
        sums.mT.view(-1, channels).index_add_(0, flat_rows(labels, count), values.mT.flatten(0, 1))
    else:
        sums.scatter_add_(2, labels[:, None].expand_as(values), values)
    return sums


def added_at(base: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """A copy of `base`, with each value added at its place. All three are vectors."""
    if _adds_in_order(values):
        return base.scatter_add(0, places, values)
    return base.index_put((places,), values, accumulate=True)


def _adds_in_order(values: Tensor) -> bool:
    """On a GPU the threads of scatter_add race. An accumulating index_put sorts first."""
    return on_host(values) or in_graph()


def segment_min(values: Tensor, labels: Tensor, count: int, empty: float) -> Tensor:
    """The least of (B, P) values in each bin, and at most `empty`."""
    return values.new_full((values.shape[0], count), empty).scatter_reduce(
        1, labels, values, "amin"
    )


def segment_max(values: Tensor, labels: Tensor, count: int, empty: float) -> Tensor:
    """The largest of (B, P) values in each bin, and at least `empty`."""
    return values.new_full((values.shape[0], count), empty).scatter_reduce(
        1, labels, values, "amax"
    )


def take(values: Tensor, index: Tensor) -> Tensor:
    """Look up a (B, ...) index in each sample's (B, n) values."""
    return values.gather(1, index.flatten(1)).view(index.shape)


def take_rows(values: Tensor, index: Tensor) -> Tensor:
    """The same for (B, n, C) values: (B, ..., C)."""
    rows = values.flatten(0, 1).contiguous().index_select(0, flat_rows(index, values.shape[1]))
    return rows.view(*index.shape, -1)


def flat_rows(index: Tensor, count: int) -> Tensor:
    """A (B, ...) index below `count`, as one into all the samples' rows laid end to end."""
    first = torch.arange(index.shape[0], device=index.device)[:, None]
    return torch.add(index.flatten(1), first, alpha=count).flatten()


def follow_to_roots(parent: Tensor, jumps: int) -> Tensor:
    """Each node's root in a (B, n) forest that is at most 2**jumps deep."""
    for _ in range(jumps):
        parent = parent.gather(1, parent)
    return parent


def renumber(labels: Tensor, count: int) -> Tensor:
    """Map (B, ...) labels below `count` to 0, 1, ... with no gaps, keeping their order."""
    used = labels.new_zeros(len(labels), count).scatter_(1, labels.flatten(1), 1)
    return take(used.cumsum(1) - 1, labels)


def join(target: Tensor) -> Tensor:
    """Roots (B, n), where each node points at the one it joins, or at itself.

    Nodes follow their cheapest edge, so the only cycles are pairs; the lower of a pair is root.
    """
    # Each node ends on one of the two.
    end = follow_to_roots(target, max(1, (target.shape[1] - 1).bit_length()))
    return torch.minimum(end, target.gather(1, end))


def cheapest_edge(source: Tensor, other: Tensor, cost: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """For (B, E) edges, each node's least cost and the lowest node that it leads to, (B, n)."""
    least = segment_min(cost, source, count, torch.inf)
    best = other.masked_fill(cost != take(least, source), count - 1)
    return least, segment_min(best, source, count, count - 1)
