"""RobustPCA, as scikit-learn and its users call it."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA, FactorAnalysis
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import lrtorch
from benchmarks.measured import noisy
from tests.decomposition.test_measured import GAPS, NOISE, TRUTH, X, error


@pytest.mark.filterwarnings("ignore")
def test_the_estimator_passes_scikit_learns_checks():
    check_estimator(lrtorch.RobustPCA())


def test_the_estimator_gives_the_components_of_the_clean_data():
    pca, clean = lrtorch.RobustPCA().fit(np.where(GAPS, np.nan, X + 7)), PCA(3).fit(TRUTH + 7)
    np.testing.assert_allclose(np.abs(pca.components_ @ clean.components_.T), np.eye(3), atol=0.03)
    np.testing.assert_allclose(pca.explained_variance_, clean.explained_variance_, rtol=0.03)
    np.testing.assert_allclose(pca.mean_, clean.mean_, atol=0.03)
    np.testing.assert_allclose(pca.noise_level_, NOISE.std(), rtol=0.25)


def test_new_rows_may_have_outliers_and_gaps_of_their_own():
    pca, new = lrtorch.RobustPCA().fit(X[:200]), np.where(GAPS, np.nan, X)[200:]
    scores = pca.transform(new)
    assert error(pca.inverse_transform(scores), TRUTH[200:]) < 0.03
    np.testing.assert_allclose(pca.transform(new[:1]), scores[:1], atol=0.01)
    usual = (TRUTH + NOISE)[200:]
    odd = np.stack([8 * usual[0], usual[1][::-1]])
    assert pca.score_samples(odd).max() < np.quantile(pca.score_samples(usual), 0.05)


def test_the_estimator_works_in_a_pipeline_with_labels():
    frame = pd.DataFrame(X, index=np.arange(300) + 5).add_prefix("c")
    steps = make_pipeline(lrtorch.RobustPCA(3).set_output(transform="pandas"), LinearRegression())
    assert steps.fit(frame, TRUTH[:, 0]).score(frame, TRUTH[:, 0]) > 0.999
    scores = steps[0].transform(frame)
    assert (scores.columns[0], scores.index[0]) == ("robustpca0", 5)


def test_partial_fit_holds_a_bounded_sample_and_ends_as_fit_does(monkeypatch):
    monkeypatch.setattr("lrtorch.estimator.rows._ENTRIES", 2**14)
    data, pca = sum(noisy((4000, 20), 2, 0.05, 0.03, 1)), lrtorch.RobustPCA()
    for chunk in np.split(data, 20):
        pca.partial_fit(chunk)
    assert (pca.n_samples_seen_, pca._reservoir.rows.size <= 2**14) == (4000, True)
    whole = lrtorch.RobustPCA().fit(data).components_
    np.testing.assert_allclose(np.linalg.svd(pca.components_ @ whole.T)[1], [1, 1], atol=1e-3)


def test_the_estimator_names_its_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "lrtorch.estimator", raising=False)
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    with pytest.raises(ImportError, match="'sklearn' extra"):
        lrtorch.RobustPCA  # noqa: B018


@pytest.mark.parametrize("share", [0.3, 0.7, 0.95])
def test_a_share_of_the_variance_picks_as_many_components_as_clean_pca(share):
    pca, clean = lrtorch.RobustPCA(share).fit(X), PCA(share).fit(TRUTH + NOISE)
    assert pca.n_components_ == clean.n_components_
    assert pca.explained_variance_ratio_[0] == pytest.approx(
        clean.explained_variance_ratio_[0], rel=0.15
    )


def test_the_score_is_the_likelihood_of_factor_analysis_and_picks_the_rank():
    known, new = np.split(TRUTH + NOISE, [200])
    expected = FactorAnalysis(3).fit(known).score(new)
    assert lrtorch.RobustPCA(3).fit(known).score(new) == pytest.approx(expected, abs=1)
    search = GridSearchCV(lrtorch.RobustPCA(), {"n_components": [1, 3, 12]}, cv=2).fit(X)
    assert search.best_params_ == {"n_components": 3}


def test_only_partial_fit_keeps_rows_and_it_goes_on_from_a_fit():
    pca = lrtorch.RobustPCA().fit(X[:280])
    stored = pickle.dumps(pca)
    assert max(sum(value.tobytes() in stored for value in row) for row in X[:280]) < 8  # medians
    pca.partial_fit(X[280:283].astype("f4")).partial_fit(X[283:286])
    assert (pca.n_samples_seen_, pca.n_components_) == (286, 3)
    assert error(pca.inverse_transform(pca.transform(X[286:])), TRUTH[286:]) < 0.03
    assert X[284].tobytes() in pickle.dumps(pca)
    assert X[284].tobytes() not in pickle.dumps(pca.fit(X))


def test_empty_rows_and_columns_stay_empty():
    table = pd.DataFrame(X).add_prefix("c").assign(spare=pd.NA)
    with pytest.warns(UserWarning, match="column spare is empty"):
        pca = lrtorch.RobustPCA().fit(table)
    table.iloc[4] = np.nan
    with pytest.warns(UserWarning, match="row 4 is empty"):
        back, scores = pca.inverse_transform(pca.transform(table)), pca.score_samples(table)
    np.testing.assert_array_equal(np.isnan(back), table.isna())
    assert np.isnan(scores).nonzero()[0].tolist() == [4]


def test_a_refused_fit_leaves_nothing_fitted():
    pca = lrtorch.RobustPCA().fit(X).set_params(n_components=41)
    with pytest.raises(lrtorch.InputError, match="n_components"):
        pca.fit(X)
    with pytest.raises(NotFittedError):
        pca.transform(X)


def test_no_number_of_components_means_all_as_in_pca():
    truth, noise, wrong = noisy((300, 20), 3, 0.05, 0.03, 1)
    ours = lrtorch.RobustPCA(n_components=None).fit(truth + noise + wrong)
    theirs = PCA(n_components=None).fit(truth + noise)
    assert ours.components_.shape == theirs.components_.shape == (20, 20)
    np.testing.assert_allclose(ours.explained_variance_, theirs.explained_variance_, rtol=0.15)
    back = ours.inverse_transform(ours.transform(truth + noise + wrong))
    assert np.median(np.abs(back - truth - noise)) < 1e-6
    assert np.abs(back - truth).max() < 1


def test_the_estimator_takes_method_auto():
    truth, noise, wrong = noisy((300, 20), 3, 0.05, 0.03, 1)
    assert lrtorch.RobustPCA(method="auto").fit(truth + noise + wrong).n_components_ == 3
    with pytest.raises(lrtorch.InputError, match="method"):
        lrtorch.RobustPCA(method="gradient").fit(truth)


@pytest.mark.parametrize("seed", range(6))
def test_columns_repeated_in_other_units_do_not_raise_the_rank(seed):
    """0.3.0's second start gave each pair a component of its own."""
    rng = np.random.default_rng(seed)
    celsius = rng.normal(size=(1000, 2)) @ rng.normal(size=(2, 10)) + rng.normal(0, 0.2, (1000, 10))
    celsius += 20 + 8 * (rng.random(celsius.shape) < 0.02)
    table = np.c_[celsius, 1.8 * celsius[:, :4] + 32]
    assert lrtorch.RobustPCA().fit(table).n_components_ == 2
