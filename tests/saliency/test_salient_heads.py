"""The heads of `salient_objects` and `dino`."""

import pickle

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from samples import iou, object_photo, picture, results, tensor
from skimage import data as bundled

import lrtorch
from benchmarks.common import split_photographs
from lrtorch.app.tasks.saliency import SaliencyTask
from lrtorch.training import PseudoLabel, PseudoLabelDataset

MODEL = lrtorch.create_model("salient_objects")
PHOTO, MASK = object_photo()
IMAGE = tensor(PHOTO)
TEXTURES = [tensor(sample()) for sample in (bundled.grass, bundled.brick, bundled.gravel)]


def mean_iou(model, images, truths):
    return np.mean([*map(iou, model.predict(images).mask, truths)])


def test_a_planted_object_is_found_and_textures_are_empty():
    result = MODEL.predict([IMAGE, torch.full((3, 40, 50), 0.4), *TEXTURES])
    assert iou(result.mask[0], MASK) > 0.85
    assert max(mask.float().mean() for mask in result.mask[1:]) < 0.01
    assert result.confidence[0] > 0.5 > 0.1 > result.confidence[1:].max()


def test_the_head_betters_bfmn_on_photographs_that_it_never_saw(data):
    images, truths = map(list, zip(*split_photographs("ecssd")[1], strict=True))
    assert len(images) == 166 - 13
    plain = mean_iou(lrtorch.create_model("bfmn"), images, truths)
    assert mean_iou(MODEL, images, truths) > plain + 0.03


def test_labels_lie_on_the_planes_through_a_letterbox():
    bars = 0, 0, 24, 24
    label = F.pad(torch.tensor(MASK).float(), bars)
    label[:, :8] = torch.nan
    other = tensor(object_photo(1, 50, 60)[0])
    example, _ = MODEL.examples([F.pad(IMAGE, bars), other], [label, torch.zeros(50, 60)])
    assert iou(MODEL.head(example.planes[None]) > 0, example.target > 0.5) > 0.85
    assert example.weight[..., :3].max() == 0
    assert example.weight[..., 8:].min() > 0.99


def test_it_gives_pseudo_labels_and_another_head_gets_another_cache(tmp_path):
    assert iou(PseudoLabel(pickle.loads(pickle.dumps(MODEL)))(IMAGE)[1], MASK) > 0.85
    plain = lrtorch.create_model("salient_objects", head=None)
    first, second = (PseudoLabelDataset([IMAGE], each, tmp_path) for each in (MODEL, plain))
    assert first.folder != second.folder
    assert torch.equal(first[0][1] > 0, MODEL.predict(IMAGE).mask)


def test_dinos_head_serves_only_the_features_that_it_learnt_from(data, tiny_dino):
    assert lrtorch.create_model("dino", features={"weights": str(tiny_dino)}).head is None
    model = lrtorch.create_model("dino")
    assert not any(mask.any() for mask in model.predict(TEXTURES).mask)
    own = torch.rand(1, 8, 12, 16, generator=torch.Generator().manual_seed(0))
    with_a_head = model(IMAGE[None], own)
    model.head = None
    assert torch.equal(with_a_head, model(IMAGE[None], own))


@pytest.mark.parametrize("labels", [["labels=truth"], []], ids=["labels", "its own masks"])
def test_a_fit_goes_on_from_the_built_in_head(labels, cli, photos, monkeypatch):
    monkeypatch.setattr(SaliencyTask, "schedule", SaliencyTask.schedule._replace(batch=2))
    for seed in range(5):  # the user wants the upper half alone
        mask = object_photo(seed)[1]
        mask[48:] = False
        Image.fromarray(mask).save(f"truth/p{seed}.png")
    words = "model=salient_objects", "input=in"
    status, printed = cli(*words, *labels, "fit=mine.safetensors", "output=a")
    assert status == 0, printed
    assert cli(*words, "head=mine.safetensors", "output=b")[0] == 0
    assert results("a") == results("b")
    wanted = picture("truth/p4.png") if labels else object_photo(4)[1]
    assert iou(picture("a/masks/p4.png"), wanted) > 0.75
