"""NoisySolver, against a plain NumPy version of its docstring, and each term's step that cuts."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.measured import noisy
from lrtorch.config import read_option
from lrtorch.decomposition.terms import named
from lrtorch.penalties import L1, Problem, Schatten, Term
from lrtorch.penalties.spectral import SpectralPenalty
from lrtorch.solvers import NoisySolver

NUCLEAR, SPARSE = Schatten(1.0, 1), L1(1.0)


def plain_solver(data, observed, noise=None, cut=3.3, margin=1.1):
    """The five steps with a full SVD and an exact fit of each row. Gives F, S and the level."""
    rows, columns = data.shape
    fit = np.tile(np.nanmedian(np.where(observed, data, np.nan), 0), (rows, 1))
    level = 1.4826 * np.nanmedian(np.where(observed, abs(data - fit), np.nan), 0)
    kept, slack = observed, np.ones(columns)
    for _ in range(40):
        t = (data - fit) / level * np.where(kept, slack**-0.5, slack**0.5)
        worst = (abs(t) * kept).max(1, keepdims=True)
        kept = observed & (abs(t) <= np.where(kept, np.maximum(cut, worst / 2), cut))
        level = level * np.sqrt((t.clip(-cut, cut) ** 2 * kept).sum(0) / kept.sum(0))
        level = level if noise is None else level.clip(noise) if _ < 20 else np.full(columns, noise)
        completed = np.where(kept, data, fit)
        mean = completed.mean(0)
        whitened = (completed - mean) / level
        _, values, directions = np.linalg.svd(whitened, full_matrices=False)
        used = values > margin * (rows**0.5 + columns**0.5)
        gain, directions = 1 - rows / values[used] ** 2, directions[used]
        for row, own in enumerate(kept):
            part = directions[:, own]
            normal = part @ part.T + np.diag(1 / gain - 1)
            fit[row] = mean + level * (
                np.linalg.solve(normal, part @ whitened[row, own]) @ directions
            )
        slack = 1 - gain @ directions**2
    return fit, observed & ~kept, level


@pytest.mark.parametrize("hidden", [0, 0.1])
@pytest.mark.parametrize("known", [False, True])
def test_it_ends_where_the_plain_version_does(hidden, known):
    truth, rest, wrong = noisy((400, 30), 3, 0.1, 0.03, 2)
    data = truth + rest + wrong + np.arange(30)
    observed = np.random.default_rng(0).random(data.shape) >= hidden
    noise = rest.std() if known else None
    fit, outliers, level = plain_solver(data, observed, noise)
    found = NoisySolver(tol=1e-4).solve(
        torch.tensor(data)[None],
        NUCLEAR,
        SPARSE,
        observed=torch.tensor(observed)[None] if hidden else None,
        noise=torch.full((1, 1, 30), noise, dtype=torch.double) if known else None,
    )
    assert found.factors.rank == 3
    np.testing.assert_allclose(found.factors.level[0, 0], level, rtol=0.03)
    assert ((found.kept[0].numpy() == 0) & observed != outliers).sum() <= 5
    assert np.sqrt(np.mean((found.low_rank[0].numpy() - fit) ** 2)) < 0.03 * rest.std()


def test_factorise_is_the_terms_step_on_a_plain_svd():
    data = sum(noisy((12, 200), 3, 0.3, 0, 0))
    noise = torch.full((1, 1, 1), 0.5, dtype=torch.double)
    solver = NoisySolver(debias=False, centred=False)
    factors = solver.factorise(torch.tensor(data)[None], NUCLEAR, noise)
    left, values, right = np.linalg.svd(data / 0.5, full_matrices=False)
    number = np.arange(1, 13)
    edge = 1.1 * (np.sqrt((12 - number).clip(1)) + np.sqrt(201 - number))
    expected = 0.5 * (left * (values - edge).clip(0)) @ right
    found = solver.project(factors, torch.tensor(data)[None], None).low_rank[0]
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_new_rows_are_fitted_as_the_solve_fitted_its_own_and_a_start_saves_rounds():
    data, solver = torch.tensor(sum(noisy((300, 40), 3, 0.05, 0.03, 1)))[None], NoisySolver()
    found = solver.solve(data, NUCLEAR, SPARSE)
    again = solver.project(found.factors, data[:, :50], SPARSE, columns=found.columns)
    assert (
        again.low_rank - found.low_rank[:, :50]
    ).abs().mean() < 0.02 * found.factors.level.mean()
    started = solver.solve(data, NUCLEAR, SPARSE, start=found.factors)
    assert (started.factors.rank, started.iterations <= found.iterations) == (3, True)


def test_a_row_far_stronger_than_the_rest_is_no_outlier():
    truth, rest, wrong = noisy((200, 2000), 2, 0.01, 0.05, 102)
    found = NoisySolver().solve(torch.tensor(truth + rest + wrong)[None], NUCLEAR, SPARSE)
    assert np.abs(found.low_rank[0].numpy() - truth).max() < 5 * rest.std()


TERMS = [(g, name) for g in ("low_rank", "sparse") for name in read_option("", "decompose")[g]]
CUTTING = [
    term
    for term in (named(*choice) for choice in TERMS)
    if type(term).step_that_cuts is not Term.step_that_cuts and type(term).__name__ != "PartialSum"
]


@pytest.mark.parametrize("term", CUTTING, ids=lambda term: type(term).__name__)
@given(size=st.floats(0.05, 20))
def test_a_terms_step_cuts_just_at_the_size_that_it_is_asked_for(term, size):
    sizes = torch.tensor([0.99, 1.01], dtype=torch.double).view(2, 1, 1) * size
    step = term.step_that_cuts(torch.full_like(sizes, size))
    if isinstance(term, SpectralPenalty):
        kept = term.shrinker(step)(sizes)
    else:
        problem = Problem(sizes, groups=torch.zeros(2, 1, 1, dtype=torch.long))
        kept = term.block(problem).step(None, sizes, step, problem).value
    assert (kept.flatten() > 0).tolist() == [False, True]
