"""Separate objects, their average precision, and cut-outs."""

import contextlib
import io
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from samples import iou, object_photo, sky, tensor
from scipy import ndimage
from torchvision.ops import masks_to_boxes

import lrtorch
from benchmarks.common import load
from benchmarks.objects import specks_and_pinholes
from lrtorch.imaging.matting import matte
from lrtorch.imaging.objects import Objects, average_precision
from lrtorch.io.mask import Mask
from lrtorch.io.samples import demo_clip
from lrtorch.saliency import ObjectMetrics, objects
from lrtorch.saliency.objects import Patches, salient_objects

WHOLE = torch.tensor([0.0, 1, 0, 1])


def assert_as_a_detector_gives(found, mask):
    assert found["masks"].dtype == torch.bool
    assert torch.equal(found["masks"].sum(0), mask[0].long())
    assert torch.equal(found["boxes"], masks_to_boxes(found["masks"]) + torch.tensor([0, 0, 1, 1]))
    scores = found["scores"].tolist()
    assert scores == sorted(scores, reverse=True)
    assert all(0 < score <= 1 for score in scores)


def test_each_photograph_has_its_objects_and_only_when_asked(monkeypatch):
    photos = [tensor(object_photo(0)[0]), torch.zeros(3, 40, 50), tensor(object_photo(1, 70)[0])]
    model = lrtorch.create_model("salient_objects")
    with monkeypatch.context() as patch:
        patch.setattr(objects, "connected", None)
        result = model.predict(photos)
    assert [len(found["scores"]) for found in result.objects] == [1, 0, 1]
    assert result.objects[1]["masks"].shape == (0, 40, 50)
    for found, mask in zip(result.objects, result.mask, strict=True):
        assert_as_a_detector_gives(found, mask)
    assert torch.equal(model.predict(photos[0]).objects["boxes"], result.objects[0]["boxes"])


@pytest.mark.parametrize("name", ["small_targets", "rs12nipi_fast"])
def test_targets_are_objects(name):
    result = lrtorch.create_model(name).predict(tensor(sky([(30, 50), (70, 20)]))[None])
    assert_as_a_detector_gives(result.objects[0], result.mask[0])
    assert result.objects[0]["boxes"].tolist() == result.detections[0].box.tolist()
    assert len(result.objects[0]["boxes"]) == 2


def test_what_moves_is_objects():
    clip = torch.from_numpy(demo_clip(24)[0]).permute(0, 3, 1, 2)
    result = lrtorch.create_model("foreground").predict(clip)
    assert len(result.objects) == 24
    assert len(result.objects[12]["scores"]) > 0
    assert_as_a_detector_gives(result.objects[12], result.mask[12])


@pytest.mark.parametrize("kinds", [1, 2, 3])
def test_objects_that_touch_are_split_where_their_features_change(kinds):
    truth = np.zeros((24, 24), int)
    truth[4:20, 3:21] = 1 + np.arange(18) * kinds // 18
    generator = torch.Generator().manual_seed(0)
    maps = torch.eye(4)[truth].movedim(2, 0) + 0.1 * torch.randn(4, 24, 24, generator=generator)
    truth = truth.repeat(5, 0).repeat(7, 1)
    found = salient_objects((truth > 0).astype("f4"), Patches(maps, WHOLE))
    assert len(found.scores) == kinds
    for number in range(1, kinds + 1):
        assert max(iou(found.numbers == 1 + n, truth == number) for n in range(kinds)) > 0.95


def test_a_speck_is_no_object_unless_it_is_the_largest():
    soft = np.zeros((100, 100), "f4")
    soft[5:8, 5:8] = 1
    assert salient_objects(soft, None).boxes.tolist() == [[5, 5, 8, 8]]
    soft[40:90, 30:60] = 1
    assert salient_objects(soft, None).boxes.tolist() == [[30, 40, 60, 90]]


def by_pycocotools(pictures):
    from pycocotools import coco, cocoeval, mask

    def entry(image, pixels, **more):
        runs = mask.encode(np.asfortranarray(pixels, np.uint8))
        return {"image_id": image, "category_id": 1, "segmentation": runs, "area": 1, **more}

    true, found = [], []
    for image, (ours, truth) in enumerate(pictures):
        true += [entry(image, truth.numbers == n, iscrowd=0) for n in np.unique(truth.numbers)[1:]]
        true.append(entry(image, truth.void, iscrowd=1))
        found += [entry(image, ours.numbers == n, score=x) for n, x in enumerate(ours.scores, 1)]
    with contextlib.redirect_stdout(io.StringIO()):
        known = coco.COCO()
        known.dataset = {
            "info": {},
            "images": [{"id": n, "height": 40, "width": 40} for n in range(len(pictures))],
            "categories": [{"id": 1}],
            "annotations": [x | {"id": n} for n, x in enumerate(true, 1)],
        }
        known.createIndex()
        scoring = cocoeval.COCOeval(known, known.loadRes(found), "segm")
        scoring.evaluate(), scoring.accumulate(), scoring.summarize()
    return dict(zip(("ap", "ap50", "ap75"), scoring.stats, strict=False))


