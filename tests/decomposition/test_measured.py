"""decompose on noisy data, with gaps and at any size."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from simulated_gpu import SimulatedGpu
from torch._subclasses.fake_tensor import FakeTensorMode

import lrtorch
from benchmarks.measured import noisy
from lrtorch.config import read_option
from lrtorch.solvers import Admm, NoisySolver

TRUTH, NOISE, WRONG = noisy((300, 40), 3, 0.05, 0.03, 1)
X = TRUTH + NOISE + WRONG
GAPS = np.random.default_rng(0).random(X.shape) < 0.2
EXACT = (TRUTH + WRONG)[:80]


def error(found, truth):
    return np.linalg.norm(np.asarray(found) - truth) / np.linalg.norm(truth)


def f1(sparse, wrong):
    found, true = np.asarray(sparse) != 0, wrong != 0
    return 2 * (found & true).sum() / (found.sum() + true.sum())


def auto(matrix, **settings):
    return lrtorch.decompose(matrix, noise="auto", **settings)


@pytest.mark.parametrize("shape", [(500, 40), (120, 700)])
@pytest.mark.parametrize(("rank", "level", "seed"), [(2, 0.3, 0), (10, 0.01, 1), (5, 0.1, 2)])
@pytest.mark.parametrize("known", [False, True])
def test_rank_outliers_and_error_match_a_clean_svd(shape, rank, level, seed, known):
    truth, noise, wrong = noisy(shape, rank, level, 0.05, seed)
    parts = lrtorch.decompose(truth + noise + wrong, noise=noise.std() if known else "auto")
    u, s, vt = np.linalg.svd(truth + noise, full_matrices=False)
    assert parts.rank == rank == np.linalg.matrix_rank(parts.low_rank, tol=1e-6 * s[0])
    assert f1(parts.sparse, wrong) > 0.95
    assert error(parts.low_rank, truth) < 1.2 * error(u[:, :rank] * s[:rank] @ vt[:rank], truth)
    np.testing.assert_allclose(parts.low_rank + parts.sparse + parts.noise, truth + noise + wrong)


def test_a_narrow_table_and_pure_noise():
    truth, noise, wrong = noisy((1000, 6), 2, 0.02, 0.02, 1)
    assert error(auto(truth + noise + wrong).low_rank, truth) < 0.1
    assert auto(NOISE).rank == 0
    assert error(auto(EXACT).low_rank, TRUTH[:80]) < 1e-3


def test_units_offsets_and_uneven_noise_change_no_outlier():
    plain, units = auto(X), np.logspace(-4, 5, 40)
    moved = auto(X * units + 1e4 * units * (np.arange(40) % 3 == 0))
    assert f1(moved.sparse, plain.sparse) > 0.999
    assert (plain.rank, moved.rank) == (3, 4)
    uneven = auto(TRUTH + NOISE * np.logspace(-1, 0.6, 40) + WRONG)
    assert (uneven.rank, f1(uneven.sparse, WRONG) > 0.95) == (3, True)


def test_constant_and_empty_columns_and_rows():
    table = pd.DataFrame(X).mask(GAPS)
    table[5], table[6], table.loc[7] = 4.25, np.nan, np.nan
    with pytest.warns(UserWarning, match="(row 7|column 6) is empty") as caught:
        parts = auto(table)
    empty = (np.arange(300) == 7)[:, None] | (np.arange(40) == 6)
    assert len(caught) == 2
    np.testing.assert_array_equal(parts.filled.isna(), empty)
    np.testing.assert_array_equal(parts.low_rank.isna(), empty)
    np.testing.assert_allclose(parts.filled[5].drop(7), 4.25, atol=1e-4)
    assert not parts.sparse[[5, 6]].any(axis=None)
    assert error(parts.filled.to_numpy()[8:, 7:][GAPS[8:, 7:]], TRUTH[8:, 7:][GAPS[8:, 7:]]) < 0.03


def test_each_low_rank_term_shrinks_a_weak_component_by_its_own_step():
    """The second component stands at about twice the largest singular value of the noise."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, 2))).Q for size in (300, 40))
    data = left * [500, 45] @ right.T + rng.normal(size=(300, 40))

    def weak(name):
        parts = lrtorch.decompose(data, noise=1.0, low_rank=name, mask=~GAPS)
        assert parts.rank == 2
        return np.linalg.svd(parts.low_rank, compute_uv=False)[1]

    sizes = [weak(name) for name in ("nuclear", "schatten12", "schatten23", "schatten_p")]
    assert (np.diff(sizes) < -1).all(), sizes


