"""Each solver is right, or says that it may not be."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from pyrpca import rpca_pcp_ialm

import lrtorch
from benchmarks.kinds import KINDS
from benchmarks.recovery import SOLVERS, drawn, of_kind, verdict
from lrtorch.ops.robust import rough_quantiles
from lrtorch.penalties import Problem
from lrtorch.solvers.balance import Balance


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


def test_one_strong_row_of_a_tall_matrix_is_not_lost():
    low_rank = planted(3000, 100, 4)
    low_rank[1234] *= 1000
    assert error(low_rank, outliers=0.05, method="gradient") < 0.01
    assert error(low_rank, outliers=0.05) < 0.01


def test_a_row_that_is_unlike_all_others_is_no_component():
    rng = np.random.default_rng(1)
    matrix = planted(200, 150, 3) + rng.normal(0, 0.05, (200, 150))
    matrix[5] += rng.normal(0, 0.5, 150)
    assert lrtorch.decompose(matrix, noise="auto").rank == 3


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


@pytest.mark.parametrize("kind", sorted(KINDS.keys() - {"outliers in flat patches"}))
def test_auto_recovers_each_ordinary_kind(kind):
    """Flat patches are of low rank themselves, so that kind has two good answers."""
    assert verdict(of_kind(kind, 0, "auto")) == "right"


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["one no data value", "many no data values", "a still scene"])
def test_no_data_values_and_a_still_scene_trouble_no_method(kind, solver):
    assert verdict(of_kind(kind, 0, solver)) == "right"


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_patch_of_no_data_values_is_not_taken_for_a_component_in_silence(solver):
    draw = of_kind("small outliers", 0, solver)
    draw.matrix[10:30, 20:45] = -9999
    # For the convex terms, that is the optimum.
    assert verdict(draw) == ("wrong, and flagged" if solver == "admm" else "right")


def test_clipping_leaves_the_convex_optimum_as_it_is():
    """This matrix cannot be recovered, so L is whatever the stated problem makes it."""
    spoilt = planted(40, 60, 10) + 8 * (planted(40, 60, 40, 1) > 0.6)
    spoilt[3, 4] = 30
    theirs, _ = rpca_pcp_ialm(spoilt, 60**-0.5, rho=1.03, verbose=False)
    spoilt[3, 4] = 1e30
    with warnings.catch_warnings(action="ignore"):
        parts = lrtorch.decompose(spoilt, growth=1.03)
    assert np.linalg.norm(parts.low_rank - theirs) < 5e-3 * np.linalg.norm(theirs)
    assert parts.sparse[3, 4] == pytest.approx(1e30)


def test_clipping_lets_go_of_entries_that_belong_to_the_optimal_l():
    matrix = planted(60, 50, 2)
    matrix[:15, :15] += 1e5
    with warnings.catch_warnings(action="ignore"):
        assert lrtorch.decompose(matrix).low_rank[:15, :15] == pytest.approx(1e5, rel=1e-3)


def test_a_gross_entry_that_cannot_be_clipped_is_named():
    matrix = planted(60, 50, 2)
    matrix[3, 4] = 1e12
    with pytest.warns(UserWarning, match="dwarf the rest.*mask="):
        assert lrtorch.decompose(matrix, sparse="l21").reliable is None


def messages(matrix, **settings):
    with warnings.catch_warnings(record=True, action="always") as caught:
        lrtorch.decompose(matrix, **settings)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("side", [30, 64])
@pytest.mark.parametrize("method", ["admm", "gradient", "auto"])
def test_a_matrix_of_full_rank_gets_one_sentence_and_no_advice(method, side):
    (message,) = messages(planted(side, side, 500), method=method)
    assert message.endswith("only an approximation")


@pytest.mark.parametrize(
    ("kind", "noisy", "advice"),
    [("columns in other units", False, "method"), ("scattered outliers", True, "noise")],
)
def test_the_advice_that_is_given_helps(kind, noisy, advice):
    draw = of_kind(kind, 0, "admm")
    matrix = draw.matrix + np.random.default_rng(0).normal(0, 0.1 * noisy, draw.matrix.shape)
    (message,) = messages(matrix)
    assert f'{advice}="auto"' in message
    parts = lrtorch.decompose(matrix, **{advice: "auto"})
    assert parts.reliable
    assert np.linalg.norm(parts.low_rank - draw.low_rank) < 0.05 * draw.size


def test_noise_is_not_advised_for_a_real_clip(data):
    """There it takes the cars into the background."""
    paths = sorted((data / "video/highway/input").iterdir())[600:900:6]
    frames = [np.asarray(Image.open(path).convert("L").resize((40, 30))) for path in paths]
    (message,) = messages(np.reshape(frames, (50, -1)))
    assert "auto" not in message


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("solver", ["auto", "gradient", "noisy"])
def test_a_matrix_in_doubt_changes_no_other_in_its_batch(solver):
    kinds = "small outliers", "outliers in one patch", "columns with own offsets"
    batch = [of_kind(kind, 0, solver).matrix for kind in kinds] + [planted(120, 100, 500)]
    together = lrtorch.decompose(np.stack(batch), **SOLVERS[solver])
    assert together.reliable.tolist() == [True, True, True, solver == "noisy"]
    for at, matrix in enumerate(np.stack(batch)[:3]):
        alone = lrtorch.decompose(matrix, **SOLVERS[solver])
        np.testing.assert_allclose(together.low_rank[at], alone.low_rank, atol=1e-6)


@pytest.mark.parametrize("settings", [{"tol": 0, "max_iter": 3}, {"weight": 0.1}])
def test_what_is_not_checked_is_neither_reliable_nor_unreliable(settings):
    assert lrtorch.decompose(planted(60, 50, 2), **settings).reliable is None


@given(st.integers(1, 90), st.integers(1, 40), st.integers(-12, 12), st.booleans(), st.booleans())
def test_the_balance_has_an_inverse(rows, columns, power, offset, gaps):
    rng = np.random.default_rng(0)
    values = rng.uniform(-1, 1, (2, rows, columns)) + 1000 * offset
    data = torch.tensor(values * rng.lognormal(0, 2, columns) * 10.0**power)
    seen = torch.tensor(rng.random(data.shape) > 0.3 * gaps)
    problem = Problem(data, seen if gaps else None)
    balance = Balance.of(problem)
    restored = balance.restore(balance.apply(problem).data)
    torch.testing.assert_close(restored[seen], balance.clip(problem).data[seen], atol=0, rtol=1e-9)


@pytest.mark.parametrize("gaps", [False, True])
def test_rough_quantiles_are_near_the_true_ones(gaps):
    rng = np.random.default_rng(0)
    values = torch.tensor(rng.random((1, 500, 300)))
    present = torch.tensor(rng.random(values.shape) > 0.3) if gaps else None
    found = rough_quantiles(values, present)[0]
    assert found.mean(1).tolist() == pytest.approx([0.5, 0.8], abs=0.02)
    assert found.std(1).max() < 0.1
