"""With paper=True, each model's own terms and solver follow the printed algorithm."""

from dataclasses import replace
from itertools import islice

import numpy as np
import printed
import pytest
import torch
from samples import object_photo, planted, sky, tensor
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from test_embedding import blocks

import lrtorch
from lrtorch.config import read_option
from lrtorch.imaging.batch import resize
from lrtorch.imaging.patches import Patches
from lrtorch.ops.graph import Graph, laplacian

DATA = sum(planted(1, 28, 36, 2, dtype=torch.float64))
DATA += torch.tensor(np.random.default_rng(1).normal(size=DATA.shape))
CHAIN = torch.diag(torch.linspace(0.1, 1, 35, dtype=torch.float64), 1)
GRAPH = Graph.from_dense((CHAIN + CHAIN.T)[None], 2)
Q = laplacian(GRAPH.dense())[0].numpy()
TREE = torch.stack([torch.arange(36) // size for size in (1, 2, 6, 18)])
F = DATA[0].numpy()
PRIOR = np.random.default_rng(2).random(36) ** 3
WEIGHTED_TREE = TREE.numpy(), PRIOR
SEGMENTERS = {"pfe", "pfe_ucm", "regions"}  # which give no mask


def iterates(model, data=DATA):
    """One step at a time, each a warm start from the last."""
    one, parts = replace(model.solver, tol=0, max_iter=1), None
    terms = model.low_rank, model.sparse, getattr(model, "graph", None)
    given = {"graph": GRAPH, "groups": TREE[None]}
    if getattr(model, "prior_on_weights", 0):
        given["column_weights"] = torch.tensor(1 - PRIOR)[None, None] ** model.prior_on_weights
    while True:
        parts = one.solve(data, *terms, **given, start=parts)
        yield parts.low_rank[0].numpy(), parts.sparse[0].numpy()


def assert_same_iterates(ours, theirs, count, atol=1e-6):
    for found, expected in islice(zip(ours, theirs, strict=True), count):
        np.testing.assert_allclose(found, expected, atol=atol)
    assert min(np.abs(part).max() for part in expected) > 1e3 * atol


def test_bfmn():
    model = lrtorch.create_model("bfmn", paper=True)
    theirs = printed.bfmn(F, Q, 25, 0.1, 0.05)
    assert_same_iterates(iterates(model), theirs, 70)


@pytest.mark.parametrize(
    ("name", "p", "alpha", "beta"),
    [
        ("group_s1", 1, 0.3, 0.925),
        ("group_s23", 2 / 3, 0.04, 0.6),
        ("group_s12", 0.5, 0.06, 0.1125),
    ],
)
def test_group_models(name, p, alpha, beta):
    theirs = printed.group_model(F, Q, WEIGHTED_TREE, p, 25, alpha, beta)
    assert_same_iterates(iterates(lrtorch.create_model(name, paper=True)), theirs, 70)


def test_dnn_emr():
    settings = {"graph": {"diversity": 100.0}, "low_rank": {"rank": 25}}
    model = lrtorch.create_model("dnn_emr", paper=True, **settings)
    weights = model.sparse.weight, model.graph.weight, model.graph.diversity
    theirs = printed.dnn_emr(F, printed.twelve_graphs(F), WEIGHTED_TREE, 25, *weights, 5)
    assert_same_iterates(iterates(model), theirs, 30)


def test_the_ensemble_gives_the_mixture_that_it_learnt():
    model = lrtorch.create_model("dnn_emr", paper=True, graph={"weight": 0.1, "diversity": 100.0})
    parts = model.solver.solve(DATA, model.low_rank, model.sparse, model.graph)
    sparse = parts.sparse[0].numpy()
    costs = np.array([np.trace(sparse @ q @ sparse.T) for q in printed.twelve_graphs(F)])
    expected = printed.simplex_weights(costs, 100 / model.graph.weight)
    np.testing.assert_allclose(parts.mixture[0], expected, atol=1e-3)
    assert (expected > 0.01).sum() > 1
    assert model.graph.names()[expected.argmax()].endswith(", 5 neighbours")


def test_the_papers_prior_graph_and_tree_agree_with_plain_versions():
    model = lrtorch.create_model("dnn_emr", paper=True)
    scene = model.regions(resize(tensor(object_photo()[0])[None] / 255, (196, 196)))
    features = model.features(scene, scene.rgb)
    touching, border = scene.touching[0].numpy() > 0, scene.border[0].numpy()
    x, gap = features.matrix[0].numpy().T, scene.colour_gap[0].numpy()
    kernel = np.exp(-cdist(x, x, "sqeuclidean") / (2 * 0.05)) * touching
    np.testing.assert_allclose(scene.feature_graph(features.matrix).dense()[0], kernel, atol=1e-4)

    noise = np.where(touching, gap, np.inf).min(1).mean()
    lengths = (np.maximum(gap - noise, 0) + 1e-6) * (touching | (np.outer(border, border) > 0))
    span = np.exp(-(shortest_path(lengths) ** 2) / (2 * model.prior.bandwidth**2))
    expected = 1 - np.exp(-((span @ border) ** 2) / span.sum(1) / 2)
    np.testing.assert_allclose(model.prior(scene, features).background[0], expected, atol=0.01)

    sizes = [len(level.unique()) for level in scene.tree(model.tree_levels)[0]]
    assert (len(sizes), sizes[0], sizes[-1]) == (5, 196, 1)
    assert sizes == sorted(sizes, reverse=True)


def test_rs12nipi():
    model, frame = lrtorch.create_model("rs12nipi", paper=True), tensor(sky())
    patches = Patches.over(frame, (16, 16), (12, 12)).cut(frame - frame.min()).flatten(2)
    patches = patches * model.patches.norm / torch.linalg.matrix_norm(patches, 2)
    theirs = printed.rs12nipi(patches[0].numpy(), model.sparse.weight, 0.5, 0.01)
    assert_same_iterates(iterates(model, patches), theirs, 25, 1e-8)


@pytest.mark.parametrize(("p", "weighted"), [(1, True), (0.8, True), (0.8, False)])
def test_pfe(p, weighted):
    weights = blocks(10)[0]
    start = np.random.default_rng(0).normal(size=(len(weights), 3))
    solver = lrtorch.create_model("pfe", paper=True, solver={"p": p, "weighted": weighted}).solver
    graph = Graph.from_dense(torch.tensor(weights)[None], 4)
    ours = solver.solve(graph, torch.tensor(start)[None])
    theirs = printed.pfe(weights, start, p, weighted)
    np.testing.assert_allclose(ours.channels[0], theirs, atol=1e-4 * np.abs(theirs).max())


@pytest.mark.parametrize("name", sorted(read_option("", "paper").keys() - SEGMENTERS))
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
