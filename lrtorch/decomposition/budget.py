"""The closest fit within two budgets: scale, and alternate.

    min |X - L - S|_F  subject to  rank(L) <= r  and  |S|_0 <= k

With a threshold z, an iteration takes

    L = the r leading components of X - S, if they are over z sqrt(max(m, n)) / 2
    S = the k largest entries of X - L, if they are over z
    z = cooling * z

At z = 0 this is GoDec. From a cold start, that leaves outliers in L and whole rows in S. Under a
falling z, as in AltProj, the largest components and entries take their places first.

References:
    Zhou and Tao, GoDec: Randomized Low-rank and Sparse Matrix Decomposition in Noisy Case, 2011.
    Netrapalli, Niranjan, Sanghavi, Anandkumar and Jain, Non-convex Robust PCA, 2014.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import matrix_norm

from lrtorch.decomposition.parts import Parts, in_units
from lrtorch.penalties import Block, Problem, Term
from lrtorch.penalties.budgets import EntryBudget, rounding_of
from lrtorch.solvers.loop import Monitor, Trace, iterate

# A slower cooling gives a closer fit to a network's weights, in more iterations.
COOLING = 0.87
# In gaps and at outliers, L goes on by this share of its last change. With many gaps, that halves
# the iterations.
_MOMENTUM = 0.5


class _State(NamedTuple):
    low_rank: Tensor  # L
    sparse: Tensor  # S
    target: Tensor  # X - S, for the next step of L
    step: Tensor  # (B, 1, 1), which sets both thresholds
    error: Tensor  # (B,), |X - L - S|_F
    residual: Tensor  # (B,)
    of_low_rank: Any = None
    trace: Trace | None = None


@dataclass(frozen=True)
class WithinBudgets:
    """What `decompose` runs for `sparsity`. `low_rank` is a `RankBudget`, or one on each slice."""

    low_rank: Term
    sparse: EntryBudget
    tol: float
    max_iter: int
    monitor: Monitor

    def __call__(self, problem: Problem) -> Parts:
        """Solve at the scale at which z starts from one."""
        data = problem.without_gaps()
        scale, step = self._start(problem._replace(data=data.detach()))
        scaled = problem._replace(data=(data / scale).nan_to_num())  # an outlier may overflow
        sparse = self.sparse.step(None, scaled.data, step, scaled).value
        target = scaled.data - sparse
        error = matrix_norm(target.detach())
        first = _State(torch.zeros_like(data), sparse, target, step, error, residual=error)

        iteration = partial(self._iteration, self.low_rank.block(scaled))
        watched = self.monitor.watching(iteration, lambda _, state: state.error, self.max_iter)
        state, status = iterate(watched, scaled, first, self.tol, self.max_iter)

        low_rank = state.low_rank * scale
        residual = problem._replace(data=data - low_rank).without_gaps()
        sparse = residual * (state.sparse != 0)
        rank = state.of_low_rank.values.count_nonzero(-1).flatten(1).amax(1)  # over any slices
        trace = in_units(state.trace, scale)
        return Parts(low_rank, sparse, low_rank, rank, status, trace, residual - sparse)

    def _start(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """The first z, and the step that gives it: twice the largest entry that S cannot take."""
        data = problem.data
        taken = self.sparse.step(None, data, data.real.new_zeros(len(data), 1, 1), problem)
        largest = (data - taken.value).abs().amax((1, 2), keepdim=True)
        # If S can take all of X, no threshold must hold it back.
        return torch.where(largest > 0, 2 * largest, 1), largest.sign() / (2 * self.sparse.weight)

    def _iteration(self, on_low_rank: Block[Any], problem: Problem, state: _State) -> _State:
        """The equations at the top of this file."""
        # After half of `max_iter`, z is zero, so that a short solve too has the whole budgets.
        last_step = COOLING ** (self.max_iter - 2) / (2 * self.sparse.weight)
        step = state.step * (state.step > last_step)

        low_rank = on_low_rank.step(state.of_low_rank, state.target, step, problem)
        residual = problem._replace(data=problem.data - low_rank.value).without_gaps()
        sparse = self.sparse.step(None, residual, step, problem)
        noise = residual - sparse.value

        # X - S is L + N, which a gross outlier cannot round away.
        change = low_rank.value - state.low_rank
        is_free = (sparse.value != 0) | ~problem.present()
        target = low_rank.value + torch.where(is_free, _MOMENTUM * change, noise)

        step = step * COOLING**2
        error = matrix_norm(noise.detach())
        held_back = sum(low_rank.violations + sparse.violations, torch.zeros_like(error))
        progress = _progress(state.error, error, held_back, low_rank.value.detach())
        return _State(low_rank.value, sparse.value, target, step, error, progress, low_rank.state)


def _progress(before: Tensor, error: Tensor, held_back: Tensor, low_rank: Tensor) -> Tensor:
    """The share of the squared error that an iteration removed, or that a lower z might remove."""
    removed = (before.square() - error.square()).abs() + held_back.minimum(error).square()
    rounding = rounding_of(error) * matrix_norm(low_rank)
    removed = (removed - rounding.square()).relu()
    return removed / (removed + error.square()).clamp_min(torch.finfo(error.dtype).tiny)
