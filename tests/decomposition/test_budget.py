"""`sparsity` with `rank`, against planted answers, Eckart and Young, and plain GoDec."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import planted, planted_tensor

import lrtorch

pytestmark = pytest.mark.filterwarnings("error")

LOW_RANK, SPARSE = (x[0] for x in planted(1, 80, 60, 4))
HEAVY = np.random.default_rng(0).standard_t(4, (60, 50))


def error(found, expected):
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def truncated(x, rank):
    left, values, right = np.linalg.svd(x, full_matrices=False)
    return left[:, :rank] * values[:rank] @ right[:rank]


def godec_error(x, rank, count, steps=20):
    sparse = 0 * x
    for _ in range(steps):
        rest = x - truncated(x - sparse, rank)
        sparse = rest * (abs(rest) > np.sort(abs(rest), None)[-count - 1])
    return np.linalg.norm(rest - sparse)


@pytest.mark.parametrize(("rank", "sparsity"), [(4, 0.055), (4, 0.15), (7, 0.1)])
@pytest.mark.parametrize("size", [0.1, 1, 1e30])
def test_a_planted_matrix_is_recovered_even_under_loose_budgets(rank, sparsity, size):
    parts = lrtorch.decompose(LOW_RANK + size * SPARSE, rank=rank, sparsity=sparsity)
    assert error(parts.low_rank, LOW_RANK) < 1e-4
    assert (parts.converged, parts.reliable) == (True, None)
    if size >= 1:
        assert parts.rank == 4
        assert torch.equal(parts.sparse != 0, SPARSE != 0)


@pytest.mark.parametrize("scale", [1e-30, 1e30, 0.6 + 0.8j])
def test_any_scale_and_complex_numbers(scale):
    parts = lrtorch.decompose((LOW_RANK + SPARSE) * scale, rank=4, sparsity=0.1)
    assert error(parts.low_rank / scale, LOW_RANK) < 1e-4


def test_a_large_offset_hides_no_component_from_the_factors():
    truth = planted(1, 80, 60, 4, dtype=torch.float64)[0][0]
    left, values, right = lrtorch.decompose(truth + 1e6, rank=5, sparsity=0).svd()
    assert error(left * values @ right - 1e6, truth) < 1e-3


@pytest.mark.parametrize(("rank", "sparsity"), [(1, 0.02), (5, 0.1), (15, 0.3)])
def test_the_fit_is_as_close_as_godecs(rank, sparsity):
    parts = lrtorch.decompose(HEAVY, rank=rank, sparsity=sparsity, history=True)
    count = round(sparsity * HEAVY.size)
    assert (np.linalg.matrix_rank(parts.low_rank), parts.rank) == (rank, rank)
    assert np.count_nonzero(parts.sparse) == count
    assert abs(parts.noise).max() <= abs(parts.sparse[parts.sparse != 0]).min()
    assert np.linalg.norm(parts.noise) < 1.005 * godec_error(HEAVY, rank, count)
    assert parts.history.objective[-1] == pytest.approx(np.linalg.norm(parts.noise))


def test_no_outliers_is_the_truncated_svd():
    parts = lrtorch.decompose(HEAVY, rank=6, sparsity=0, tol=1e-10)
    assert error(parts.low_rank, truncated(HEAVY, 6)) < 1e-4


def test_gaps_are_filled_and_do_not_count_towards_the_budget():
    seen = np.random.default_rng(0).random(LOW_RANK.shape) < 0.6
    table = pd.DataFrame((LOW_RANK + SPARSE).numpy()).where(seen)
    assert error(lrtorch.decompose(table, rank=4, sparsity=0.08).low_rank, LOW_RANK.numpy()) < 1e-3
    parts = lrtorch.decompose(HEAVY, rank=4, sparsity=0.1, mask=seen[:60, :50])
    assert np.count_nonzero(parts.sparse) == seen[:60, :50].sum() // 10


@given(
    shape=st.tuples(st.integers(1, 12), st.integers(1, 12)),
    rank=st.integers(1, 12),
    percent=st.sampled_from([0, 7, 29, 90]),
    steps=st.sampled_from([1, 6, 40]),
    gaps=st.booleans(),
)
def test_both_budgets_hold_for_each_matrix_whatever_the_ties(shape, rank, percent, steps, gaps):
    rng = np.random.default_rng(0)
    normal = rng.normal(size=shape)
    data = np.stack([normal, np.sign(normal), normal > 1, np.ones(shape), np.zeros(shape)])
    seen = rng.random(data.shape) < (rng.uniform(0.5, 1, (5, 1, 1)) if gaps else 1)
    rank = min(rank, *shape)
    settings = {"rank": rank, "sparsity": percent / 100, "tol": 0, "max_iter": steps}
    with warnings.catch_warnings(action="ignore"):  # of empty rows
        parts = lrtorch.decompose(data, mask=seen if gaps else None, **settings)
        alone = lrtorch.decompose(data[0], mask=seen[0] if gaps else None, **settings)
    low_rank = np.nan_to_num(parts.low_rank)
    assert (np.count_nonzero(parts.sparse, (1, 2)) <= seen.sum((1, 2)) * percent // 100).all()
    assert (np.linalg.matrix_rank(low_rank, 1e-8) <= parts.rank).all()
    assert parts.rank.max() <= rank
    np.testing.assert_allclose((low_rank + parts.sparse + parts.noise - data)[seen], 0, atol=1e-9)
    np.testing.assert_allclose(parts.low_rank[0], alone.low_rank, atol=1e-6)


def test_a_share_is_counted_exactly_and_a_short_solve_uses_both_budgets():
    parts = lrtorch.decompose(HEAVY[:10, :10], rank=3, sparsity=0.29, tol=0, max_iter=1)
    assert (np.count_nonzero(parts.sparse), parts.rank) == (29, 3)


def test_repeated_singular_values_and_exact_fits_converge():
    for matrix, sparsity in itertools.product((torch.eye(20), torch.ones(9, 7)), (0, 0.2)):
        assert lrtorch.decompose(matrix, rank=3, sparsity=sparsity).converged
    with pytest.warns(lrtorch.ConvergenceWarning, match="raise max_iter, or"):
        lrtorch.decompose(HEAVY, rank=5, sparsity=0.1, max_iter=2)


def test_a_tensors_budget_is_on_its_tubal_rank():
    truth, outliers = planted_tensor("tubal", (30, 26, 5), 2, 0.05)
    settings = {"dim": (0, 1, 2), "low_rank": "tubal", "rank": 2, "sparsity": 0.1}
    parts = lrtorch.decompose(truth + outliers, **settings)
    assert (error(parts.low_rank, truth) < 1e-6, parts.rank) == (True, 2)


def test_the_gradient_is_that_of_finite_differences():
    def parts(x):
        found = lrtorch.decompose(x, rank=2, sparsity=0.1, differentiable=True, tol=0, max_iter=6)
        return found.low_rank, found.sparse

    x = torch.tensor(HEAVY[:7, :6], requires_grad=True)
    assert torch.autograd.gradcheck(parts, x, fast_mode=True)


@pytest.mark.parametrize(
    "settings",
    [
        {"rank": None},
        {"rank": "auto"},
        {"sparsity": 1},
        {"sparsity": -0.1},
        {"sparsity": "few"},
        {"noise": "auto"},
        {"dim": (0, 1, 2), "low_rank": "unfoldings"},
    ],
    ids=str,
)
def test_a_wrong_budget_is_named(settings):
    with pytest.raises(lrtorch.InputError, match="sparsity"):
        lrtorch.decompose(np.ones((4, 5, 6)), **{"rank": 2, "sparsity": 0.1} | settings)


@pytest.mark.parametrize(
    "setting",
    [{"method": "auto"}, {"low_rank": "mcp"}, {"sparse": "l21"}, {"weight": 1}, {"growth": 2}],
    ids=str,
)
def test_a_setting_that_the_budgets_leave_idle_is_named(setting):
    with pytest.warns(UserWarning, match=f"{next(iter(setting))} has no effect with sparsity"):
        lrtorch.decompose(HEAVY, rank=2, sparsity=0.1, **setting)
