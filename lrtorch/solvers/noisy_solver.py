"""The solver for X = L + S + N, in which the noise N decides the rank of L and the places of S."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.errors import ConvergenceWarning, InputError, check_part
from lrtorch.ops.devices import full_precision, is_traced
from lrtorch.ops.graph import Graph
from lrtorch.ops.robust import masked_median
from lrtorch.ops.spectral import WIDENING, Subspace
from lrtorch.penalties import Problem, Term
from lrtorch.penalties.group import GroupPenalty
from lrtorch.penalties.spectral import SpectralPenalty
from lrtorch.solvers.admm import prepared
from lrtorch.solvers.check import Doubt, Fit, level_of_guess, warn_of_doubts
from lrtorch.solvers.columns import Columns, copies_of_columns, has_counts, repeats_of_rows
from lrtorch.solvers.loop import (
    UNWATCHED,
    Monitor,
    Solved,
    Status,
    Trace,
    is_crowded,
    iterate,
    resume_crowded,
    warn_if_unconverged,
)
from lrtorch.solvers.noisy_round import (
    SPARE,
    Classifier,
    Factors,
    Inputs,
    NoisySettings,
    NoisyState,
    Round,
    complete,
    gains,
    noise_factor,
    studentised,
    whiten,
)
from lrtorch.solvers.retry import MORE_STARTS, STARTS, Attempt, Retry

# So many directions are carried until the rank needs more.
_FIRST_WIDTH = 20


@dataclass(frozen=True)
class NoisyFit(Solved):
    """What `NoisySolver` found, and how each matrix's solve ended.

    Attributes:
        low_rank: (B, m, n), each entry's expected value.
        kept: (B, m, n), 1 where an entry is observed and no outlier.
        factors: the mean, the noise's level and the components.
        columns: the columns' own statistics, which `project` takes.
        converged: (B,), whether each solve met its tolerance, and is in no doubt.
        iterations: (B,), how many it took.
        residual: (B,), its last.
        trace: each round's residual and objective, if they were kept.
        doubt: (B,), the check's reason to doubt each answer, or 0. None if it was not checked.
    """

    low_rank: Tensor
    kept: Tensor
    factors: Factors
    columns: Columns | None
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    trace: Trace | None = None
    doubt: Tensor | None = None

    @property
    def reliable(self) -> Tensor | None:
        """(B,), whether each answer passed the check. None if it was not checked."""
        return None if self.doubt is None else self.doubt == Doubt.NONE


@dataclass(frozen=True)
class NoisySolver(NoisySettings):
    """X = L + S + N. From F = the columns' medians, each round takes five steps:

        classify   t = (X - F) / its standard deviation;  S is where prox_g(prox_h(t)) is not zero
        measure    level = the root mean square of each column's residuals, off S
        complete   Y = X, with F on S and in the gaps
        whiten     Z = (Y - its columns' means) / level
        fit        Z = U s V^T;  gain = prox_f(s) / s;  F = mean + level * C V^T

    f, g and h are the low-rank, sparse and graph terms. Each row of C is fitted to that row's kept
    entries, and shrunk by the gain. The noise sets the steps of f and g, so their weights cancel.

    It takes the arguments of `NoisySettings`.

    Example:
        >>> from lrtorch.penalties import L1, Schatten
        >>> data = torch.randn(1, 200, 2) @ torch.randn(1, 2, 30) + 0.1 * torch.randn(1, 200, 30)
        >>> NoisySolver().solve(data, Schatten(1.0, p=1), L1(1.0)).factors.rank
        tensor([2])
    """

    def solve(
        self,
        data: Tensor,
        low_rank: SpectralPenalty,
        sparse: Term | None,
        smooth: Term | None = None,
        *,
        observed: Tensor | None = None,
        noise: Tensor | None = None,
        floor: Tensor | None = None,
        start: Factors | None = None,
        graph: Graph | None = None,
        groups: Tensor | None = None,
        thorough: bool = False,
    ) -> NoisyFit:
        """Fit a batch of matrices, whose rows are samples.

        Args:
            data: (B, m, n), real or complex.
            low_rank: f, a term on the singular values.
            sparse: g, or None if there are no outliers. A term on groups takes whole columns, so
                they are the samples: the factors are then those of the transposed matrix.
            smooth: h, over `graph`.
            observed: (B, m, n) booleans, false in the gaps.
            noise: (B, 1, n), the noise's standard deviation if it is known.
            floor: (B, 1, n), the least level. Without it, the data is taken for a table, and
                examined for rounding, ties, counts and repeated rows.
            start: the factors of a like matrix, to start from.
            graph: over the n columns.
            groups: (B, levels, n), nested groups of columns.
            thorough: try more starts on a table that is in doubt, as `method="auto"` does.

        Raises:
            InputError: if `data` has the wrong shape, or a term does not suit its place.
        """
        if data.ndim != 3:
            raise InputError(f"data must have shape (B, m, n), got {tuple(data.shape)}")
        check_part("low_rank", low_rank, SpectralPenalty)
        problem = Problem(data, observed, graph=graph, groups=groups)
        with torch.no_grad(), full_precision(data.device):
            found = self.run(
                problem, low_rank, sparse, smooth, noise, floor, start, thorough=thorough
            )
        warn_if_unconverged(found.status, self.tol, self.max_iter, grows=False)
        warn_of_doubts(found.doubt, ConvergenceWarning)
        return found

    def run(
        self,
        problem: Problem,
        low_rank: SpectralPenalty,
        sparse: Term | None,
        smooth: Term | None = None,
        noise: Tensor | None = None,
        floor: Tensor | None = None,
        start: Factors | None = None,
        monitor: Monitor = UNWATCHED,
        thorough: bool = False,
    ) -> NoisyFit:
        """As `solve`, with no checks of its arguments and no warning."""
        problem = prepared(problem, sparse, smooth)
        classify = None if sparse is None else Classifier.of(problem, self.cut, sparse, smooth)
        if not isinstance(sparse, GroupPenalty):
            return self._run(problem, low_rank, classify, noise, floor, start, monitor, thorough)
        problem = problem.transposed().rows(slice(None))
        if noise is not None:
            noise = noise.mean(-1, keepdim=True).expand_as(problem.data[:, :1])
        if floor is not None:
            floor = floor.amin(-1, keepdim=True)
        by_columns = replace(self, centred=False, shared_noise=True)
        found = by_columns._run(problem, low_rank, classify, noise, floor, start, monitor)
        return replace(found, low_rank=found.low_rank.mT, kept=found.kept.mT)

    def factorise(self, data: Tensor, low_rank: SpectralPenalty, noise: Tensor) -> Factors:
        """The steps whiten and fit alone, for a task that classifies and completes by itself.

        Args:
            data: (B, m, n), with no gaps and no outliers.
            low_rank: f, a term on the singular values.
            noise: (B, 1, n) or (B, 1, 1), its standard deviation.
        """
        width = min(self.rank or _FIRST_WIDTH, *data.shape[1:])
        zeros = data.new_zeros(()).expand_as(data[:, :1])
        factors, whitened = whiten(
            data, Factors.without_components(zeros, noise), None, self.centred
        )
        if width == data.shape[1]:
            space = Subspace.whole(whitened, rough=True)
        else:
            space = Subspace.of(whitened, width, 2)
        gain = gains(self, low_rank, space, 1, width)
        return factors._replace(components=space.directions, gain=gain)

    def project(
        self,
        factors: Factors,
        data: Tensor,
        sparse: Term | None,
        *,
        observed: Tensor | None = None,
        columns: Columns | None = None,
    ) -> NoisyFit:
        """Fit new rows by known factors: the steps classify, complete and fit, for C alone.

        Args:
            factors: from `solve`.
            data: (B, rows, n). No row bears on another.
            sparse: a term on single entries, or None if there are no outliers.
            observed: (B, rows, n) booleans, false in the gaps.
            columns: from `solve`, so that ties and counts are allowed for as they were there.
        """
        with torch.no_grad(), full_precision(data.device):
            if observed is not None:
                data = torch.where(observed, data, factors.mean)
            problem = Problem(data, observed)
            if sparse is None:
                rows = first_fit(factors, problem)
                status = Status.at_once(rows.kept)
            else:
                classify = Classifier.of(problem, self.cut, sparse, None)
                rows, status = robust_fit(
                    factors, columns, classify, problem, self.tol, self.max_iter, self.patience
                )
        return NoisyFit(rows.fit, rows.kept, factors, columns, *status)

    def _run(
        self,
        problem: Problem,
        low_rank: SpectralPenalty,
        classify: Classifier | None,
        noise: Tensor | None,
        floor: Tensor | None,
        start: Factors | None,
        monitor: Monitor,
        thorough: bool = False,
    ) -> NoisyFit:
        solve = partial(self._attempt, low_rank, classify, monitor)
        best = solve(problem, noise, floor, start)
        doubt = None
        is_table = floor is None and self.centred and not problem.data.is_complex()
        has_graph = classify is not None and classify.smooth is not None
        if is_table and self.tol and not has_graph and not is_traced(problem.data):
            best, doubt = Retry(solve, MORE_STARTS if thorough else STARTS, self.rank)(
                problem, noise, best
            )
            # At a bound on the rank, components are left out on purpose.
            bound = self.rank or min(problem.data.shape[1:]) // 2
            doubt = doubt * (best.details[0].factors.rank < bound)
        state, columns = best.details
        status = best.status if doubt is None else best.status.failed_where(doubt > 0)
        factors = state.factors
        if not is_traced(factors.gain):
            factors = factors.padded(max(1, int(factors.rank.max())))
        return NoisyFit(state.fit, state.kept, factors, columns, *status, state.trace, doubt)

    def _attempt(
        self,
        low_rank: SpectralPenalty,
        classify: Classifier | None,
        monitor: Monitor,
        problem: Problem,
        noise: Tensor | None,
        floor: Tensor | None = None,
        start: Factors | None = None,
    ) -> Attempt:
        """Start, and iterate."""
        inputs, state = first_state(self, problem, noise, floor, start)
        shorter = min(problem.data.shape[1:])
        if self.rank is None:
            max_rank = max(1, int(0.6 * shorter))
            width = _FIRST_WIDTH
        else:
            max_rank = min(self.rank, shorter)
            width = max_rank + SPARE
        if problem.guess is not None:
            state = state_from_guess(self, inputs, state, width)
        step = Round(self, low_rank, classify, width, max_rank, has_counts(inputs.columns), monitor)
        state, status = self._rounds(step, inputs, state)
        # To the check, noise that is repeated is that much stronger.
        level = state.factors.unit * inputs.repeats.sqrt()
        answer = Fit(state.fit, state.factors.rank + 1, level)
        return Attempt(answer, status, (state, inputs.columns))

    def _rounds(self, step: Round, inputs: Inputs, state: NoisyState) -> tuple[NoisyState, Status]:
        """A matrix whose rank outgrows the carried directions goes on with three times as many."""
        shorter = min(inputs.problem.data.shape[1:])
        if 2 * step.width > shorter:
            step = replace(step, width=shorter)
        watched = step.monitor.watching(step, step.objective, self.max_iter)
        state, status = iterate(watched, inputs, state, self.tol, self.max_iter)
        state = state._replace(space=None, factors=state.factors.padded(step.max_rank))
        if step.width == shorter or not is_crowded(status):
            return state, status
        wider = replace(step, width=WIDENING * step.width)

        def go_on(inputs: Inputs, state: NoisyState, _: Status) -> tuple[NoisyState, Status]:
            return self._rounds(wider, inputs, state)

        return resume_crowded(go_on, inputs, state, status)


def first_state(
    solver: NoisySettings,
    problem: Problem,
    noise: Tensor | None,
    floor: Tensor | None,
    start: Factors | None,
) -> tuple[Inputs, NoisyState]:
    """Without a `floor` the data is taken for a table, whose columns are examined first."""
    data = problem.data
    observed = problem.observed
    ones = data.real.new_ones(len(data), 1, 1)
    factors = start
    if floor is None or factors is None:
        columns = Columns.of(data, observed)
        factors = factors or _first_factors(solver, columns, noise)
    if observed is not None:
        problem = problem._replace(data=torch.where(observed, data, factors.mean))

    if floor is None and not data.is_complex():
        # Clipping this far out keeps the entries' squares within range.
        reach = 1e9 * columns.spread
        clipped = problem.data.clamp_min(columns.centre - reach).clamp_max_(columns.centre + reach)
        problem = problem._replace(data=clipped)

    if floor is not None:
        inputs = Inputs(problem, noise, floor, ones, None)
    else:
        floor = columns.floor.amin(-1, keepdim=True) if solver.shared_noise else columns.floor
        inputs = Inputs(problem, noise, floor, repeats_of_rows(problem.data), columns)
        factors = factors._replace(copies=copies_of_columns(data, observed, columns))

    fit = factors.mean.expand_as(data)
    if start is not None:
        fit = first_fit(factors, problem).fit
    return inputs, NoisyState(factors, fit, observed_entries(problem), 0 * ones, ones.flatten())


def _first_factors(solver: NoisySettings, columns: Columns, noise: Tensor | None) -> Factors:
    mean = columns.centre
    level = columns.spread.maximum(columns.floor)
    if not solver.centred:
        mean, level = torch.zeros_like(mean), torch.hypot(level, mean.abs())
    if solver.shared_noise:
        level = masked_median(level, level > 0).expand_as(level)
    return Factors.without_components(mean, level if noise is None else level.maximum(noise))


def state_from_guess(
    solver: NoisySettings, inputs: Inputs, old: NoisyState, width: int
) -> NoisyState:
    """In place of `old`, from the problem's guess, of which `width` directions are taken."""
    problem = inputs.problem
    guess = problem.guess
    assert guess is not None
    level = level_of_guess(problem, guess).maximum(inputs.floor)
    if inputs.noise is not None:
        level = level.maximum(inputs.noise)
    factors = old.factors._replace(mean=guess.mean(1, keepdim=True), level=level)
    space = Subspace.of(factors.whitened(guess), min(width, *guess.shape[1:]))
    gain = (1 - guess.shape[1] / space.values.square()).relu()
    factors = factors._replace(components=space.directions, gain=gain)
    kept = old.kept * ((problem.data - guess).abs() <= solver.cut * level)
    return old._replace(factors=factors, fit=guess, kept=kept)


class FittedRows(NamedTuple):
    """New rows under fixed components, as one round hands them to the next."""

    fit: Tensor  # (B, m, n)
    kept: Tensor  # (B, m, n), 1 where an entry is observed and no outlier
    residual: Tensor  # (B,), the fit's last change, in standard deviations of the noise
    rounds: Tensor  # (B, 1, 1)


def observed_entries(problem: Problem) -> Tensor:
    """(B, m, n), 1 where an entry is observed and 0 elsewhere."""
    real = problem.data.real
    if problem.observed is None:
        return real.new_ones(1).expand_as(real)
    return problem.observed.to(real)


def first_fit(factors: Factors, problem: Problem) -> FittedRows:
    """Each row's expected value if none of its entries is an outlier."""
    kept = observed_entries(problem)
    whitened = factors.whitened(problem.data)
    scores = factors.scores(whitened, None if problem.observed is None else kept)
    return FittedRows(
        factors.rows(scores), kept, kept.new_ones(len(kept)), kept.new_zeros(len(kept), 1, 1)
    )


def robust_fit(
    factors: Factors,
    columns: Columns | None,
    classify: Classifier,
    problem: Problem,
    tol: float,
    max_iter: int,
    patience: int,
) -> tuple[FittedRows, Status]:
    """Classify, complete and fit in turn. No row bears on another."""
    counts = has_counts(columns)

    def step(given: tuple[Problem, Factors, Columns | None], rows: FittedRows) -> FittedRows:
        problem, factors, columns = given
        t = studentised(problem, factors, rows.fit, rows.kept, None)
        t /= noise_factor(columns, factors, rows.fit, counts)
        # An entry on the cut can go in and out for ever, so in the end the outliers stay.
        kept = torch.where(rows.rounds < patience, classify(problem, t, rows.kept), rows.kept)
        completed = complete(problem.data, rows.fit, kept)
        fit = factors.rows(factors.scores(factors.whitened(completed), kept))
        change = (fit - rows.fit).abs().div_(factors.level).amax((1, 2))
        return FittedRows(fit, kept, change, rows.rounds + 1)

    return iterate(step, (problem, factors, columns), first_fit(factors, problem), tol, max_iter)
