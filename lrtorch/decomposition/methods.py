"""From `decompose`'s settings to a solver, and through it to the parts."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lrtorch.decomposition import terms
from lrtorch.decomposition.by_gradient import ByGradient, warn_if_unrecovered
from lrtorch.decomposition.exact import Exact
from lrtorch.decomposition.parts import Parts, rows_to_sample
from lrtorch.decomposition.with_noise import WithNoise
from lrtorch.errors import InputError, check_choice, check_flag, check_number, warn_no_effect
from lrtorch.ops.batches import in_chunks
from lrtorch.ops.device_reads import is_traced
from lrtorch.penalties import Problem, Schatten, Term
from lrtorch.penalties.group import is_grouped
from lrtorch.solvers import Admm, GradientSolver, NoisySolver
from lrtorch.solvers.admm import FIRST_MU, GROWTH
from lrtorch.solvers.checks import Answer
from lrtorch.solvers.history import Monitor
from lrtorch.solvers.loop import UNSOUND, warn_if_unconverged
from lrtorch.solvers.second_start import is_sound_and_undisputed

_CPU_CHUNK = 2**20  # entries at a time, which fit the cache
_ADMM_TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-7}
_GRADIENT_TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-7}


@dataclass(frozen=True)
class Method:
    """`decompose` says what each setting means. `noisy` is whether it was given `noise`."""

    name: str
    low_rank: Any
    sparse: Any
    smooth: Term | None
    weight: Any
    rank: int | str | None
    tol: float | None
    max_iter: int
    growth: float
    differentiable: bool
    noisy: bool
    ordered: bool

    def __post_init__(self) -> None:
        check_choice("method", self.name, ("admm", "gradient"))
        check_number("growth", self.growth, least=1)
        check_number("max_iter", self.max_iter, least=1, whole=True)
        check_flag("differentiable", self.differentiable)
        check_flag("ordered", self.ordered)
        if self.noisy and self.weight is not None:
            raise InputError("with noise, the outliers' threshold follows from it: give no weight")

    def solve(self, problem: Problem, noise: Tensor | None, monitor: Monitor) -> Parts:
        """`noise` is its standard deviation (B, 1, n), if that is known."""
        if self.name == "gradient":
            return self._by_gradient(problem, noise, monitor)
        if self.noisy:
            return self._with_noise(problem, noise, monitor)
        return self._exactly(problem, monitor)

    def _exactly(self, problem: Problem, monitor: Monitor) -> Parts:
        _, rows, columns = problem.data.shape
        tol = self._tol(_ADMM_TOLERANCE[problem.data.real.dtype])
        solver = Admm(FIRST_MU, self.growth, tol, self.max_iter)
        term = terms.low_rank_term(
            self.low_rank, self.rank, self.differentiable, min(rows, columns)
        )
        exact = Exact(solver, term, self._sparse_term(problem), self.smooth, monitor)
        tall = problem.transposed() if rows < columns else problem
        sample = rows_to_sample(tall) if self._may_go_in_pieces(problem, exact.sparse) else None
        if sample is None:
            parts = _by_chunks(exact, problem)
        else:
            on_sample = terms.sparse_term(self.sparse, self.weight, len(sample), min(rows, columns))
            parts = replace(exact, sparse=on_sample).from_rows(tall, sample, int(self.rank or 0))
            parts = parts.transposed() if rows < columns else parts
        warn_if_unconverged(parts.status, tol, self.max_iter)
        if not tol or is_traced(problem.data):
            return parts
        # With a weight, a graph or groups of the caller's own, their optimum is what is wanted.
        recovers = self.weight is None and isinstance(self.sparse, str) and self.smooth is None
        return _checked(parts, problem, recovers and not is_grouped(exact.sparse))

    def _with_noise(self, problem: Problem, noise: Tensor | None, monitor: Monitor) -> Parts:
        if self.growth != GROWTH:
            warn_no_effect("growth", "with noise", "tol and max_iter set how long the solve runs")
        if self.ordered and problem.observed is None:
            warn_no_effect("ordered", "on a matrix with no gaps", 'noise="auto" gives the same')
        term = terms.low_rank_with_noise(self.low_rank, min(problem.data.shape[1:]))
        rank = self._bound(problem) or (None if term.method == "auto" else term.rank)
        nuclear = isinstance(term, Schatten) and term.p == 1
        solver = NoisySolver(self._tol(NoisySolver.tol), self.max_iter, rank=rank, debias=nuclear)
        outliers = terms.sparse_with_noise(self.sparse, self._sparse_term(problem))
        noisy = WithNoise(solver, term, outliers, self.smooth, self.ordered, monitor)
        in_pieces = self._may_go_in_pieces(problem, outliers)
        if in_pieces and (rows := rows_to_sample(problem)) is not None:
            parts = noisy.from_rows(problem, noise, rows)
        elif in_pieces and (columns := rows_to_sample(problem.transposed())) is not None:
            parts = noisy.from_columns(problem, noise, columns)
        else:
            parts = _by_chunks(noisy, problem, noise)
        warn_if_unconverged(parts.status, solver.tol, self.max_iter, grows=False)
        return parts

    def _by_gradient(self, problem: Problem, noise: Tensor | None, monitor: Monitor) -> Parts:
        if problem.data.is_complex():
            raise InputError('method="gradient" takes real matrices; use method="admm"')
        changed = {
            "low_rank": self.low_rank != "nuclear",
            "sparse": self.sparse != "l1",
            "graph": self.smooth is not None,
            "groups": problem.groups is not None,
            "weight": self.weight is not None,
            "growth": self.growth != GROWTH,
            "ordered": self.ordered,
        }
        for name in filter(changed.get, changed):
            warn_no_effect(name, 'with method="gradient"', 'it has with method="admm"')
        usual = NoisySolver.tol if self.noisy else _GRADIENT_TOLERANCE[problem.data.dtype]
        rank = self._bound(problem)
        solver = GradientSolver(self._tol(usual), self.max_iter, rank=rank, noisy=self.noisy)
        parts = _by_chunks(ByGradient(solver, monitor), problem, noise)
        warn_if_unrecovered(parts.status, solver)
        return parts

    def _tol(self, usual: float) -> float:
        return usual if self.tol is None else self.tol

    def _bound(self, problem: Problem) -> int | None:
        if self.rank is None or self.rank == "auto":
            return None
        check_number("rank", self.rank, least=1, most=min(problem.data.shape[1:]), whole=True)
        return int(self.rank)

    def _sparse_term(self, problem: Problem) -> Term:
        term = terms.sparse_term(self.sparse, self.weight, *problem.data.shape[1:])
        terms.warn_if_weight_is_dropped(self.sparse, self.weight)
        if problem.groups is None:
            return term
        if not is_grouped(term):
            warn_no_effect("groups", "with this sparse term", "use sparse='l21' or 'tree'")
        if self.sparse == "l21" and self.weight is None:
            return terms.for_groups(term, problem.groups)
        return term

    def _may_go_in_pieces(self, problem: Problem, sparse: Term) -> bool:
        """Only if its rank is bounded, and its rows or columns do not bear on each other."""
        coupled = self.differentiable or self.ordered or self.smooth or is_grouped(sparse)
        return self.rank not in (None, "auto") and len(problem.data) == 1 and not coupled


def _by_chunks(solve: Callable[..., Parts], problem: Problem, *beside: Any) -> Parts:
    size = max(1, _CPU_CHUNK // problem.data[0].numel())
    return in_chunks(lambda _, *some: solve(*some), size, problem.data, problem, *beside)


def _checked(parts: Parts, problem: Problem, recovers: bool) -> Parts:
    """The optimum of the terms need not be the low-rank part that is there."""
    unsound = torch.zeros_like(parts.status.converged)
    if recovers and not problem.data.is_complex():
        unsound = ~is_sound_and_undisputed(Answer.of(problem, parts.low_rank))
    share = int(parts.sparse.count_nonzero()) / max(int(problem.present().sum()), 1)
    if share > 0.5:
        advice = 'for measured data, pass noise="auto"'
        warnings.warn(f"{share:.0%} of the entries came out as outliers; {advice}", stacklevel=5)
    elif unsound.any():
        warnings.warn(
            f"{int(unsound.sum())} of {len(unsound)} solves {UNSOUND}; "
            'try noise="auto", or low_rank="schatten23" with sparse="l23"',
            stacklevel=5,
        )
    return parts._replace(status=parts.status.unless(unsound))
