"""`method="gradient"`: from the solver's factors to the parts, and whether to trust them."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from lrtorch.decomposition.parts import Parts
from lrtorch.errors import ConvergenceWarning
from lrtorch.ops.batches import choose, redo
from lrtorch.ops.device_reads import is_traced, known_true
from lrtorch.penalties import Problem
from lrtorch.solvers import GradientSolver, Status
from lrtorch.solvers.balancing import Scales, balanced, split
from lrtorch.solvers.checks import Answer
from lrtorch.solvers.gradient_step import GradientState
from lrtorch.solvers.history import Monitor
from lrtorch.solvers.second_start import SECOND_WIDTH, is_sound_and_undisputed, second_start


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
        parts = self._parts(problem, state, status, scales)
        if not self.solver.tol or is_traced(problem.data):
            return parts
        if not self.solver.noisy:
            sound = is_sound_and_undisputed(self._answer(problem, parts))
            return parts._replace(status=parts.status.unless(~sound))
        if not torch.is_grad_enabled():
            doubtful = ~(self._answer(problem, parts).is_plain() & parts.status.converged)
            if known_true(doubtful.any()):
                (parts,) = redo(self._again, doubtful, (parts,), problem)
        sound = self._answer(problem, parts).is_sound(noisy=True)
        return parts._replace(status=parts.status.unless(~sound))

    def _parts(
        self, problem: Problem, state: GradientState, status: Status, scales: Scales
    ) -> Parts:
        low_rank, sparse, rest = split(problem, state, scales, self.solver.noisy)
        if self.solver.tol and not self.solver.noisy:
            status = status.unless(~self._is_exact(state))
        return Parts(low_rank, sparse, low_rank, state.rank, status, state.trace, rest)

    def _answer(self, problem: Problem, parts: Parts) -> Answer:
        answer = Answer.of(problem, parts.low_rank)
        return answer.with_shared_level() if self.solver.noisy else answer

    def _again(self, problem: Problem, parts: Parts) -> tuple[Parts]:
        """Under noise, the first directions may never stand out of their own residual."""
        first = self._answer(problem, parts)
        width = min(SECOND_WIDTH, self.solver.most_directions(problem))
        rival, _, start = second_start(problem, first, width)
        if start is not None:
            second = self._from(start, problem, parts)
            parts = choose(self._answer(problem, second).betters(first), second, parts)
        disputed = self._answer(problem, parts).is_disputed_by(rival)
        return (parts._replace(status=parts.status.unless(disputed)),)

    def _from(self, start: Answer, problem: Problem, first: Parts) -> Parts:
        prepared, scales = balanced(problem, noisy=True)
        level = start.level.mean(2, keepdim=True) / scales.rows
        state, status = self.solver.run_from(prepared, start.fit / scales.rows, level)
        status = status._replace(iterations=status.iterations + first.status.iterations)
        return self._parts(problem, state, status, scales)._replace(trace=first.trace)

    def _is_exact(self, state: GradientState) -> Tensor:
        """The threshold settles at what L leaves of most entries, which should be nothing."""
        entries = state.left.shape[1] * state.right.shape[2]
        size = torch.linalg.vector_norm(state.left, dim=(1, 2)) / entries**0.5
        least = max(self.solver.tol, 10 * torch.finfo(size.dtype).eps)
        return state.threshold.flatten() <= 20 * least * size.clamp_min(1)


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
