import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyrpca import rpca_pcp_ialm
from samples import planted

import lrtorch
from lrtorch.config import options
from lrtorch.decomposition import terms
from lrtorch.ops.spectral import shrink_by_svd
from lrtorch.penalties import L1, L12, L21, L23, Laplacian, Lp, Schatten
from lrtorch.solvers import Admm


def error(found, expected):
    return float((found - expected).norm() / expected.norm())


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("shape", [(50, 160), (160, 50)])
def test_recovers_a_planted_matrix_at_any_scale(shape, scale):
    low_rank, sparse = planted(2, *shape, 3)
    parts = lrtorch.decompose((low_rank + sparse) * scale)
    assert parts.converged.all()
    assert error(parts.low_rank / scale, low_rank) < 1e-4


@pytest.mark.parametrize(
    ("low", "sparse"),
    [
        ("schatten23", "l23"),
        ("schatten12", "l12"),
        ("factored_nuclear", "l1"),
        ("factored_schatten23", "l23"),
        ("factored_schatten12", "l12"),
        ("bilinear", "l23"),
        ("nuclear", "reweighted_l1"),
        ("mcp", "mcp"),
        ("schatten_p", "lp"),
    ],
)
@pytest.mark.parametrize("rank", [None, 6])
def test_every_pair_of_terms_recovers_it(low, sparse, rank):
    low_rank, outliers = planted(2, 50, 160, 3)
    parts = lrtorch.decompose(low_rank + outliers, low_rank=low, sparse=sparse, rank=rank, tol=1e-5)
    assert error(parts.low_rank, low_rank) < 1e-3


