"""Three-way terms, against planted tensors, plain NumPy and tensorly."""

import warnings

import numpy as np
import pytest
import torch
import xarray as xr
from samples import planted_tensor
from tensorly.decomposition import robust_pca

import lrtorch
from lrtorch.penalties import (
    MCP,
    FactoredSchatten,
    Lifted,
    LogSum,
    PartialSum,
    Problem,
    Schatten,
    Tubal,
    Unfoldings,
)

pytestmark = pytest.mark.filterwarnings("error")

DIM = (-3, -2, -1)
KINDS = {"tubal": "tubal", "unfoldings": "tucker"}


def error(found, expected):
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def seen(shape, share):
    return np.random.default_rng(1).random(shape) < share


def shrunk_slices(x, shrink):
    """The t-SVD as Lu et al. print it, with an SVD for every slice."""
    left, values, right = np.linalg.svd(np.fft.fft(x).transpose(2, 0, 1), full_matrices=False)
    return np.fft.ifft((left * shrink(values)[:, None] @ right).transpose(1, 2, 0))


@pytest.mark.parametrize(("outliers", "share"), [(0.1, 1), (0.05, 0.8), (0, 0.5)])
@pytest.mark.parametrize("name", KINDS)
def test_a_planted_tensor_is_recovered_and_completed(name, outliers, share):
    truth, sparse = planted_tensor(KINDS[name], (40, 36, 10), 2, outliers)
    mask = seen(truth.shape, share)
    data = np.where(mask, truth + sparse, np.nan).astype(np.float32)
    parts = lrtorch.decompose(data, dim=DIM, low_rank=name, mask=mask)
    assert error(parts.low_rank, truth) < 1e-3
    assert error(parts.filled, truth + sparse * mask) < 1e-3
    assert (parts.converged, parts.reliable, parts.rank) == (True, True, 2)
    left, values, right = parts.svd()
    assert error((left * values @ right).reshape(truth.shape), truth) < 1e-3


@pytest.mark.parametrize(
    ("low_rank", "sparse"),
    [
        ("tubal_schatten23", "l23"),
        ("tubal_schatten12", "l12"),
        (Tubal(1.0, Lifted(1.0, MCP(1.0, 1.0), "gram")), "mcp"),
        (Tubal(1.0, Lifted(1.0, LogSum(1.0, epsilon=1.0))), "log_sum"),
        (Tubal(1.0, PartialSum(1.0, 0.3)), "l1"),
        (Tubal(1.0, FactoredSchatten(1.0, 1, 6)), "l1"),
    ],
)
def test_any_penalty_goes_on_the_slices(low_rank, sparse):
    truth, outliers = planted_tensor("tubal", (30, 26, 5), 2, 0.05)
    parts = lrtorch.decompose(truth + outliers, dim=DIM, low_rank=low_rank, sparse=sparse)
    assert error(parts.low_rank, truth) < 1e-3


@pytest.mark.parametrize("tubes", [1, 4, 5])
@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
def test_the_tubal_step_and_value_are_those_of_the_t_svd(tubes, phase):
    x = np.random.default_rng(0).normal(size=(6, 7, tubes)) * phase
    matrix = torch.tensor(x).reshape(1, 6, -1)
    term, problem = Tubal(2.0, Schatten(0.5, 1), 7), Problem(matrix)
    found = term.block(problem).step(None, matrix, torch.full((1, 1, 1), 1.5), problem).value
    expected = shrunk_slices(x, lambda values: (values - 1.5).clip(0))
    np.testing.assert_allclose(found.reshape(x.shape), expected, atol=1e-10)
    circulant = np.block([[x[..., i - j] for j in range(tubes)] for i in range(tubes)])
    nuclear = np.linalg.norm(circulant, "nuc")
    assert term.objective(matrix, problem).item() == pytest.approx(nuclear / tubes)


def test_the_optimum_is_that_of_plain_admm_where_recovery_fails():
    data = sum(planted_tensor("tubal", (12, 10, 4), 4, 0.3))
    sparse = dual = 0 * data
    for _ in range(600):
        low_rank = shrunk_slices(data - sparse + dual, lambda values: (values - 3).clip(0)).real
        rest = data - low_rank + dual
        dual = rest.clip(-3 / 48**0.5, 3 / 48**0.5)
        sparse = rest - dual
    with pytest.warns(UserWarning, match="L is only an approximation"):
        parts = lrtorch.decompose(data, dim=DIM, low_rank="tubal", growth=1.03)
    assert error(parts.low_rank, low_rank) < 5e-3
    assert (parts.converged, parts.reliable) == (True, False)


def test_the_unfoldings_optimum_is_tensorlys_where_recovery_fails():
    truth, outliers = planted_tensor("tucker", (12, 10, 8), 4, 0.25)
    theirs, _ = robust_pca(
        truth + outliers, reg_E=0.3, learning_rate=1.03, n_iter_max=600, verbose=0
    )
    ours = lrtorch.decompose(
        truth + outliers, dim=DIM, low_rank="unfoldings", weight=0.1, growth=1.03
    )
    assert error(ours.low_rank, theirs) < 0.01 < 0.2 < error(theirs, truth)
    assert ours.reliable is None


