"""With paper=True, each model's own terms and solver follow the printed algorithm."""

from dataclasses import replace
from itertools import islice, pairwise

import numpy as np
import printed
import pytest
import torch
import yaml
from hypothesis import given
from hypothesis import strategies as st
from samples import object_photo, planted, sky, tensor
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

import lrtorch
from lrtorch.config import read_option
from lrtorch.imaging.batch import resize
from lrtorch.infrared.patches import Patches
from lrtorch.ops.graph import Graph, laplacian
from lrtorch.ops.spectral import rank_by_qr
from lrtorch.solvers import Admm
from tests.test_embedding import blocks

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


@given(st.integers(0, 1000), st.integers(1, 12), st.sampled_from([1e-6, 1e-2, 0.1, 1.0]))
def test_the_rank_agrees_with_scipys_pivoted_qr(seed, rank, noise):
    clean = planted(3, 20, 30, rank, seed=seed, dtype=torch.float64)[0]
    x = clean + noise * torch.tensor(np.random.default_rng(seed + 1).normal(size=clean.shape))
    assert rank_by_qr(x, 10).tolist() == [printed.rank_by_qr(each.numpy(), 10) for each in x]


def test_the_qr_finds_a_planted_rank_in_single_precision_and_survives_zeros():
    x = torch.cat([planted(1, 28, 36, rank)[0] for rank in (1, 4, 9)] + [torch.zeros(1, 28, 36)])
    assert rank_by_qr(x, 14).tolist() == [1, 4, 9, 14]


def test_dnn_emr_takes_the_rank_that_the_qr_reveals():
    x = planted(1, 28, 36, 3, dtype=torch.float64)[0] + 1e-2 * DATA
    assert printed.rank_by_qr(x[0].numpy(), 14) == 3
    model = lrtorch.create_model("dnn_emr", paper=True, graph={"diversity": 100.0})
    weights = model.sparse.weight, model.graph.weight, model.graph.diversity
    graphs = printed.twelve_graphs(x[0].numpy())
    theirs = printed.dnn_emr(x[0].numpy(), graphs, WEIGHTED_TREE, 3, *weights, 5)
    assert_same_iterates(iterates(model, x), theirs, 30)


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
    np.testing.assert_allclose(model.prior(scene, features).background[0], expected, atol=1e-4)

    sizes = [len(level.unique()) for level in scene.tree(model.tree_levels)[0]]
    assert (len(sizes), sizes[0], sizes[-1]) == (5, 196, 1)
    assert sizes == sorted(sizes, reverse=True)


@pytest.fixture
def solves(monkeypatch):
    """The arguments of each of ADMM's solves, and its result."""
    seen, solve = [], Admm.solve

    def recording(self, data, *terms, **given):
        parts = solve(self, data, *terms, **given)
        seen.append({"data": data, "sparse": terms[1], "parts": parts} | given)
        return parts

    monkeypatch.setattr(Admm, "solve", recording)
    return seen


def test_the_graph_keeps_every_edge_and_the_weights_are_one_less_the_prior(solves):
    model = lrtorch.create_model("group_s23", paper=True)
    photo = tensor(object_photo()[0])[None] / 255
    photo[..., :12, :] = photo[..., -12:, :] = 0  # bars, which the papers do not cut off
    model.predict(photo)
    description = model.stages().describe(resize(photo, (196, 196)))
    assert description.box.tolist() == [[0, 1, 0, 1]]
    assert lrtorch.create_model("group_s23").stages().describe(photo[..., :96]).box[0, 0] > 0.1
    touching, border = description.scene.touching[0].numpy(), description.scene.border[0].numpy()
    tied = touching + touching @ touching + np.outer(border, border) > 0
    np.fill_diagonal(tied, False)
    assert tied.sum(1).max() > 32
    np.testing.assert_array_equal(solves[0]["graph"].dense()[0] > 0, tied)
    torch.testing.assert_close(solves[0]["column_weights"][0], 1 - description.prior.foreground)


def test_each_superpixel_is_painted_with_its_own_score():
    model = lrtorch.create_model("smd", paper=True)
    photo = resize(tensor(object_photo()[0])[None] / 255, (196, 196))
    labels, soft = model.stages().describe(photo).scene.labels[0], model(photo)[0, 0]
    assert soft.max() > 0.9
    assert max(np.ptp(soft[labels == each].numpy()) for each in labels.unique()) < 1e-4


def sky_patches():
    frame = tensor(sky())
    patches = Patches.over(frame, (16, 16), (12, 12)).cut(frame - frame.min()).flatten(2)
    return patches * 0.5 / torch.linalg.matrix_norm(patches, 2)


