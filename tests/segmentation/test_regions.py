"""The model `regions`, whose head finds boundaries."""

import numpy as np
import pytest
import torch
from PIL import Image
from samples import quadrants, tensor

import lrtorch
from benchmarks.common import load
from lrtorch.segmentation import SegmentationMetrics
from lrtorch.segmentation.metrics import Overlaps, region_scores


def test_planted_regions_are_found():
    photo, truth = quadrants()
    metrics = SegmentationMetrics()
    metrics.update(lrtorch.create_model("regions").predict(tensor(photo)).labels, [truth])
    assert metrics.compute()["covering"] > 0.97


def test_a_tall_picture_gives_its_wide_twins_regions():
    photo = tensor(quadrants()[0])
    result = lrtorch.create_model("regions", **{"regions.count": 384}).predict([photo, photo.mT])
    assert torch.equal(result.labels[0].mT, result.labels[1])
    assert torch.equal(result.cuts[0].cut(3).mT, result.cuts[1].cut(3))
    assert result.embedding[1].shape[1:] == result.map[1].shape[1:] == (120, 90)


def test_learnt_boundaries_beat_local_ones_on_unseen_photographs(data):
    images, truths = load("bsds", 25)

    def covering(**settings):
        labels = lrtorch.create_model("regions", **settings).predict(images).labels
        pairs = zip(labels, truths, strict=True)
        return sum(region_scores([Overlaps.of(x[0].numpy(), y) for y in ys])[0] for x, ys in pairs)

    assert covering() > 1.03 * covering(head=None)


def test_a_fit_learns_a_users_own_boundaries(cli, tmp_path, monkeypatch):
    from lrtorch.app.tasks.segmentation import SegmentationTask

    schedule = SegmentationTask.schedule._replace(steps=40, crop=48, learning_rate=0.01)
    monkeypatch.setattr(SegmentationTask, "schedule", schedule)
    for folder in ("in", "labels"):
        (tmp_path / folder).mkdir()
    for seed in range(3):
        photo, labels = quadrants(seed=seed)
        Image.fromarray(photo).save(f"in/{seed}.png")
        Image.fromarray((labels % 2).astype(np.uint8)).save(f"labels/{seed}.png")
    Image.fromarray(labels.astype(np.uint8)[:40]).save("labels/0.png")
    words = "model=regions", "model.regions.count=96", "input=in", "labels=labels"
    status, printed = cli(*words, "fit=mine.safetensors", "output=out")
    assert (status, "0.png: it is 120 x 40" in printed) == (0, True), printed
    before, after = map(float, printed.split("went from ")[1].split()[0:3:2])
    assert after > before + 0.1


def test_the_papers_models_take_no_fit_and_another_tasks_head_is_refused(cli, photos):
    assert cli("model=pfe_ucm", "input=in", "labels=truth", "fit=a.safetensors")[0] == 2
    with pytest.raises(lrtorch.InputError, match="small_targets"):
        lrtorch.create_model("regions", head=lrtorch.create_model("small_targets").head)
