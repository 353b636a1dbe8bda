import warnings
from dataclasses import dataclass, replace

import pytest
import torch
from samples import planted
from simulated_gpu import SimulatedGpu
from torch.utils._pytree import tree_leaves

import lrtorch
from lrtorch.config import options, read_option
from lrtorch.factory import build
from lrtorch.ops import devices
from lrtorch.ops.batches import map_tensors
from lrtorch.ops.graph import Graph
from lrtorch.penalties import L1, L23, FactoredSchatten, Problem, Schatten, Term, Update
from lrtorch.solvers import Admm, loop
from lrtorch.solvers.admm import Splitting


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
    monkeypatch.setattr(loop, "time_to_check", lambda step, _: step % devices.CHECK_EVERY == 0)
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


def option(group, name):
    return build(read_option(f"model/{group}", name))


def problem_of(batch=2, columns=30):
    chain = torch.diag(torch.ones(columns - 1), 1).expand(batch, -1, -1)
    groups = (torch.arange(columns) // 3).expand(batch, 1, -1)
    data = sum(planted(batch, 26, columns, 2))
    return Problem(data, graph=Graph.from_dense(chain + chain.mT, 2), groups=groups)


EVERY_TERM = [
    *((name, "l1", "none") for name in options("model/low_rank")),
    *(("nuclear", name, "none") for name in options("model/sparse")),
    *(("nuclear", "l1", name) for name in options("model/graph")),
]


def by_method(term, method):
    if hasattr(term, "term"):
        return replace(term, term=by_method(term.term, method))
    return term if term.method == "subspace" and method == "svd" else replace(term, method=method)


def terms_of(names):
    low_rank, *rest = map(option, ("low_rank", "sparse", "graph"), names)
    carried = getattr(low_rank, "method", None) == "subspace"
    return low_rank if carried else by_method(low_rank, "matmul"), *rest


@pytest.mark.parametrize("names", EVERY_TERM, ids=" ".join)
def test_a_step_is_pure_and_waits_only_for_its_factorisations(names):
    problem, terms = problem_of(), terms_of(names)
    state, _ = Admm(0.5, 1.5, 0, 3).run(problem, *terms)
    step = Splitting(*(term and term.block(problem) for term in terms), 1.5, False)
    given = [x for x in tree_leaves((problem, state)) if x is not None]
    before = [x.clone() for x in given]
    first, second = step(problem, state), step(problem, state)
    torch.testing.assert_close((given, first), (before, second), atol=0, rtol=0)
    with SimulatedGpu() as gpu:
        moved = map_tensors(torch.Tensor.cuda, (problem, state))
        step = Splitting(*(term and term.block(moved[0]) for term in terms), 1.5, False)
        gpu.start_counting()
        step(*moved)
    assert gpu.waits.keys() <= {"_linalg_eigh", "_linalg_svd"}
    assert gpu.waits.total() <= (3 if names[0] == "unfoldings" else 1)
    assert not torch.equal(first.low_rank, state.low_rank)


@pytest.mark.parametrize("name", options("model/low_rank"))
def test_gram_matrices_give_what_the_svd_gives(name):
    problem, term = problem_of(), option("low_rank", name)
    problem = problem._replace(data=problem.data.double())
    exact, found = (
        Admm(0.05, 1.3, 0, 25).run(problem, low_rank, L1(0.15))[0].low_rank
        for low_rank in (by_method(term, "svd"), by_method(term, "matmul"))
    )
    assert (found - exact).norm() < 5e-3 * exact.norm()


def test_a_warm_start_goes_on_exactly_and_saves_steps_on_new_data():
    low_rank, sparse = planted(2, 60, 80, 3, dtype=torch.float64)
    terms, solver = (Schatten(1.0, 1, "subspace", 6), L1(0.11)), Admm(0.01, 1.2, 1e-5, 200)
    half = replace(solver, tol=0, max_iter=9).solve(low_rank + sparse, *terms)
    whole, rest = (solver.solve(low_rank + sparse, *terms, start=x) for x in (None, half))
    torch.testing.assert_close(rest.low_rank, whole.low_rank)
    assert torch.equal(rest.iterations + 9, whole.iterations)
    moved = solver.solve(1.02 * low_rank + sparse, *terms, start=whole)
    assert (moved.low_rank - 1.02 * low_rank).norm() < 1e-3 * low_rank.norm()
    assert (moved.iterations < 0.8 * whole.iterations).all()
    with pytest.raises(lrtorch.InputError, match="start must be"):
        solver.solve(sparse[:1], *terms, start=whole)


def test_a_narrow_subspace_widens_only_where_it_must():
    data = torch.cat([sum(planted(1, 100, 120, rank, dtype=torch.float64)) for rank in (2, 14)])
    exact = lrtorch.decompose(data, low_rank=Schatten(1.0, 1, "svd")).low_rank
    found = lrtorch.decompose(data).low_rank
    assert (found - exact).norm() < 1e-3 * exact.norm()
    torch.testing.assert_close(found[0], lrtorch.decompose(data[0]).low_rank)


@dataclass(frozen=True)
class Counting(Term):
    """A term with a state of its own, which the solver has never heard of."""

    def block(self, problem):
        return self

    def step(self, state, target, step, problem):
        steps = torch.ones(len(target)) if state is None else state + 1
        return Update(L1(self.weight).prox(target, step), steps)


def test_a_terms_own_state_follows_its_sample():
    parts = Admm(0.05, 1.3, 1e-5, 99).solve(mixed_difficulty(), Schatten(1.0, 1), Counting(0.2))
    assert len(set(parts.iterations.tolist())) > 2
    assert parts.state.of_sparse.tolist() == parts.status.iterations.tolist()


OLD_COMPILER = torch.__version__ < "2.7"  # it runs most steps eagerly, with a warning


@pytest.fixture
def graphs(monkeypatch):
    """Traces in full, but runs the traced graph as it is: generating code takes minutes."""
    traced = []

    def backend(graph, _):
        traced.append(graph)
        return graph

    torch._dynamo.reset()
    graph = torch.compile(loop._call, fullgraph=True, dynamic=True, backend=backend)
    monkeypatch.setattr(loop, "_graph", lambda: graph)
    return traced


@pytest.mark.parametrize(
    "names",
    [
        ("bilinear", "l23", "laplacian"),
        ("carried_schatten12", "reweighted_l1", "none"),
        ("mcp", "tree", "ensemble"),
    ],
    ids=" ".join,
)
def test_a_step_compiles_once_for_any_batch_and_size(names, graphs):
    for shape in ((3, 30), (1, 30), (26, 45)):
        eager, compiled = (
            Admm(0.5, 1.5, 3e-3, 60, compile=flag).run(problem_of(*shape), *terms_of(names))[0]
            for flag in (False, True)
        )
        assert (compiled.sparse - eager.sparse).norm() < 0.02 * eager.sparse.norm()
    assert len(graphs) == 1 or OLD_COMPILER


def test_the_embedding_compiles_once(graphs):
    for nodes in (40, 64):
        chain = torch.diag(torch.linspace(0.2, 1, nodes - 1), 1)
        settings = {"outer": 1, "reweightings": 1, "max_iter": 5, "tol": 0, "cg_steps": 2}
        eager, compiled = (
            lrtorch.embed(chain + chain.T, 2, compile=flag, **settings) for flag in (False, True)
        )
        torch.testing.assert_close(compiled.weighted, eager.weighted, atol=1e-2, rtol=0)
    assert len(graphs) == 1 or OLD_COMPILER


@pytest.mark.filterwarnings("ignore")
def test_a_term_on_complex_numbers_leaves_the_compiler_to_other_terms(monkeypatch):
    monkeypatch.setattr(loop, "_failed", set())
    data, terms = mixed_difficulty(), (option("low_rank", "tubal"), L1(0.2))
    found = Admm(0.1, 1.5, 0, 3, compile=True).solve(data, *terms)
    torch.testing.assert_close(found.sparse, Admm(0.1, 1.5, 0, 3).solve(data, *terms).sparse)
    assert not loop._failed


def test_with_no_compiler_it_says_so_once_and_runs_eagerly(monkeypatch):
    torch._dynamo.reset()
    monkeypatch.setattr(loop, "_failed", set())
    data, terms = mixed_difficulty(), (Schatten(1.0, 1), L1(0.2))
    absent = {"cpp.cxx": ("no-such-compiler",), "fx_graph_cache": False}
    with torch._inductor.config.patch(absent), warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        found = Admm(0.1, 1.5, 1e-3, 99, compile=True).solve(data, *terms)
    assert sum("runs eagerly" in str(warning.message) for warning in told) == 1
    assert torch.equal(found.sparse, Admm(0.1, 1.5, 1e-3, 99).solve(data, *terms).sparse)
