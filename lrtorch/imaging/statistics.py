"""Scaling, Otsu's threshold and k-means, for each sample of a batch."""

import torch
from torch import Tensor


def min_max(x: Tensor) -> Tensor:
    """Scale the last axis to [0, 1]. A row that is constant to rounding becomes zero."""
    low, high = x.amin(-1, keepdim=True), x.amax(-1, keepdim=True)
    varies = high - low > 1e-5 * torch.maximum(high.abs(), low.abs())
    return (x - low) * (varies / (high - low).clamp_min(1e-30))


def otsu(x: Tensor) -> Tensor:
    """The cut of each (B, n) row with the most variance between its two sides: (B, 1)."""
    ordered = x.sort(-1).values
    count = x.shape[-1]
    below = torch.arange(1, count, dtype=x.dtype, device=x.device)
    excess = (ordered - ordered.mean(-1, keepdim=True)).cumsum(-1)[:, :-1]
    best = (excess.square() / (below * (count - below))).argmax(-1, keepdim=True)
    return (ordered.gather(1, best) + ordered.gather(1, best + 1)) / 2


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Between the columns of (B, C, n) and (B, C, k): (B, n, k)."""
    lengths = a.square().sum(1)[:, :, None] + b.square().sum(1)[:, None]
    return lengths.baddbmm_(a.mT, b, alpha=-2).clamp_min_(0)


def weighted_means(points: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
    """Means (B, C, k) of (B, C, n) under (B, k, n) weights, and the total weights (B, 1, k)."""
    mass = members.sum(-1)[:, None]
    return points @ members.mT / mass.clamp_min(1e-20), mass


def kmeans(
    points: Tensor, weights: Tensor, count: int, iterations: int, greedy: int | None = None
) -> Tensor:
    """Labels (B, n) for the columns of (B, C, n) under (B, n) weights, with no randomness.

    Each of the first `greedy` centres (by default all) goes to the candidate that lowers the cost
    most, and each later one to the farthest point. Clusters stay empty when there are fewer
    distinct points than `count`.
    """
    centres = weighted_means(points, weights[:, None])[0]
    points = points - centres
    picks, first = [], min(count, greedy or count)
    candidates = points[:, :, :: max(1, points.shape[-1] // max(64, 2 * first))]
    distances = squared_distances(candidates, points)
    nearest = torch.full_like(distances[:, :1], torch.inf)
    for _ in range(first):
        pick = (torch.minimum(distances, nearest) @ weights[..., None]).argmin(1, keepdim=True)
        nearest = torch.minimum(nearest, distances.gather(1, pick.expand_as(nearest)))
        picks.append(pick)
    centres = candidates.gather(2, torch.cat(picks, 2).expand(-1, points.shape[1], -1))
    nearest = nearest * (weights[:, None] > 0)
    for _ in range(count - first):
        farthest = points.gather(2, nearest.argmax(2, True).expand(-1, points.shape[1], -1))
        nearest = torch.minimum(nearest, squared_distances(farthest, points))
        centres = torch.cat([centres, farthest], 2)
    for _ in range(iterations):
        labels = squared_distances(points, centres).argmin(-1)
        means, mass = weighted_means(points, one_hot(labels, count, weights))
        centres = torch.where(mass > 0, means, centres)
    return squared_distances(points, centres).argmin(-1)


def one_hot(labels: Tensor, count: int, weights: Tensor) -> Tensor:
    """(B, k, n), holding each point's weight in its cluster's row."""
    empty = weights.new_zeros(len(labels), count, labels.shape[1])
    return empty.scatter_(1, labels[:, None], weights[:, None])
