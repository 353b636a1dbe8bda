"""Better estimates for the gaps than L, which is fitted to the entries that are there."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import matrix_norm

from lrtorch.ops.graph import Graph
from lrtorch.ops.linear import solve_laplacian
from lrtorch.ops.robust import masked_median
from lrtorch.penalties import Problem, Schatten, Term
from lrtorch.penalties.spectral import SpectralPenalty
from lrtorch.solvers.loop import iterate
from lrtorch.solvers.outliers import step_that_cuts

_SHRINKING = 0.3  # of the largest singular value of the noise
_COMPLETION = 1e-3, 60  # the tolerance, and the most rounds
_ALIKE = 3  # columns whose spreads are within this factor of the usual one share a unit
_TIE, _DECAY = 0.6, 0.05  # between neighbouring rows, and towards zero
_SMOOTHING_STEPS = 20


class _Completing(NamedTuple):
    fit: Tensor
    smooth: Tensor
    of_block: Any
    residual: Tensor


def completion(
    data: Tensor, seen: Tensor, fit: Tensor, level: Tensor, term: Term, ordered: bool
) -> Tensor:
    """L = prox(X, with F in its gaps), shrunk by about what noise alone would give
    T = argmin |T - (X - L)|^2 on what is seen + tie tr(T^T Q T) + decay |T|^2, if `ordered`
    F = L + T

    Q is the Laplacian of the chain of rows. Where a few whole directions leave much unexplained,
    many shrunk ones fill the gaps better. `fit` is the start, and `level` the noise's.
    """
    (_, rows, columns), weight = data.shape, seen.to(level.dtype)
    if not isinstance(term, SpectralPenalty):
        term = Schatten(1.0, getattr(term, "p", 1))
    term = replace(term, method="gram")  # type: ignore[call-arg]
    data = torch.where(seen, data, _bridged(data, weight) if ordered else fit)
    spread, mean = torch.std_mean(data, 1, correction=0, keepdim=True)
    unit = masked_median(spread, spread > 0).nan_to_num(1).clamp(spread / _ALIKE, spread * _ALIKE)
    unit = torch.where(unit > 0, unit, 1)
    unit = (
        unit * (level / unit).clamp_max(1).mean(-1, True) * _SHRINKING * (rows**0.5 + columns**0.5)
    )
    data, one = (data - mean) / unit, level.new_ones(1, 1, 1)
    problem = Problem(data, seen)
    block, step = term.block(problem), step_that_cuts(lambda s: term.shrinker(s)(one), one)

    def impute(given: Problem, state: _Completing) -> _Completing:
        assert given.observed is not None
        target = torch.where(given.observed, given.data, state.fit)
        low, smooth = block.step(state.of_block, target, step, given), state.smooth
        if ordered:
            smooth = _smoothed(given.data - low.value, given.observed, smooth)
        fit = low.value + smooth
        change = matrix_norm(fit - state.fit) / matrix_norm(target).clamp_min(1e-30)
        return _Completing(fit, smooth, low.state, change)

    first = _Completing(data, torch.zeros_like(data), None, level[:, 0, 0])
    return torch.addcmul(mean, iterate(impute, problem, first, *_COMPLETION)[0].fit, unit)


def persistence(residual: Tensor, seen: Tensor) -> Tensor:
    """How far a residual that is zero in its gaps resembles itself a row on: (B,), up to one."""
    residual = residual / torch.linalg.vector_norm(residual, dim=1, keepdim=True).clamp_min(1e-20)
    alike = (residual[:, 1:] * residual[:, :-1].conj()).real.sum(1).mean(1)
    return alike * seen.sum((1, 2)) / (seen[:, 1:] & seen[:, :-1]).sum((1, 2)).clamp_min(1)


def over_empty_rows(estimate: Tensor, observed: Tensor) -> Tensor:
    return _bridged(estimate, observed.any(-1, keepdim=True))


def _bridged(x: Tensor, there: Tensor) -> Tensor:
    """Straight lines over the rows that are not `there`, and level beyond the first and last."""
    rows = x.shape[1]
    at = torch.arange(rows, device=x.device)[:, None].expand_as(there)
    before = torch.where(there > 0, at, -1).cummax(1).values
    after = torch.where(there > 0, at, rows).flip(1).cummin(1).values.flip(1)
    before, after = (
        torch.where(before < 0, after, before),
        torch.where(after == rows, before, after),
    )
    first, last = (x.gather(1, end.clamp(0, rows - 1).expand_as(x)) for end in (before, after))
    return torch.lerp(first, last, ((at - before) / (after - before).clamp_min(1)).to(x.dtype))


def _smoothed(x: Tensor, seen: Tensor, start: Tensor) -> Tensor:
    if x.is_complex():
        return torch.complex(
            *(_smoothed(of(x), seen, of(start)) for of in (torch.real, torch.imag))
        )
    (batch, rows, _), weight = x.shape, seen.to(x.dtype)
    steps = torch.tensor([-1, 1], device=x.device)
    neighbours = (torch.arange(rows, device=x.device)[:, None] + steps).expand(batch, -1, -1)
    inside = (neighbours >= 0) & (neighbours < rows)
    chain = Graph(neighbours.clamp(0, rows - 1), _TIE * inside.to(x.dtype))
    return solve_laplacian(chain, weight + _DECAY, weight * x, start, _SMOOTHING_STEPS)
