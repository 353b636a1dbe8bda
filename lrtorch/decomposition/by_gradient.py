"""`method="gradient"`: from the solver's factors to the parts, and whether to trust them."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from lrtorch.decomposition.parts import Parts
from lrtorch.errors import ConvergenceWarning
from lrtorch.ops.device_reads import known_true
from lrtorch.penalties import Problem
from lrtorch.solvers import GradientSolver, Status
from lrtorch.solvers.balancing import balanced, split
from lrtorch.solvers.gradient_step import GradientState
from lrtorch.solvers.history import Monitor


@dataclass(frozen=True)
class ByGradient:
    """What `decompose(method="gradient")` runs."""

    solver: GradientSolver
    monitor: Monitor

    def __call__(self, problem: Problem, noise: Tensor | None) -> Parts:
        """`noise` is its standard deviation in each column, (B, 1, n), if that is known."""
        if noise is not None:
            parts = self(problem._replace(data=problem.data / noise), None)
            low_rank = parts.low_rank * noise
            sparse = parts.sparse * noise
            return parts._replace(low_rank=low_rank, sparse=sparse, estimate=low_rank, rest=None)
        prepared, scales = balanced(problem, self.solver.noisy)
        state, status = self.solver.run(prepared, self.monitor)
        del prepared
        low_rank, sparse, rest = split(problem, state, scales, self.solver.noisy)
        if self.solver.tol:
            trusted = _lines_are_mostly_fitted(sparse, problem.observed) & self._is_exact(state)
            status = status._replace(converged=status.converged & trusted)
        return Parts(low_rank, sparse, low_rank, state.rank, status, state.trace, rest)

    def _is_exact(self, state: GradientState) -> Tensor | bool:
        """The threshold settles at what L leaves of most entries, which should be nothing."""
        if self.solver.noisy:
            return True
        entries = state.left.shape[1] * state.right.shape[2]
        size = torch.linalg.vector_norm(state.left, dim=(1, 2)) / entries**0.5
        least = max(self.solver.tol, 10 * torch.finfo(size.dtype).eps)
        return state.threshold.flatten() <= 20 * least * size.clamp_min(1)


def _lines_are_mostly_fitted(sparse: Tensor, observed: Tensor | None) -> Tensor:
    """A row or a column that the steps have lost comes out as outliers nearly throughout: (B,)."""
    batch, rows, columns = sparse.shape
    in_columns = sparse.new_zeros(batch, columns)
    in_rows = []
    for block in sparse.detach().split(max(1, 2**19 // (batch * columns)), 1):
        marked = block.sign().abs_()
        in_rows.append(marked.sum(2))
        in_columns += marked.sum(1)
    seen_in_rows = columns if observed is None else observed.sum(2)
    seen_in_columns = rows if observed is None else observed.sum(1)
    lost_rows = torch.cat(in_rows, 1) > 0.75 * seen_in_rows
    return ~(lost_rows.any(1) | (in_columns > 0.75 * seen_in_columns).any(1))


def warn_if_unrecovered(status: Status, solver: GradientSolver) -> None:
    """tol=0 asks for a fixed number of steps, so it never warns."""
    if not solver.tol or not known_true(~status.converged.all()):
        return
    failed = f"{int((~status.converged).sum())} of {len(status.converged)} matrices"
    advice = ['use method="admm", which recovers higher ranks and more outliers']
    if not solver.noisy:
        advice.append('pass noise="auto" if the data has noise')
    if solver.rank is not None:
        advice.append(f"raise rank={solver.rank}")
    if (status.iterations >= solver.max_iter).any():
        advice.append(f"raise max_iter={solver.max_iter}")
    message = f'method="gradient" could not recover {failed}; {", or ".join(advice)}'
    warnings.warn(message, ConvergenceWarning, stacklevel=4)
