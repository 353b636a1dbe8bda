"""ADMM for  min f(L) + g(S) + h(S)  subject to  X = L + S.

f is a low-rank term and g a sparse one. h is a graph term, which acts on M, a copy of S. With the
multipliers Y1 and Y4, and prox_f(A, t) = argmin_L |L - A|^2 / 2 + t f(L), an iteration takes

    L  = prox_f(X - S + Y1/mu, 1/mu)                          (15) to (19), and (25)
    S  = prox_g((X - L + Y1/mu + M - Y4/mu) / 2, 1/(2 mu))    (20) to (22)
    M  = prox_h(S + Y4/mu, 1/mu)                              (28)
    Y1 = Y1 + mu (X - L - S)
    Y4 = Y4 + mu (S - M)
    mu = growth * mu

With no graph term there is no M, and  S = prox_g(X - L + Y1/mu, 1/mu).

The numbers are those of BFMN's Algorithm 1, which calls the matrix F. Its f acts on the factors of
L, so its first line is several steps, with the multipliers Y2 and Y3: see `penalties/factored.py`.

References:
    Li, Zhang, Xiao, Zhang and Sun, Unsupervised Learning for Salient Object Detection via
    Minimization of Bilinear Factor Matrix Norm.
    Lin, Chen and Ma, The Augmented Lagrange Multiplier Method for Exact Recovery of Corrupted
    Low-Rank Matrices, 2010.
"""

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, addcdiv, addcmul
from torch.linalg import matrix_norm

from lrtorch.errors import InputError, check_flag, check_number
from lrtorch.ops.batches import map_tensors
from lrtorch.ops.devices import (
    difference,
    full_precision,
    is_traced,
    large,
)
from lrtorch.ops.graph import Graph
from lrtorch.ops.spectral import spectral_norm
from lrtorch.penalties import Block, Problem, Term, Update
from lrtorch.solvers.loop import (
    UNWATCHED,
    Monitor,
    Status,
    Trace,
    compiled,
    is_crowded,
    iterate,
    resume_crowded,
    warn_if_unconverged,
)
from lrtorch.solvers.result import Decomposition

# Lin, Chen and Ma's schedule for a matrix of spectral norm one, with a slower growth.
FIRST_MU = 1.25
GROWTH = 1.2


class AdmmState(NamedTuple):
    """What one iteration hands to the next. Matrices are (B, m, n)."""

    low_rank: Tensor  # L
    sparse: Tensor  # S
    dual: Tensor  # Y1
    step: Tensor  # (B, 1, 1), 1 / mu
    size: Tensor  # (B,), |X|_F
    residual: Tensor  # (B,)
    smooth: Tensor | None = None  # M
    smooth_dual: Tensor | None = None  # Y4
    of_low_rank: Any = None  # the blocks' own states
    of_sparse: Any = None
    of_smooth: Any = None
    trace: Trace | None = None
    settled: Tensor | None = None  # (B,), under `stop_on_support`


