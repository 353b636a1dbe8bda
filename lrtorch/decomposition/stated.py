"""A stated problem, by ADMM: clip gross entries, scale, iterate, and check.

min f(L) + g(S) + h(S)  subject to  X = L + S
"""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lrtorch.decomposition.parts import Parts, in_units, piece_by_piece, row_directions
from lrtorch.ops.batches import redo
from lrtorch.ops.devices import is_traced
from lrtorch.ops.spectral import at_unit_norm, numerical_rank
from lrtorch.penalties import L1, MCP, FactoredSchatten, Lp, Problem, Schatten, Term, Tubal, Update
from lrtorch.solvers import Admm
from lrtorch.solvers.admm import FIRST_MU
from lrtorch.solvers.balance import GROSS, Balance, quantile
from lrtorch.solvers.loop import UNWATCHED, Monitor

# Only entries so many times past the balance's limit can swamp the tolerance. Where clipping them
# reaches into L, it is loosened by this factor again.
_LOOSER = 100


@dataclass(frozen=True)
class StatedProblem:
    """What `decompose` runs by default."""

    solver: Admm
    low_rank: Term
    sparse: Term
    smooth: Term | None
    monitor: Monitor = UNWATCHED
    rank: int | None = None  # the bound that the low-rank term keeps to

    def __call__(self, problem: Problem) -> Parts:
        """A gross entry would swamp the tolerance, which is a share of the matrix's norm."""
        data = problem.data.detach()
        if not self.solver.tol or is_traced(data):
            return self.unclipped(problem)
        sizes = Problem(data.abs() if data.is_complex() else data, problem.observed)
        if not _may_be_swamped(sizes):
            return self.unclipped(problem)
        balance = _looser(Balance.of(sizes, centred=False))
        on_single_entries = isinstance(self.sparse, L1 | Lp | MCP) and self.smooth is None
        if on_single_entries and not data.is_complex():
            return self._clipped(problem, balance)
        if balance.clips(sizes):
            message = "some entries dwarf the rest, and swamp the tolerance; hide them with mask="
            warnings.warn(message, stacklevel=2)
        return self.unclipped(problem)

    def _clipped(self, problem: Problem, balance: Balance) -> Parts:
        """The optimal L does not depend on an outlier's size, as long as it stays an outlier."""
        if not balance.clips(problem):
            return self.unclipped(problem)
        clipped = balance.clip(problem)
        parts = self.unclipped(clipped)
        excess = problem.without_gaps() - clipped.data
        reached_into_l = ((excess != 0) & (parts.sparse.sign() != excess.sign())).any(2).any(1)
        parts = parts._replace(sparse=parts.sparse + excess)
        if not reached_into_l.any():
            return parts

        def again(problem: Problem, balance: Balance, _: Parts) -> tuple[Parts]:
            return (self._clipped(problem, _looser(balance)),)

        return redo(again, reached_into_l, (parts,), problem, balance)[0]

    def unclipped(self, problem: Problem) -> Parts:
        """Solve at a spectral norm of one, and scale the parts back."""
        data, scale = at_unit_norm(problem.without_gaps())
        problem = problem._replace(data=data)
        solver = self.solver
        if isinstance(self.low_rank, FactoredSchatten) and not torch.is_grad_enabled():
            problem = problem._replace(guess=_rough_fit(problem, self.low_rank.rank))
            # From the first mu, a step would shrink that fit away.
            solver = replace(solver, mu=15.0)
        state, status = solver.run(
            problem, self.low_rank, self.sparse, self.smooth, None, self.monitor
        )
        sparse = state.sparse if problem.observed is None else state.sparse * problem.observed
        low_rank = state.low_rank * scale
        if isinstance(self.low_rank, Tubal):
            rank = self.low_rank.ranks(state.low_rank.detach()).amax(1)
        else:
            rank = numerical_rank(state.low_rank.detach())
        if self.rank is not None:  # rounding can pass for one more
            rank = rank.clamp_max(self.rank)
        return Parts(low_rank, sparse * scale, low_rank, rank, status, in_units(state.trace, scale))


def _may_be_swamped(problem: Problem) -> bool:
    """A quick test, which spares most matrices the balance."""
    data = problem.without_gaps()
    peak = data.amax((1, 2), keepdim=True).maximum(-data.amin((1, 2), keepdim=True))
    return bool((peak > _LOOSER * GROSS * quantile(data, 0.5)).any())


def _looser(balance: Balance) -> Balance:
    return balance._replace(limit=_LOOSER * balance.limit)


def within_span(problem: Problem, found: Parts, rank: int, solver: Admm, monitor: Monitor) -> Parts:
    """Each row's best fit in l1, by the directions that were `found` in a sample of the rows."""
    span = _Span(1.0, row_directions(found, rank))
    sparse = L1(found.low_rank.shape[1] ** -0.5)
    solve = StatedProblem(solver, span, sparse, None, monitor._replace(history=False))
    parts = piece_by_piece(lambda rows: solve(problem.rows(rows)), problem)
    return parts._replace(rank=found.rank, trace=found.trace)


@dataclass(frozen=True)
class _Span(Term):
    """Zero on rows that these orthonormal directions span, and infinite on others."""

    directions: Tensor  # (1, k, n)

    def block(self, problem: Problem) -> "_Span":
        return self

    def step(self, state: None, target: Tensor, step: Tensor, problem: Problem) -> Update[None]:
        return Update(target @ self.directions.mH @ self.directions, None)


def _rough_fit(problem: Problem, rank: int | str) -> Tensor:
    """A few convex steps. From a cold start, factors lose directions that they cannot regrow."""
    shorter, longer = sorted(problem.data.shape[1:])
    nuclear = Schatten(1.0, 1, "gram")
    if isinstance(rank, int) and 4 * (rank + 4) < shorter:
        nuclear = Schatten(1.0, 1, "subspace", rank + 4)
    solver = Admm(FIRST_MU, growth=1.5, tol=0, max_iter=10)
    return solver.run(problem, nuclear, L1(longer**-0.5))[0].low_rank