@pytest.mark.filterwarnings("ignore:groups has no effect")
@pytest.mark.filterwarnings("ignore:with two entries in dim")
@pytest.mark.parametrize("low", [name for name in options("model/low_rank") if name != "tubal"])
@pytest.mark.parametrize("sparse", options("model/sparse"))
def test_terms_combine_freely(low, sparse):
    data = sum(planted(1, 18, 20, 2))
    chain = torch.diag(torch.ones(19), 1)
    extra = {"graph": "ensemble", "affinity": chain + chain.T, "groups": torch.arange(20) // 4}
    parts = lrtorch.decompose(data, low_rank=low, sparse=sparse, tol=1e-2, growth=1.5, **extra)
    assert error(parts.low_rank + parts.sparse, data) <= 1e-2


@pytest.mark.filterwarnings("ignore::lrtorch.ConvergenceWarning")
@pytest.mark.parametrize(
    "settings",
    [{}, {"dim": (2, 1)}, {"noise": 0.1}, {"dim": (1, 2, 0), "low_rank": "tubal"}],
    ids=str,
)
def test_with_no_affinity_the_columns_are_taken_in_their_order(settings):
    data = sum(planted(2, 20, 20, 2, dtype=torch.float64))
    chain = np.eye(20, k=1) + np.eye(20, k=-1)
    settings = settings | {"graph": Laplacian(2.0, "cg", 4), "max_iter": 30}
    found = lrtorch.decompose(data, **settings).sparse
    torch.testing.assert_close(found, lrtorch.decompose(data, affinity=chain, **settings).sparse)
    other = lrtorch.decompose(data, affinity=np.roll(chain, 7, (0, 1)), **settings).sparse
    assert error(found, other) > 1e-4


def test_agrees_with_pyrpca_where_recovery_fails():
    low_rank, sparse = planted(1, 40, 60, 10, 0.25, dtype=torch.float64)
    data = (low_rank + sparse)[0].numpy()
    theirs, _ = rpca_pcp_ialm(data, 60**-0.5, rho=1.03, verbose=False)
    ours = lrtorch.decompose(data, growth=1.03).low_rank
    assert isinstance(ours, np.ndarray)
    assert np.linalg.norm(theirs - low_rank[0].numpy()) > 0.1 * np.linalg.norm(theirs)
    assert np.linalg.norm(ours - theirs) < 2e-3 * np.linalg.norm(theirs)


def test_the_carried_subspace_agrees_with_the_svd():
    data = sum(planted(2, 200, 120, 12, dtype=torch.float64))
    plain = lrtorch.decompose(data, low_rank=Schatten(1.0, 1, "svd"))
    assert error(lrtorch.decompose(data).low_rank, plain.low_rank) < 1e-5


def test_a_mask_hides_entries_and_they_are_filled_in():
    low_rank, sparse = planted(1, 80, 100, 2, 0.02)
    seen = torch.rand(80, 100, generator=torch.Generator().manual_seed(0)) > 0.2
    parts = lrtorch.decompose(torch.where(seen, low_rank + sparse, torch.nan), mask=seen)
    assert error(parts.low_rank, low_rank) < 1e-3
    assert not parts.sparse[:, ~seen].any()


def test_l21_finds_outlying_columns():
    data, _ = planted(1, 30, 100, 2)
    data[0, :, [7, 40]] = 2 * torch.randn(30, 2, generator=torch.Generator().manual_seed(0))
    sizes = lrtorch.decompose(data, sparse="l21").sparse[0].norm(dim=0)
    assert sorted(sizes.topk(2).indices.tolist()) == [7, 40]


@given(
    batch=st.lists(st.integers(1, 3), max_size=2),
    shape=st.tuples(st.integers(1, 24), st.integers(1, 24)),
    dtype=st.sampled_from([torch.float16, torch.float32, torch.float64, torch.int32]),
    power=st.integers(-3, 3),
    low=st.sampled_from(["nuclear", "schatten12", "factored_schatten23"]),
)
def test_parts_add_up_for_any_shape_type_and_scale(batch, shape, dtype, power, low):
    noise = torch.randn(*batch, *shape, generator=torch.Generator().manual_seed(0))
    data = (noise * 10.0**power).to(dtype)
    parts = lrtorch.decompose(data, low_rank=low, tol=1e-4)
    assert parts.low_rank.dtype == (dtype if dtype == torch.float64 else torch.float32)
    assert parts.sparse.shape == data.shape
    assert parts.converged.shape == tuple(batch)
    assert (parts.low_rank + parts.sparse - data).norm() <= 2e-4 * data.double().norm()


@pytest.mark.parametrize(
    ("matrix", "settings", "message"),
    [
        (torch.full((4, 4), torch.nan), {}, "mask="),
        (torch.ones(4, 6), {"rank": 5}, "rank=5 is past"),
        (torch.ones(4, 6), {"rank": 5, "low_rank": "bilinear"}, "rank=5 is past"),
        (torch.ones(4), {}, "shape"),
        (torch.ones(4, 6), {"mask": torch.ones(3, 3)}, "mask must broadcast"),
        (torch.ones(4, 6), {"sparse": "l22"}, "did you mean"),
        (torch.ones(4, 6), {"tol": -1}, "tol"),
        (torch.ones(4, 6), {"affinity": torch.ones(6, 6)}, "affinity needs a graph term"),
    ],
)
def test_bad_input_is_named(matrix, settings, message):
    with pytest.raises(lrtorch.InputError, match=message):
        lrtorch.decompose(matrix, **settings)


@pytest.mark.parametrize(
    ("low", "sparse"), [("nuclear", "l1"), ("schatten12", "l23"), ("factored_schatten23", "l12")]
)
def test_gradients_pass_gradcheck(low, sparse):
    data = sum(planted(1, 4, 5, 1, 0.2, dtype=torch.float64)).requires_grad_()
    weight = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)

    def solve(matrix, weight):
        fixed = {"tol": 0, "max_iter": 6, "growth": 1.6, "differentiable": True}
        parts = lrtorch.decompose(matrix, low_rank=low, sparse=sparse, weight=weight, **fixed)
        return parts.low_rank, parts.sparse

    assert torch.autograd.grad(solve(data, weight)[1].abs().sum(), weight)[0] != 0
    assert torch.autograd.gradcheck(solve, (data, weight), fast_mode=True)


