"""Watching a solve changes nothing of it."""

import pytest
import torch
from samples import planted

import lrtorch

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
    last = parts.history.residual.gather(1, parts.iterations[:, None] - 1)[:, 0]
    torch.testing.assert_close(last, parts.residual)


def test_the_objective_is_the_convex_one():
    parts = lrtorch.decompose(DATA[0].double(), history=True)
    value = torch.linalg.matrix_norm(parts.low_rank, "nuc") + parts.sparse.abs().sum() / 90**0.5
    assert float(parts.history.objective[-1]) == pytest.approx(float(value), rel=1e-3)


def test_progress_shows_a_bar_only_when_asked(capsys):
    lrtorch.decompose(DATA)
    assert not capsys.readouterr().err
    lrtorch.decompose(DATA, progress=True)
    assert "100%" in capsys.readouterr().err
