"""Scaling, Otsu's threshold and k-means, for each sample of a batch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lrtorch.ops.devices import product
from lrtorch.ops.portable import running_sum
from lrtorch.ops.spectral import leading_basis


def colour_varies(lab: Tensor) -> Tensor:
    """Whether (B, 3, ...) Lab values are more than one flat colour: (B, 1)."""
    values = lab.flatten(2)
    # The eye can barely tell a range of 2 in Lab.
    return (values.amax(-1) - values.amin(-1)).amax(-1, keepdim=True) > 2.0


def min_max(x: Tensor) -> Tensor:
    """Scale the last axis to [0, 1]. A row that is constant to rounding becomes zero."""
    low, high = x.aminmax(dim=-1, keepdim=True)
    span = high - low
    return (x - low) / span.masked_fill(span <= 1e-5 * high.abs(), torch.inf)


def unit_columns(x: Tensor) -> Tensor:
    """F.normalize of (B, C, n), whose norm is four times slower across rows."""
    return x * x.square().sum(1, keepdim=True).clamp_min(1e-24).rsqrt()


def otsu(x: Tensor) -> Tensor:
    """The cut of each (B, n) row with the most variance between its two sides: (B, 1).

    References:
        Otsu, A Threshold Selection Method from Gray-Level Histograms, 1979.
    """
    ordered = x.sort(-1).values
    count = x.shape[-1]
    below = torch.arange(1, count, dtype=x.dtype, device=x.device)
    excess = running_sum(ordered - ordered.mean(-1, keepdim=True))[:, :-1]
    best = (excess.square() / (below * below.flip(0))).argmax(-1, keepdim=True)
    return ordered[:, :-1].lerp(ordered[:, 1:], 0.5).gather(1, best)


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Between the columns of (B, C, n) and (B, C, k): (B, n, k)."""
    own = a.square().sum(1, keepdim=True)
    other = own if b is a else b.square().sum(1, keepdim=True)
    if 8 * a.shape[1] > min(a.shape[2], b.shape[2]):
        return (own.mT + other).baddbmm_(a.mT, b, alpha=-2).clamp_min_(0)
    # With few channels, two more of them cost less than a pass over the result.
    ones = own.new_ones(()).expand
    left = torch.cat([-2 * a, own, ones(own.shape)], 1)
    return product(left.mT, torch.cat([b, ones(other.shape), other], 1)).clamp_min_(0)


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
    return leading_basis(centred * shares[:, None].sqrt(), count, steps=4).mT @ centred


def kmeans(
    points: Tensor,
    weights: Tensor,
    count: int,
    iterations: int,
    least_gain: float = 0.0,
    sizes: Sequence[int] | None = None,
) -> Tensor:
    """Labels (B, n) for the columns of (B, C, n) under (B, n) weights, with no randomness.

    Clusters stay empty when there are fewer distinct points than `count`. A sample's points past
    its entry in `sizes` are padding, and must have no weight.
    """
    total = weights.sum(1)[:, None, None].clamp_min(1e-20)
    points = points - (points * weights[:, None]).sum(2, keepdim=True) / total
    candidates = _candidates(points, count, sizes)
    centres = _first_centres(points, weights, candidates, count, least_gain)
    # With a row of ones, a product finds the nearest centres, and another their sums and masses.
    points = torch.cat([points, torch.ones_like(points[:, :1])], 1)
    no_members = weights.new_zeros(len(weights), count, weights.shape[1])
    for _ in range(iterations):
        members = no_members.scatter(1, _nearest(points, centres)[:, None], weights[:, None])
        sums, mass = (points @ members.mT).split([centres.shape[1], 1], 1)
        centres = torch.where(mass > 0, sums / mass, centres)
    return _nearest(points, centres)


def _candidates(points: Tensor, count: int, sizes: Sequence[int] | None) -> Tensor:
    """(B, C, k): points at even steps, from which the first centres are chosen."""
    wanted = max(64, min(2 * count, 128))
    if sizes is None:
        return points[:, :, :: max(1, points.shape[2] // wanted)]
    places = [range(0, size, max(1, size // wanted)) for size in sizes]
    most = max(map(len, places))
    index = [[*some] + [0] * (most - len(some)) for some in places]
    return _columns(points, torch.tensor(index, device=points.device)[:, None])


def _first_centres(
    points: Tensor, weights: Tensor, candidates: Tensor, count: int, least_gain: float
) -> Tensor:
    """(B, C, count). Each is the candidate that lowers the cost most.

    If that is by less than `least_gain` of the whole variance, it is the farthest point instead.
    """
    mass = weights[..., None]
    distances = squared_distances(candidates, points)  # to the nearest centre, were it chosen
    best = (distances @ mass).argmin(1, keepdim=True)
    nearest = distances.gather(1, best.expand(-1, -1, points.shape[2]))
    picks = [best]
    if not least_gain:
        for _ in range(count - 1):
            torch.minimum(distances, nearest, out=distances)
            picks.append((distances @ mass).argmin(1, keepdim=True))
            nearest = distances.gather(1, picks[-1].expand_as(nearest))
        return _columns(candidates, torch.cat(picks, 2))
    enough = least_gain * points.square().sum(1, keepdim=True) @ mass
    has_weight = mass.mT > 0
    centres = [_columns(candidates, best)]
    for _ in range(count - 1):
        cost, best = (distances.minimum(nearest) @ mass).min(1, keepdim=True)
        farthest = _columns(points, (nearest * has_weight).argmax(2, keepdim=True))
        gains_little = nearest @ mass - cost < enough
        centres.append(torch.where(gains_little, farthest, _columns(candidates, best)))
        nearest = nearest.minimum((points - centres[-1]).square_().sum(1, keepdim=True))
    return torch.cat(centres, 2)


def _nearest(points: Tensor, centres: Tensor) -> Tensor:
    """The number (B, n) of each point's nearest centre. The points end in a row of ones."""
    squares = centres.square().sum(1, keepdim=True)
    return (points.mT @ torch.cat([-2 * centres, squares], 1)).argmin(2)


def _columns(points: Tensor, index: Tensor) -> Tensor:
    return points.gather(2, index.expand(-1, points.shape[1], -1))


def one_hot(labels: Tensor, count: int, weights: Tensor) -> Tensor:
    """(B, k, n), holding each point's weight in its cluster's row."""
    empty = weights.new_zeros(len(labels), count, labels.shape[1])
    return empty.scatter_(1, labels[:, None], weights[:, None])
