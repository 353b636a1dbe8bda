import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from scipy.sparse.linalg import splu

import lrtorch


def blocks(side=16, weak=0.05):
    """A grid whose edges are weak between its four quarters."""
    y, x = np.divmod(np.arange(side * side), side)
    quarter = 2 * (y >= side // 2) + (x >= side // 3)
    near = np.abs(y[:, None] - y) + np.abs(x[:, None] - x) == 1
    return near * np.where(quarter[:, None] == quarter, 1, weak), quarter


def in_scipy(weights, start, p, lam, rounds, steps):
    """The paper's algorithm with a direct solver, and stage two's guard against collapse."""
    first, second = np.nonzero(np.triu(weights))
    w, edges = weights[first, second], np.arange(len(first))
    m = scipy.sparse.csr_matrix((np.r_[w, -w], (np.r_[edges, edges], np.r_[first, second])))
    degree = weights.sum(1)
    root, cut = np.sqrt(degree)[:, None], 1 / lam

    def bregman(r, pull, cut, steps):
        solve = splu((lam * m.T @ m + r * scipy.sparse.diags(degree)).tocsc()).solve
        c = e = np.zeros((len(w), start.shape[1]))
        for _ in range(steps):
            y = solve(r * root * pull + lam * m.T @ (c - e))
            c = np.sign(m @ y + e) * np.maximum(np.abs(m @ y + e) - cut, 0)
            e = e + m @ y - c
        return y

    frame = scipy.linalg.polar(root * (start - degree @ start / degree.sum()))[0]
    dual = np.zeros_like(frame)
    for _ in range(5):
        y = bregman(600, frame - dual, cut, 8)
        frame = scipy.linalg.polar(root * y + dual)[0]
        dual = dual + root * y - frame
    scale = 1
    for _ in range(rounds):
        cost = (scale * np.abs(m @ y)).sum(0) / np.linalg.norm(root * y, axis=0)
        y = bregman(10, frame - dual, cut * scale / max(cost.max() / 7, 1), steps)
        eta = np.sqrt(np.abs(m @ y).sum(0) / np.linalg.norm(root * y, axis=0))
        weighted = (y - y.min(0)) / np.ptp(y, axis=0) * eta.min() / eta
        scale = np.maximum(0.1 * np.abs(m @ weighted).sum(1, keepdims=True), 1e-5) ** (p - 1)
    return y, weighted


@pytest.mark.parametrize("p", [1, 0.8])
def test_agrees_with_a_plain_scipy_version(p):
    weights, _ = blocks()
    start = np.random.default_rng(0).normal(size=(len(weights), 3))
    settings = {"penalty": 4000.0, "reweightings": 2, "tol": 0, "max_iter": 10, "cg_steps": 30}
    found = lrtorch.embed(weights, start=start, p=p, **settings)
    channels, weighted = in_scipy(weights, start, p, 4000, 2, 10)
    np.testing.assert_allclose(found.channels, channels, atol=1e-3 * np.abs(channels).max())
    np.testing.assert_allclose(found.weighted, weighted, atol=1e-3)


def test_channels_are_flatter_than_laplacian_eigenmaps():
    weights, quarter = blocks(weak=0.2)
    degree = np.diag(weights.sum(1))
    eigenmaps = scipy.linalg.eigh(degree - weights, degree)[1][:, 1:4]

    def variance_within(y):
        return sum(y[quarter == q].var(0).sum() for q in range(4)) / y.var(0).sum()

    found = lrtorch.embed(scipy.sparse.csr_array(weights), 3)
    assert found.converged
    assert variance_within(found.channels.numpy()) < 0.1 * variance_within(eigenmaps)


def test_pieces_and_an_isolated_node_are_told_apart():
    weights, quarter = blocks(weak=0)
    weights[0], weights[:, 0] = 0, 0
    y = lrtorch.embed(torch.tensor(weights).float(), 3).weighted
    assert y.isfinite().all()
    pieces = [y[1:][quarter[1:] == q] for q in range(4)]
    centres = torch.stack([piece.mean(0) for piece in pieces])
    assert max(piece.std(0).max() for piece in pieces) < 0.05 * torch.pdist(centres).min()


@pytest.mark.parametrize("seed", range(3))
def test_rounding_does_not_decide_a_channels_sign(seed):
    places = torch.rand(60, 2, generator=torch.Generator().manual_seed(seed)).double()
    weights = (-8 * (places[:, None] - places).norm(dim=-1)).exp()
    first, *others = (lrtorch.embed(weights ** (1 + n * 1e-15), 3).channels for n in range(3))
    assert all(((first * other).sum(0) > 0).all() for other in others)


def test_a_batch_is_solved_as_its_members_are():
    graphs = torch.tensor(np.stack([blocks(8, 0.05)[0], 5 * blocks(8, 0.3)[0]]))
    together = lrtorch.embed(graphs, 2).channels
    torch.testing.assert_close(together[1], lrtorch.embed(graphs[1], 2).channels, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("weights", "settings", "message"),
    [
        (-blocks(4)[0], {}, "not negative"),
        (np.triu(blocks(4)[0]), {}, "symmetric"),
        (np.zeros((4, 4)), {}, "no edges"),
        (np.ones((4, 5)), {}, r"\(n, n\)"),
        (blocks(4)[0], {"p": 0}, "p must be"),
        (blocks(4)[0], {"p": 1.5}, "p must be"),
        (blocks(4)[0], {"channels": 16}, "channels"),
        (blocks(4)[0], {"penality": 1}, "did you mean 'penalty'"),
    ],
)
def test_bad_graphs_and_settings_are_named(weights, settings, message):
    with pytest.raises(lrtorch.InputError, match=message):
        lrtorch.embed(weights, **settings)
