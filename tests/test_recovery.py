"""Each solver is right, or says that it may not be."""

import warnings

import numpy as np
import pytest
import torch

import lrtorch
from benchmarks.recovery import drawn, verdict


def planted(rows, columns, rank, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns)) / rank**0.5


def error(low_rank, outliers=0.0, gaps=0.0, **settings):
    rng = np.random.default_rng(1)
    wrong = (rng.random(low_rank.shape) < outliers) * rng.uniform(0, 10, low_rank.shape)
    matrix = low_rank + wrong + rng.normal(0, 0.01, low_rank.shape)
    seen = rng.random(low_rank.shape) >= gaps
    parts = lrtorch.decompose(matrix, mask=seen if gaps else None, noise="auto", **settings)
    assert parts.converged
    return np.linalg.norm(parts.low_rank - low_rank) / np.linalg.norm(low_rank)


def test_random_draws_are_right_or_flagged():
    verdicts = [verdict(drawn(seed)) for seed in range(60)]
    assert "silently wrong" not in verdicts
    assert verdicts.count("right") > 35


@pytest.mark.parametrize("seed", [2192, 2350, 2534, 3288, 2095, 3221])
def test_an_answer_that_only_a_second_fit_or_its_gaps_give_away_is_not_silent(seed):
    assert verdict(drawn(seed)) != "silently wrong"


def test_idle_rows():
    assert error(planted(120, 100, 4) * (np.arange(120) >= 70)[:, None]) < 0.01


@pytest.mark.parametrize("groups", [3, 4, 5])
def test_groups_of_rows_with_their_own_columns(groups):
    sizes = np.outer(*np.random.default_rng(0).uniform(1, 2, (2, 120)))
    assert error(np.kron(np.eye(groups), np.ones((120 // groups,) * 2)) * sizes) < 0.01


@pytest.mark.parametrize("method", ["admm", "gradient"])
@pytest.mark.parametrize(
    ("shape", "gaps"), [((120, 100), 0.6), ((400, 60), 0.7), ((300, 300), 0.8)]
)
def test_many_gaps(shape, gaps, method):
    assert error(planted(*shape, 4), gaps=gaps, method=method) < 0.01


@pytest.mark.parametrize("method", ["admm", "gradient"])
def test_a_fifth_of_outliers_of_one_sign(method):
    assert error(planted(120, 100, 3), outliers=0.2, method=method) < 0.01


def test_what_cannot_be_recovered_is_flagged():
    with pytest.warns(lrtorch.ConvergenceWarning, match="far from the true"):
        lrtorch.RobustPCA().fit(np.where(planted(50, 50, 50) > 0.6, planted(50, 50, 8, 1), np.nan))
    spoilt = planted(40, 60, 10) + 8 * (planted(40, 60, 40, 1) > 0.6)
    with warnings.catch_warnings(record=True, action="always") as caught:
        parts = lrtorch.decompose(spoilt)
    assert caught
    assert parts.converged
    assert not parts.reliable


def test_gradient_steps_find_outliers_on_an_offset():
    wrong = 5.0 * (planted(120, 100, 100, 1) > 1.6)
    parts = lrtorch.decompose((3000 + planted(120, 100, 4) + wrong).astype("f4"), method="gradient")
    assert np.abs(parts.sparse - wrong).max() < 0.1


@pytest.mark.parametrize("noise", [None, "auto"])
@pytest.mark.parametrize("distinct", [0, 1, 2])
def test_gradient_steps_on_repeated_rows(distinct, noise):
    rows = torch.tensor(planted(distinct, 30, 2)).float() if distinct else torch.full((1, 30), 5.0)
    matrix = rows.repeat(20, 1).requires_grad_()
    found = lrtorch.decompose(matrix, method="gradient", noise=noise, differentiable=True).low_rank
    torch.testing.assert_close(found, matrix, atol=1e-2, rtol=0)
    for low_rank in (found, lrtorch.nn.UnrolledGradient(3)(matrix).low_rank):
        assert torch.autograd.grad(low_rank.sum(), matrix)[0].abs().max() < 100
