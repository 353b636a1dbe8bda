"""One gradient step on the factors of L, as a pure function of the problem and the state."""

from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.ops.device_reads import on_host
from lrtorch.ops.precision import widest
from lrtorch.penalties import Problem
from lrtorch.solvers.history import Trace

TAIL = 5  # thresholds, over which the pull of an entry falls to a fifth
_LOST = 100  # times the precision: a direction that is weaker is only rounding
_CACHED = 2**19  # entries of the residual at a time, so that it stays in a CPU's cache


class GradientState(NamedTuple):
    """L = left @ right."""

    left: Tensor  # (B, m, k), with a column of zeros for each direction that is not in use
    right: Tensor  # (B, k, n), orthonormal
    threshold: Tensor  # (B, 1, 1), z for the next step
    residual: Tensor  # (B,)
    trace: Trace | None = None

    @property
    def rank(self) -> Tensor:
        """The number of each left factor's columns that are in use: (B,)."""
        return self.left.any(1).sum(-1)


class Moved(NamedTuple):
    """The factors after a step, and what it measured on the way. The rest are (B, 1, 1)."""

    left: Tensor
    right: Tensor
    size: Tensor  # the root mean square of L
    clipped_size: Tensor  # that of R, over the observed entries
    fastest: Tensor  # that of the change of the row or column that changed most


def move(
    problem: Problem,
    share: Tensor | float,
    state: GradientState,
    length: Tensor | float,
    margin: float,
) -> Moved:
    """One power step on  Z = L + length R,  where  R = clip(X - L, z):

        Y = Z V^T;   Q = orth(Y);   Q^T Z = T V';   U' = Q T

    To first order that is a scaled gradient step on U and on V. A direction is left out of U'
    unless it is spread over many rows and columns, and is `margin` times the largest singular
    value that R would have if it were noise.

    `share` is that of the entries that are observed.
    """
    _, rows, columns = problem.data.shape
    gain = length / share**0.7  # 1 / share suits the mean row, and overshoots in fuller ones
    sketch, pull, squares = _products(problem, state, gain)
    clipped_size = (squares / (rows * columns * share) + 1e-36).sqrt()

    precision = torch.finfo(sketch.dtype).eps
    wide_sketch = widest(sketch)
    left = widest(state.left)
    right = widest(state.right)
    whitener = _inverse_root(wide_sketch.mT @ wide_sketch, precision)
    within = whitener @ (wide_sketch.mT @ left)  # Q^T U
    pulled = whitener @ widest(pull) * gain  # Q^T (Z - L)
    projected = torch.baddbmm(pulled, within, right)
    new_right = _inverse_root(projected @ projected.mT, precision) @ projected
    core = projected @ new_right.mT

    strengths = core.square().sum(1, keepdim=True)
    # A few rows on their way fill the threshold while R is small elsewhere, and are no direction.
    level = clipped_size.maximum(state.threshold / TAIL)
    noise = level * gain * share**0.5 * (rows**0.5 + columns**0.5)
    new_left = sketch @ (whitener.mT @ core).to(sketch.dtype)
    # Convex robust PCA too takes a narrow direction for outliers: it costs less in l1 than in L.
    breadth = new_left.abs().sum(1, keepdim=True) * new_right.abs().sum(2)[:, None]
    least = max(rows, columns) ** 0.5 * min(3, min(rows, columns) ** 0.5 / 8)
    in_use = (strengths > (margin * noise).square()) & (breadth.square() > least**2 * strengths)
    new_left = new_left * in_use
    # A direction that only rounding made would give a gradient of any size.
    rounding = (_LOST * precision) ** 2 * strengths.amax(2, keepdim=True)
    if new_right.requires_grad:
        new_right = new_right.where(strengths.mT > rounding, new_right.detach())

    of_rows = ((sketch - state.left).square() * in_use).sum(2).amax(1) / columns
    of_columns = (pulled.square() * in_use.mT).sum(1).amax(1) / rows
    fastest = (of_rows.maximum(of_columns.to(of_rows)) + 1e-36).sqrt()[:, None, None]
    size = ((strengths * in_use).sum(2, keepdim=True) / (rows * columns) + 1e-36).sqrt()
    return Moved(new_left, new_right.to(sketch.dtype), size.to(sketch.dtype), clipped_size, fastest)


def _products(
    problem: Problem, state: GradientState, gain: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    """Y = U + gain R V^T, Y^T R and |R|^2, in one pass over X."""
    data = problem.data
    observed = problem.observed
    batch, rows, columns = data.shape
    if on_host(data) and not torch.is_grad_enabled():
        rows = max(64, _CACHED // (batch * columns))
    sketches = []
    pull = squares = data.new_zeros(())
    for top in range(0, data.shape[1], rows):
        block = slice(top, top + rows)
        left = state.left[:, block]
        residual = torch.baddbmm(data[:, block], left, state.right, alpha=-1)
        if observed is not None:
            residual = residual.mul_(observed[:, block])
        clipped, more_squares = _clipped(residual.mul_(1 / state.threshold))
        sketches.append(left + gain * state.threshold * (clipped @ state.right.mT))
        pull = pull + sketches[-1].mT @ clipped
        squares = squares + more_squares
    return torch.cat(sketches, 1), pull * state.threshold, squares * state.threshold.square()


def _clipped(x: Tensor) -> tuple[Tensor, Tensor]:
    """x, in thresholds, up to one, and beyond that less and less, down to a fifth at `TAIL`.

    Plain clipping lets every outlier pull at full strength, which takes half as many steps again.
    Also gives the sum of the squares of the plainly clipped x.
    """
    in_place = not torch.is_grad_enabled()
    wide = x.clamp_(-TAIL, TAIL) if in_place else x.clamp(-TAIL, TAIL)
    plain = wide.clamp(-1, 1)
    squares = torch.linalg.vector_norm(plain, dim=(1, 2), keepdim=True).square()
    return plain.lerp_(wide, -1 / TAIL) if in_place else plain.lerp(wide, -1 / TAIL), squares


def _inverse_root(gram: Tensor, precision: float) -> Tensor:
    """The inverse of its Cholesky factor, so that earlier directions come first.

    Unlike eigenvectors, it has a finite gradient at repeated and zero singular values. It is
    steadied at the data's `precision`, or it would magnify rounding where directions repeat.
    """
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    floor = 1e-30 + precision**2 * gram.detach().amax((1, 2), keepdim=True)
    share = max(precision, 64 * torch.finfo(gram.dtype).eps)
    steadied = torch.addcmul(gram + floor * identity, gram, identity, value=share)
    factor = torch.linalg.cholesky_ex(steadied).L
    return torch.linalg.solve_triangular(factor, identity.expand_as(gram), upper=False)