@pytest.mark.parametrize("kind", [Tubal, Unfoldings])
def test_each_tensor_of_a_batch_is_solved_as_it_would_be_alone(kind):
    """Their gaps differ, and one outgrows the carried subspace."""
    name = KINDS[kind.__name__.lower()]
    tensors = np.stack([sum(planted_tensor(name, (40, 36, 16), rank, 0.02)) for rank in (1, 9)])
    masks = np.stack([seen(tensors.shape[1:], share) for share in (0.7, 1)])
    term = kind(1.0 if kind is Tubal else 0.333, Schatten(1.0, 1, "auto"))
    settings = {"low_rank": term, "tol": 1e-5}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        together = lrtorch.decompose(tensors.T, dim=(2, 1, 0), mask=masks.T, **settings)
        for at, (tensor, mask) in enumerate(zip(tensors, masks, strict=True)):
            alone = lrtorch.decompose(tensor, dim=DIM, mask=mask, **settings)
            assert error(together.low_rank.T[at], alone.low_rank) < 1e-6
    assert together.converged.all()
    assert together.rank.tolist() == [1, 9]


def test_a_bound_is_on_the_tubal_rank():
    truth, outliers = planted_tensor("tubal", (40, 36, 4), 3, 0.05)
    parts = lrtorch.decompose(truth + outliers, dim=DIM, low_rank="tubal", rank=5)
    assert (parts.rank, len(parts.svd()[1])) == (3, 12)
    with pytest.warns(UserWarning, match="approximation"):
        low_rank = lrtorch.decompose(truth + outliers, dim=DIM, low_rank="tubal", rank=2).low_rank
    assert np.linalg.matrix_rank(np.fft.fft(low_rank).transpose(2, 0, 1), 1e-8).max() == 2


@pytest.mark.parametrize("name", KINDS)
def test_gross_entries_do_not_swamp_a_tensor(name):
    truth, outliers = planted_tensor(KINDS[name], (30, 26, 10), 2, 0.02)
    data = (1e-6 * truth + 1e6 * outliers).astype(np.float32)
    assert error(lrtorch.decompose(data, dim=DIM, low_rank=name).low_rank, 1e-6 * truth) < 1e-3


@pytest.mark.parametrize("name", KINDS)
def test_the_gradient_is_that_of_finite_differences(name):
    def low_rank(x):
        settings = {"low_rank": name, "differentiable": True, "tol": 0, "max_iter": 4}
        return lrtorch.decompose(x, dim=DIM, **settings).low_rank

    x = torch.tensor(np.random.default_rng(0).normal(size=(5, 4, 4)), requires_grad=True)
    assert torch.autograd.gradcheck(low_rank, x, fast_mode=True)


def test_a_graph_and_weights_are_on_the_columns_and_not_on_the_tubes():
    data = sum(planted_tensor("tubal", (12, 10, 3), 2, 0.1))
    chain, weights = np.eye(10, k=1) + np.eye(10, k=-1), np.linspace(0.1, 0.3, 10)
    settings = {"graph": "laplacian", "low_rank": Tubal(1.0, Schatten(1.0, 1), 10), "tol": 1e-4}
    found = lrtorch.decompose(data, dim=DIM, affinity=9 * chain, weight=weights, **settings)
    on_all = {"affinity": 9 * np.kron(chain, np.eye(3)), "weight": weights.repeat(3)}
    expected = lrtorch.decompose(data.reshape(12, 30), **on_all, **settings)
    np.testing.assert_allclose(found.sparse.reshape(12, 30), expected.sparse, atol=1e-8)


def test_an_empty_slice_stays_nan_and_an_empty_fibre_is_filled():
    truth, _ = planted_tensor("tucker", (30, 26, 12), 2, 0)
    cube = xr.DataArray(truth.copy(), {"band": list("abcdefghijkl")}, ("y", "x", "band"))
    cube[:, :, 3] = cube[:, 5, 7] = cube[4, 9, :] = np.nan
    with pytest.warns(UserWarning, match="slice d is empty"):
        filled = lrtorch.decompose(cube, dim=("y", "x", "band"), low_rank="unfoldings").filled
    assert filled.sel(band="d").isnull().all()
    assert error(filled.drop_sel(band="d"), np.delete(truth, 3, 2)) < 1e-3


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"low_rank": "nuclear"}, "needs low_rank='tubal'"),
        ({"dim": (-2, -1)}, "needs dim="),
        ({"method": "auto"}, "method"),
        ({"noise": "auto"}, "no noise"),
        ({"sparse": "l21"}, "sparse term on single entries"),
        ({"rank": 5}, "rank"),
        ({"low_rank": "unfoldings", "rank": 2}, "rank"),
    ],
)
def test_what_a_tensor_does_not_take_is_named(settings, named):
    with pytest.raises(lrtorch.InputError, match=named):
        lrtorch.decompose(np.ones((6, 4, 3)), **{"dim": DIM, "low_rank": "tubal"} | settings)


def test_the_unfoldings_of_a_cube_with_no_dim_say_what_they_took_it_for():
    with pytest.warns(UserWarning, match="for a tensor, pass dim="):
        lrtorch.decompose(np.ones((2, 6, 4)), low_rank="unfoldings", tol=0, max_iter=1)


@pytest.mark.parametrize("name", ["tubal", "no_such_term"])
def test_a_method_that_takes_no_terms_does_not_build_one(name):
    with pytest.warns(UserWarning, match="low_rank has no effect"):
        assert lrtorch.decompose(np.ones((20, 30)), low_rank=name, method="gradient").rank == 1
