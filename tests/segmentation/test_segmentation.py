import json

import numpy as np
import pytest
import scipy.cluster
import torch
from samples import quadrants, tensor
from scipy import sparse
from scipy.sparse.linalg import eigsh
from simulated_gpu import SimulatedGpu
from skimage import data as bundled
from skimage.color import rgb2lab
from skimage.metrics import variation_of_information
from sklearn.metrics import rand_score

import lrtorch
from benchmarks.common import load
from lrtorch.config import options
from lrtorch.ops.multilevel import lowest_eigenvectors
from lrtorch.segmentation import ContourMap, SegmentationMetrics
from lrtorch.segmentation.boundaries import histograms, local_boundaries
from lrtorch.segmentation.hierarchy import merge
from lrtorch.segmentation.regions import boundary_of

PHOTO, LABELS = quadrants()
IMAGE = tensor(PHOTO)


def covering(labels, truth=LABELS):
    metrics = SegmentationMetrics()
    metrics.update(labels, truth)
    return metrics.compute()["covering"]


@pytest.mark.parametrize("start", options("model/start"))
def test_every_start_finds_planted_regions(start):
    model = lrtorch.create_model("pfe", start=start, segments=4)
    assert covering(model.predict(IMAGE).labels) > 0.95


@pytest.mark.parametrize("name", ["pfe", "pfe_ucm"])
def test_the_pixel_graph_finds_them_too(name):
    model = lrtorch.create_model(name, segments=4, affinity="pixels", **{"affinity.shrink": 6})
    assert covering(model.predict(IMAGE).labels) > 0.9


def test_calling_a_model_gives_its_embedding_or_its_contours():
    assert lrtorch.create_model("pfe")(IMAGE[None]).shape == (1, 4, 90, 120)
    contours = lrtorch.create_model("pfe_ucm")(IMAGE[None])[0, 0].numpy()
    assert contours[boundary_of(LABELS)].mean() > 0.5 > contours[:30, :60].max()


def test_cuts_nest_and_agree_with_the_contour_map():
    result = lrtorch.create_model("pfe_ucm").predict(tensor(bundled.coffee()))
    finer = None
    for level in (0.2, 0.35, 0.5, 0.6):
        labels = result.cuts.cut(level=level)[0].numpy()
        padded = np.pad(labels, ((0, 1), (0, 1)), mode="edge")
        changes = (labels != padded[1:, :-1]) | (labels != padded[:-1, 1:])
        np.testing.assert_array_equal(changes, result.map[0].numpy() > level)
        if finer is not None:
            assert len(np.unique(finer * 10_000 + labels)) == finer.max() + 1 > labels.max() + 1
        finer = labels
    for count in (1, 2, 9, 60):
        assert result.cuts.cut(count).unique().tolist() == list(range(count))


def test_merging_agrees_with_greedy_average_linkage():
    first, second = np.triu_indices(6, 1)
    lengths = np.random.default_rng(0).random(15)
    edges = torch.tensor(np.stack([np.ones(15), lengths]))[None]
    ends = torch.tensor(first)[None], torch.tensor(second)[None]
    merges = merge(*ends, edges, torch.ones(1, 1, 6).double(), lambda e, a, b: e[:, 1] / e[:, 0])
    expected = scipy.cluster.hierarchy.cophenet(scipy.cluster.hierarchy.average(lengths))
    np.testing.assert_allclose(merges.height(*ends)[0], expected)


def test_local_boundaries_are_the_same_in_float32_as_in_the_pins_float64():
    lab = tensor(rgb2lab(bundled.coffee()[::4, ::4]))[None]
    bins = histograms(lab)
    exact = local_boundaries(lab, bins)
    assert (exact.dtype, exact.max() > 0.5) == (torch.float64, True)
    torch.testing.assert_close(local_boundaries(lab.float(), bins.float()), exact.float())


def test_own_boundaries_replace_the_local_ones():
    halves = np.indices((90, 120))[1] > 40
    boundaries = tensor(boundary_of(halves).astype(np.float32))
    model = lrtorch.create_model("pfe_ucm", segments=2)
    assert covering(model.predict(torch.full((3, 90, 120), 0.5), boundaries).labels, halves) > 0.93
    with pytest.raises(lrtorch.InputError, match="boundaries must"):
        model.predict(IMAGE, boundaries * 255)