@dataclass(frozen=True)
class Splitting:
    """One iteration, as a pure function. A term's block is its prox. `Admm` has the settings."""

    low_rank: Block[Any]
    sparse: Block[Any]
    smooth: Block[Any] | None
    growth: float
    graph_first: bool = False
    passes: int = 1
    stop_on_support: bool = False
    slower_with_gaps: bool = False

    def __call__(self, problem: Problem, state: AdmmState) -> AdmmState:
        """The equations at the top of this file. addcmul(A, Y, step) is A + Y/mu."""
        data = problem.data
        step = state.step
        low_rank = Update(state.low_rank, state.of_low_rank)
        sparse = Update(state.sparse, state.of_sparse)
        smooth = Update(state.smooth, state.of_smooth)  # type: ignore[arg-type]
        smooth_dual: Any = state.smooth_dual

        for _ in range(self.passes):
            # L = prox_f(X - S + Y1/mu, 1/mu)
            rest = large(addcmul, data, state.dual, step)
            low_rank = _prox(self.low_rank, low_rank, difference(rest, sparse.value), step, problem)
            rest -= low_rank.value

            if self.smooth is None:
                # S = prox_g(X - L + Y1/mu, 1/mu)
                sparse = _sparse_prox(self.sparse, sparse, rest, step, problem)
                continue

            if self.graph_first:
                # M = prox_h(S + Y4/mu, 1/mu)
                target = addcmul(sparse.value, smooth_dual, step)
                smooth = _prox(self.smooth, smooth, target, step, problem)

            # S = prox_g((X - L + Y1/mu + M - Y4/mu) / 2, 1/(2 mu))
            target = addcmul(smooth.value, smooth_dual, step, value=-1).lerp_(rest, 0.5)
            sparse = _sparse_prox(self.sparse, sparse, target, step / 2, problem)

            if not self.graph_first:
                # M = prox_h(S + Y4/mu, 1/mu)
                target = addcmul(sparse.value, smooth_dual, step)
                smooth = _prox(self.smooth, smooth, target, step, problem)
        violations = [*low_rank.violations, *sparse.violations, *smooth.violations]

        if self.smooth is not None:
            # Y4 = Y4 + mu (S - M)
            apart = sparse.value - smooth.value
            violations.append(matrix_norm(apart.detach()))
            smooth_dual = addcdiv(smooth_dual, apart, step)

        # Y1 = Y1 + mu (X - L - S)
        apart = difference(data, low_rank.value).sub_(sparse.value)
        violations.append(matrix_norm(apart.detach()))
        dual = addcdiv(state.dual, apart, step, out=None if torch.is_grad_enabled() else apart)

        # mu = growth * mu, up to a bound that keeps the step above zero
        growth = self.growth ** problem.observed_share() if self.slower_with_gaps else self.growth
        step = (step / growth).clamp_min(1e-10)

        return AdmmState(
            low_rank=low_rank.value,
            sparse=sparse.value,
            dual=dual,
            step=step,
            size=state.size,
            residual=torch.linalg.vector_norm(torch.stack(violations), dim=0) / state.size,
            smooth=smooth.value,
            smooth_dual=smooth_dual,
            of_low_rank=low_rank.state,
            of_sparse=sparse.state,
            of_smooth=smooth.state,
            trace=state.trace,
            settled=_same_count(state.sparse, sparse.value) if self.stop_on_support else None,
        )


def _prox(
    block: Block[Any], last: Update[Any], target: Tensor, step: Tensor, problem: Problem
) -> Update[Any]:
    """From one pass to the next, a block's own multipliers are held as they were."""
    return block.step(last.state if last.held is None else last.held, target, step, problem)


def _sparse_prox(
    block: Block[Any], last: Update[Any], target: Tensor, step: Tensor, problem: Problem
) -> Update[Any]:
    """Under the columns' weights. S is free in the gaps, so they put no pull on L."""
    if problem.column_weights is not None:
        step = step * problem.column_weights
    seen = target if problem.observed is None else target * problem.observed
    update = _prox(block, last, seen.abs() if seen.is_complex() else seen, step, problem)
    sparse = update.value
    if seen.is_complex():  # a sparse term weighs sizes, and leaves phases alone
        sparse = sparse * seen.sgn()
    if problem.observed is not None:
        sparse = torch.where(problem.observed, sparse, target)
    return Update(sparse, update.state, update.violations, update.held)


def _same_count(before: Tensor, now: Tensor) -> Tensor:
    """|now|_0 = |before|_0, as (B,). S is zero in the first iterations, which does not count."""
    count = (now != 0).sum((1, 2))
    return (count == (before != 0).sum((1, 2))) & (count > 0)


