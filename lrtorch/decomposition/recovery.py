"""Recovering the true L: balance, iterate, check, and retry where the answer is suspect.

`method="gradient"` and `method="auto"` differ in which solver comes first. With `noise`, "admm" and
"auto" take the same way within `NoisySolver`.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.decomposition.parts import Parts
from lrtorch.decomposition.stated import StatedProblem
from lrtorch.ops.devices import difference, is_traced, large, product
from lrtorch.ops.robust import masked_median
from lrtorch.penalties import Problem
from lrtorch.solvers import GradientSolver, Status
from lrtorch.solvers.balance import Balance
from lrtorch.solvers.check import CUT, Fit, level_of_guess, noise_level
from lrtorch.solvers.gradient import TAIL, GradientState
from lrtorch.solvers.loop import UNWATCHED, Monitor, Trace
from lrtorch.solvers.retry import (
    MORE_STARTS,
    QUICK_STARTS,
    STARTS,
    Attempt,
    Retry,
    Start,
    weights_for_gaps,
)

# The usual tolerances leave this error in a balanced entry.
_EXACT = 1e-4


class _Rest(NamedTuple):
    """What an attempt has found beside L."""

    sparse: Tensor
    noise: Tensor
    is_exact: Tensor  # (B,), whether that noise is within the tolerance
    trace: Trace | None


def by_gradient(
    solver: GradientSolver, monitor: Monitor, problem: Problem, noise: Tensor | None
) -> Parts:
    """`method="gradient"`. `noise` is its standard deviation (B, 1, n), if that is known."""
    first = gradient_attempt(solver, problem, noise, monitor)
    best, doubt = _best(problem, noise, first, STARTS, solver, monitor)
    status = best.status
    if solver.tol and not solver.noisy:
        status = status.failed_where(~best.details.is_exact)
    return _parts(best._replace(status=status), doubt)


def by_auto(admm: StatedProblem, solver: GradientSolver, problem: Problem) -> Parts:
    """`method="auto"` on exact data. `admm` has the non-convex terms, and `solver` polishes."""
    balance = Balance.of(problem, centred=solver.rank is None)
    balanced = balance.apply(problem)
    found = admm.unclipped(balanced._replace(column_weights=weights_for_gaps(problem)))
    low_rank = balance.restore(found.low_rank)
    rank = balance.restored_rank(low_rank, found.rank, torch.full_like(balance.limit, _EXACT))
    residual = _residual(problem, low_rank)
    sparse = residual * found.sparse.detach().sign().abs_()
    rest = _Rest(sparse, residual - sparse, found.status.converged.clone(), found.trace)
    first = Attempt(Fit(low_rank, rank), found.status, rest)
    starts = [*QUICK_STARTS, *(start for start in MORE_STARTS if start not in QUICK_STARTS)]
    return _parts(*_best(problem, None, first, starts, solver, admm.monitor))


def checked(problem: Problem, parts: Parts, rank: int | None) -> Parts:
    """A stated problem's optimum need not be the true L. It stays, but a retry may dispute it."""
    solve = partial(gradient_attempt, GradientSolver(rank=rank))
    retry = Retry(solve, QUICK_STARTS, rank, replaces=False)
    first = Attempt(Fit(parts.low_rank.detach(), parts.rank), parts.status)
    _, doubt = retry(Problem(problem.data.detach(), problem.observed), None, first)
    return parts._replace(doubt=doubt)


def _best(
    problem: Problem,
    noise: Tensor | None,
    first: Attempt,
    starts: Sequence[Start],
    solver: GradientSolver,
    monitor: Monitor,
) -> tuple[Attempt, Tensor | None]:
    """Check and retry. Autograd could not follow a second start, so under it the first stays."""
    if not solver.tol or is_traced(problem.data):
        return first, None
    replaces = not first.answer.low_rank.requires_grad
    solve = partial(gradient_attempt, solver, monitor=monitor)
    return Retry(solve, starts, solver.rank, replaces)(problem, noise, first)


def _parts(best: Attempt, doubt: Tensor | None) -> Parts:
    low_rank, rank, _ = best.answer
    sparse, noise, _, trace = best.details
    status = best.status if doubt is None else best.status.failed_where(doubt > 0)
    return Parts(low_rank, sparse, low_rank, rank, status, trace, noise, doubt)


def gradient_attempt(
    solver: GradientSolver, problem: Problem, noise: Tensor | None, monitor: Monitor = UNWATCHED
) -> Attempt:
    """Balance, take gradient steps from the problem's guess if it has one, and restore."""
    if problem.guess is None and not solver.noisy:
        balance = Balance.by_means(problem)
    else:
        balance = Balance.of(problem, solver.rank is None, noise)
    state, status = _steps(solver, balance.apply(problem), monitor)
    low_rank = product(state.left * balance.rows, state.right * balance.columns)
    low_rank = low_rank.add_(balance.centre)
    rank = balance.restored_rank(low_rank, state.rank, state.threshold)

    # S holds the whole residual where that is far past the threshold, or past the noise.
    residual = _residual(problem, low_rank)
    level = noise_level(problem, low_rank) if solver.noisy else None
    units = balance.columns if level is None else level
    cut = TAIL * state.threshold * balance.rows if level is None else torch.full_like(units, CUT)
    sizes = large(torch.div, residual.detach(), units.detach()).abs_()
    sparse = sizes.gt_(cut.detach()).mul_(residual)
    residual = residual - sparse if residual.requires_grad else residual.sub_(sparse)
    rest = _Rest(sparse, residual, _is_exact(state, solver.tol), state.trace)
    return Attempt(Fit(low_rank, rank, level), status, rest)


def _steps(
    solver: GradientSolver, balanced: Problem, monitor: Monitor
) -> tuple[GradientState, Status]:
    guess = balanced.guess
    if guess is None:
        return solver.run(balanced, monitor)
    levels = level_of_guess(balanced, guess) if solver.noisy else noise_level(balanced, guess)
    level = masked_median(levels, levels >= 0).clamp_min(_EXACT)
    return solver.run_from(balanced, guess, level, monitor)


def _residual(problem: Problem, low_rank: Tensor) -> Tensor:
    """X - L, and zero in the gaps."""
    return problem._replace(data=difference(problem.data, low_rank)).without_gaps()


def _is_exact(state: GradientState, tol: float) -> Tensor:
    """The threshold settles at what L leaves of most entries, which should be nothing."""
    entries = state.left.shape[1] * state.right.shape[2]
    size = torch.linalg.vector_norm(state.left, dim=(1, 2)) / entries**0.5
    least = max(tol, 10 * torch.finfo(size.dtype).eps)
    return state.threshold.flatten() <= 20 * least * size.clamp_min(1)
