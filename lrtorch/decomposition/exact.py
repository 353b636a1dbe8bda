"""X = L + S, with no noise."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lrtorch.decomposition.parts import Parts, in_units, piece_by_piece, row_directions
from lrtorch.ops.spectral import at_unit_norm, numerical_rank
from lrtorch.penalties import L1, FactoredSchatten, Problem, Schatten, Term, Update
from lrtorch.solvers import Admm
from lrtorch.solvers.admm import FIRST_MU
from lrtorch.solvers.history import UNWATCHED, Monitor

_WARM_MU = 15.0  # after the rough fit, so that the first step does not shrink it away
_ROUGH_STEPS = 10


@dataclass(frozen=True)
class Exact:
    """What `decompose` runs for X = L + S, with no noise."""

    solver: Admm
    low_rank: Term
    sparse: Term
    smooth: Term | None
    monitor: Monitor = UNWATCHED

    def __call__(self, problem: Problem) -> Parts:
        """Solve by ADMM at a spectral norm of one, and scale the parts back."""
        data, scale = at_unit_norm(problem.without_gaps())
        problem = problem._replace(data=data)
        solver = self.solver
        if isinstance(self.low_rank, FactoredSchatten) and not torch.is_grad_enabled():
            problem = problem._replace(guess=_rough_fit(problem, self.low_rank.rank))
            solver = replace(solver, mu=_WARM_MU)
        state, status = solver.run(
            problem, self.low_rank, self.sparse, self.smooth, None, self.monitor
        )
        sparse = state.sparse if problem.observed is None else state.sparse * problem.observed
        low_rank = state.low_rank * scale
        rank = numerical_rank(state.low_rank.detach())
        return Parts(low_rank, sparse * scale, low_rank, rank, status, in_units(state.trace, scale))

    def from_rows(self, problem: Problem, sample: Tensor, rank: int) -> Parts:
        """The directions of a sample of the rows, and then each row's best fit by them in l1."""
        found = self(problem.rows(sample))
        span = _Span(1.0, row_directions(found, rank))
        within_span = replace(
            self,
            low_rank=span,
            sparse=L1(len(sample) ** -0.5),
            monitor=self.monitor._replace(history=False),
        )
        parts = piece_by_piece(lambda rows: within_span(problem.rows(rows)), problem)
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
    return Admm(FIRST_MU, 1.5, 0, _ROUGH_STEPS).run(problem, nuclear, L1(longer**-0.5))[0].low_rank