def test_borders_of_a_large_photograph_follow_its_edges():
    photo, labels = quadrants(1203, 1607)
    found = lrtorch.create_model("pfe_ucm", segments=4).predict(tensor(photo)).labels
    assert covering(found, labels) > 0.995


@pytest.mark.parametrize("name", ["pfe", "pfe_ucm", "wsc"])
def test_a_flat_image_is_one_region(name):
    result = lrtorch.create_model(name, segments=5).predict(torch.full((3, 40, 50), 0.3))
    assert not result.labels.any()
    assert not result.embedding.any()


def test_too_many_segments_are_refused():
    with pytest.raises(lrtorch.InputError, match=r"segments must be .* at most 768"):
        lrtorch.create_model("pfe", segments=5000)


def test_pri_and_vi_agree_with_peers():
    found = np.random.default_rng(0).integers(0, 3, LABELS.shape) + LABELS
    metrics = SegmentationMetrics()
    metrics.update(found, [LABELS])
    assert metrics.compute()["pri"] == pytest.approx(rand_score(LABELS.ravel(), found.ravel()))
    assert metrics.compute()["vi"] == pytest.approx(variation_of_information(LABELS, found).sum())


def test_the_command_line_matches_the_official_benchmark(data, cli, tmp_path):
    bench = data / "bsds500/bench"
    assert cli("model=pfe", f"maps={bench}/segs", f"truth={bench}/truth", "output=out")[0] == 0
    scores = json.loads((tmp_path / "out/metrics.json").read_text())
    cover, regions, boundary = (
        np.loadtxt(bench / f"expected-segs/eval_{name}.txt") for name in ("cover", "RI_VOI", "bdry")
    )
    names = [f"{name}_{scheme}" for name in ("covering", "pri", "vi") for scheme in ("ods", "ois")]
    expected = [*cover[1:3], *regions[1:3], *regions[4:6]]
    assert [scores[name] for name in names] == pytest.approx(expected, abs=1e-4)
    found = [scores["boundary_f_ods"], scores["boundary_f_ois"]]
    assert found == pytest.approx(boundary[[3, 6]], abs=0.01)


def test_the_hierarchy_beats_spectral_clustering_on_real_images(data):
    images, truths = load("bsds", 8)
    means = {}
    for name in ("pfe_ucm", "wsc"):
        labels = lrtorch.create_model(name).predict(images).labels
        means[name] = np.mean([covering(*pair) for pair in zip(labels, truths, strict=True)])
    assert means["pfe_ucm"] > means["wsc"] + 0.08


def stripes(*widths):
    return np.repeat(np.arange(len(widths)), widths)[None].repeat(4, 0)


@pytest.mark.parametrize(
    ("found", "truths", "recall", "precision"),
    [
        ((50, 50), [(50, 50)], 1, 1),
        ((52, 48), [(50, 50)], 1, 1),  # objects, to within a tenth
        ((25, 25, 50), [(50, 50)], 1, (0.1 + 0.1 + 1) / 3),  # two parts fill one object
        ((10, 40, 50), [(50, 50)], 1, (0 + 0.1 + 1) / 3),  # a fifth is too little to be a part
        ((100,), [(50, 50)], 0.1, 1),
        ((100,), [(50, 50), (100,)], (0.1 + 0.1 + 1) / 3, 1),
        ((30, 70), [(70, 30)], (3 / 7 + 0.1) / 2, (0.1 + 3 / 7) / 2),
        (
            (30, 70),
            [(70, 30), (30, 35, 35)],
            (3 / 7 + 0.1 + 1 + 0.2) / 5,
            (1 + (3 / 7 + 1) / 2) / 2,
        ),
        ((199, 1), [(200,)], 1, 1),  # the last hundredth does not count
    ],
)
def test_objects_and_parts_follow_their_definition(found, truths, recall, precision):
    metrics = SegmentationMetrics()
    metrics.update(stripes(*found), [stripes(*truth) for truth in truths])
    assert metrics.sums["parts"][:2] == pytest.approx([recall, precision])
    assert metrics.compute()["f_op"] == pytest.approx(2 * recall * precision / (recall + precision))


