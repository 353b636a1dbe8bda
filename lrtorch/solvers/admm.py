"""ADMM for  min f(L) + g(S) + h(S)  subject to  X = L + S."""

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.linalg import matrix_norm

from lrtorch.errors import InputError, check_flag, check_number
from lrtorch.ops.batches import map_tensors, redo
from lrtorch.ops.device_reads import is_traced, known_true
from lrtorch.ops.graph import Graph
from lrtorch.ops.precision import full_precision
from lrtorch.ops.spectral import spectral_norm
from lrtorch.penalties import Problem, Term
from lrtorch.solvers.compiling import compiled
from lrtorch.solvers.history import UNWATCHED, History, Monitor
from lrtorch.solvers.loop import Solved, Status, iterate, warn_if_unconverged
from lrtorch.solvers.splitting import AdmmState, Splitting

Array = TypeVar("Array")
# A schedule for a matrix of spectral norm one (Lin, Chen and Ma, 2010, who grow faster).
FIRST_MU = 1.25
GROWTH = 1.2


@dataclass(frozen=True)
class Decomposition(Solved, Generic[Array]):
    """X = low_rank + sparse + noise, and how each matrix's solve ended.

    `decompose` gives `noise`, `rank` and `filled`, and `Admm.solve` gives `state`.

    Attributes:
        low_rank: (..., m, n).
        sparse: (..., m, n).
        converged: (...).
        iterations: (...).
        residual: (...), the violation of the constraints over |X|_F.
        noise: (..., m, n), X less the other two, and zero in its gaps.
        rank: (...), of low_rank.
        filled: (..., m, n), X with the best estimate in its gaps.
        history: if it was asked for.
        state: of `Admm.solve`, to start another solve from.
    """

    low_rank: Array
    sparse: Array
    converged: Array
    iterations: Array
    residual: Array
    _: KW_ONLY
    noise: Array | None = None
    rank: Array | None = None
    filled: Array | None = None
    history: History[Array] | None = None
    state: AdmmState | None = field(default=None, repr=False, compare=False)

    @property
    def mixture(self) -> Tensor | None:
        """(B, candidates): the weights that an ensemble of graphs learnt in `Admm.solve`."""
        return getattr(self.state and self.state.of_smooth, "mixture", None)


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
            history: keep each iteration's residual and objective.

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
            *blocks, on_copy, self.growth, self.graph_first, self.passes, self.stop_on_support
        )
        objective = partial(_objective, low_rank, sparse, smooth)
        watched = monitor.watching(
            compiled(step) if self.compile else step, objective, self.max_iter
        )
        state, status = iterate(watched, problem, state, self.tol, self.max_iter, _criterion)
        gave_up = status.residual.isposinf()
        if wider is None or not known_true(gave_up.any()):
            return state, status

        def go_on(problem: Problem, state: AdmmState, status: Status) -> tuple[AdmmState, Status]:
            rest = replace(self, max_iter=max(1, self.max_iter - int(status.iterations.max())))
            state, later = rest.run(problem, wider, sparse, smooth, state, monitor)
            later = later._replace(iterations=later.iterations + status.iterations)
            return state._replace(of_low_rank=None), later

        # The block's state is dropped, as its width may come to differ between samples.
        return redo(go_on, gave_up, (state._replace(of_low_rank=None), status), problem)


def _criterion(state: AdmmState) -> Tensor:
    """The residual, or zero where the support of S has settled."""
    if state.settled is None:
        return state.residual
    return state.residual.masked_fill(state.settled, 0)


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
    needs = {need for term in terms if term is not None for need in term.needs}
    if "graph" in needs and problem.graph is None:
        raise InputError("a graph term needs a graph over the matrix's columns")
    if "groups" in needs and problem.groups is None:
        batch, _, columns = problem.data.shape
        alone = torch.arange(columns, device=problem.data.device).expand(batch, 1, -1)
        return problem._replace(groups=alone)
    return problem