def test_a_positive_sparse_term_leaves_negative_outliers_alone():
    data = TRUTH + NOISE + 1.5 * np.sign(WRONG)
    both, positive = (auto(data, sparse=name).sparse for name in ("l1", "positive_l1"))
    assert ((both < 0).sum() > 100, (positive < 0).sum()) == (True, 0)
    assert f1(positive, WRONG > 0) > 0.8


def test_noise_goes_with_outlying_columns_and_a_rank_bound():
    data = (TRUTH + NOISE).T.copy()
    data[:, [9, 70]] += np.random.default_rng(0).normal(size=(40, 2))
    assert auto(data, sparse="l21").sparse.any(0).nonzero()[0].tolist() == [9, 70]
    assert auto(X, rank=2).rank == 2


def test_each_matrix_of_a_batch_gets_its_own_answer():
    batch = np.stack([sum(noisy((150, 120), rank, 0.05, 0.03, 1)) for rank in (1, 25, 4)])
    together = auto(batch)
    assert together.rank.tolist() == [1, 25, 4]
    np.testing.assert_allclose(together.low_rank[2], auto(batch[2]).low_rank, atol=1e-6)


def test_the_gradient_agrees_with_a_difference():
    data, rng = torch.tensor(X[:60, :20]), np.random.default_rng(0)
    weights, direction = (torch.tensor(rng.normal(size=data.shape)) for _ in "ab")

    def loss(x):
        return (auto(x, differentiable=True).low_rank * weights).sum()

    (gradient,) = torch.autograd.grad(loss(data.requires_grad_()), data)
    difference = (loss(data + 1e-6 * direction) - loss(data - 1e-6 * direction)).item() / 2e-6
    assert (gradient * direction).sum().item() == pytest.approx(difference, rel=0.05, abs=0.3)


def test_noise_suits_an_accelerator():
    with SimulatedGpu():
        assert f1(auto(torch.as_tensor(X).cuda()).sparse.cpu().numpy(), WRONG) > 0.95
    with FakeTensorMode():
        data = torch.empty(2, 30, 20, device="cuda")
        assert auto(data, mask=data > 0, ordered=True, tol=0, max_iter=2).filled.is_cuda


def test_order_fills_what_low_rank_cannot():
    rng, time = np.random.default_rng(0), np.linspace(0, 40, 300)[:, None]
    truth = np.sin(time * rng.uniform(0.2, 3, 40) + rng.uniform(0, 6, 40))
    gaps = GAPS.copy()
    gaps[100] = True
    table = pd.DataFrame(truth + 0.02 * rng.normal(size=truth.shape)).mask(gaps)
    with pytest.warns(UserWarning, match="row 100 is empty"):
        plain = auto(table).filled.to_numpy()
    ordered = auto(table, ordered=True).filled.to_numpy()
    assert error(ordered[100], truth[100]) < 0.2
    gaps[100] = False
    assert error(ordered[gaps], truth[gaps]) < 0.8 * error(plain[gaps], truth[gaps])


def test_traffic_gaps_are_filled_better_than_by_interpolation(data):
    speeds = pd.read_csv(data / "tables/los_speed.csv")
    gaps = np.random.default_rng(2).random(speeds.shape) < 0.2

    def rmse(filled):
        return np.sqrt(np.mean((filled - speeds).to_numpy()[gaps] ** 2))

    table = speeds.mask(gaps)
    parts = auto(table)
    assert rmse(parts.filled) <= 5
    assert (parts.sparse != 0).to_numpy()[~gaps].mean() <= 0.08
    assert rmse(auto(table, ordered=True).filled) < 0.96 * rmse(
        table.interpolate(limit_direction="both")
    )


@pytest.mark.parametrize("shape", [(60, 900), (400, 80)])
@pytest.mark.parametrize("name", read_option("", "decompose")["sparse"])
def test_every_sparse_default_suits_its_own_kind_of_outlier(name, shape):
    truth, _, wrong = noisy(shape, 2, 0.01, 0.03, 1)
    if name in ("l21", "tree"):
        wrong = np.random.default_rng(0).normal(0, 2, shape) * (np.arange(shape[1]) % 20 == 3)
    wrong = np.abs(wrong) if name.startswith("positive") else wrong
    sparse = lrtorch.decompose(truth + wrong, sparse=name).sparse
    assert f1(np.abs(sparse) > 0.01, wrong) > 0.95


LOW_RANK_TERMS = read_option("", "decompose")["low_rank"]
FOR_MATRICES = [name for name, config in LOW_RANK_TERMS.items() if "term" not in config]