@dataclass(frozen=True)
class Admm:
    """ADMM for  min f(L) + g(S) + h(S)  subject to  X = L + S.

    Each iteration takes the terms' proximal steps in turn, moves the multipliers, and raises mu.

    Args:
        mu: the constraints' first weight. A tensor can be learnt.
        growth: what mu is multiplied by in each iteration.
        tol: the relative residual at which a matrix stops. 0 runs exactly `max_iter` iterations.
        max_iter: the most iterations.
        graph_first: update the graph term's copy of S before S, as DNN-EMR and the group models do.
        passes: over L, S and that copy between updates of the multipliers: DNN-EMR's inner loop.
        data_dual: start the multiplier at X / max(|X|_2, |X|_max / weight), as RS1/2NIPI does.
        stop_on_support: also stop once an iteration leaves the number of nonzero entries of S as
            it was, as RS1/2NIPI and RIPT do. Such a solve has converged, whatever its residual.
        compile: run the steps through `torch.compile`.

    Example:
        >>> from lrtorch.penalties import L1, Schatten
        >>> solver = Admm(mu=0.1, growth=1.3, tol=1e-4, max_iter=100)
        >>> solver.solve(torch.randn(2, 20, 30), Schatten(1.0, p=1), L1(0.2)).converged
        tensor([True, True])

    References:
        Li, Zhang, Xiao, Zhang and Sun, Unsupervised Learning for Salient Object Detection via
        Minimization of Bilinear Factor Matrix Norm, Algorithm 1.
        Lin, Chen and Ma, The Augmented Lagrange Multiplier Method for Exact Recovery of Corrupted
        Low-Rank Matrices, 2010.
    """

    mu: float | Tensor
    growth: float
    tol: float
    max_iter: int
    _: KW_ONLY
    graph_first: bool = False
    passes: int = 1
    data_dual: bool = False
    stop_on_support: bool = False
    compile: bool = field(default=False, repr=False)
    _slower_with_gaps: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.mu, Tensor):
            check_number("mu", self.mu, above=0)
        elif self.mu.ndim:
            raise InputError(f"mu must be a scalar, got shape {tuple(self.mu.shape)}")
        elif not is_traced(self.mu):
            check_number("mu", self.mu.item(), above=0)
        check_number("growth", self.growth, least=1)
        check_number("tol", self.tol, least=0)
        check_number("max_iter", self.max_iter, least=1, whole=True)
        check_number("passes", self.passes, least=1, whole=True)
        for name in ("graph_first", "data_dual", "stop_on_support", "compile"):
            check_flag(name, getattr(self, name))

    def solve(
        self,
        data: Tensor,
        low_rank: Term,
        sparse: Term,
        smooth: Term | None = None,
        *,
        graph: Graph | None = None,
        groups: Tensor | None = None,
        column_weights: Tensor | None = None,
        observed: Tensor | None = None,
        guess: Tensor | None = None,
        start: Decomposition[Tensor] | None = None,
        history: bool = False,
    ) -> Decomposition[Tensor]:
        """Decompose a batch of matrices as they stand, with no rescaling.

        Args:
            data: X, (B, m, n).
            low_rank: f.
            sparse: g.
            smooth: h, a graph term.
            graph: over the n columns, for `smooth`.
            groups: (B, levels, n), nested groups of columns, for a tree norm.
            column_weights: (B, 1, n), on the sparse term.
            observed: (B, m, n), false in the gaps.
            guess: (B, m, n), a low-rank part to start from.
            start: what this method returned for the same terms and shape. On the same data the
                solve goes on exactly. The more the data has changed, the further back mu is set.
            history: keep each iteration's residuals and objective.

        Returns:
            A `Decomposition`. A `ConvergenceWarning` says if a solve reached `max_iter`.

        Raises:
            InputError: if a term lacks its graph, or `start` does not suit the data.
        """
        problem = Problem(data, observed, column_weights, graph, groups, guess)
        with full_precision(data.device):
            first = None if start is None else _warm(problem, start, self.mu)
            state, status = self.run(problem, low_rank, sparse, smooth, first, Monitor(history))
        warn_if_unconverged(status, self.tol, self.max_iter)
        outliers = state.sparse if observed is None else state.sparse * observed
        kept = None if state.trace is None else state.trace.history()
        state = state._replace(trace=None)
        return Decomposition(state.low_rank, outliers, *status, history=kept, state=state)

    def first_state(self, problem: Problem, sparse: Term, smooth: Term | None) -> AdmmState:
        """L and the multipliers at zero, unless the problem has a guess."""
        data = problem.data
        zeros = dual = data.new_zeros(()).expand_as(data)
        size = _size(data)
        if self.data_dual:
            peak = data.detach().abs().amax((1, 2), keepdim=True) / sparse.weight
            dual = data / torch.maximum(spectral_norm(data.detach(), 20), peak).clamp_min(1e-30)
        first = zeros if problem.guess is None else data - problem.guess
        step = size.new_ones(data.shape[0], 1, 1) / self.mu
        state = AdmmState(zeros, first, dual, step, size, residual=size)
        if smooth is None:
            return state
        return state._replace(smooth=first, smooth_dual=zeros)

    def run(
        self,
        problem: Problem,
        low_rank: Term,
        sparse: Term,
        smooth: Term | None = None,
        state: AdmmState | None = None,
        monitor: Monitor = UNWATCHED,
    ) -> tuple[AdmmState, Status]:
        """The iterations alone, with no warning."""
        problem = prepared(problem, low_rank, sparse, smooth)
        state = state or self.first_state(problem, sparse, smooth)
        wider = low_rank.widened(problem)
        if wider is not None and not self.tol:  # nothing would notice that the block gave up
            return self.run(problem, wider, sparse, smooth, state, monitor)
        blocks = low_rank.block(problem), sparse.block(problem)
        on_copy = None if smooth is None else smooth.block(problem)
        step = Splitting(
            *blocks,
            on_copy,
            self.growth,
            self.graph_first,
            self.passes,
            self.stop_on_support,
            self._slower_with_gaps,
        )
        objective = partial(_objective, low_rank, sparse, smooth)
        watched = monitor.watching(
            compiled(step) if self.compile else step, objective, self.max_iter, _dual_residual
        )
        state, status = iterate(watched, problem, state, self.tol, self.max_iter, _criterion)
        if wider is None or not is_crowded(status):
            return state, status

        def go_on(problem: Problem, state: AdmmState, status: Status) -> tuple[AdmmState, Status]:
            rest = replace(self, max_iter=max(1, self.max_iter - int(status.iterations.max())))
            state, later = rest.run(problem, wider, sparse, smooth, state, monitor)
            return state._replace(of_low_rank=None), later

        # The block's state is dropped, as its width may come to differ between samples.
        return resume_crowded(go_on, problem, state._replace(of_low_rank=None), status)


