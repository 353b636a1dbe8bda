"""The kinds of column and of container that real tables have."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr
from sklearn import datasets
from sklearn.impute import KNNImputer

import lrtorch
from tests.decomposition.test_measured import GAPS, NOISE, TRUTH, WRONG, X, auto, error, f1

RNG = np.random.default_rng(7)
FEW_VALUES = {
    "flags": RNG.random((300, 6)) < np.geomspace(0.01, 0.5, 6),
    "one-hot": np.eye(8)[RNG.integers(8, size=300)],
    "at a floor": (TRUTH[:, :6] + NOISE[::-1, :6] - 1.5).clip(0),
    "at a ceiling": (TRUTH[:, :6] + NOISE[::-1, :6] + 1).clip(None, 0),
    "ratings": (TRUTH[:, :6] + 3).round().clip(1, 5),
}


def beyond_range(found, values):
    """How far outside its column's range an entry lies at most, in ranges."""
    least, largest = values.min(0), values.max(0)
    return (np.maximum(least - found, found - largest) / (largest - least).clip(1e-9)).max()


@pytest.mark.parametrize("kind", FEW_VALUES)
def test_columns_of_few_values_are_no_outliers_and_stay_in_range(kind):
    own = FEW_VALUES[kind].astype(float)
    table = np.c_[X, own]
    parts, pca = auto(table), lrtorch.RobustPCA().fit(table)
    assert (parts.sparse[:, 40:] != 0).mean() < 0.01
    assert f1(parts.sparse[:, :40], WRONG) > 0.95
    for found in (parts.low_rank, pca.inverse_transform(pca.transform(table))):
        assert beyond_range(found[:, 40:], own) < 0.75
    hidden = np.c_[GAPS, GAPS[:, : own.shape[1]]]
    assert beyond_range(auto(table, mask=~hidden).filled[:, 40:], own) < 0.1


def test_counts_have_noise_that_grows_with_their_size():
    rates = RNG.gamma(1, 1, (500, 3)) @ (RNG.gamma(0.5, 40, (3, 60)) + 0.1)
    parts = auto(RNG.poisson(rates))
    assert 3 <= parts.rank <= 4
    assert ((parts.sparse != 0).mean() < 0.005, error(parts.low_rank, rates) < 0.05) == (True, True)


@pytest.mark.parametrize(
    "repeated",
    [
        np.r_[X, X],
        np.repeat(X[:100], 5, 0),
        np.c_[X, X[:, :9]],
        np.c_[X, -1.8 * X[:, [0, 0, 0, 4]]],
    ],
    ids=["rows twice", "rows five times", "columns", "columns in other units"],
)
@pytest.mark.parametrize("hidden", [0, 0.1])
def test_repeats_do_not_raise_the_rank(repeated, hidden):
    wider = repeated.shape[1] > 40
    seen = np.random.default_rng(0).random(repeated.shape if wider else 40) >= hidden * wider
    assert auto(repeated, mask=seen).rank == 3
    assert lrtorch.RobustPCA().fit(np.where(seen, repeated, np.nan)).n_components_ == 3


@pytest.mark.parametrize("name", ["wine", "digits"])
def test_real_gaps_are_filled_as_well_as_by_the_nearest_rows(name):
    values = getattr(datasets, f"load_{name}")().data
    values = (values - values.mean(0)) / values.std(0).clip(1e-9)
    hidden = np.random.default_rng(0).random(values.shape) < 0.2
    theirs = KNNImputer().fit_transform(np.where(hidden, np.nan, values))
    ours = auto(values, mask=~hidden).filled
    assert error(ours[hidden], values[hidden]) < 1.05 * error(theirs[hidden], values[hidden])


def test_polars_xarray_and_pandas_na_come_back_with_their_labels():
    names, values = [f"c{n}" for n in range(40)], np.where(GAPS, np.nan, X)
    expected = auto(X, mask=~GAPS).filled
    frame = pl.DataFrame(values, names, orient="row").fill_nan(None)
    assert auto(frame).filled.columns == names
    array = xr.DataArray(values[None], {"site": ["a"], "t": range(300), "c": names}, name="v")
    assert auto(array).sparse.coords.identical(array.coords)
    mask = xr.DataArray(~GAPS.T, {"c": names, "t": range(300)})
    objects = pd.DataFrame(values).astype(object).where(~GAPS, pd.NA)
    for parts in (auto(frame), auto(array), auto(array.fillna(0), mask=mask), auto(objects)):
        np.testing.assert_allclose(parts.filled.to_numpy().squeeze(), expected, atol=1e-6)
    with pytest.raises(lrtorch.InputError, match="column 'site'"):
        auto(frame.with_columns(site=pl.lit("a")))


def test_noise_levels_are_matched_to_the_columns_by_name():
    frame = pd.DataFrame(X).add_prefix("c")
    levels = pd.Series(np.geomspace(0.05, 1, 40), frame.columns)
    expected = lrtorch.decompose(X, noise=levels.to_numpy()).low_rank
    for given in (levels[::-1], levels[::-1].to_dict(), levels[::-1].to_xarray()):
        np.testing.assert_allclose(lrtorch.decompose(frame, noise=given).low_rank, expected)
    with pytest.raises(lrtorch.InputError, match="no label for column 'c0'"):
        lrtorch.decompose(frame, noise=levels[1:])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_float64_as_torchs_default_changes_nothing(dtype):
    def results():
        data = np.where(GAPS, np.nan, X).astype(dtype)
        found = [auto(pd.DataFrame(data), ordered=flag).filled for flag in (False, True)]
        return [*found, lrtorch.RobustPCA().fit_transform(data)]

    expected = results()
    torch.set_default_dtype(torch.float64)
    try:
        for found, usual in zip(results(), expected, strict=True):
            assert np.asarray(found).dtype == dtype
            np.testing.assert_allclose(found, usual, atol=1e-3)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("settings", [{}, {"noise": "auto"}, {"ordered": True}, {"method": "auto"}])
def test_gaps_in_positive_columns_are_filled_with_positive_numbers(settings):
    rng = np.random.default_rng(5)
    logs = rng.normal(size=(100, 3)) @ rng.normal(size=(3, 20)) * 0.6
    table = np.c_[np.exp(logs), logs[:, :2]]
    seen = rng.random(table.shape) > 0.2
    filled = lrtorch.decompose(table, mask=seen, **settings).filled
    assert filled[:, :20].min() > 0
    assert filled[:, 20:][~seen[:, 20:]].min() < 0
    np.testing.assert_array_equal(filled[seen], table[seen])