@pytest.mark.parametrize("shape", [(60, 900), (400, 80)])
@pytest.mark.parametrize("name", FOR_MATRICES)
def test_every_low_rank_default_recovers_a_planted_matrix(name, shape):
    truth, _, wrong = noisy(shape, 2, 0.01, 0.03, 1)
    parts = lrtorch.decompose(
        truth + wrong,
        low_rank=name,
        sparse="l12" if "ed_schatten12" in name and "factored" not in name else "l1",
    )
    assert (error(parts.low_rank, truth) < 0.01, parts.rank) == (True, 2)


def test_l21_finds_columns_in_a_very_wide_noisy_matrix():
    truth, noise, _ = noisy((30, 4000), 3, 0.02, 0, 0)
    noise[:, ::400] *= 30
    sizes = np.linalg.norm(lrtorch.decompose(truth + noise, sparse="l21").sparse, axis=0)
    assert sizes[::400].min() > 3 * np.delete(sizes, np.s_[::400]).max()


def test_the_default_says_when_it_needs_the_noise_term():
    with pytest.warns(UserWarning, match='noise="auto"'):
        lrtorch.decompose(X)
    with warnings.catch_warnings(action="error"):
        parts = lrtorch.decompose(EXACT)
    assert (parts.rank, np.abs(parts.noise).max() < 1e-3) == (3, True)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"sparse": "l23", "low_rank": "schatten23"},
        {"low_rank": "bilinear"},
        {"noise": "auto", "mask": ~GAPS},
    ],
    ids=lambda settings: " ".join(settings),
)
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_complex_matrices(settings, dtype):
    rows, columns = np.indices(X.shape)
    phases = np.exp(1j * (0.7 * rows + 1.9 * columns))
    data = (X if "noise" in settings else TRUTH + WRONG) * phases
    parts = lrtorch.decompose(data.astype(dtype), **settings)
    assert (parts.low_rank.dtype, parts.rank) == (dtype, 3)
    assert error(parts.low_rank, TRUTH * phases) < 0.03


@pytest.mark.filterwarnings("ignore::lrtorch.ConvergenceWarning", "ignore:.* empty")
@given(
    shape=st.tuples(st.integers(1, 30), st.integers(1, 12)),
    hidden=st.sampled_from([0, 0.3, 1]),
    power=st.integers(-12, 12),
    ordered=st.booleans(),
)
def test_any_small_table_gives_finite_parts_that_add_up(shape, hidden, power, ordered):
    rng = np.random.default_rng(0)
    data = (rng.integers(0, 4, shape) * 10.0**power).astype("f4")
    seen = rng.random(shape) >= hidden
    parts = auto(np.where(seen, data, np.nan), mask=seen, ordered=ordered, max_iter=40)
    known = seen.any(0) & (seen.any(1, keepdims=True) | ordered)
    np.testing.assert_array_equal(np.isfinite([parts.low_rank, parts.filled]), [known, known])
    total = parts.low_rank + parts.sparse + parts.noise
    np.testing.assert_allclose(total[seen], data[seen], atol=10.0 ** (power - 4))


@contextmanager
def largest_solve():
    """Collects the number of entries of each matrix that a solver is given."""
    sizes = []

    def watching(run):
        return lambda self, problem, *rest, **named: (
            sizes.append(problem.data.numel()) or run(self, problem, *rest, **named)
        )

    with pytest.MonkeyPatch.context() as patch:
        for solver in (Admm, NoisySolver):
            patch.setattr(solver, "run", watching(solver.run))
        yield sizes


@pytest.mark.parametrize("shape", [(4000, 60), (60, 4000)])
@pytest.mark.parametrize("noise", [None, "auto"])
def test_a_large_matrix_goes_by_a_sample_and_pieces(noise, shape, monkeypatch):
    monkeypatch.setattr("lrtorch.decomposition.parts.LARGE", 2**16)
    monkeypatch.setattr("lrtorch.decomposition.parts._PIECE", 2**16)
    truth, rest, wrong = noisy(shape, 3, 0.05 if noise else 0, 0.03, 1)
    seen = np.random.default_rng(0).random(truth.shape) > 0.05
    with largest_solve() as sizes:
        parts = lrtorch.decompose(truth + rest + wrong, rank=5, noise=noise, mask=seen)
    assert max(sizes) < truth.size / 3
    assert (parts.rank, parts.converged) == (3, True)
    assert error(parts.low_rank, truth) < (0.015 if noise else 1e-4)
    assert error(parts.filled[~seen], truth[~seen]) < 0.02