def test_contour_maps_match_the_official_benchmark(data, cli, tmp_path):
    bench = data / "bsds500/bench"
    words = f"maps={bench}/png", f"truth={bench}/truth", "output=out", "levels=5"
    assert cli("model=pfe", *words)[0] == 0
    scores = json.loads((tmp_path / "out/metrics.json").read_text())
    expected = np.loadtxt(bench / "expected-png/eval_bdry.txt")[[3, 6]]
    assert [scores["boundary_f_ods"], scores["boundary_f_ois"]] == pytest.approx(
        expected, abs=0.005
    )


def test_a_blank_map_among_contour_maps_misses_its_truth():
    contours, metrics = ContourMap(boundary_of(LABELS) * 0.7), SegmentationMetrics(levels=99)
    metrics.update(contours.cut(0.5), LABELS, contours)
    assert metrics.compute()["boundary_f_ods"] == 1
    assert metrics.compute()["covering_ods"] > 0.96
    metrics.update(np.zeros_like(LABELS), LABELS)
    assert metrics.compute()["boundary_f_ods"] == pytest.approx(2 / 3)
    np.testing.assert_allclose(metrics.curves()["level", "covering"][0], np.arange(1, 100) / 100)


@pytest.mark.parametrize("name", ["pfe", "pfe_ucm"])
@pytest.mark.parametrize("options", [{}, {"affinity.distant": 2}, {"affinity": "pixels"}])
def test_coarse_features_choose_among_the_images_own_sharp_edges(name, options):
    """Colour favours the horizontal edge. The features, 15 pixels a cell, favour the vertical."""
    rows, columns = np.indices((90, 120))
    image = tensor((0.3 + 0.3 * (rows >= 45) + 0.12 * (columns >= 64)).astype(np.float32))
    features = torch.zeros(1, 2, 6, 8)
    features[0, 0, :, :4] = features[0, 1, :, 4:] = 1
    model = lrtorch.create_model(name, segments=2, **options)
    assert covering(model.predict(image).labels, columns >= 64) < 0.7
    assert covering(model.predict(image, features=features).labels, columns >= 64) > 0.95


@pytest.mark.parametrize("name", ["pfe", "pfe_ucm"])
@pytest.mark.parametrize(("height", "width", "turned"), [(90, 120, 0), (90, 120, 1), (140, 100, 0)])
def test_a_drawing_is_cut_along_its_stronger_edge(name, height, width, turned):
    rows, columns = np.indices((height, width))
    strong, weak = (rows >= 50, columns >= 56)[:: -1 if turned else 1]
    image = tensor((0.3 + 0.3 * strong + 0.12 * weak).astype(np.float32))
    assert covering(lrtorch.create_model(name, segments=2).predict(image).labels, strong) > 0.95


def test_regions_do_not_depend_on_the_batch_and_calls_are_few():
    photos = bundled.coffee(), bundled.astronaut(), bundled.chelsea()
    batch, model = (
        torch.stack([tensor(x[:300, :450]) for x in photos]),
        lrtorch.create_model("pfe_ucm"),
    )
    with SimulatedGpu() as gpu:
        model.predict(batch.cuda())
        assert gpu.launches.total() <= 9_000
        exact = batch.cuda().double() / 255  # its batched products round in their own way
        assert torch.equal(model.predict(exact).labels[2], model.predict(exact[2]).labels)
    for labels, image in zip(model.predict(batch).labels, batch, strict=True):
        assert covering(labels, model.predict(image).labels[0].numpy()) > 0.99


def test_saliency_needs_features():
    with pytest.raises(lrtorch.InputError, match="features must be"):
        lrtorch.create_model("bfmn", features="none")


def test_the_start_on_a_graph_of_pixels_has_its_eigenvalues():
    photo = tensor(bundled.coffee()) / 255
    model = lrtorch.create_model("wsc", affinity="pixels", start={"channels": 3})
    graphs = []
    model.start = lambda image: graphs.append(image) or image.lab.mT
    model.predict(photo)
    (image,) = graphs
    neighbours, weights = (x[0].numpy() for x in image.graph)
    rows = np.arange(len(weights)).repeat(weights.shape[1])
    affinity = sparse.csc_matrix((weights.ravel().astype(float), (rows, neighbours.ravel())))
    degree = sparse.diags(np.ravel(affinity.sum(1))).tocsc()
    exact = eigsh(degree - affinity, 4, degree, sigma=-1e-4)[0][1:]
    found = lowest_eigenvectors(image.graph, image.degree, 3, rounds=3)[1].flatten().numpy()
    assert (exact * 0.99 < found).all() and (found < 3 * exact).all()
