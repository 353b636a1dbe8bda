from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import optimize

from lrtorch import InputError, penalties
from lrtorch.config import options, read_option
from lrtorch.decomposition import terms
from lrtorch.factory import build
from lrtorch.ops.graph import Graph, laplacian
from lrtorch.penalties import (
    L1,
    MCP,
    EnsembleLaplacian,
    FactoredSchatten,
    Laplacian,
    Lifted,
    LogSum,
    Lp,
    PartialSum,
    Penalty,
    Problem,
    ReweightedL1,
    Schatten,
    Term,
    TreeNorm,
    Unfoldings,
    check_term,
)
from lrtorch.penalties.budgets import EntryBudget, RankBudget

X = torch.tensor(np.random.default_rng(0).normal(0, 1.5, (1, 2, 4)))
STEP = torch.full((1, 1, 1), 0.6, dtype=torch.float64)
GROUPS = torch.tensor([[[0, 1, 2, 3], [0, 0, 2, 2], [0, 0, 0, 0]]])
WEIGHTS = torch.tensor(
    [[[0, 1, 0.2, 0], [1, 0, 0.5, 0], [0.2, 0.5, 0, 0.05], [0, 0, 0.05, 0]]]
).double()
GRAPH = Graph.from_dense(WEIGHTS, 3)


@dataclass(frozen=True)
class CountedEntries(EntryBudget):
    def objective(self, x, problem):
        count = x.count_nonzero((1, 2))
        return torch.where(count <= self.share * x[0].numel(), self.weight * count, torch.inf)


@dataclass(frozen=True)
class CountedRank(RankBudget):
    def objective(self, x, problem):
        rank = torch.linalg.matrix_rank(x, rtol=100 * torch.finfo(x.dtype).eps)
        return torch.where(rank <= self.rank, self.weight * rank, torch.inf)


def every_option():
    for group in ("low_rank", "sparse", "graph"):
        yield from (build(read_option(f"model/{group}", x)) for x in options(f"model/{group}"))
        yield from (terms.named(group, name) for name in read_option("", "decompose")[group])


TERMS = {
    repr(term): term
    for term in (
        *filter(None, every_option()),
        *(Schatten(2.0, p, "svd") for p in (1, 0.8, 0.667, 0.5)),
        Schatten(2.0, 0.8, "matmul"),
        *(Lp(0.8, p) for p in (0.2, 0.9)),
        *(MCP(0.8, gamma) for gamma in (0.3, 3)),
        Lifted(2.0, Lp(1.0, 0.3)),
        LogSum(0.8, epsilon=0.05),
        *FactoredSchatten(1.0, 0.667, 2).factors,
        *(TreeNorm(0.9, norm) for norm in ("linf", "l2")),
        Laplacian(0.7, "cholesky", 1),
        CountedEntries(0.5, 0.25),
        CountedRank(0.5, 2),
    )
}


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_every_term_passes_the_check(term, recwarn):
    check_term(term)
    assert len(recwarn) == (term.why_not_proximal() is not None)


def test_no_kind_of_term_is_left_unchecked():
    public = {getattr(penalties, name) for name in penalties.__all__} - {Term, Penalty}
    kinds = {kind for kind in public if isinstance(kind, type) and issubclass(kind, Term)}
    assert kinds <= {type(term) for term in TERMS.values()}


def test_l1_scaling_follows_the_printed_algorithm():
    expected = X[0].numpy().copy()
    for level in GROUPS[0].numpy():
        for group in np.unique(level):
            size = np.abs(expected[:, level == group]).sum()
            expected[:, level == group] *= max(size - 0.54, 0) / size if size else 0
    np.testing.assert_allclose(TreeNorm(0.9, "l1_scaling").prox(X, STEP, GROUPS)[0], expected)


def test_the_graph_terms_value_is_the_trace():
    wanted = 0.7 * (X @ laplacian(WEIGHTS) @ X.mT)[0].trace()
    torch.testing.assert_close(Laplacian(0.7, "cg", 8).value(X, GRAPH)[0], wanted)


