"""Where the noisy solver starts."""

import torch
from torch import Tensor

from lrtorch.ops.robust import masked_median
from lrtorch.ops.spectral import Subspace
from lrtorch.penalties import Problem
from lrtorch.solvers.check import level_of_guess
from lrtorch.solvers.columns import Columns
from lrtorch.solvers.factors import Factors
from lrtorch.solvers.noisy_round import Inputs, NoisyState
from lrtorch.solvers.noisy_settings import NoisySettings
from lrtorch.solvers.projection import first_fit, observed_entries
from lrtorch.solvers.repeats import copies_of_columns, repeats_of_rows

_FARTHEST = 1e9  # spreads, at which entries are clipped so that their squares stay in range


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
        reach = _FARTHEST * columns.spread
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
