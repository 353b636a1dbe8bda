"""One iteration of ADMM, as a pure function of the problem and the state."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import matrix_norm

from lrtorch.ops.memory import huge_pages_like
from lrtorch.penalties import Block, Problem, Update
from lrtorch.solvers.history import Trace

_MAX_MU = 1e10  # keeps the step above zero


class AdmmState(NamedTuple):
    """What one iteration of ADMM hands to the next. Matrices are (B, m, n)."""

    low_rank: Tensor
    sparse: Tensor
    dual: Tensor
    step: Tensor  # (B, 1, 1), 1 / mu
    size: Tensor  # (B,), |X|_F
    residual: Tensor  # (B,)
    smooth: Tensor | None = None  # the copy of S that the graph term acts on
    smooth_dual: Tensor | None = None
    of_low_rank: Any = None  # the blocks' own states
    of_sparse: Any = None
    of_smooth: Any = None
    trace: Trace | None = None
    settled: Tensor | None = None  # (B,), under `stop_on_support`


def sparse_update(
    block: Block[Any], state: Any, target: Tensor, step: Tensor, problem: Problem
) -> Update[Any]:
    """The block's update, under the columns' weights.

    S is free where nothing was observed, so those entries put no pull on L.
    """
    if problem.column_weights is not None:
        step = step * problem.column_weights
    seen = target if problem.observed is None else target * problem.observed
    update = block.step(state, seen.abs() if seen.is_complex() else seen, step, problem)
    if seen.is_complex():  # a sparse term weighs sizes, and leaves phases alone
        update = update._replace(value=update.value * seen.sgn())
    if problem.observed is None:
        return update
    return update._replace(value=torch.where(problem.observed, update.value, target))


def _same_count(before: Tensor, now: Tensor) -> Tensor:
    """|now|_0 = |before|_0, as (B,). S is zero in the first iterations, which does not count."""
    count = (now != 0).sum((1, 2))
    return (count == (before != 0).sum((1, 2))) & (count > 0)


@dataclass(frozen=True)
class Splitting:
    """One iteration of ADMM, from the terms' blocks. See `Admm` for the settings."""

    low_rank: Block[Any]
    sparse: Block[Any]
    smooth: Block[Any] | None
    growth: float
    graph_first: bool = False
    passes: int = 1
    stop_on_support: bool = False

    def __call__(self, problem: Problem, state: AdmmState) -> AdmmState:
        """L, S and M are updated `passes` times. Then

        Y = Y + mu (X - L - S);  Z = Z + mu (S - M);  mu = growth * mu
        """
        last_sparse = state.sparse
        for _ in range(self.passes - 1):
            state, _ = self._pass(problem, state, hold=True)
        state, gaps = self._pass(problem, state, hold=False)
        data = problem.data
        step = state.step
        smooth_dual = state.smooth_dual
        if state.smooth is not None and smooth_dual is not None:
            apart = state.sparse - state.smooth
            gaps.append(matrix_norm(apart.detach()))
            smooth_dual = torch.addcdiv(smooth_dual, apart, step)
        apart = torch.sub(data, state.low_rank, out=huge_pages_like(data)).sub_(state.sparse)
        gaps.append(matrix_norm(apart.detach()))
        return state._replace(
            dual=torch.addcdiv(
                state.dual, apart, step, out=None if torch.is_grad_enabled() else apart
            ),
            smooth_dual=smooth_dual,
            step=(step / self.growth).clamp_min(1 / _MAX_MU),
            residual=torch.linalg.vector_norm(torch.stack(gaps), dim=0) / state.size,
            settled=_same_count(last_sparse, state.sparse) if self.stop_on_support else None,
        )

    def _pass(self, problem: Problem, old: AdmmState, hold: bool) -> tuple[AdmmState, list[Tensor]]:
        """L = prox_f(X - S + Y/mu, 1/mu)
        S = prox_g(X - L + Y/mu, 1/mu)

        With a graph term, which acts on M, a copy of S:

        S = prox_g((X - L + Y/mu + M - Z/mu) / 2, 1/(2 mu))
        M = prox_h(S + Z/mu, 1/mu), before S with `graph_first`
        """
        data = problem.data
        step = old.step
        gaps: list[Tensor] = []

        def taken(update: Update) -> tuple:
            gaps.extend(update.gaps)
            return update.value, update.held if hold and update.held is not None else update.state

        rest = torch.addcmul(data, old.dual, step, out=huge_pages_like(data))
        target = torch.sub(rest, old.sparse, out=huge_pages_like(data))
        low_rank, of_low_rank = taken(self.low_rank.step(old.of_low_rank, target, step, problem))
        del target
        rest = rest.sub_(low_rank)
        new = old._replace(low_rank=low_rank, of_low_rank=of_low_rank)
        block = self.smooth
        smooth = old.smooth
        dual = old.smooth_dual
        if block is None or smooth is None or dual is None:
            sparse, of_sparse = taken(
                sparse_update(self.sparse, old.of_sparse, rest, step, problem)
            )
            return new._replace(sparse=sparse, of_sparse=of_sparse), gaps

        def smoothed(sparse: Tensor) -> tuple:
            return taken(
                block.step(old.of_smooth, torch.addcmul(sparse, dual, step), step, problem)
            )

        if self.graph_first:
            smooth, of_smooth = smoothed(old.sparse)
        rest = torch.addcmul(smooth, dual, step, value=-1).lerp_(rest, 0.5)
        sparse, of_sparse = taken(
            sparse_update(self.sparse, old.of_sparse, rest, step / 2, problem)
        )
        if not self.graph_first:
            smooth, of_smooth = smoothed(sparse)
        return new._replace(
            sparse=sparse, of_sparse=of_sparse, smooth=smooth, of_smooth=of_smooth
        ), gaps
