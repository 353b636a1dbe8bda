"""A slow and careful start: factors fitted under Cauchy noise, whose scale falls by degrees.

    X = mean + U V^T + noise

This is variational Bayes, as in Lim and Teh (2007), with a weight on each entry. No entry is ever
given up for an outlier, gaps are simply left out, and a direction that is not needed fades.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.ops.devices import widest
from lrtorch.ops.robust import masked_median
from lrtorch.ops.spectral import Subspace, eigenpairs
from lrtorch.penalties import Problem

_STEPS = 45
_CLIP = 4  # mean deviations, for the first directions
_FIRST_SCALE = 0.3  # of the mean deviation. Lower loses strong rows, and higher weak directions.
_FASTEST_FALL = 0.85  # of the scale in a step


class _Factor(NamedTuple):
    """The Gaussian posterior of each row of U, or of V."""

    mean: Tensor  # (B, m, k)
    covariance: Tensor  # (B, m, k, k)

    @property
    def moments(self) -> Tensor:
        return self.covariance + self.mean[..., None] * self.mean[..., None, :]

    def times(self, matrix: Tensor) -> "_Factor":
        each = matrix[:, None]
        return _Factor(self.mean @ matrix, each.mT @ self.covariance @ each)


def fit_with_heavy_tails(problem: Problem, width: int) -> Tensor:
    """Fit real matrices (B, m, n) by up to `width` directions, beside their columns' means."""
    present = problem.present()
    centre = masked_median(problem.data.mT, present.mT).mT.nan_to_num(0)
    seen = widest(present.to(problem.data))
    data = widest(torch.where(present, problem.data - centre, 0))
    unit = _mean_deviation(data, seen)
    data = data / unit

    space = Subspace.of(data.clamp(-_CLIP, _CLIP), width)
    loadings = space.rows.mT / seen.mean((1, 2), keepdim=True) / data.shape[1] ** 0.5
    right = _Factor(loadings, loadings.new_zeros(*loadings.shape, width))
    offset = torch.zeros_like(unit)
    scale = data.new_full((len(data), 1, 1), _FIRST_SCALE)
    squares = (data - space.basis @ space.rows).square()
    for _ in range(_STEPS):
        weights = 2 * seen / (scale.square() + squares)
        left = _fitted(data - offset, weights, right, torch.ones_like(right.mean[:, 0]))
        left = left._replace(mean=left.mean - left.mean.mean(1, keepdim=True))
        rest = (weights * (data - left.mean @ right.mean.mT)).sum(1, keepdim=True)
        offset = rest / (weights.sum(1, keepdim=True) + 1e-9)
        prior = right.moments.mean(1).diagonal(dim1=1, dim2=2) + 1e-8
        right = _fitted((data - offset).mT, weights.mT, left, prior)
        left, right = _aligned(left, right)

        fit = left.mean @ right.mean.mT
        variance = (left.moments.flatten(2) @ right.moments.flatten(2).mT - fit.square()).relu()
        squares = (data - offset - fit).square() + variance
        pulls = 2 * seen * squares / (scale.square() + squares)
        change = (pulls.sum((1, 2), keepdim=True) / seen.sum((1, 2), keepdim=True)).sqrt()
        scale = (scale * change.clamp_min(_FASTEST_FALL)).clamp_min(1e-5)
    return ((fit + offset) * unit + centre).to(problem.data.dtype)


def _mean_deviation(data: Tensor, seen: Tensor) -> Tensor:
    """Of each column, (B, 1, n). A median would be that of the noise, where most rows are idle."""
    deviation = data.abs().sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp_min(1)
    return torch.where(deviation > 0, deviation, 1)


def _fitted(data: Tensor, weights: Tensor, other: _Factor, prior: Tensor) -> _Factor:
    """Each row's weighted ridge regression on `other`. `prior` (B, k) holds its variances."""
    width = prior.shape[1]
    precision = (weights @ other.moments.flatten(2)).unflatten(2, (width, width))
    covariance = torch.linalg.inv_ex(precision + torch.diag_embed(1 / prior)[:, None]).inverse
    return _Factor((covariance @ ((weights * data) @ other.mean)[..., None])[..., 0], covariance)


def _aligned(left: _Factor, right: _Factor) -> tuple[_Factor, _Factor]:
    """The same product, with U white and V orthogonal. It saves hundreds of steps."""
    root = torch.linalg.cholesky_ex(left.moments.mean(1)).L
    turn = root @ eigenpairs(root.mT @ right.moments.mean(1) @ root)[1]
    return left.times(torch.linalg.inv_ex(turn).inverse.mT), right.times(turn)
