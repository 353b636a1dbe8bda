"""`decompose(method="gradient")` on planted matrices."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import planted
from torch._subclasses.fake_tensor import FakeTensorMode

import lrtorch


def solve(matrix, **settings):
    return lrtorch.decompose(matrix, method="gradient", **settings)


def error(found, truth):
    return float(((found - truth).norm(dim=(-2, -1)) / truth.norm(dim=(-2, -1))).max())


@given(st.integers(60, 200), st.integers(60, 200), st.integers(1, 4), st.integers(-15, 15))
def test_it_finds_the_rank_and_the_parts_at_any_scale(rows, columns, rank, power):
    low_rank, sparse = planted(2, rows, columns, rank)
    parts = solve((low_rank + sparse) * 10.0**power)
    assert parts.rank.tolist() == [rank, rank]
    assert error(parts.low_rank / 10.0**power, low_rank) < 1e-3
    assert error(parts.sparse / 10.0**power, sparse) < 1e-3


def test_each_matrix_of_a_batch_has_its_own_rank_and_result():
    truths, errors = zip(*(planted(1, 150, 160, rank) for rank in (1, 5, 20)), strict=True)
    data = torch.cat(truths) + torch.cat(errors)
    parts = solve(data)
    assert parts.rank.tolist() == [1, 5, 20]
    assert error(parts.low_rank, torch.cat(truths)) < 1e-3
    alone = solve(data[0])
    assert alone.iterations == parts.iterations[0] < parts.iterations[2]
    assert error(alone.low_rank, parts.low_rank[0]) < 1e-5


def test_float64_is_kept_and_used():
    low_rank, sparse = planted(1, 80, 90, 3, dtype=torch.float64)
    found = solve(low_rank + sparse).low_rank
    assert (found.dtype, error(found, low_rank) < 1e-7) == (torch.float64, True)


def test_gaps_are_filled():
    low_rank, sparse = planted(2, 150, 150, 3)
    seen = torch.from_numpy(np.random.default_rng(1).random(low_rank.shape) < 0.5)
    parts = solve((low_rank + sparse).masked_fill(~seen, torch.nan), mask=seen)
    assert error(parts.low_rank, low_rank) < 2e-3
    assert not parts.sparse[~seen].any()


@pytest.mark.parametrize("noise", ["auto", 0.1])
def test_with_noise_it_is_near_an_svd_that_sees_no_outliers(noise):
    low_rank, sparse = (x[0] for x in planted(1, 300, 100, 4))
    noisy = low_rank + 0.1 * torch.randn(300, 100, generator=torch.Generator().manual_seed(0))
    left, values, right = torch.linalg.svd(noisy, full_matrices=False)
    parts = solve(noisy + sparse, noise=noise)
    assert parts.rank == 4
    assert error(parts.low_rank, low_rank) < 1.3 * error(
        left[:, :4] * values[:4] @ right[:4], low_rank
    )
    assert ((parts.sparse != 0) != (sparse != 0)).float().mean() < 0.003


def test_an_ill_conditioned_matrix():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(200, 4)))[0] for _ in range(2))
    low_rank = torch.tensor(left * [200, 40, 8, 2] @ right.T)
    parts = solve(low_rank + planted(1, 200, 200, 1)[1][0])
    assert (int(parts.rank), error(parts.low_rank, low_rank) < 1e-5) == (4, True)


@pytest.mark.parametrize("rank", [None, 3])
def test_outliers_in_blocks(rank):
    low_rank = planted(1, 200, 200, 3)[0][0]
    data = low_rank.clone()
    for corner in (10, 90, 150):
        data[corner : corner + 12, corner : corner + 12] += 8
    assert error(solve(data, rank=rank).low_rank, low_rank) < 1e-3


@pytest.mark.parametrize(
    ("rank", "corrupted", "told", "ending"),
    [(25, 0.4, None, "only an approximation$"), (6, 0.05, 3, "raise rank=3 to 6")],
)
def test_a_matrix_that_it_cannot_recover_is_named_with_any_way_out(rank, corrupted, told, ending):
    data = sum(planted(1, 60, 60, rank, corrupted))
    with pytest.warns(lrtorch.ConvergenceWarning, match=ending):
        parts = solve(data, rank=told, max_iter=60)
    assert not parts.converged
    assert not parts.reliable


def test_zeros_give_zeros():
    parts = solve(torch.zeros(20, 30))
    assert (int(parts.rank), float(parts.low_rank.abs().max())) == (0, 0)


def test_an_idle_argument_and_a_wrong_method_are_named():
    data = sum(planted(1, 60, 60, 2))
    with pytest.warns(UserWarning, match="sparse has no effect"):
        solve(data, sparse="l23")
    with pytest.raises(lrtorch.InputError, match="method"):
        lrtorch.decompose(data, method="newton")


def test_no_stray_cpu_tensor_on_a_fake_cuda_device():
    with FakeTensorMode():
        parts = solve(torch.empty(2, 30, 40, device="cuda"), tol=0, max_iter=2, history=True)
    assert parts.low_rank.is_cuda
    assert parts.history.residual.is_cuda


@pytest.mark.parametrize("shape", [(300, 300), (2000, 100)])
def test_directions_far_past_the_rank_do_not_make_float64_diverge(shape):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        low_rank = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1]))
        matrix = low_rank.copy()
        matrix[5] += (rng.random(shape[1]) < 0.3) * rng.uniform(-10, 10, shape[1])
        parts = solve(matrix, tol=0, max_iter=15)
        np.testing.assert_allclose(parts.low_rank, low_rank, atol=1e-3)


def test_a_run_of_outliers_in_two_rows_is_no_direction_even_without_the_check():
    low_rank, sparse = planted(1, 100, 2000, 3)
    sparse[:, 5:7, :500] = 5 * low_rank.std()
    parts = solve(low_rank + sparse, tol=0, max_iter=30)
    assert parts.rank == 3
    assert error(parts.low_rank, low_rank) < 0.01
