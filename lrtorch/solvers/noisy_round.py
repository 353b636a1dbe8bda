"""One round of the solver for X = L + S + N, as a pure function.

    classify   t = (X - F) / its standard deviation;  S is where prox_g(prox_h(t)) is not zero
    measure    level = the root mean square of each column's residuals, off S
    complete   Y = X, with F on S and in the gaps
    whiten     Z = (Y - its columns' means) / level
    fit        Z = U s V^T;  gain = prox_f(s) / s;  F = mean + level * C V^T

F is the fit so far. `noisy_solver.py` starts the rounds, and checks their answer.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_flag, check_number
from lrtorch.ops.devices import difference, huge_pages_like, large
from lrtorch.ops.linear import conjugate_gradient
from lrtorch.ops.robust import masked_median
from lrtorch.ops.spectral import Subspace
from lrtorch.penalties import Block, Problem, Term
from lrtorch.penalties.group import GroupPenalty
from lrtorch.penalties.spectral import SpectralPenalty
from lrtorch.solvers.check import CUT
from lrtorch.solvers.columns import Columns
from lrtorch.solvers.loop import Monitor, Trace


@dataclass(frozen=True)
class NoisySettings:
    """The arguments of `NoisySolver`, whose docstring names f and g.

    Args:
        tol: stop once the rank holds and the level changes by this share. 0 runs `max_iter` rounds.
        max_iter: the most rounds.
        cut: g's step cuts at so many standard deviations. Noise passes 3.3 once in 1,000 entries.
        margin: f's step cuts at so many times the largest singular value of noise alone.
        rank: a bound on the rank, beside the means. None allows 60% of the shorter side, past which
            signal cannot be told from noise.
        exact_rank: use `rank` components, whether they stand out of the noise or not.
        debias: let f only choose the components, each of which then has its signal's share as gain.
            The nuclear norm needs it, since its step shrinks even the strongest.
        centred: fit each column's mean. Otherwise it is zero.
        shared_noise: all columns have one noise level.
        leverage: the most that an entry may pull its own fit. It keeps a level from collapsing.
        patience: the rounds after which the rank may only fall, and the level settles.
    """

    tol: float = 0.01
    max_iter: int = 100
    _: KW_ONLY
    cut: float = CUT
    margin: float = 1.1
    rank: int | None = None
    exact_rank: bool = False
    debias: bool = True
    centred: bool = True
    shared_noise: bool = False
    leverage: float = 0.9
    patience: int = 12

    def __post_init__(self) -> None:
        check_number("tol", self.tol, least=0)
        check_number("max_iter", self.max_iter, least=1, whole=True)
        check_number("cut", self.cut, above=0)
        check_number("margin", self.margin, above=0)
        if self.rank is not None or self.exact_rank:
            check_number("rank", self.rank, least=1, whole=True)
        for name in ("exact_rank", "debias", "centred", "shared_noise"):
            check_flag(name, getattr(self, name))
        check_number("leverage", self.leverage, above=0, most=1)
        check_number("patience", self.patience, least=1, whole=True)


def squared_size(x: Tensor) -> Tensor:
    """|x|^2, of real or complex entries."""
    return (x.abs() if x.is_complex() else x).square()


class Factors(NamedTuple):
    """row = mean + unit * (scores @ components + noise of variance one).

    Attributes:
        mean: (B, 1, n).
        level: (B, 1, n), the noise's standard deviation.
        components: (B, k, n), orthonormal.
        gain: (B, 1, k), the share of a row's score that is signal; 0 for an unused component.
        copies: (B, 1, n), of each column. Together they weigh as one.
    """

    mean: Tensor
    level: Tensor
    components: Tensor
    gain: Tensor
    copies: Tensor | None = None

    @classmethod
    def without_components(cls, mean: Tensor, level: Tensor) -> "Factors":
        """Rows that are their (B, 1, n) mean, and noise."""
        return cls(mean, level, torch.zeros_like(mean), torch.zeros_like(level[..., :1]))

    @property
    def rank(self) -> Tensor:
        """The number of components in use: (B,)."""
        return (self.gain > 0).sum((1, 2))

    @property
    def unit(self) -> Tensor:
        """What each column is divided by: (B, 1, n)."""
        if self.copies is None:
            return self.level
        return self.level * self.copies.sqrt()

    @property
    def leverage(self) -> Tensor:
        """How far an entry of each column pulls its own fit, from 0 to 1: (B, 1, n)."""
        own = self.gain @ squared_size(self.components)
        if self.copies is None:
            return own
        return (own * self.copies).clamp_max(1)

    @property
    def used(self) -> Tensor:
        """The components, with zeros for those that are unused."""
        return self.components * (self.gain.mT > 0)

    def padded(self, width: int) -> "Factors":
        """With `width` components: unused ones are added, or the last are dropped."""
        more = width - self.gain.shape[-1]
        components = F.pad(self.components, (0, 0, 0, more))
        return self._replace(components=components, gain=F.pad(self.gain, (0, more)))

    def whitened(self, rows: Tensor) -> Tensor:
        """(rows - mean) / unit, of (B, m, n)."""
        return difference(rows, self.mean).div_(self.unit)

    def rows(self, scores: Tensor) -> Tensor:
        """The rows (B, m, n) that have these (B, m, k) scores, and no noise."""
        shape = (*scores.shape[:2], self.mean.shape[2])
        room = huge_pages_like(scores.new_empty(()).expand(shape))
        return torch.baddbmm(self.mean, scores, self.components * self.unit, out=room)

    def scores(self, whitened: Tensor, kept: Tensor | None = None) -> Tensor:
        """c = argmin |z - c V|^2 on the kept entries + sum_k c_k^2 (1 / gain_k - 1)

        Args:
            whitened: (B, m, n), the rows z, with a guess in the entries that are not kept.
            kept: (B, m, n), 1 on the entries to fit. None means all.

        Returns:
            (B, m, k), each row's expected scores.
        """
        projected = whitened @ self.components.mH * self.gain
        if kept is None:
            return projected
        used = self.used
        ridge = torch.where(self.gain > 0, 1 / self.gain - 1, 1).mT
        ridge = ridge.clamp_min(torch.finfo(ridge.dtype).eps)  # for a row with nothing kept

        def normal(scores: Tensor) -> Tensor:
            fitted = (scores.mT @ used).mul_(kept)
            return used.conj() @ fitted.mT + ridge * scores

        diagonal = kept.mean(-1, keepdim=True).mT + ridge
        right_side = used.conj() @ (whitened * kept).mT
        steps = 3  # enough, since the next round starts from their result
        return conjugate_gradient(
            normal, right_side, projected.mT, lambda residual: residual / diagonal, steps
        ).mT


# So many directions are carried past the rank, which makes the last of those in use accurate.
SPARE = 4


@dataclass(frozen=True)
class Classifier:
    """S is where the sparse term's step keeps anything of t, after the graph term's step.

    The step is the one that cuts at `cut`. A term on groups takes whole rows of t.
    """

    cut: float
    sparse: Block[Any]
    step: Tensor  # (1, 1, 1)
    smooth: Block[Any] | None
    whole_rows: bool

    @classmethod
    def of(cls, problem: Problem, cut: float, sparse: Term, smooth: Term | None) -> "Classifier":
        """For the problem as the terms see it, whose groups and graph are over its columns."""
        size = problem.data.real.new_full((1, 1, 1), cut)
        whole_rows = isinstance(sparse, GroupPenalty)
        if isinstance(sparse, GroupPenalty):
            size = sparse.norm_of_noise(problem.data.shape[1], size)
        on_graph = None if smooth is None else smooth.block(problem)
        return cls(cut, sparse.block(problem), sparse.step_that_cuts(size), on_graph, whole_rows)

    def __call__(self, problem: Problem, t: Tensor, kept: Tensor) -> Tensor:
        """1 on the entries that are observed and no outliers, given the ones `kept` so far."""
        if self.whole_rows:
            t = t.mT
        if self.smooth is not None:
            t = self.smooth.step(t, t, torch.ones_like(self.step), problem).value
        elif not self.whole_rows:
            t = self._worst_first(t, kept)
        now_kept = self.sparse.step(None, t, self.step, problem).value.eq_(0)
        if self.whole_rows:
            now_kept = now_kept.amin(1, keepdim=True).mT.expand_as(kept)
        if problem.observed is None:
            return now_kept
        return now_kept * problem.observed

    def _worst_first(self, t: Tensor, kept: Tensor) -> Tensor:
        """An outlier drags its row's fit, so in a round a row gives up only the entries
        that are over half of its worst.
        """
        softening = (largest_kept(t, kept) / (2 * self.cut)).clamp_min(1).reciprocal()
        ones = kept.new_ones(1).expand_as(t)
        return large(torch.addcmul, ones, kept, softening - 1).mul_(t)


class Inputs(NamedTuple):
    """What never changes during a solve."""

    problem: Problem  # its data is finite in the gaps
    noise: Tensor | None  # (B, 1, n), the noise's standard deviation if it is known
    floor: Tensor  # (B, 1, n), under that
    repeats: Tensor  # (B, 1, 1), how often a row occurs
    columns: Columns | None


class NoisyState(NamedTuple):
    """What one round of `NoisySolver` hands to the next."""

    factors: Factors
    fit: Tensor  # (B, m, n), F
    kept: Tensor  # (B, m, n), 1 where an entry is observed and no outlier
    rounds: Tensor  # (B, 1, 1)
    residual: Tensor  # (B,), the last round's relative change of the noise, and 1 if of the rank
    space: Subspace | None = None
    trace: Trace | None = None


@dataclass(frozen=True)
class Round:
    """One round. The equations are at the top of this file."""

    solver: NoisySettings
    low_rank: SpectralPenalty
    classify: Classifier | None
    width: int  # the directions that are carried
    max_rank: int
    has_counts: bool
    monitor: Monitor

    def __call__(self, inputs: Inputs, state: NoisyState) -> NoisyState:
        """Classify, measure, complete, whiten and fit, once."""
        solver = self.solver
        kept, level, weights = self._read_residuals(inputs, state)
        fitted = self._fitted_entries(inputs.problem, kept)
        completed = complete(inputs.problem.data, state.fit, fitted)
        factors, whitened = whiten(
            completed, state.factors._replace(level=level), weights, solver.centred
        )
        space = leading_directions(whitened, weights, self.width, state.space)
        last_rank = state.factors.rank
        max_rank = last_rank[:, None, None].masked_fill(
            state.rounds < solver.patience, self.max_rank
        )
        gain = gains(solver, self.low_rank, space, inputs.repeats, max_rank)
        factors = factors._replace(components=space.directions, gain=gain)
        # In a long row with no gaps, the last fit's guesses at outliers hardly sway a projection.
        long_rows = inputs.problem.observed is None and 12 * self.width <= whitened.shape[2]
        if long_rows and state.space is not None:
            fitted = None
        fit = factors.rows(factors.scores(whitened, fitted))
        change = self._change(state, last_rank, factors)
        return NoisyState(factors, fit, kept, state.rounds + 1, change, space)

    def objective(self, inputs: Inputs, state: NoisyState) -> Tensor:
        """The sum of min(t^2, cut^2) / 2 + log(level) over the observed entries: (B,)."""
        level = state.factors.level
        t = (inputs.problem.data - state.fit).abs().div_(level).clamp_max_(self.solver.cut)
        costs = t.square_().div_(2).add_(level.log())
        observed = inputs.problem.observed
        return (costs if observed is None else costs * observed).sum((1, 2))

    def _read_residuals(
        self, inputs: Inputs, state: NoisyState
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Classify and measure. Gives the kept entries, the noise's level and the rows' weights."""
        if self.classify is None and inputs.noise is not None:
            return state.kept, inputs.noise, None
        problem = inputs.problem
        cut = self.solver.cut
        leverage = _row_leverage(state)
        few_rows = 10 * self.width > problem.data.shape[1]
        t = studentised(
            problem, state.factors, state.fit, state.kept, leverage if few_rows else None
        )
        times = noise_factor(inputs.columns, state.factors, state.fit, self.has_counts)
        kept = state.kept
        weights = None
        if self.classify is not None:
            kept = self.classify(problem, large(torch.div, t, times), kept)
            weights = row_weights(t, kept, cut, leverage)
        measured = measure(t, kept, cut * times, state.factors.level, self.solver.shared_noise)
        return kept, self._level(inputs, state, measured), weights

    def _level(self, inputs: Inputs, state: NoisyState, measured: Tensor) -> Tensor:
        old = state.factors
        if inputs.noise is not None:  # come down to it by degrees, or all would be outliers
            return inputs.noise.maximum(measured.minimum(0.7 * old.level))
        if not self.solver.shared_noise:
            # A column whose level fell freely would end with a direction of its own.
            slack = (1 - old.leverage).clamp_min(1e-2)
            measured = measured * ((1 - self.solver.leverage) / slack).clamp_min(1).sqrt()
        # An entry on the cut can go in and out for ever, so late steps grow shorter.
        length = (state.rounds - self.solver.patience).clamp_min(1).reciprocal()
        return (old.level * (measured / old.level) ** length).maximum(inputs.floor)

    def _fitted_entries(self, problem: Problem, kept: Tensor) -> Tensor | None:
        """The entries to fit, or None for all.

        A row that is an outlier as a whole is fitted, so that it can return.
        """
        if self.classify is not None and not self.classify.whole_rows:
            return kept
        if problem.observed is None:
            return None
        return problem.observed.to(kept)

    def _change(self, state: NoisyState, last_rank: Tensor, factors: Factors) -> Tensor:
        """The round's residual. It is infinite where the carried directions are too few."""
        change = (factors.level / state.factors.level).log().square().mean((1, 2)).sqrt()
        rank = factors.rank
        change += rank != last_rank
        change += state.rounds.flatten() < 2  # the second round is the first to see a fit
        if self.width < min(self.max_rank + SPARE, *state.fit.shape[1:]):
            change = change.masked_fill(rank > self.width - SPARE, torch.inf)
        return change


