import pickle
import shutil
import sys

import numpy as np
import py_sod_metrics as peer
import pytest
import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save_file
from samples import iou, object_photo, tensor
from skimage import data as bundled
from sklearn.metrics import roc_auc_score
from torchvision.transforms.v2.functional import normalize

import lrtorch
from benchmarks.common import load
from lrtorch.imaging.batch import IMAGENET_MEAN, IMAGENET_STD
from lrtorch.io.pixels import as_bytes
from lrtorch.saliency import Head, SaliencyMetrics

PHOTO, MASK = object_photo()
IMAGE = tensor(PHOTO)
PAPERS = ["bfmn", "dnn_emr", "dnn_mr", "group_s1", "group_s23", "group_s12", "smd", "rpca"]


@pytest.mark.parametrize("name", PAPERS)
def test_every_model_finds_a_planted_object(name):
    result = lrtorch.create_model(name).predict(IMAGE)
    assert result.converged
    assert result.iterations > 3
    assert iou(result.mask, MASK) > 0.9


@pytest.mark.parametrize("name", PAPERS)
def test_the_decomposition_takes_away_a_background_that_outshines_the_object(name):
    """Two strong kinds of background, and a faint object. S = F would mark the background."""
    features = torch.zeros(1, 8, 16, 16)
    features[:, 0, :, :8] = features[:, 1:5, :, 8:] = 1
    own = torch.randn(8, 3, 3, generator=torch.Generator().manual_seed(0))
    features[:, :, 6:9, 2:5] += 0.5 * own
    noise = torch.rand(1, 3, 64, 64, generator=torch.Generator().manual_seed(0))
    noise[..., 24:36, 8:20] /= 4  # a tree norm needs the object to be one of its groups
    plain = {"prior": None, "refinement": None, "centred": False}
    solved, control = (
        lrtorch.create_model(name, **plain, **choice)(noise, features)[0, 0]
        for choice in ({}, {"solver": None})
    )
    inside, outside = np.s_[26:34, 10:18], np.s_[:, 40:]
    assert control[inside].mean() < 1.5 * control[outside].mean()
    assert solved[inside].mean() > 3 * solved[outside].mean()


@pytest.mark.parametrize(
    "choice",
    [
        {"solver": "paper"},
        {"solver": None},
        {"prior": None},
        {"refinement": "mean_field"},
        {"sparse": "l21", "low_rank": "schatten12", "graph": "ensemble"},
        {"sparse": "tree", "sparse.norm": "linf"},
    ],
    ids=str,
)
def test_parts_can_be_swapped(choice):
    soft = lrtorch.create_model("bfmn", **choice)(IMAGE)
    assert iou(soft > 0.5, MASK) > 0.8
    assert not torch.equal(soft, lrtorch.create_model("bfmn")(IMAGE))


def test_a_flat_image_gives_an_empty_mask():
    result = lrtorch.create_model().predict(torch.full((2, 3, 40, 50), 0.4))
    assert not result.map.any()
    assert not result.confidence.any()


@pytest.mark.parametrize("colour", [0, 255])
@pytest.mark.parametrize("bars", [(0, 0, 24, 24), (40, 40, 0, 0), (12, 12, 12, 12)])
def test_bars_and_frames_do_not_become_the_object(bars, colour):
    found = lrtorch.create_model().predict(F.pad(IMAGE, bars, value=colour)).mask
    assert iou(found, F.pad(torch.tensor(MASK), bars)) > 0.85


def test_textures_get_less_confidence_than_an_object():
    images = [IMAGE, *(tensor(sample()) for sample in (bundled.grass, bundled.brick))]
    trust = lrtorch.create_model().predict(images).confidence
    assert trust[0] > 0.7
    assert trust[1:].max() < 0.3


def test_own_features_and_prior_decide_the_object():
    noise = torch.rand(1, 3, 64, 64, generator=torch.Generator().manual_seed(0))
    features, prior = torch.zeros(1, 8, 16, 16), torch.full((1, 1, 16, 16), 0.1)
    features[:, 0], features[:, 1, 2:8, 2:8], features[:, 2, 9:15, 9:15] = 1, 3, 3
    prior[..., 8:, 8:] = 0.95
    soft = lrtorch.create_model(refinement=None)(noise, features, prior)[0, 0]
    assert soft[40:56, 40:56].mean() > 0.8
    assert soft[:32].mean() < 0.2


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"features": torch.ones(2, 4, 8, 8)}, r"features must have shape \(1, C"),
        ({"features": torch.full((1, 4, 8, 8), torch.nan)}, "NaN"),
        ({"prior": torch.full((1, 1, 8, 8), 2.0)}, r"prior must lie in \[0, 1\]"),
    ],
)
def test_bad_features_and_priors_are_named(extra, message):
    with pytest.raises(lrtorch.InputError, match=message):
        lrtorch.create_model()(IMAGE[None], **extra)


def test_a_head_learns_a_planted_rule_and_survives_saving(tmp_path):
    maps = torch.randn(6, 5, 12, 12, generator=torch.Generator().manual_seed(0)) + 3
    labels = (maps[:, :1] > maps[:, 1:2]).float()
    labels[4] = 1 - labels[4]  # wrong, and not trusted
    head = Head.fit([(maps[:5], labels[:5], torch.tensor([1.0, 1, 1, 1, 0]))])
    (tmp_path / "head").write_bytes(head.to_bytes())
    assert iou(Head.load(tmp_path / "head")(maps[5:]) > 0, labels[5]) > 0.93
    (tmp_path / "head").write_bytes(head.to_bytes().replace(b'"version":"1"', b'"version":"9"'))
    with pytest.raises(lrtorch.InputError, match="format version 9"):
        Head.load(tmp_path / "head")


