"""From `decompose`'s settings to a solver, and through it to the parts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from lrtorch.decomposition import terms
from lrtorch.decomposition.budget import WithinBudgets
from lrtorch.decomposition.parts import Parts, rows_to_sample
from lrtorch.decomposition.recovery import by_auto, by_gradient, checked
from lrtorch.decomposition.stated import StatedProblem, within_span
from lrtorch.decomposition.with_noise import WithNoise
from lrtorch.errors import InputError, check_choice, check_flag, check_number, warn_no_effect
from lrtorch.ops.axes import Axes
from lrtorch.ops.batches import in_chunks
from lrtorch.ops.devices import is_traced
from lrtorch.penalties import L21, Problem, Schatten, Term, Tubal
from lrtorch.penalties.budgets import EntryBudget, RankBudget
from lrtorch.penalties.group import is_grouped
from lrtorch.penalties.three_way import ThreeWay
from lrtorch.solvers import Admm, GradientSolver, NoisySolver
from lrtorch.solvers.admm import FIRST_MU, GROWTH, CompletingAdmm
from lrtorch.solvers.check import check_tensor
from lrtorch.solvers.loop import Monitor
from lrtorch.solvers.retry import weights_for_gaps

_ADMM_TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-7}
_GRADIENT_TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-7}
_BUDGET_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Method:
    """`decompose` says what each setting means. `noisy` is whether it was given `noise`."""

    name: str
    low_rank: Any
    sparse: Any
    smooth: Term | None
    weight: Any
    rank: int | str | None
    sparsity: float | None
    tol: float | None
    max_iter: int
    growth: float
    differentiable: bool
    noisy: bool
    ordered: bool
    axes: Axes

    def __post_init__(self) -> None:
        check_choice("method", self.name, ("admm", "gradient", "auto"))
        check_number("growth", self.growth, least=1)
        check_number("max_iter", self.max_iter, least=1, whole=True)
        check_flag("differentiable", self.differentiable)
        check_flag("ordered", self.ordered)
        if self.tol is not None:
            check_number("tol", self.tol, least=0)
        if self.noisy and self.weight is not None:
            raise InputError("with noise, the outliers' threshold follows from it: give no weight")

    def solve(self, problem: Problem, noise: Tensor | None, monitor: Monitor) -> Parts:
        """`noise` is its standard deviation (B, 1, n), if that is known."""
        if self.sparsity is not None:
            return self._within_budgets(problem, self.sparsity, monitor)
        if self.axes.tubes:
            return self._three_way(problem, monitor)
        if self.name == "gradient":
            return self._by_gradient(problem, noise, monitor)
        if self.noisy:
            return self._with_noise(problem, noise, monitor)
        if self.name == "auto":
            self._warn_of_terms(problem)
            # A quicker growth halves the iterations. The retry has the usual one.
            growth = 1.5 if self.growth == GROWTH else self.growth
            own = replace(
                self, low_rank="schatten23", sparse="l23", smooth=None, weight=None, growth=growth
            )
            return own._by_admm(Problem(problem.data, problem.observed), monitor)
        return self._by_admm(problem, monitor)

    def tolerance(self, data: Tensor) -> float:
        """`tol`, or else the method's usual one."""
        if self.tol is not None:
            return self.tol
        if self.sparsity is not None:
            return _BUDGET_TOLERANCE
        if self.noisy:
            return NoisySolver.tol
        usual = _GRADIENT_TOLERANCE if self.name == "gradient" else _ADMM_TOLERANCE
        return usual[data.real.dtype]

    @property
    def _has_own_weight(self) -> bool:
        return self.weight is not None or terms.has_weight(self.sparse)

    def _by_admm(self, problem: Problem, monitor: Monitor) -> Parts:
        _, rows, columns = problem.data.shape
        solver = Admm(FIRST_MU, self.growth, self.tolerance(problem.data), self.max_iter)
        low_rank = terms.low_rank_term(
            self.low_rank, self.rank, self.differentiable, min(rows, columns)
        )
        terms.check_on_matrices(low_rank, self.axes)
        sparse = self._sparse_term(problem)
        bound = int(self.rank) if isinstance(self.rank, Integral) else None
        tall = problem.transposed() if rows < columns else problem
        sample = rows_to_sample(tall) if self._may_go_in_pieces(problem, sparse) else None
        if sample is None:
            stated = StatedProblem(solver, low_rank, sparse, self.smooth, monitor, bound)
            parts = self._solved(stated, problem)
        else:
            sparse = terms.sparse_term(self.sparse, self.weight, len(sample), min(rows, columns))
            stated = StatedProblem(solver, low_rank, sparse, None, monitor, bound)
            found = self._solved(stated, tall.rows(sample))
            parts = within_span(tall, found, bound or 0, solver, monitor)
            parts = parts.transposed() if rows < columns else parts

        # With a weight, a graph or groups of the caller's own, their optimum is what is wanted.
        recovers = not self._has_own_weight and self.smooth is None and not is_grouped(sparse)
        can_check = solver.tol and not problem.data.is_complex() and not is_traced(problem.data)
        if parts.doubt is not None or not (recovers and can_check):
            return parts
        parts = checked(problem, parts, bound)
        if self.name == "admm" or parts.doubt is None:
            return parts
        return parts._replace(status=parts.status.failed_where(parts.doubt > 0))

    def _solved(self, stated: StatedProblem, problem: Problem) -> Parts:
        data = problem.data
        if self.name == "admm" or data.is_complex():
            return _by_chunks(stated, problem)
        tol = stated.solver.tol and max(stated.solver.tol, _GRADIENT_TOLERANCE[data.dtype])
        polisher = GradientSolver(tol, self.max_iter, rank=self.bound())
        return _by_chunks(partial(by_auto, stated, polisher), problem)

    def _three_way(self, problem: Problem, monitor: Monitor) -> Parts:
        """A stated problem, whose low-rank term is on a tensor."""
        if self.noisy or self.name != "admm":
            raise InputError('dim with three entries takes only method="admm", and no noise')
        sizes = self.axes.sizes
        term = terms.low_rank_term(self.low_rank, self.rank, self.differentiable, min(sizes[:2]))
        if not isinstance(term, ThreeWay):
            raise InputError("dim with three entries needs low_rank='tubal' or 'unfoldings'")
        low_rank = term.on_patches(sizes[1])
        sparse: Any = self._sparse_term(problem)
        if is_grouped(sparse):
            raise InputError("dim with three entries needs a sparse term on single entries")
        if not self._has_own_weight:
            sparse = replace(sparse, weight=low_rank.sparse_weight(sparse, sizes))
            problem = problem._replace(column_weights=weights_for_gaps(problem))

        tol = self.tolerance(problem.data)
        solver = CompletingAdmm(FIRST_MU, self.growth, tol, self.max_iter)
        stated = StatedProblem(solver, low_rank, sparse, self.smooth, monitor, self.bound())
        parts = _by_chunks(stated, problem)
        if self._has_own_weight or self.smooth is not None or not tol or is_traced(problem.data):
            return parts
        return parts._replace(doubt=check_tensor(problem, parts.low_rank, low_rank))

    def _within_budgets(self, problem: Problem, sparsity: float, monitor: Monitor) -> Parts:
        check_number("sparsity", sparsity, least=0)
        if sparsity >= 1:
            raise InputError(f"sparsity must be a share of the entries, under 1; got {sparsity!r}")
        if (rank := self.bound()) is None:
            raise InputError("sparsity needs a number for rank, which is the other budget")
        if self.noisy:
            raise InputError("sparsity takes neither noise nor ordered: its noise is what is left")
        low_rank: Term = RankBudget(1.0, rank)
        if self.axes.tubes:
            if not isinstance(terms.named("low_rank", self.low_rank), Tubal):
                raise InputError("sparsity on a three-way tensor needs low_rank='tubal'")
            low_rank = Tubal(1.0, low_rank, self.axes.sizes[1])
        self._warn_of_terms(problem, growth=self.growth != GROWTH, method=self.name != "admm")
        # Under this weight the two thresholds are as in `budget.py`.
        weight = 4 / (max(self.axes.sizes[:2]) * (self.axes.tubes or 1))
        sparse = EntryBudget(weight, sparsity)
        tol = self.tolerance(problem.data)
        fit = WithinBudgets(low_rank, sparse, tol, self.max_iter, monitor)
        return _by_chunks(fit, Problem(problem.data, problem.observed))

    def _with_noise(self, problem: Problem, noise: Tensor | None, monitor: Monitor) -> Parts:
        if self.growth != GROWTH:
            warn_no_effect("growth", "with noise", "tol and max_iter set how long the solve runs")
        if self.ordered and problem.observed is None:
            warn_no_effect("ordered", "on a matrix with no gaps", 'noise="auto" gives the same')
        term = terms.low_rank_with_noise(self.low_rank, min(problem.data.shape[1:]))
        rank = self.bound() or (None if term.method == "auto" else term.rank)
        nuclear = isinstance(term, Schatten) and term.p == 1
        solver = NoisySolver(self.tolerance(problem.data), self.max_iter, rank=rank, debias=nuclear)
        outliers = terms.sparse_with_noise(self.sparse, self._sparse_term(problem))
        thorough = self.name == "auto"
        noisy = WithNoise(solver, term, outliers, self.smooth, self.ordered, monitor, thorough)
        in_pieces = self._may_go_in_pieces(problem, outliers)
        if in_pieces and (rows := rows_to_sample(problem)) is not None:
            return noisy.from_rows(problem, noise, rows)
        if in_pieces and (columns := rows_to_sample(problem.transposed())) is not None:
            return noisy.from_columns(problem, noise, columns)
        return _by_chunks(noisy, problem, noise)

    def _by_gradient(self, problem: Problem, noise: Tensor | None, monitor: Monitor) -> Parts:
        if problem.data.is_complex():
            raise InputError('method="gradient" takes real matrices; use method="admm"')
        self._warn_of_terms(problem, growth=self.growth != GROWTH, ordered=self.ordered)
        tol = self.tolerance(problem.data)
        solver = GradientSolver(tol, self.max_iter, rank=self.bound(), noisy=self.noisy)
        return _by_chunks(partial(by_gradient, solver, monitor), problem, noise)

    def _warn_of_terms(self, problem: Problem, **also_changed: bool) -> None:
        """Warn of terms that were given to a method which takes none."""
        usual = "tubal" if self.axes.tubes else "nuclear"
        changed = {
            "low_rank": self.low_rank != usual,
            "sparse": self.sparse != "l1",
            "graph": self.smooth is not None,
            "groups": problem.groups is not None,
            "weight": self.weight is not None,
        } | also_changed
        for name in filter(changed.get, changed):
            if self.sparsity is None:
                warn_no_effect(name, f'with method="{self.name}"', 'it has with method="admm"')
            else:
                warn_no_effect(name, "with sparsity", "the two budgets state the whole problem")

    def bound(self) -> int | None:
        """The bound on the rank, if one was given."""
        if self.rank is None or self.rank == "auto":
            return None
        check_number("rank", self.rank, least=1, most=min(self.axes.sizes[:2]), whole=True)
        return int(self.rank)

    def _sparse_term(self, problem: Problem) -> Term:
        term = terms.sparse_term(self.sparse, self.weight, *problem.data.shape[1:])
        terms.warn_if_weight_is_dropped(self.sparse, self.weight)
        if problem.groups is None:
            return term
        if not is_grouped(term):
            warn_no_effect("groups", "with this sparse term", "use sparse='l21' or 'tree'")
        if isinstance(term, L21) and not self._has_own_weight:
            return terms.for_groups(term, problem.groups)
        return term

    def _may_go_in_pieces(self, problem: Problem, sparse: Term) -> bool:
        """Whether the rank is bounded, and the rows or columns do not bear on each other."""
        by_columns = self.smooth or is_grouped(sparse) or problem.column_weights is not None
        coupled = self.differentiable or self.ordered or by_columns
        return self.rank not in (None, "auto") and len(problem.data) == 1 and not coupled


def _by_chunks(solve: Callable[..., Parts], problem: Problem, *beside: Any) -> Parts:
    # A chunk of 2^20 entries fits a CPU's cache.
    size = max(1, 2**20 // problem.data[0].numel())
    return in_chunks(lambda _, *some: solve(*some), size, problem.data, problem, *beside)
