"""`small_targets`: the head's masks, its probabilities, and a fit to another sensor."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from samples import iou, picture, sky, tensor
from scipy import ndimage

import lrtorch
from benchmarks.common import load
from lrtorch.app.tasks.infrared import InfraredTask
from lrtorch.infrared import head
from lrtorch.infrared.head import without_targets

MODEL = lrtorch.create_model("small_targets")
PLACES = [(30, 50), (70, 100)]
FRAME = sky(PLACES)


def places_in(result):
    return sorted((round(y), round(x)) for x, y in result.detections.centroid.tolist())


@pytest.mark.parametrize(
    "frame",
    [FRAME.astype(np.uint8), (FRAME * 9 + 7000).astype(np.uint16), FRAME * 1e-3 - 4],
    ids=["8 bits", "14 bits", "floats"],
)
def test_targets_are_found_at_any_depth(frame):
    assert places_in(MODEL.predict(tensor(frame))) == PLACES


def test_dark_targets():
    model = lrtorch.create_model("small_targets", dark=True)
    assert places_in(model.predict(tensor(255 - FRAME))) == PLACES


def test_an_empty_sky_and_a_flat_frame_hold_nothing():
    result = MODEL.predict([tensor(sky([], seed)) for seed in range(3)] + [torch.ones(1, 9, 8)])
    assert [len(found.score) for found in result.detections] == [0] * 4


def test_detections_describe_the_masks_blobs():
    result = MODEL.predict(tensor(FRAME))
    found, soft = result.detections, result.map[0].numpy()
    labels, count = ndimage.label(result.mask[0], np.ones((3, 3)))
    assert count == len(found.score) == 2
    for (left, top, right, bottom), area, score in zip(
        found.box, found.area, found.score, strict=True
    ):
        blob = labels[top:bottom, left:right] > 0
        assert (blob.sum(), soft[top:bottom, left:right].max()) == (area, score)
    torch.testing.assert_close(result.background + result.target, tensor(FRAME), atol=3, rtol=0)


def test_a_higher_probability_keeps_fewer_of_the_same_targets(data):
    frames = load("empty", 4)[0] + load("sirst", 12)[0]
    models = (lrtorch.create_model("small_targets", min_probability=x) for x in (0.05, 0.9))
    loose, strict = (
        torch.cat([x.score for x in each.predict(frames).detections]) for each in models
    )
    assert len(loose) > len(strict) > 0
    assert set(strict.tolist()) == set(loose[loose >= 0.9].tolist())


def test_a_tall_frame():
    places = [(100, 40), (255, 90), (513, 20)]
    assert places_in(MODEL.predict(tensor(sky(places, height=600)))) == places


def test_a_fit_also_learns_from_each_frame_without_its_targets():
    y, x = np.indices(FRAME.shape)
    label = np.hypot(y - 30, x - 50) < 3
    frame = tensor(sky(PLACES[:1]))
    for emptied, empty in without_targets(frame, torch.from_numpy(label).float()):
        assert (places_in(MODEL.predict(emptied)), bool(empty.any())) == ([], False)
    assert len([*MODEL.examples([frame], [label])]) > 2 * sum(map(len, MODEL.windows(frame, label)))


def test_with_no_head_it_is_rs12nipi_fast_and_with_one_it_pickles():
    frame = tensor(FRAME)
    plain = lrtorch.create_model("small_targets", head=None).predict(frame)
    assert torch.equal(plain.mask, lrtorch.create_model("rs12nipi_fast").predict(frame).mask)
    assert torch.equal(pickle.loads(pickle.dumps(MODEL))(frame), MODEL(frame))


def test_a_fit_learns_a_sensors_own_outlines(cli, monkeypatch):
    monkeypatch.setattr(InfraredTask, "schedule", InfraredTask.schedule._replace(steps=60, batch=8))
    y, x = np.indices(FRAME.shape)
    for folder in ("in", "labels"):
        Path(folder).mkdir()
    for seed in range(6):
        row, column = 20 + 10 * seed, 100 - 12 * seed
        Image.fromarray(sky([(row, column)], seed).astype(np.uint8)).save(f"in/{seed}.png")
        Image.fromarray(np.hypot(y - row, x - column) < 4.5).save(f"labels/{seed}.png")
    words = "model=small_targets", "input=in"
    assert cli(*words, "output=before")[0] == 0
    status, printed = cli(*words, "labels=labels", "fit=mine.safetensors", "output=after")
    assert (status, "kept back" in printed) == (0, True), printed
    before, after = (
        iou(picture(f"{x}/masks/5.png"), picture("labels/5.png")) for x in ("before", "after")
    )
    assert before + 0.2 < after > 0.7
    for other in ("foreground", "salient_objects"):
        status, printed = cli(f"model={other}", "head=mine.safetensors", "output=wrong")
        assert (status, "fitted for small_targets" in printed) == (2, True)


def grid_of(count, shape):
    rng = np.random.default_rng(count)
    cells = [(y, x) for y in range(20, shape[0] - 10, 36) for x in range(20, shape[1] - 10, 36)]
    return [cells[at] for at in rng.permutation(len(cells))[:count]]


@pytest.mark.parametrize(
    ("count", "shape"), [(30, (256, 320)), (19, (900, 1200)), (150, (512, 640))]
)
@pytest.mark.parametrize("noise", [0, 1])
def test_a_flock_is_found_whole_and_alone(count, shape, noise):
    places, frame = grid_of(count, shape), np.zeros(shape)
    frame[tuple(zip(*places, strict=True))] = 700
    frame = ndimage.gaussian_filter(frame, 1.3) + np.linspace(80, 120, shape[0])[:, None]
    frame += np.random.default_rng(0).normal(0, noise, shape)
    found = lrtorch.create_model("small_targets").predict(tensor(frame).float()).detections
    assert sorted(found.centroid.flip(1).round().tolist()) == sorted(map(list, places))


def test_past_the_limit_of_peaks_it_warns(monkeypatch):
    monkeypatch.setattr(head, "MOST_PEAKS", 32)
    frame = tensor(sky(grid_of(40, (256, 320)), height=256, width=320))
    with pytest.warns(UserWarning, match="may have more targets"):
        assert lrtorch.create_model("small_targets").predict(frame).crowded


def test_scores_rank_targets_by_their_contrast():
    y, x = np.indices((96, 128))
    spot = np.exp(-((y - 30) ** 2 + (x - 50) ** 2) / 4)
    frames = torch.stack([tensor(sky([]) + peak * spot) for peak in (9, 15, 70)]).float()
    faint, fair, clear = lrtorch.create_model("small_targets")(frames).amax((1, 2, 3)).tolist()
    assert faint < fair < clear
