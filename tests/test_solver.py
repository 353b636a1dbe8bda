import numpy as np
import pytest
import torch
from samples import planted

import lrtorch
from lrtorch.ops import host
from lrtorch.ops.graph import Graph, laplacian
from lrtorch.penalties import L1, L23, FactoredSchatten, Laplacian, Schatten
from lrtorch.solvers import Admm, loop


def two_thirds(a, tau):
    """The minimiser of (x - a)^2 + tau |x|^(2/3), in the paper's hyperbolic form."""
    out, big = np.zeros_like(a), np.abs(a) > 2 / 3 * (3 * tau**3) ** 0.25
    size = np.abs(a[big])
    phi = 2 / 3**0.5 * tau**0.25 * np.sqrt(np.cosh(np.arccosh(27 * size**2 * tau**-1.5 / 16) / 3))
    out[big] = np.sign(a[big]) * ((phi + np.sqrt(2 * size / phi - phi**2)) / 2) ** 3
    return out


def bfmn_in_numpy(f, q, rank, lam, gamma, mu, rho, steps):
    """One matrix, dense solves and unscaled multipliers."""
    m, n = f.shape
    u, v, copy, low = np.eye(m, rank), np.eye(n, rank), np.eye(m, rank), f.copy()
    s, smooth, y_data, y_product, y_smooth = (np.zeros_like(f) for _ in range(5))
    y_copy, eye = np.zeros_like(u), np.eye(rank)
    for _ in range(steps):
        fit = low + y_product / mu
        u = (fit @ v + copy + y_copy / mu) @ np.linalg.inv(v.T @ v + eye)
        left, values, right = np.linalg.svd(u - y_copy / mu, full_matrices=False)
        copy = left * np.maximum(values - 2 / (3 * mu), 0) @ right
        v = fit.T @ u @ np.linalg.inv(u.T @ u + 2 / (3 * mu) * eye)
        low = (u @ v.T - y_product / mu + f - s + y_data / mu) / 2
        s = two_thirds((f - low + smooth) / 2 + (y_data - y_smooth) / (2 * mu), lam / mu)
        smooth = (mu * s + y_smooth) @ np.linalg.inv(2 * gamma * q + mu * np.eye(n))
        y_data += mu * (f - low - s)
        y_product += mu * (low - u @ v.T)
        y_copy += mu * (copy - u)
        y_smooth += mu * (s - smooth)
        mu *= rho
    return low, s


@pytest.mark.parametrize("method", ["cg", "cholesky"])
def test_bfmn_agrees_with_a_plain_numpy_version(method):
    data = sum(planted(3, 14, 30, 2, dtype=torch.float64)) / 4
    chain = torch.diag(torch.ones(29, dtype=torch.float64), 1)
    weights = (chain + chain.T).expand(3, -1, -1)
    terms = FactoredSchatten(1.0, 0.667, 5, "svd", True), L23(0.1), Laplacian(0.05, method, 30)
    parts = Admm(0.1, 1.1, 0, 60).solve(data, *terms, graph=Graph.from_dense(weights, 2))
    for f, low, sparse in zip(data.numpy(), parts.low_rank, parts.sparse, strict=True):
        expected = bfmn_in_numpy(f, laplacian(weights)[0].numpy(), 5, 0.1, 0.05, 0.1, 1.1, 60)
        assert np.abs(expected[1]).max() > 1
        np.testing.assert_allclose(low, expected[0], atol=1e-6)
        np.testing.assert_allclose(sparse, expected[1], atol=1e-6)


def test_bfmn_recovers_a_planted_matrix_from_a_cold_start():
    low_rank, sparse = planted(2, 53, 200, 3, dtype=torch.float64)
    terms = FactoredSchatten(1.0, 0.667, 25, "svd", True), L23(0.03)
    parts = Admm(0.1, 1.05, 1e-6, 600).solve(low_rank + sparse, *terms)
    assert (parts.low_rank - low_rank).norm() < 0.02 * low_rank.norm()


def mixed_difficulty():
    easy, hard = planted(2, 20, 30, 1, 0.01), planted(2, 20, 30, 6, 0.2)
    return torch.cat([sum(easy), sum(hard), torch.zeros(1, 20, 30)]).double()


def test_each_sample_stops_as_it_would_alone():
    data = mixed_difficulty()
    together = lrtorch.decompose(data)
    assert len(set(together.iterations.tolist())) > 2
    for number, matrix in enumerate(data):
        alone = lrtorch.decompose(matrix)
        assert alone.iterations == together.iterations[number]
        torch.testing.assert_close(alone.low_rank, together.low_rank[number])


def test_looking_seldom_changes_nothing(monkeypatch):
    expected = lrtorch.decompose(mixed_difficulty())
    monkeypatch.setattr(loop, "time_to_check", lambda step, _: step % host.CHECK_EVERY == 0)
    found = lrtorch.decompose(mixed_difficulty())
    assert torch.equal(found.iterations, expected.iterations)
    torch.testing.assert_close(found.sparse, expected.sparse)


@pytest.mark.parametrize("term", [Schatten(1.0, 1), FactoredSchatten(1.0, 0.5, 4)], ids=repr)
def test_a_breakdown_does_not_spoil_its_batch(term):
    data, solver = sum(planted(3, 20, 30, 2)), Admm(0.1, 1.5, 1e-3, 100)
    clean = solver.solve(data, term, L1(0.2))
    data[1, 0, 0] = torch.nan
    with pytest.warns(lrtorch.ConvergenceWarning, match="1 of 3 solves broke down"):
        parts = solver.solve(data, term, L1(0.2))
    assert parts.converged.tolist() == [True, False, True]
    torch.testing.assert_close(parts.sparse[::2], clean.sparse[::2], atol=1e-3, rtol=1e-3)


def test_the_iteration_limit_warns_with_advice():
    with pytest.warns(lrtorch.ConvergenceWarning, match="raise max_iter"):
        assert not lrtorch.decompose(sum(planted(1, 20, 30, 2)), max_iter=2).converged