@pytest.mark.parametrize("name", ["rs12nipi", "ipi", "nipps"])
def test_the_infrared_models(name):
    model, patches = lrtorch.create_model(name, paper=True, sparse={"weight": 0.06}), sky_patches()
    theirs = {
        "rs12nipi": printed.rs12nipi(patches[0].numpy(), 0.06, 0.5, 0.01),
        "ipi": printed.ipi(patches[0].numpy(), 0.06),
        "nipps": printed.ipi(patches[0].numpy(), 0.06, free=0.03),
    }
    assert_same_iterates(iterates(model, patches), theirs[name], 25, 1e-8)


def test_the_solve_stops_when_the_count_of_targets_first_repeats():
    model = lrtorch.create_model("rs12nipi", paper=True)
    patches = sum(planted(1, 40, 50, 2, dtype=torch.float64))
    patches *= 0.5 / torch.linalg.matrix_norm(patches, 2)
    theirs = printed.rs12nipi(patches[0].numpy(), model.sparse.weight, 0.5, 0.01)
    counts = [np.count_nonzero(e) for _, e in islice(theirs, 35)]
    expected = next(at for at, (a, b) in enumerate(pairwise(counts), 2) if a == b > 0)
    parts = model.solver.solve(patches, model.low_rank, model.sparse)
    assert (int(parts.iterations), bool(parts.converged)) == (expected, True)
    assert parts.residual > model.solver.tol

    at_first = replace(model.solver, tol=0, max_iter=2)
    assert not at_first.solve(sky_patches(), model.low_rank, model.sparse).sparse.any()
    assert model.solver.solve(sky_patches(), model.low_rank, model.sparse).sparse.any()


@pytest.mark.parametrize(
    ("name", "size", "step", "weight"),
    [
        ("rs12nipi", 50, 12, lambda m, n: max(m, n) ** -0.5),
        ("ipi", 50, 10, lambda m, n: min(m, n) ** -0.5),
        ("rewipi", 50, 10, lambda m, n: min(m, n) ** -0.5),
        ("nipps", 50, 10, lambda m, n: min(m, n) ** -0.5),
        ("ript", 30, 10, lambda m, n: 0.01 * 0.5 * min(m, 30) ** -0.5),
    ],
)
def test_a_frame_is_one_matrix_whose_shape_sets_the_weight(name, size, step, weight, solves):
    model = lrtorch.create_model(name, paper=True, solver={"tol": 0, "max_iter": 1})
    shapes = (100, 470), (100, 400)
    model.predict([tensor(sky(height=h, width=w)).float() for h, w in shapes])
    assert sum(len(each["data"]) for each in solves) == 2
    counts = [np.prod([-(-(side - size) // step) + 1 for side in shape]) for shape in shapes]
    assert solves[0]["data"].shape[1:] == (counts[0], size**2)
    found = [each["sparse"].weight for each in solves for _ in each["data"]]
    assert found == pytest.approx([weight(count, size**2) for count in counts])


def test_the_weight_of_rs12nipi_falls_once_the_patches_outnumber_their_pixels(solves):
    model = lrtorch.create_model("rs12nipi", paper=True, patches={"size": 12}, solver={"tol": 0.5})
    model.predict(tensor(sky(height=12 * 15, width=12 * 20)))
    assert solves[0]["sparse"].weight == pytest.approx(300**-0.5)


def test_a_weight_of_the_users_own_wins_over_the_tables(solves, cli):
    settings = {"sparse": {"weight": 0.03}, "solver": {"tol": 0.5}}
    lrtorch.create_model("rs12nipi", paper=True, **settings).predict(tensor(sky()))
    assert solves[0]["sparse"].weight == 0.03
    for words, expected in (([], 1), (["model.sparse.weight=0.03"], None)):
        config = yaml.safe_load(cli("model=rs12nipi", "paper=true", *words, "--cfg", "job")[1])
        assert config["model"]["patches"]["relative_weight"] == expected
    with pytest.warns(UserWarning, match="sparse.weight has no effect"):
        lrtorch.create_model("ipi", patches={"relative_weight": 1.0}, sparse={"weight": 0.03})


def test_no_defect_is_repaired_and_the_threshold_is_the_printed_one():
    frame = sky()
    frame[70, 100] = 200
    result = lrtorch.create_model("rs12nipi", paper=True).predict(tensor(frame))
    level = max(0.02, result.map.mean() + 15 * result.map.std())
    assert torch.equal(result.mask, result.map > level)
    assert result.mask[0, 70, 100] and result.mask[0, 30, 50]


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