def complete(data: Tensor, fit: Tensor, kept: Tensor | None) -> Tensor:
    """Y = X, with F in place of its gaps and outliers."""
    if kept is None:
        return data
    return large(torch.lerp, fit, data, kept.to(data.dtype))


def whiten(
    completed: Tensor, factors: Factors, weights: Tensor | None, centred: bool
) -> tuple[Factors, Tensor]:
    """Z = (Y - its weighted mean) / level. Gives the factors with that mean too."""
    if not centred:
        return factors, large(torch.div, completed, factors.unit)
    whitened = factors.whitened(completed)  # by the last mean, or an offset would cost digits
    if weights is None:
        shift = whitened.mean(1, keepdim=True)
    else:
        shares = weights / (weights.sum(1, keepdim=True) + 1e-20)
        shift = shares.mT.to(whitened.dtype) @ whitened
    return factors._replace(mean=factors.mean + shift * factors.unit), whitened.sub_(shift)


def leading_directions(
    whitened: Tensor, weights: Tensor | None, width: int, last: Subspace | None
) -> Subspace:
    """Z = U s V^T, by one power step from the last round's."""
    if weights is not None:
        whitened = large(torch.mul, whitened, weights)
    if width == whitened.shape[1]:
        return Subspace.whole(whitened)
    if last is None:
        return Subspace.of(whitened, width, 2)
    return last.follow(whitened)