def test_missing_weights_and_a_missing_extra_say_what_to_do(tmp_path, monkeypatch):
    with pytest.raises(lrtorch.InputError, match="save_pretrained"):
        lrtorch.create_model("dino", features={"weights": str(tmp_path)})
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(ImportError, match="'dino' extra"):
        lrtorch.create_model("dino")


def score(model, images, truths):
    metrics = SaliencyMetrics()
    for soft, truth in zip(model(images), truths, strict=True):
        metrics.update(as_bytes(soft), truth)
    return metrics.compute()


def test_bfmn_reaches_its_papers_figures_on_ecssd(data):
    scores = score(lrtorch.create_model(), *load("ecssd"))
    assert scores["wf"] >= 0.527
    assert scores["or"] >= 0.542
    assert scores["auc"] >= 0.820
    assert scores["mae"] <= 0.187


def test_dino_gives_good_masks_and_doubts_grass(data):
    model = lrtorch.create_model("dino")
    assert score(model, *load("ecssd", 12))["iou"] > 0.76
    assert model.predict(tensor(bundled.grass())).confidence < 0.1


def test_metrics_agree_with_pysodmetrics_and_scikit_learn(data):
    images, truths = load("ecssd", 10)
    maps = [as_bytes(soft) for soft in lrtorch.create_model()(images)]
    ours, halves = SaliencyMetrics(), [SaliencyMetrics(), SaliencyMetrics()]
    f_measure = peer.FmeasureV2({"f": peer.FmeasureHandler(True, False, beta=0.3)})
    theirs = [peer.WeightedFmeasure(), peer.MAE(), peer.Smeasure(), peer.Emeasure(), f_measure]
    for number, (soft, truth) in enumerate(zip(maps, truths, strict=True)):
        ours.update(soft, truth)
        halves[number % 2].update(soft, truth)
        for metric in theirs:
            metric.step(soft, truth * np.uint8(255))
    found = {key: value for metric in theirs for key, value in metric.get_results().items()}
    expected = {"wf": found["wfm"], "mae": found["mae"], "s_measure": found["sm"]}
    for name, curve in (("e", found["em"]["curve"]), ("f", found["f"]["dynamic"])):
        expected |= {f"max_{name}": curve.max(), f"mean_{name}": curve.mean()}
    pairs = zip(truths, maps, strict=True)
    expected["roc_auc"] = np.mean([roc_auc_score(t.ravel(), m.ravel()) for t, m in pairs])
    scores = ours.compute()
    assert {key: scores[key] for key in expected} == pytest.approx(expected, abs=1e-3)
    halves[0].merge(halves[1])
    assert halves[0].compute() == pytest.approx(scores)


def test_a_perfect_map_scores_as_the_definitions_say():
    metrics = SaliencyMetrics()
    metrics.update(MASK.astype(float), MASK)
    scores = metrics.compute()
    assert scores["auc"] == pytest.approx(1 - MASK.mean() / 2)
    assert [scores[key] for key in ("wf", "or", "iou", "roc_auc")] == pytest.approx([1] * 4)


def test_dino_pickles_after_a_call_and_matches_the_networks_own_forward(tiny_dino):
    model = lrtorch.create_model(
        "dino", features={"weights": str(tiny_dino), "precision": "float32"}
    )
    expected = model(IMAGE)
    assert torch.equal(pickle.loads(pickle.dumps(model))(IMAGE), expected)
    rgb = torch.rand(1, 3, 392, 392, generator=torch.Generator().manual_seed(0))
    own = model.features.network(normalize(rgb, IMAGENET_MEAN, IMAGENET_STD)).last_hidden_state
    torch.testing.assert_close(model.features.maps(rgb)[2].flatten(2).mT, own[:, 1:])


@pytest.mark.parametrize("fault", ["foreign", "partial", "shape", "nan", "cut"])
def test_bad_weights_are_refused(fault, tiny_dino, tmp_path):
    path = shutil.copytree(tiny_dino, tmp_path / "w") / "model.safetensors"
    good = {name: x.clone() for name, x in load_file(path).items()}
    bad = {
        "foreign": {"other": torch.ones(2)},
        "partial": {name: x for name, x in good.items() if "layer.1" not in name},
        "shape": good | {"layernorm.bias": torch.ones(3)},
        "nan": good | {"layernorm.bias": good["layernorm.bias"] * torch.nan},
    }
    save_file(bad.get(fault, good), path, {"format": "pt"})
    path.write_bytes(path.read_bytes()[: 5000 if fault == "cut" else None])
    with pytest.raises(lrtorch.InputError, match="weights"):
        lrtorch.create_model("dino", features={"weights": str(path.parent)})


def test_scores_do_not_depend_on_the_strips(monkeypatch):
    mask = object_photo(0)[1]
    soft = np.random.default_rng(0).random(mask.shape) + (mask > 0)
    whole = SaliencyMetrics.measure(soft, mask)
    monkeypatch.setattr("lrtorch.imaging.metric._STRIP", 5 * mask.shape[1])
    for name, value in SaliencyMetrics.measure(soft, mask).items():
        np.testing.assert_allclose(value, whole[name], rtol=1e-10)
