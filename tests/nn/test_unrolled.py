"""The solvers as layers."""

import copy

import pytest
import torch
from samples import planted
from torch import distributed
from torch.func import functional_call

import lrtorch
from lrtorch.nn import UnrolledAdmm, UnrolledGradient
from lrtorch.penalties import L1, L23, FactoredSchatten, Schatten
from lrtorch.solvers import Admm

LAYERS = {
    "gradient": lambda steps=6: UnrolledGradient(rank=2, steps=steps),
    "admm": lambda steps=6: UnrolledAdmm(Schatten(1.0, p=1), L1(0.1), steps=steps),
    "bfmn's terms": lambda steps=6: UnrolledAdmm(
        FactoredSchatten(1.0, p=2 / 3, rank=3), L23(0.05), steps=steps
    ),
}
each_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)
DATA = sum(planted(3, 30, 40, 2))


def errors(layer, truth, sparse):
    return (layer(truth + sparse).low_rank - truth).norm(dim=(1, 2)) / truth.norm(dim=(1, 2))


@pytest.mark.parametrize("mask", [None, planted(3, 30, 40, 1, 0.2, seed=1)[1] == 0])
def test_untrained_each_is_its_solver(mask):
    settings = {"mask": mask, "tol": 0, "max_iter": 6}
    solved = {
        "gradient": lrtorch.decompose(DATA, method="gradient", rank=2, **settings),
        "admm": lrtorch.decompose(DATA, weight=0.1, differentiable=True, **settings),
    }
    for name, parts in solved.items():
        found = LAYERS[name]()(DATA, mask)
        torch.testing.assert_close(found.low_rank, parts.low_rank, atol=2e-3, rtol=0)
        torch.testing.assert_close(found.sparse, parts.sparse, atol=2e-3, rtol=0)


@each_layer
def test_gradients_match_finite_differences(make):
    layer = make(2).double()
    weights = dict(layer.named_parameters())
    data = sum(planted(1, 12, 14, 2, dtype=torch.float64))

    def low_rank(data, *values):
        return functional_call(layer, dict(zip(weights, values, strict=True)), data).low_rank

    assert torch.autograd.gradcheck(
        low_rank, (data.requires_grad_(), *weights.values()), fast_mode=True
    )


@each_layer
@pytest.mark.parametrize("data", [torch.eye(8), torch.zeros(8, 9), torch.ones(8, 9)])
def test_gradients_are_finite_at_repeated_and_zero_singular_values(make, data):
    layer, data = make(), data.clone().requires_grad_()
    layer(data).low_rank.sum().backward()
    assert all(x.grad.isfinite().all() for x in (data, *layer.parameters()) if x.grad is not None)
    assert data.grad is not None


@pytest.mark.parametrize(
    ("layer", "gain"),
    [(UnrolledGradient(5, 3), 0.8), (LAYERS["admm"](4), 0.6)],
    ids=["gradient", "admm"],
)
def test_training_helps_at_another_size_and_scale(layer, gain):
    untrained, optimiser = copy.deepcopy(layer), torch.optim.Adam(layer.parameters(), 0.05)
    for seed in range(30):
        optimiser.zero_grad()
        errors(layer, *planted(4, 80, 80, 5, 0.1, seed)).log().mean().backward()
        optimiser.step()
    untrained_state = untrained.state_dict()
    other = [1000 * x for x in planted(4, 110, 100, 5, 0.1, seed=99)]
    after = errors(layer, *other).mean()
    layer.load_state_dict(untrained_state)
    assert after < gain * errors(layer, *other).mean()


@each_layer
def test_autocast_changes_nothing(make):
    with torch.autocast("cpu"):
        found = make()(DATA).low_rank
    assert torch.equal(found, make()(DATA).low_rank)


@pytest.mark.parametrize("name", ["gradient", "admm"])
def test_it_compiles_and_runs_under_ddp(name, tmp_path):
    layer = LAYERS[name](2)
    expected = torch.autograd.grad(layer(DATA).low_rank.square().sum(), [*layer.parameters()])
    distributed.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        compiled = torch.compile(layer, backend="aot_eager")
        wrapped = torch.nn.parallel.DistributedDataParallel(compiled)
        for _ in range(2):  # DDP complains on the second if a weight got no gradient
            layer.zero_grad()
            wrapped(DATA).low_rank.square().sum().backward()
    finally:
        distributed.destroy_process_group()
    torch.testing.assert_close([x.grad for x in layer.parameters()], expected, rtol=0.01, atol=0.1)
    assert torch.backends.cudnn.allow_tf32, "the layer left TF32 off"


def test_admms_mu_may_be_a_tensor():
    mu, terms = torch.tensor(0.05, requires_grad=True), (Schatten(1.0, p=1), L1(0.1))
    found = Admm(mu, 1.2, 0, 4).solve(DATA, *terms).low_rank
    torch.testing.assert_close(found, Admm(0.05, 1.2, 0, 4).solve(DATA, *terms).low_rank)
    assert torch.autograd.grad(found.square().sum(), mu)[0] != 0