def gains(
    solver: NoisySettings,
    term: SpectralPenalty,
    space: Subspace,
    repeats: Tensor | float,
    max_rank: Tensor | int,
) -> Tensor:
    """gain = prox(s) / s, at the step that cuts at the largest singular value of noise."""
    values = space.values
    rows = space.basis.shape[1]
    numbers = torch.arange(1, values.shape[2] + 1, dtype=values.dtype, device=values.device)
    # The k-th direction is the largest of the noise that the earlier ones leave.
    rows_left = (rows - numbers).clamp_min_(1)
    columns_left = (space.rows.shape[2] + 1 - numbers).clamp_min_(1) * repeats
    edge = solver.margin * (rows_left.sqrt_() + columns_left.sqrt_())
    relative = (values / edge).clamp_min(1e-10)
    shrunk = term.shrinker(term.step_that_cuts(values.new_ones(1, 1, 1)))(relative)

    allowed = numbers <= max_rank
    stands_out = allowed if solver.exact_rank else allowed & (shrunk > 0)
    rank = (numbers * stands_out).amax(-1, keepdim=True)
    if solver.debias:
        gain = torch.rsub(values.clamp_min(1e-10).pow(-2), 1, alpha=rows)
    else:
        gain = shrunk / relative
    return gain.clamp(1e-3, 1) * (numbers <= rank)