@given(st.integers(0, 10**6))
def test_average_precision_is_pycocotools(seed):
    pytest.importorskip("pycocotools")
    rng, pictures = np.random.default_rng(seed), []
    for _ in range(4):
        true, found = np.zeros((2, 40, 40), int)
        for number in range(1, 6):
            (top, left), (down, right) = rng.integers(3, 25, 2), rng.integers(-2, 3, 2)
            true[top : top + 12, left : left + 12] = number
            found[top + down : top + 12, left + right : left + 12 + down] = number
        scores = rng.permutation(1000)[:5] / 1000 + len(pictures) / 10**4
        pictures.append((Objects.ranked(found, scores), Mask(true * (true < 5), void=true == 5)))
    whole, streamed = ObjectMetrics(), ObjectMetrics()
    for ours, truth in pictures:
        whole.update(ours.as_dict("cpu"), truth)
        streamed.add(ObjectMetrics.measure(ours, truth))
    expected = pytest.approx(by_pycocotools(pictures), abs=1e-6)
    assert whole.compute() == expected
    assert average_precision(streamed.sums) == expected


def test_a_run_scores_objects_if_the_truth_numbers_them(cli, photos):
    assert cli("model=salient_objects", "input=in", "truth=truth", "output=binary")[0] == 0
    assert "ap50" not in json.loads(Path("binary/metrics.json").read_text())
    for seed in range(5):
        numbers = object_photo(seed)[1].astype(np.uint8)
        numbers[:10, :10] = 2  # which nothing shows
        Image.fromarray(numbers).save(f"truth/p{seed}.png")
    assert cli("model=salient_objects", "input=in", "truth=truth", "output=numbered")[0] == 0
    assert json.loads(Path("numbered/metrics.json").read_text())["ap50"] == pytest.approx(51 / 101)
    assert '"objects"' in Path("numbered/report.html").read_text()


def test_real_masks_have_hardly_a_speck_or_a_pinhole(data):
    masks = lrtorch.create_model("salient_objects").predict(load("pascal", 40)[0]).mask
    assert np.mean([specks_and_pinholes(mask[0].numpy()) for mask in masks]) <= 2


@pytest.mark.parametrize("scale", [1, 4])
def test_a_cut_out_has_a_soft_edge_and_no_fringe(scale):
    y, x = np.indices((300 * scale, 400 * scale)) / scale
    radius = np.hypot(y - 150, x - 200)
    alpha = ndimage.gaussian_filter((radius < 80).astype(float), scale)[..., None]
    red, green = np.array([200, 30, 30]), np.array([20, 220, 40])
    photo = (alpha * red + (1 - alpha) * green).round().astype(np.uint8)
    mask = (radius < 81) * np.uint8(255)  # a pixel too wide
    colour, found = matte(photo, mask)
    assert abs(colour[found > 0] - red).max() < 25
    assert ((found > 20) & (found < 235)).sum() > 500 * scale**2
    assert abs(found / 255 - alpha[..., 0]).sum() < 0.6 * abs(mask / 255 - alpha[..., 0]).sum()
    assert (colour[radius < 70] == photo[radius < 70]).all()


def test_split_false_keeps_a_connected_object_whole(cli, tiny_dino, monkeypatch):
    def halves(mask, patches):
        return np.indices(mask.shape)[1] > np.nonzero(mask)[1].mean()

    monkeypatch.setattr(objects, "_parts", halves)
    Image.fromarray(object_photo()[0]).save("a.png")
    features = f"model.features.weights={tiny_dino}", "model.features.side=224"
    # A random network's attention would make a random prior.
    model = "model=dino", "model/prior=boundary", *features
    runs = {
        "parted": (*model, "input=a.png", "dataset=coco"),
        "whole": ("config=parted/config.yaml", "split=false"),
        "again": ("config=whole/config.yaml",),
    }
    for (name, words), count in zip(runs.items(), (2, 1, 1), strict=True):
        assert cli(*words, f"output={name}")[0] == 0
        found = json.loads(Path(name, "dataset/annotations.json").read_text())["annotations"]
        assert len(found) == count
    status, printed = cli("model=pfe", "split=false")
    assert (status, "split is for the saliency models" in printed) == (2, True)
