"""`parts.svd()`, against NumPy's SVD of the low-rank part."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch
import xarray as xr
from samples import planted

import lrtorch
from lrtorch.penalties import L1, Schatten
from lrtorch.solvers import Admm, Decomposition

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

X = sum(planted(1, 60, 48, 3))[0]
METHODS = [
    {},
    {"method": "auto"},
    {"method": "gradient"},
    {"noise": "auto"},
    {"method": "gradient", "noise": 0.1},
    {"low_rank": "factored_nuclear", "rank": 5},
]


def assert_is_the_svd(factors, matrix, rank):
    left, values, right = map(np.asarray, factors)
    matrix = np.asarray(matrix)
    assert (left.shape, right.shape) == ((len(matrix), rank), (rank, matrix.shape[1]))
    tolerance = 1e-5 * values[0]
    assert abs(values - np.linalg.svd(matrix, compute_uv=False)[:rank]).max() < tolerance
    assert abs(left * values @ right - matrix).max() < tolerance
    for vectors in (left.T, right):
        np.testing.assert_allclose(vectors @ vectors.conj().T, np.eye(rank), atol=1e-5)


@pytest.mark.parametrize("settings", METHODS, ids=str)
def test_every_method_gives_its_factors_with_no_svd_of_the_whole(settings, monkeypatch):
    parts = lrtorch.decompose(X + 30, **settings)
    sides, svd = [], torch.linalg.svd
    monkeypatch.setattr(
        torch.linalg, "svd", lambda x, **named: sides.append(min(x.shape[1:])) or svd(x, **named)
    )
    assert_is_the_svd(parts.svd(), parts.low_rank, 4)
    assert max(sides) <= 8


@pytest.mark.parametrize("scale", [1e-25, 1e25, 0.6 + 0.8j])
def test_any_scale_and_complex_numbers(scale):
    parts = lrtorch.decompose(X * scale)
    assert_is_the_svd(parts.svd(), parts.low_rank, 3)


def test_a_batch_is_cut_at_its_largest_rank_and_follows_dim():
    matrices = torch.stack([X, sum(planted(1, 60, 48, 1))[0], 0 * X])
    parts = lrtorch.decompose(matrices.permute(2, 0, 1).unflatten(0, (6, 8)), dim=(3, (0, 1)))
    left, values, right = parts.svd()
    assert values.count_nonzero(1).tolist() == [3, 1, 0]
    expected = lrtorch.decompose(matrices).low_rank
    torch.testing.assert_close(left * values[:, None] @ right, expected, atol=1e-3, rtol=0)
    assert [x.shape for x in lrtorch.decompose(0 * X).svd()] == [(60, 0), (0,), (0, 48)]


@pytest.mark.parametrize(
    "kind",
    [
        np.asarray,
        np.ma.masked_array,
        pd.DataFrame,
        pl.DataFrame,
        xr.DataArray,
        scipy.sparse.csr_array,
    ],
)
def test_other_containers_give_arrays_even_after_a_pickle(kind):
    factors = pickle.loads(pickle.dumps(lrtorch.decompose(kind(X.numpy())))).svd()
    assert all(type(x) is np.ndarray for x in factors)
    assert_is_the_svd(factors, lrtorch.decompose(X).low_rank, 3)


def test_a_sparse_tensor_and_a_solvers_own_result():
    assert_is_the_svd(lrtorch.decompose(X.to_sparse()).svd(), lrtorch.decompose(X).low_rank, 3)
    parts = Admm(0.01, 1.2, 1e-6, 200).solve(X[None], Schatten(1.0, 1), L1(0.13))
    assert_is_the_svd([x[0] for x in parts.svd()], parts.low_rank[0], 3)


def test_empty_lines_are_nan_in_their_factor_alone():
    seen = (torch.arange(60)[:, None] != 7) & (torch.arange(48) != 9)
    parts = lrtorch.decompose(X, mask=seen)
    left, values, right = parts.svd()
    torch.testing.assert_close(
        left * values @ right, parts.low_rank, atol=1e-4, rtol=0, equal_nan=True
    )


def test_the_factors_gradient_is_that_of_finite_differences():
    def factors(left, right):
        one = torch.ones(())
        u, values, v = Decomposition(left @ right, one, one, one, one).svd()
        return u.square(), values, v.square()  # a singular vector's sign is arbitrary

    rng = np.random.default_rng(0)
    given = [torch.tensor(rng.normal(size=size), requires_grad=True) for size in ((9, 2), (2, 8))]
    assert torch.autograd.gradcheck(factors, given)
