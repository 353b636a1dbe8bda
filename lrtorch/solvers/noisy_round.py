"""One round of the noisy solver, as a pure function of what is given and the state."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.ops.devices import huge_pages_like
from lrtorch.ops.spectral import Subspace
from lrtorch.penalties import Problem
from lrtorch.penalties.spectral import SpectralPenalty
from lrtorch.solvers.columns import Columns
from lrtorch.solvers.factors import Factors, squared_size
from lrtorch.solvers.history import Monitor, Trace
from lrtorch.solvers.noisy_settings import NoisySettings
from lrtorch.solvers.residuals import Classifier, measure, noise_factor, row_weights, studentised

SPARE = 4  # directions carried past the rank, so that the last of those in use is accurate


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
    """`NoisySolver` has the equations."""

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
            kept = self.classify(problem, torch.div(t, times, out=huge_pages_like(t)), kept)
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
        """None means all. A row that is an outlier as a whole is fitted, so that it can return."""
        if self.classify is not None and not self.classify.whole_rows:
            return kept
        if problem.observed is None:
            return None
        return problem.observed.to(kept)

    def _change(self, state: NoisyState, last_rank: Tensor, factors: Factors) -> Tensor:
        """Infinite where the carried directions are too few for the rank."""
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
    return torch.lerp(fit, data, kept.to(data.dtype), out=huge_pages_like(data))


def whiten(
    completed: Tensor, factors: Factors, weights: Tensor | None, centred: bool
) -> tuple[Factors, Tensor]:
    """Z = (Y - its weighted mean) / level. Gives the factors with that mean too."""
    if not centred:
        return factors, torch.div(completed, factors.unit, out=huge_pages_like(completed))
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
        whitened = torch.mul(whitened, weights, out=huge_pages_like(whitened))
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