def _row_leverage(state: NoisyState) -> Tensor | None:
    """How far each row pulls its own fit, by way of the components: (B, m, 1)."""
    if state.space is None:
        return None
    return squared_size(state.space.basis) @ state.factors.gain.mT


def studentised(
    problem: Problem, factors: Factors, fit: Tensor, kept: Tensor, row_leverage: Tensor | None
) -> Tensor:
    """t = (X - F) / its standard deviation, and zero in the gaps.

    A kept entry has pulled its fit by its leverage h, so its residual has 1 - h times the noise's
    variance. That of an entry that was left out has 1 / (1 - h) times.
    """
    leverage = factors.leverage
    if problem.observed is not None:  # fewer entries each pull harder
        share = problem.observed.mean(-1, keepdim=True, dtype=kept.dtype)
        leverage = leverage / (share + (1 - share) * leverage).clamp_min(1e-6)
    slack = (1 - leverage).clamp_min(1e-2).sqrt()
    if row_leverage is not None:
        slack = slack * (1 - row_leverage).clamp_min(1e-2).sqrt()
    scale = large(torch.lerp, slack.expand_as(kept), slack.reciprocal(), kept)
    scale /= factors.level
    residual = difference(problem.data, fit).mul_(scale)
    if residual.is_complex():
        residual = residual.abs()
    if problem.observed is None:
        return residual
    return residual.mul_(problem.observed)