def test_the_gradient_is_right_at_repeated_and_zero_singular_values():
    x = torch.eye(5, 4, dtype=torch.float64) * torch.tensor([2, 2, 0, 0])
    assert torch.autograd.gradcheck(
        lambda x: shrink_by_svd(x, lambda s: (s - 1).relu()), x[None].requires_grad_()
    )


@pytest.mark.parametrize("matrix", [torch.eye(6), torch.zeros(6, 6), torch.ones(6, 4)])
@pytest.mark.parametrize("low", ["nuclear", "schatten23", "factored_schatten12"])
def test_gradients_stay_finite_on_degenerate_matrices(matrix, low):
    matrix = matrix.clone().requires_grad_()
    parts = lrtorch.decompose(matrix, low_rank=low, tol=0, max_iter=10, differentiable=True)
    parts.low_rank.square().sum().backward()
    assert matrix.grad.isfinite().all()
    assert not lrtorch.decompose(matrix, tol=1e-3).low_rank.requires_grad


def test_l21_takes_or_leaves_whole_groups():
    data, _ = planted(1, 30, 100, 2)
    data[0, :, [7, 40]] = 9 * torch.randn(30, 2, generator=torch.Generator().manual_seed(0))
    groups = torch.arange(100) // 4
    used = lrtorch.decompose(data, sparse="l21", groups=groups).sparse[0].norm(dim=0) > 0
    assert used.tolist() == ((groups == 1) | (groups == 10)).tolist()
    with pytest.warns(UserWarning, match="groups has no effect"):
        lrtorch.decompose(data, groups=groups)


def test_the_models_options_do_not_reach_decompose(monkeypatch):
    data, read = sum(planted(1, 30, 40, 2)), terms.read_option
    monkeypatch.setattr(terms, "read_option", lambda g, n: {} if g else read(g, n))
    assert lrtorch.decompose(data, graph="laplacian", affinity=torch.ones(40, 40)).converged


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["admm", "gradient", "auto"])
def test_the_reported_rank_keeps_to_its_bound(method):
    generator = torch.Generator().manual_seed(0)
    shared = torch.randn(6, 1, 2000, generator=generator)
    signals = 50 + shared + 0.3 * torch.randn(6, 12, 2000, generator=generator)
    for matrices in (signals, signals - 50):
        parts = lrtorch.decompose(matrices, rank=1, method=method)
        assert parts.rank.tolist() == [1] * 6
        assert torch.linalg.matrix_rank(parts.low_rank, rtol=1e-5).tolist() == [1] * 6


@pytest.mark.parametrize("method", ["admm", "auto"])
def test_a_bound_on_the_rank_holds_under_gradients(method):
    data = sum(planted(1, 7, 6, 3, 0.2, dtype=torch.float64)).requires_grad_()

    def solve(matrix):
        fixed = {"tol": 0, "max_iter": 8, "growth": 1.6, "differentiable": True}
        return lrtorch.decompose(matrix, rank=2, method=method, **fixed).low_rank

    assert torch.linalg.matrix_rank(solve(data)) == 2
    assert torch.autograd.gradcheck(solve, data, fast_mode=True)


@pytest.mark.parametrize(
    ("name", "term"),
    [("l1", L1()), ("l23", L23()), ("l12", L12()), ("l21", L21()), ("lp", Lp(None, p=0.8))],
)
def test_a_term_with_no_weight_takes_the_usual_one(name, term):
    data = sum(planted(1, 50, 80, 2))
    by_name, as_object = (lrtorch.decompose(data, sparse=each) for each in (name, term))
    assert torch.equal(by_name.low_rank, as_object.low_rank)
    assert by_name.reliable == as_object.reliable
    with pytest.raises(lrtorch.InputError, match="needs a weight"):
        Admm(1, 1.2, 0, 2).solve(data, Schatten(1.0, 1), term)
