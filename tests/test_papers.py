"""With paper=True, each model's own terms and solver follow the printed algorithm."""

from dataclasses import replace
from itertools import islice

import numpy as np
import printed
import pytest
import torch
from samples import object_photo, planted, sky, tensor
from test_embedding import blocks

import lrtorch
from lrtorch.config import read_option
from lrtorch.imaging.patches import Patches
from lrtorch.ops.graph import Graph, laplacian

DATA = sum(planted(1, 28, 36, 2, dtype=torch.float64))
DATA += torch.tensor(np.random.default_rng(1).normal(size=DATA.shape))
CHAIN = torch.diag(torch.linspace(0.1, 1, 35, dtype=torch.float64), 1)
GRAPH = Graph.from_dense((CHAIN + CHAIN.T)[None], 2)
Q = laplacian(GRAPH.dense())[0].numpy()
TREE = torch.stack([torch.arange(36) // size for size in (1, 2, 6, 18)])
F = DATA[0].numpy()


def iterates(model, data=DATA):
    """One step at a time, each a warm start from the last."""
    one, parts = replace(model.solver, tol=0, max_iter=1), None
    terms = model.low_rank, model.sparse, getattr(model, "graph", None)
    while True:
        parts = one.solve(data, *terms, graph=GRAPH, groups=TREE[None], start=parts)
        yield parts.low_rank[0].numpy(), parts.sparse[0].numpy()


def assert_same_iterates(ours, theirs, count, atol=1e-6):
    for found, expected in islice(zip(ours, theirs, strict=True), count):
        np.testing.assert_allclose(found, expected, atol=atol)
    assert min(np.abs(part).max() for part in expected) > 1e3 * atol


def test_bfmn():
    model = lrtorch.create_model("bfmn", paper=True)
    theirs = printed.bfmn(F, Q, 25, model.sparse.weight, model.graph.weight)
    assert_same_iterates(iterates(model), theirs, 70)


@pytest.mark.parametrize(("name", "p"), [("group_s1", 1), ("group_s23", 2 / 3), ("group_s12", 0.5)])
def test_group_models(name, p):
    model = lrtorch.create_model(name, paper=True)
    weights = model.sparse.weight, model.graph.weight
    assert_same_iterates(
        iterates(model), printed.group_model(F, Q, TREE.numpy(), p, 25, *weights), 70
    )


def test_dnn_emr():
    """Our candidates are given to both: the paper does not say how its own differ."""
    model = lrtorch.create_model("dnn_emr", paper=True, graph={"diversity": 0.05})
    graphs = [Graph(GRAPH.neighbours, w.view(1, 36, 2)) for w in model.graph.candidates(GRAPH)[0]]
    qs = np.stack([laplacian(graph.dense())[0] for graph in graphs])
    weights = model.sparse.weight, model.graph.weight, model.graph.diversity
    assert_same_iterates(iterates(model), printed.dnn_emr(F, qs, TREE.numpy(), 25, *weights, 5), 30)


def test_rs12nipi():
    model, frame = lrtorch.create_model("rs12nipi", paper=True), tensor(sky())
    patches = Patches.over(frame, (16, 16), (12, 12)).cut(frame - frame.min()).flatten(2)
    patches = patches * model.patches.norm / torch.linalg.matrix_norm(patches, 2)
    theirs = printed.rs12nipi(patches[0].numpy(), model.sparse.weight, 0.5, 0.01)
    assert_same_iterates(iterates(model, patches), theirs, 25, 1e-8)


@pytest.mark.parametrize("p", [1, 0.8])
def test_pfe(p):
    weights = blocks(10)[0]
    start = np.random.default_rng(0).normal(size=(len(weights), 3))
    solver = lrtorch.create_model("pfe", paper=True, solver={"p": p}).solver
    graph = Graph.from_dense(torch.tensor(weights)[None], 4)
    ours, theirs = solver.solve(graph, torch.tensor(start)[None]), printed.pfe(weights, start, p, 5)
    np.testing.assert_allclose(ours.channels[0], theirs, atol=1e-4 * np.abs(theirs).max())


@pytest.mark.parametrize("name", [name for name in read_option("", "paper") if "pfe" not in name])
def test_the_setting_runs_on_images(name):
    model = lrtorch.create_model(name, paper=True)
    infrared = model.task == "infrared"
    mask = model.predict(tensor(sky() if infrared else object_photo()[0])).mask[0]
    assert mask[(30, 50) if infrared else (48, 64)]
    assert not mask[5, 5]


def test_own_choices_win_over_the_setting():
    model = lrtorch.create_model("bfmn", paper=True, low_rank="nuclear", solver={"max_iter": 7})
    assert (model.low_rank.rank, model.solver.growth, model.solver.max_iter) == (None, 1.1, 7)
    with pytest.raises(lrtorch.InputError, match="no paper"):
        lrtorch.create_model("tophat", paper=True)
