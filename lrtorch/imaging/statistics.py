"""Scaling, Otsu's threshold and k-means, for each sample of a batch."""

import torch
from torch import Tensor

from lrtorch.ops.memory import product
from lrtorch.ops.portable import running_sum
from lrtorch.ops.spectral import leading_basis

_POWER_STEPS = 4  # of subspace iteration
_FLAT = 2.0  # a range of Lab that the eye can barely tell


def colour_varies(lab: Tensor) -> Tensor:
    """Whether (B, 3, ...) Lab values are more than one flat colour: (B, 1)."""
    values = lab.flatten(2)
    return (values.amax(-1) - values.amin(-1)).amax(-1, keepdim=True) > _FLAT


def min_max(x: Tensor) -> Tensor:
    """Scale the last axis to [0, 1]. A row that is constant to rounding becomes zero."""
    low = x.amin(-1, keepdim=True)
    high = x.amax(-1, keepdim=True)
    span = high - low
    return (x - low) * ((span > 1e-5 * high.abs()) / span.clamp_min(1e-30))


def unit_columns(x: Tensor) -> Tensor:
    """F.normalize of (B, C, n), whose norm is four times slower across rows."""
    return x * x.square().sum(1, keepdim=True).clamp_min(1e-24).rsqrt()


def otsu(x: Tensor) -> Tensor:
    """The cut of each (B, n) row with the most variance between its two sides: (B, 1)."""
    ordered = x.sort(-1).values
    count = x.shape[-1]
    below = torch.arange(1, count, dtype=x.dtype, device=x.device)
    excess = running_sum(ordered - ordered.mean(-1, keepdim=True))[:, :-1]
    best = (excess.square() / (below * (count - below))).argmax(-1, keepdim=True)
    return (ordered.gather(1, best) + ordered.gather(1, best + 1)) / 2


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Between the columns of (B, C, n) and (B, C, k): (B, n, k)."""
    own = a.square().sum(1, keepdim=True)
    other = b.square().sum(1, keepdim=True)
    if 8 * a.shape[1] > min(a.shape[2], b.shape[2]):
        return (own.mT + other).baddbmm_(a.mT, b, alpha=-2).clamp_min_(0)
    # With few channels, two more of them cost less than a pass over the result.
    left = torch.cat([-2 * a, own, torch.ones_like(own)], 1)
    return product(left.mT, torch.cat([b, torch.ones_like(other), other], 1)).clamp_min_(0)


def weighted_means(points: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
    """Means (B, C, k) of (B, C, n) under (B, k, n) weights, and the total weights (B, 1, k)."""
    mass = members.sum(-1)[:, None]
    return points @ members.mT / mass.clamp_min(1e-20), mass


def kernel_mean(kernel: Tensor, values: Tensor) -> Tensor:
    """The means of (B, k, n) values under each row of a symmetric (B, n, n) kernel."""
    sums = torch.cat([values, torch.ones_like(values[:, :1])], 1) @ kernel
    return sums[:, :-1] / sums[:, -1:].clamp_min(1e-20)


def principal_components(points: Tensor, weights: Tensor, count: int) -> Tensor:
    """The (B, count, n) coordinates of (B, C, n) points along their widest weighted spread.

    They span the leading components, and are not turned on to their axes.
    """
    centred = points - weighted_means(points, weights[:, None])[0]
    if points.shape[1] <= count:
        return centred
    shares = weights / weights.sum(1, keepdim=True)
    return leading_basis(centred * shares[:, None].sqrt(), count, _POWER_STEPS).mT @ centred


def kmeans(
    points: Tensor, weights: Tensor, count: int, iterations: int, least_gain: float = 0.0
) -> Tensor:
    """Labels (B, n) for the columns of (B, C, n) under (B, n) weights, with no randomness.

    Each new centre goes to the candidate that lowers the cost most; if that is by less than
    `least_gain` of the whole variance, it goes to the farthest point. Clusters stay empty when
    there are fewer distinct points than `count`.
    """
    points = points - weighted_means(points, weights[:, None])[0]
    stride = max(1, points.shape[-1] // max(64, min(2 * count, 128)))
    distances = squared_distances(points[:, :, ::stride], points)
    mass = weights[..., None]
    enough = least_gain * points.square().sum(1, keepdim=True) @ mass
    nearest = torch.full_like(distances[:, :1], torch.inf)
    picks = []
    for number in range(count):
        cost, pick = (torch.minimum(distances, nearest) @ mass).min(1, keepdim=True)
        if least_gain and number:
            farthest = (nearest * (mass.mT > 0)).argmax(2, keepdim=True)
            picks.append(torch.where(nearest @ mass - cost < enough, farthest, pick * stride))
            from_pick = squared_distances(_columns(points, picks[-1]), points)
        else:
            picks.append(pick * stride)
            from_pick = distances.gather(1, pick.expand_as(nearest))
        nearest = torch.minimum(nearest, from_pick)
    centres = _columns(points, torch.cat(picks, 2))
    for _ in range(iterations):
        labels = squared_distances(points, centres).argmin(-1)
        means, mass = weighted_means(points, one_hot(labels, count, weights))
        centres = torch.where(mass > 0, means, centres)
    return squared_distances(points, centres).argmin(-1)


def _columns(points: Tensor, index: Tensor) -> Tensor:
    return points.gather(2, index.expand(-1, points.shape[1], -1))


def one_hot(labels: Tensor, count: int, weights: Tensor) -> Tensor:
    """(B, k, n), holding each point's weight in its cluster's row."""
    empty = weights.new_zeros(len(labels), count, labels.shape[1])
    return empty.scatter_(1, labels[:, None], weights[:, None])
