"""Watching a solve changes nothing of it."""

import numpy as np
import pytest
import torch
from samples import planted

import lrtorch
from lrtorch.penalties import L1, Schatten, Term
from lrtorch.solvers import Admm

TRUTH = torch.cat([planted(1, 80, 90, rank)[0] for rank in (1, 6)])
DATA = TRUTH + planted(2, 80, 90, 1)[1]
NOISY = DATA + 0.1 * torch.randn(DATA.shape, generator=torch.Generator().manual_seed(0))
METHODS = [
    (DATA, {}),
    (DATA, {"low_rank": "schatten23", "sparse": "l23", "tol": 1e-4}),
    (DATA, {"method": "gradient"}),
    (NOISY, {"noise": "auto"}),
    (NOISY, {"noise": "auto", "method": "gradient"}),
]


@pytest.mark.parametrize(("data", "settings"), METHODS)
def test_history_has_each_matrixs_own_iterations(data, settings):
    plain = lrtorch.decompose(data, **settings)
    parts = lrtorch.decompose(data, history=True, **settings)
    assert plain.history is None
    assert torch.equal(plain.low_rank, parts.low_rank)
    for each in (parts.history.residual, parts.history.objective):
        assert each.shape == (2, parts.iterations.max())
        assert each.isfinite().sum(1).tolist() == parts.iterations.tolist()
    if settings.get("method", "admm") == "admm" and "noise" not in settings:
        assert parts.history.dual_residual.isfinite().sum(1).tolist() == parts.iterations.tolist()
    else:
        assert parts.history.dual_residual is None
    last = parts.history.residual.gather(1, parts.iterations[:, None] - 1)[:, 0]
    torch.testing.assert_close(last, parts.residual)


def test_the_objective_is_the_convex_one():
    parts = lrtorch.decompose(DATA[0].double(), history=True)
    value = torch.linalg.matrix_norm(parts.low_rank, "nuc") + parts.sparse.abs().sum() / 90**0.5
    assert float(parts.history.objective[-1]) == pytest.approx(float(value), rel=1e-3)


def test_the_dual_residual_is_how_far_the_multiplier_is_from_a_subgradient_of_f():
    data, mu = DATA[1].double().numpy(), 0.05
    sparse, dual, wanted = 0 * data, 0 * data, []
    for _ in range(12):
        target = data - sparse + dual / mu
        left, values, right = np.linalg.svd(target, full_matrices=False)
        low_rank = left * np.maximum(values - 1 / mu, 0) @ right
        subgradient = mu * (target - low_rank)
        rest = data - low_rank + dual / mu
        sparse = np.sign(rest) * np.maximum(np.abs(rest) - 0.1 / mu, 0)
        dual = dual + mu * (data - low_rank - sparse)
        wanted.append(np.linalg.norm(subgradient - dual) / np.linalg.norm(dual))
        mu *= 1.3
    solver = Admm(0.05, 1.3, tol=0, max_iter=12)
    parts = solver.solve(DATA[1:].double(), Schatten(1.0, 1), L1(0.1), history=True)
    np.testing.assert_allclose(parts.history.dual_residual[0], wanted, rtol=1e-6)


def test_only_the_dual_residual_shows_a_solve_that_froze_short_of_the_optimum():
    terms = NOISY[:1].double(), Schatten(1.0, 1), L1(0.1)
    slow, rushed = (Admm(0.5, growth, 1e-6, 900).solve(*terms, history=True) for growth in (1, 5))
    assert rushed.converged
    assert rushed.history.objective[0, -1] > 1.01 * slow.history.objective[0, -1]
    assert rushed.history.dual_residual[0, -1] > 100 * slow.history.dual_residual[0, -1]


class WithNoValue(Term):
    def block(self, problem):
        return Schatten(self.weight, 1).block(problem)


def test_a_term_with_no_value_says_so_when_a_history_is_kept(recwarn):
    lrtorch.decompose(DATA, low_rank=WithNoValue(1.0))
    assert not recwarn
    with pytest.warns(UserWarning, match="WithNoValue has no value.*objective"):
        parts = lrtorch.decompose(DATA, low_rank=WithNoValue(1.0), history=True)
    assert parts.history.residual[:, 0].isfinite().all()


def test_progress_shows_a_bar_only_when_asked(capsys):
    lrtorch.decompose(DATA)
    assert not capsys.readouterr().err
    lrtorch.decompose(DATA, progress=True)
    assert "100%" in capsys.readouterr().err
