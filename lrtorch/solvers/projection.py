"""Fitting new rows by known factors: the noisy solver's round, for the scores alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.penalties import Problem
from lrtorch.solvers.columns import Columns, has_counts
from lrtorch.solvers.factors import Factors
from lrtorch.solvers.loop import Status, iterate
from lrtorch.solvers.noisy_round import complete
from lrtorch.solvers.residuals import Classifier, noise_factor, studentised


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