class CompletingAdmm(Admm):
    """ADMM whose `growth` is raised to the power of each matrix's observed share.

    Gaps slow the iterations, and a mu that grows too soon freezes them short of the optimum.
    """

    _slower_with_gaps = True


def _criterion(state: AdmmState) -> Tensor:
    """The residual, or zero where the support of S has settled."""
    if state.settled is None:
        return state.residual
    return state.residual.masked_fill(state.settled, 0)


def _dual_residual(before: AdmmState, after: AdmmState) -> Tensor:
    """mu |S - the last S| / |Y1|: (B,). With a graph term, M counts beside S and Y4 beside Y1."""
    change = matrix_norm(after.sparse - before.sparse)
    size = matrix_norm(after.dual)
    if after.smooth is not None and before.smooth is not None:
        change = torch.hypot(change, matrix_norm(after.smooth - before.smooth))
        size = torch.hypot(size, matrix_norm(after.smooth_dual))
    return change / before.step[:, 0, 0] / size.masked_fill(size == 0, 1)


def _objective(
    low_rank: Term, sparse: Term, smooth: Term | None, problem: Problem, state: AdmmState
) -> Tensor:
    """f(L) + g(S) + h(S): (B,). A column's weight scales its part of S."""
    outliers = state.sparse if problem.observed is None else state.sparse * problem.observed
    if outliers.is_complex():
        outliers = outliers.abs()
    weighted = outliers if problem.column_weights is None else outliers * problem.column_weights
    total = low_rank.objective(state.low_rank, problem) + sparse.objective(weighted, problem)
    if smooth is None:
        return total
    return total + smooth.objective(outliers, problem)


def _warm(problem: Problem, start: Any, mu: float | Tensor) -> AdmmState:
    state = getattr(start, "state", None)
    data = problem.data
    if not isinstance(state, AdmmState) or state.sparse.shape != data.shape:
        raise InputError(f"start must be what Admm.solve gave for shape {tuple(data.shape)}")
    state = map_tensors(Tensor.detach, state)
    size = _size(data)
    apart = data.detach() - state.low_rank - state.sparse
    if problem.observed is not None:
        apart = apart * problem.observed
    change = (matrix_norm(apart) / size - state.residual).clamp(0, 1)[:, None, None]
    return state._replace(step=torch.maximum(state.step, change / mu), size=size)


def _size(data: Tensor) -> Tensor:
    size = matrix_norm(data.detach())
    return size.masked_fill(size == 0, 1)


def prepared(problem: Problem, *terms: Term | None) -> Problem:
    """Check once that the problem has what its terms need. By default a column is a group."""
    for term in terms:
        if term is not None and term.weight is None:
            name = type(term).__name__
            raise InputError(f"{name} needs a weight here; only decompose has a usual one")
    needs = {need for term in terms if term is not None for need in term.needs}
    if "graph" in needs and problem.graph is None:
        raise InputError("a graph term needs a graph over the matrix's columns")
    if "groups" in needs and problem.groups is None:
        batch, _, columns = problem.data.shape
        alone = torch.arange(columns, device=problem.data.device).expand(batch, 1, -1)
        return problem._replace(groups=alone)
    return problem