def test_ensemble_weights_agree_with_a_quadratic_programme():
    term = EnsembleLaplacian(0.7, "cg", 2, 12, 1.0)
    candidates = term.candidates(GRAPH)
    graphs = [Graph(GRAPH.neighbours, each.view(1, 4, 3)) for each in candidates[0]]
    costs = np.array([Laplacian.value(term, X, graph).item() for graph in graphs])
    best = optimize.minimize(
        lambda t: costs @ t + t @ t,
        np.full(12, 1 / 12),
        bounds=[(0, 1)] * 12,
        constraints={"type": "eq", "fun": lambda t: t.sum() - 1},
        tol=1e-12,
    )
    np.testing.assert_allclose(term.mixture(X, GRAPH.neighbours, candidates)[0], best.x, atol=1e-4)
    assert term.value(X, GRAPH).item() == pytest.approx(best.fun)


@pytest.mark.parametrize(("p", "share"), [(1, 1 / 2), (2 / 3, 2 / 3), (1 / 2, 1 / 2)])
def test_balanced_factors_attain_the_schatten_norm(p, share):
    u, s, vt = torch.linalg.svd(X, full_matrices=False)
    factors = u * s[:, None] ** share, vt.mT * s[:, None] ** (1 - share)
    torch.testing.assert_close(FactoredSchatten(1.0, p, 2).value(*factors), (s**p).sum(-1))


def test_reweighting_follows_the_paper():
    weights = ReweightedL1(1.0, q=0.5, epsilon=0.01).reweight(
        torch.tensor([0, -0.04]), torch.ones(1)
    )
    torch.testing.assert_close(weights, torch.tensor([50, 0.5 / 0.21]))
    value = ReweightedL1(2.0, q=0.5, epsilon=0.01).value(torch.tensor([[[0, -0.04]]]))
    assert value.item() == pytest.approx(2 * 0.04 * 0.5 / 0.21)


def test_nonnegative_l1_drops_what_is_negative():
    found = L1(1.0, nonnegative=True).prox(torch.tensor([-3.0, 0.2, 2.0]), torch.tensor(0.5))
    assert found.tolist() == [0, 0, 1.5]


@pytest.mark.parametrize(
    "build", [lambda: L1(-1), lambda: Schatten(1, 1.3), lambda: TreeNorm(1, "l3")]
)
def test_bad_settings_are_refused(build):
    with pytest.raises(InputError):
        build()


def test_a_partial_sum_leaves_the_leading_values_alone():
    x = torch.diag(torch.tensor([9.0, 4.0, 1.0, 0.3])).double()[None]
    assert PartialSum(1.0, 0.2).prox(x, STEP)[0].diagonal().tolist() == pytest.approx(
        [9, 4, 0.4, 0]
    )


def test_the_unfoldings_value_is_the_sum_of_three_nuclear_norms():
    tensor = X.view(2, 2, 2)
    wanted = sum(torch.linalg.svdvals(tensor.movedim(n, 0).flatten(1)).sum() for n in range(3))
    found = Unfoldings(0.4, Schatten(1.0, 1), 2).objective(X, Problem(X))
    torch.testing.assert_close(found[0], 0.4 * wanted)


@pytest.mark.parametrize("shape", [(120, 100), (12, 5000), (400, 400)])
@pytest.mark.parametrize("p", [0.2, 0.5, 2 / 3])
def test_a_quasi_norm_does_not_count_rounding(shape, p):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(1, shape[0], 2)) @ rng.normal(size=(1, 2, shape[1]))
    wanted = (np.linalg.svd(matrix[0], compute_uv=False)[:2] ** p).sum()
    x = torch.tensor(matrix).float().requires_grad_()
    for term in (Schatten(1.0, p), Lifted(1.0, Lp(1.0, p))):
        assert term.value(x).item() == pytest.approx(wanted, rel=1e-4)
        assert torch.autograd.grad(term.value(x), x)[0].isfinite().all()
