"""The gradient solver has one threshold for a matrix, so rows and columns are evened out first."""

from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.ops.device_reads import known_without_waiting
from lrtorch.ops.memory import huge_pages_like, product
from lrtorch.ops.robust import MAD_TO_DEVIATION, masked_median
from lrtorch.penalties import Problem
from lrtorch.solvers.gradient_step import TAIL, GradientState
from lrtorch.solvers.noisy_solver import NoisySolver


class Scales(NamedTuple):
    """What the rows (B, m, 1) and the columns (B, 1, n) were divided by; or (B, 1, 1)."""

    rows: Tensor
    columns: Tensor


def balanced(problem: Problem, noisy: bool = False) -> tuple[Problem, Scales]:
    """With entries of a median size of about one, and zeros in the gaps.

    A `noisy` matrix is scaled as a whole, since its noise is even as it stands.
    """
    data = problem.without_gaps()
    typical = _median_size(data, 128)
    if not known_without_waiting(~typical.isnan().any()):  # nearly all are zero
        peak = data.abs().amax((1, 2), keepdim=True)
        typical = torch.where(typical > 0, typical, torch.where(peak > 0, peak, 1))
    if noisy:
        scales = Scales(typical, torch.ones_like(typical))
        return problem._replace(data=torch.div(data, typical, out=huge_pages_like(data))), scales

    in_place = not torch.is_grad_enabled()
    sizes = torch.div(data, typical, out=huge_pages_like(data))
    sizes = sizes.abs_().clamp_max_(10) if in_place else sizes.abs().clamp_max(10)
    rows, columns = (_mean(sizes, problem.observed, axis) for axis in (2, 1))
    scales = Scales(rows * typical, columns / (1.4 * columns.mean(2, keepdim=True)))
    data = torch.div(data, scales.rows, out=sizes if in_place else None).div_(scales.columns)
    return problem._replace(data=data), scales


def split(
    problem: Problem, state: GradientState, scales: Scales, noisy: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """L, S and the rest, of the problem as it was before it was balanced.

    S holds the whole residual where that is far past the threshold, or past the noise.
    """
    low_rank = product(state.left * scales.rows, state.right * scales.columns)
    rest = torch.sub(problem.data, low_rank, out=huge_pages_like(low_rank))
    if problem.observed is not None:
        rest = rest.masked_fill_(~problem.observed, 0)
    cut = TAIL * state.threshold * scales.rows
    if noisy:
        cut = NoisySolver.cut * MAD_TO_DEVIATION * _median_size(rest, 8192).nan_to_num(0)
    if torch.is_grad_enabled():
        sparse = rest * (rest.abs() > cut * scales.columns)
        return low_rank, sparse, rest - sparse
    sparse = torch.div(rest, scales.columns, out=huge_pages_like(rest)).abs_().gt_(cut).mul_(rest)
    return low_rank, sparse, rest.sub_(sparse)


def _mean(sizes: Tensor, observed: Tensor | None, axis: int) -> Tensor:
    """Of each row or column. A small addition keeps one of zeros from being blown up."""
    count = sizes.shape[axis] if observed is None else observed.sum(axis, True).clamp_min(1)
    return sizes.sum(axis, keepdim=True) / count + 0.01


def _median_size(data: Tensor, count: int) -> Tensor:
    """Of a sample of the entries that are not zero: (B, 1, 1). NaN if there is none."""
    rows, columns = data.shape[1:]
    # The golden ratio's multiples fall evenly on rows and columns, whatever the shape.
    places = torch.arange(min(count, rows * columns), device=data.device)
    places = places * (int(0.618034 * rows * columns) | 1) % (rows * columns)
    sizes = data[:, places // columns, places % columns].abs()
    return masked_median(sizes, sizes > 0)[..., None]