def noise_factor(columns: Columns | None, factors: Factors, fit: Tensor, counts: bool) -> Tensor:
    """How many times its column's level an entry's own noise is, at least one.

    Ties hide a column's noise: where most values sit at a floor, the others are no outliers. And
    the variance of a count is in proportion to its size.
    """
    if columns is None:
        return torch.ones_like(factors.level)
    times = (columns.tied * columns.spread / factors.level).clamp_min(1)
    if not counts:
        return times
    mean = factors.mean.real.clamp_min(1e-6)
    return (fit.real * (columns.counts / mean)).clamp_min_(times.square()).sqrt_()


def row_weights(t: Tensor, kept: Tensor, cut: float, leverage: Tensor | None) -> Tensor:
    """Under one for a row that would otherwise become a direction of its own: (B, m, 1).

    That is a row that still holds an outlier, or the only one of many to have some direction.
    """
    weights = kept.amax(-1, keepdim=True) / (largest_kept(t, kept) / cut).clamp_min(1)
    if leverage is None:
        return weights
    alone = leverage > (5 * leverage.mean(1, keepdim=True)).clamp_min(0.5)
    return torch.where(alone, weights / 100, weights)


def largest_kept(t: Tensor, kept: Tensor) -> Tensor:
    """Each row's largest |t| among its kept entries: (B, m, 1)."""
    return large(torch.mul, t, kept).abs_().amax(-1, keepdim=True)


def measure(t: Tensor, kept: Tensor, limit: Tensor, level: Tensor, shared: bool) -> Tensor:
    """level = level * sqrt(the mean of min(t^2, limit^2) over each column's kept entries)

    With `shared`, all columns take the median of that.
    """
    squares = large(torch.clamp, t, -limit, limit).square_().mul_(kept)
    count = kept.sum(1, keepdim=True)
    # One more entry, which agrees with the level as it is, keeps an empty column where it was.
    variance = (squares.sum(1, keepdim=True) + 1) / (count + 1)
    measured = level * variance.sqrt()
    if not shared:
        return measured
    median = masked_median(measured, count > 0)
    return torch.where(median > 0, median, level)
