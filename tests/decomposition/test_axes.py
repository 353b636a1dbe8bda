"""`dim=`, against the same solve on matrices that NumPy has arranged."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from samples import planted

import lrtorch

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RNG = np.random.default_rng(0)
MATRICES = sum(planted(2, 40, 24, 2, dtype=torch.float64)).numpy()
SEEN = RNG.random(MATRICES.shape) > 0.1
CHAIN = np.eye(24, k=1) + np.eye(24, k=-1)
LEVELS = RNG.uniform(0.02, 0.2, 24)
DIM = (3, (2, 0))


def scattered(matrices):
    """(batch, rows, 6 * 4 columns) as (4, batch, 6, rows)."""
    return np.einsum("brhw->wbhr", matrices.reshape(2, -1, 6, 4))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "auto"},
        {"method": "gradient"},
        {"noise": "auto", "ordered": True},
        {"noise": LEVELS},
        {"graph": "laplacian", "affinity": np.stack([CHAIN, 9 * CHAIN])},
        {"sparse": "l21", "groups": np.arange(24) // 4},
    ],
    ids=lambda settings: " ".join(settings),
)
def test_every_method_takes_any_axes(settings):
    expected = lrtorch.decompose(MATRICES, mask=SEEN, **settings)
    found = lrtorch.decompose(scattered(MATRICES), mask=scattered(SEEN), dim=DIM, **settings)
    for part in ("low_rank", "sparse", "noise", "filled"):
        np.testing.assert_allclose(
            getattr(found, part), scattered(getattr(expected, part)), atol=1e-8
        )
    assert found.iterations.tolist() == expected.iterations.tolist()


@given(data=st.data(), shape=st.lists(st.integers(1, 4), min_size=2, max_size=5))
def test_any_choice_of_axes_is_a_transpose_and_a_reshape(data, shape):
    order = data.draw(st.permutations(range(len(shape))))
    first = data.draw(st.integers(0, len(shape) - 2))
    second = data.draw(st.integers(first + 1, len(shape) - 1))
    rows, columns = order[first:second], [axis - len(shape) for axis in order[second:]]
    batch = sorted(order[:first])
    x = np.random.default_rng(0).normal(size=shape)

    def as_matrices(values):
        turned = values.transpose(*batch, *rows, *columns)
        return turned.reshape(*turned.shape[:first], np.prod(turned.shape[first:second]), -1)

    found = lrtorch.decompose(x, dim=(rows, columns), tol=0, max_iter=3, history=True)
    expected = lrtorch.decompose(as_matrices(x), tol=0, max_iter=3)
    np.testing.assert_allclose(as_matrices(found.sparse), expected.sparse, atol=1e-9)
    assert found.history.residual.shape == (*expected.rank.shape, 3)


def test_a_mask_and_a_columns_noise_broadcast_over_the_tensor_as_it_came():
    levels = np.repeat(LEVELS[:6], 4)
    seen = np.broadcast_to(SEEN[:1], SEEN.shape)
    expected = lrtorch.decompose(MATRICES, noise=levels, mask=seen).low_rank
    found = lrtorch.decompose(
        scattered(MATRICES), dim=DIM, noise=LEVELS[:6, None], mask=scattered(seen)[:, :1]
    )
    np.testing.assert_allclose(found.low_rank, scattered(expected), atol=1e-8)


def test_xarray_names_its_axes_and_its_arguments_go_by_name():
    names = ("x", "site", "band", "time")
    bands = list("abcdef")
    array = xr.DataArray(scattered(MATRICES), {"band": bands}, names)
    mask = xr.DataArray(scattered(SEEN), {"band": bands}, names).T
    noise = xr.DataArray(LEVELS[:6], {"band": bands})[::-1]
    found = lrtorch.decompose(array, dim=("time", ("band", "x")), mask=mask, noise=noise)
    expected = lrtorch.decompose(MATRICES, mask=SEEN, noise=np.repeat(LEVELS[:6], 4))
    xr.testing.assert_allclose(found.low_rank, array.copy(data=scattered(expected.low_rank)))
    with pytest.raises(lrtorch.InputError, match="one of 'x', 'site', 'band', 'time'; got 't'"):
        lrtorch.decompose(array, dim=("t", "x"))


def test_labels_and_a_masked_arrays_gaps_follow_the_axes():
    table = pd.DataFrame(MATRICES[0].T.copy(), [f"pump {n}" for n in range(24)])
    table.loc["pump 3"] = np.nan
    noise = pd.Series(LEVELS, table.index)[::-1]
    with pytest.warns(UserWarning, match="column pump 3 is empty"):
        found = lrtorch.decompose(table, dim=(1, 0), noise=noise).low_rank
    pd.testing.assert_frame_equal(found, lrtorch.decompose(table.T, noise=LEVELS).low_rank.T)
    masked = np.ma.masked_array(scattered(MATRICES), ~scattered(SEEN))
    assert (lrtorch.decompose(masked, dim=DIM).sparse.mask == masked.mask).all()


def test_gradients_come_back_through_the_axes():
    def gradient(x, **settings):
        x = torch.tensor(x, requires_grad=True)
        parts = lrtorch.decompose(x, differentiable=True, tol=0, max_iter=4, **settings)
        return torch.autograd.grad(parts.low_rank.view(-1).square().sum(), x)[0].numpy()

    np.testing.assert_allclose(
        gradient(scattered(MATRICES), dim=DIM), scattered(gradient(MATRICES)), atol=1e-8
    )


@pytest.mark.parametrize(
    "dim",
    [
        0,
        "rows",
        (0,),
        (0, 1, 2, 3),
        (0, 4),
        (0, -4),
        (0, (1, 0)),
        (0, ()),
        (0, 1.0),
        (0, True),
        None,
    ],
    ids=str,
)
def test_a_wrong_dim_is_named(dim):
    with pytest.raises(lrtorch.InputError, match="dim"):
        lrtorch.decompose(scattered(MATRICES), dim=dim)


def test_a_clip_that_was_taken_for_pictures_is_told_of_dim():
    clip = np.broadcast_to(RNG.random((3, 20, 24)), (10, 3, 20, 24))
    with pytest.warns(UserWarning, match="each 20 x 24 matrix was solved alone, and dim="):
        lrtorch.decompose(clip)
    assert lrtorch.decompose(clip, dim=(0, (1, 2, 3))).rank == 1


@pytest.mark.parametrize("sparse", ["l1", "mcp", "l21"])
def test_equal_weights_for_the_columns_are_one_weight(sparse):
    found = lrtorch.decompose(MATRICES, sparse=sparse, weight=[0.2] * 24).sparse
    expected = lrtorch.decompose(MATRICES, sparse=sparse, weight=0.2).sparse
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_columns_weights_follow_the_axes():
    weights = np.where(np.arange(6) == 2, 5.0, 0.15)[:, None]  # past one, no entry is an outlier
    found = lrtorch.decompose(scattered(MATRICES), dim=DIM, weight=weights).sparse
    assert found.any((0, 1, 3)).tolist() == [True, True, False, True, True, True]
    learnt = torch.tensor(weights, requires_grad=True)
    settings = {"dim": DIM, "differentiable": True, "tol": 0, "max_iter": 8}
    parts = lrtorch.decompose(torch.tensor(scattered(MATRICES)), weight=learnt, **settings)
    (gradient,) = torch.autograd.grad(parts.sparse.abs().sum(), learnt)
    assert (gradient[:, 0] < -1e-6).tolist() == [True, True, False, True, True, True]
    for wrong in (np.ones(5), -weights):
        with pytest.raises(lrtorch.InputError, match="weight must"):
            lrtorch.decompose(scattered(MATRICES), dim=DIM, weight=wrong)
