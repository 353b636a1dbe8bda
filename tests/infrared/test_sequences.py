"""`moving_targets`: its detections and its tracks."""

import csv
import json
import pickle
from collections import Counter

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage.data import gravel

import lrtorch
from benchmarks.sequences import load_sequence, numbers_along, planted
from lrtorch.app.cli import main
from lrtorch.imaging.alignment import motions, warped
from lrtorch.infrared.tracks import Tracks

MODEL = lrtorch.create_model("moving_targets")
TIME = np.arange(64)
ACROSS = np.stack([15 + 1.5 * TIME, 30 + 0.4 * TIME], 1)


def ground(pan=(0.8, 0.3), seed=0, turn=0.0, count=64):
    """(T, 1, 96, 128) of a moving camera over clutter, with spots that look like targets."""
    rng = np.random.default_rng(seed)
    world = ndimage.gaussian_filter(rng.normal(0, 60, (400, 400)), 1.3) + 100
    world += ndimage.gaussian_filter((rng.random(world.shape) < 0.001) * 250.0, 0.9)
    y, x = np.indices((96, 128))
    frames = [
        ndimage.map_coordinates(
            world, (150 + y + t * (pan[1] + turn * x), 150 + x + t * (pan[0] - turn * y)), order=1
        )
        for t in range(count)
    ]
    return torch.tensor(frames + rng.normal(0, 1.5, (count, 96, 128)))[:, None].float()


def assert_tracked(result, *paths, share=0.95):
    """Each path keeps a number of its own, and little else is reported."""
    numbers, hits = [], 0
    for path in paths:
        along = numbers_along(result.detections, path)
        ((number, count),) = Counter(filter(None, along)).most_common(1)
        assert count >= share * np.isfinite(path[:, 0]).sum()
        numbers, hits = [*numbers, number], hits + np.count_nonzero(along)
    assert len(set(numbers)) == len(paths)
    assert sum(len(found.track) for found in result.detections) - hits <= 3


def test_alignment_recovers_a_planted_affine_map():
    picture = ground(count=1)[:, 0] - 100
    true = torch.tensor([[[1.01, 0.015, 0.2], [-0.02, 0.995, -0.1], [0, 0, 1]]])
    maps, match = motions(picture, warped(picture, true))
    assert (maps - true).abs().max() < 0.003
    assert match > 0.9 > 0.2 > motions(picture, ground(seed=1, count=1)[:, 0] - 100)[1]


@pytest.mark.parametrize(
    "camera", [{}, {"pan": (0, 0)}, {"pan": (-1, 1), "turn": 0.003}], ids=["pan", "still", "turn"]
)
def test_finds_a_target_among_look_alikes(camera):
    result = MODEL.predict(planted(ground(**camera), [ACROSS], 40))
    assert_tracked(result, ACROSS)
    assert result.aligned.all()
    assert result.mask[20, 0, 38, 45]


def test_under_a_fast_pan_the_background_comes_from_frames_that_overlap():
    world = ndimage.gaussian_filter(np.tile(gravel(), (1, 2)) / 2 + 40, 0.8)
    frames = np.stack([world[50:178, 7 * t : 7 * t + 160] for t in TIME])
    frames += np.random.default_rng(0).normal(0, 1, frames.shape)
    path = np.stack([20 + 2 * TIME, 40 + TIME / 2], 1)
    result = MODEL.predict(planted(torch.tensor(frames)[:, None].float(), [path], 20))
    assert np.count_nonzero(numbers_along(result.detections, path)) > 0.8 * len(path)


def test_nothing_is_found_where_nothing_moves():
    for clip in (ground(), torch.zeros(20, 1, 40, 40), ground(count=1)[..., :9, :9]):
        assert not MODEL.predict(clip).mask.any()


def test_a_target_in_an_ignored_region_is_not_reported():
    other = np.stack([15 + 1.5 * TIME, np.full(64, 82.0)], 1)
    ignore = torch.zeros(96, 128, dtype=torch.bool)
    ignore[70:] = True
    result = MODEL.predict(planted(ground(), [ACROSS, other], 40), ignore=ignore)
    assert_tracked(result, ACROSS)
    assert not result.mask[..., ignore].any()


def test_crossing_paths_keep_their_numbers():
    other = np.stack([15 + 1.5 * TIME, 74 - TIME], 1)
    assert_tracked(
        MODEL.predict(planted(ground((0, 0)), [ACROSS, other], 50)), ACROSS, other, share=0.85
    )


def test_targets_enter_and_leave():
    entering, leaving = (
        np.stack([x, y + 0 * TIME], 1) for x, y in ((2.0 * TIME - 30, 20), (70 + 2.0 * TIME, 70))
    )
    result = MODEL.predict(planted(ground(), [entering, leaving], 50))
    for path in (entering, leaving):
        path[(path[:, 0] < 0) | (path[:, 0] > 127)] = np.nan
    assert_tracked(result, entering, leaving, share=0.85)


def test_a_target_that_hovers_is_held():
    path = ACROSS[np.clip(TIME, 0, 15) + np.clip(TIME - 52, 0, None)]
    assert_tracked(MODEL.predict(planted(ground((0, 0)), [path], 70)), path)


def test_a_gap_is_bridged_and_a_flash_dropped():
    hidden, flash = ACROSS.copy(), np.full_like(ACROSS, np.nan)
    hidden[30:34], flash[40:42] = np.nan, (100, 80)
    result = MODEL.predict(planted(ground(), [hidden, flash], 60))
    assert_tracked(result, ACROSS, share=1)
    assert [len(found.track) for found in result.detections[39:43]] == [1] * 4
    assert result.detections[31].score.tolist() == [0]


def test_a_track_survives_dropped_frames():
    path = np.stack([10 + TIME + 25.0 * (TIME > 30), 40 + 0 * TIME], 1)
    assert_tracked(MODEL.predict(planted(ground((0, 0)), [path], 50)), path)


def test_the_sensors_pattern_is_mapped_and_a_followed_target_is_no_part_of_it():
    followed, rng = np.tile([60.0, 40.0], (64, 1)), np.random.default_rng(1)
    stripes = torch.tensor(rng.normal(0, 3, 128)).float()
    clip = planted(ground(), [followed], 60) + stripes
    clip[..., 20, 20], clip[..., 70, 30], clip[..., 80:82, 90:92] = 255, 0, 230
    clip[rng.random(64) < 0.4, 0, 15, 100] += 90
    result = MODEL.predict(clip)
    assert_tracked(result, followed)
    found = {tuple(place) for place in result.defects.nonzero().tolist()}
    assert found == {(20, 20), (70, 30), (15, 100), (80, 90), (80, 91), (81, 90), (81, 91)}
    assert np.corrcoef(result.stripes, stripes)[0, 1] > 0.6


def test_the_single_frame_detector_stands_in_on_a_blank_sky_and_at_a_cut():
    sky = 50 + torch.randn(64, 1, 96, 128, generator=torch.Generator().manual_seed(0))
    result = MODEL.predict(planted(sky, [ACROSS], 40))
    assert_tracked(result, ACROSS)
    assert not result.aligned.any()
    cut = MODEL.predict(planted(torch.cat([ground()[:30], ground(seed=1)[30:]]), [ACROSS], 50))
    assert (~cut.aligned).nonzero().tolist() == [[30]]
    assert np.count_nonzero(numbers_along(cut.detections, ACROSS)) >= 62


@pytest.mark.parametrize("kind", ["16-bit", "colour", "dark", "gaps"])
def test_other_frames(kind):
    clip = planted(ground(), [ACROSS], 50)
    given = {
        "16-bit": (clip * 4 + 7000).to(torch.uint16),
        "colour": clip.byte().expand(-1, 3, -1, -1),
        "dark": -clip,
        "gaps": clip.index_fill(2, torch.arange(80, 96), torch.nan),
    }
    model = lrtorch.create_model("moving_targets", dark=kind == "dark")
    assert_tracked(model.predict(given[kind]), ACROSS)


@pytest.mark.parametrize(
    "term", [{"low_rank": "nuclear"}, {"sparse": "l23"}, {"temporal": {"background": "median"}}]
)
def test_another_term_changes_the_map_and_survives_pickling(term):
    clip = planted(ground(), [ACROSS], 50)
    result = pickle.loads(pickle.dumps(lrtorch.create_model("moving_targets", **term))).predict(
        clip
    )
    assert_tracked(result, ACROSS)
    assert (result.map - MODEL(clip)).abs().max() > 0.01


def test_a_stream_gives_what_predict_does_within_its_delay():
    clip = planted(ground(), [ACROSS], 50).repeat(2, 1, 1, 1)
    stream, parts = MODEL.stream(), []
    for number, frames in enumerate(clip[:125].split(5), 1):
        parts.append(stream.push(frames))
        assert 5 * number - sum(len(part.map) for part in parts) <= stream.delay <= 30
        assert len(stream._window.frames) <= 50
    parts.append(stream.flush())
    whole = MODEL.predict([clip[:125]])
    assert torch.equal(torch.cat([part.mask for part in parts]), whole.mask[0])
    assert [x.track.tolist() for p in parts for x in p.detections] == [
        x.track.tolist() for x in whole.detections[0]
    ]


@pytest.mark.parametrize("name", ["sequence3", "sequence5"])
def test_real_sequences(data, name):
    clip, truths = load_sequence(name)
    assert_tracked(MODEL.predict(clip), np.array(truths)[:, 0], share=0.98)


@pytest.mark.parametrize("truth", ["centres.csv", "masks"])
def test_the_command_writes_tracks_and_scores_them(tmp_path, truth):
    clip = (planted(ground(), [ACROSS], 50)[:40, 0].numpy() * 40).astype(np.uint16)
    clip[:, 70, 70] = 16383
    pages = list(map(Image.fromarray, clip))
    pages[0].save(tmp_path / "run.tif", save_all=True, append_images=pages[1:])
    lines = [f"{n},{x},{y}" for n, (x, y) in enumerate(ACROSS[:40], 1)]
    (tmp_path / "centres.csv").write_text("\n".join(["frame,x,y", *lines]))
    (tmp_path / "masks").mkdir()
    for n, spot in enumerate(planted(torch.zeros(64, 1, 96, 128), [ACROSS], 1)[:40, 0], 1):
        Image.fromarray(spot.numpy() > 0.3).save(tmp_path / f"masks/{n}.png")
    out = tmp_path / "out"
    words = ["model=moving_targets", f"input={tmp_path}/run.tif", f"truth={tmp_path / truth}"]
    assert main([*words, f"output={out}", "frames=4:"]) == 0
    scores = json.loads((out / "metrics.json").read_text())
    assert (scores["pd"], scores["fa"], scores["scored"]) == (1, 0, 36)
    with (out / "detections.csv").open(encoding="utf-8-sig") as file:
        assert {row["track"] for row in csv.DictReader(file)} == {"1"}
    tracks = np.loadtxt(out / "tracks/run.txt", delimiter=",")
    assert tracks[:, 0].tolist() == list(range(5, 41))
    assert np.abs(tracks[:, 2:4] - 1 + (tracks[:, 4:6] - 1) / 2 - ACROSS[4:40]).max() < 1.1
    assert np.array(Image.open(out / "sensor/run.png"))[70, 70] == 255
    assert (out / "videos/run.mp4").stat().st_size > 1000


def test_a_lost_track_does_not_go_on_along_faint_clutter():
    tracks, band = Tracks(lrtorch.create_model("moving_targets").tracker), np.zeros((64, 256))
    for time in range(30):
        score = 40 if time < 10 else 5
        found = np.array([[10.0 + 3 * time, 30, score]])[: time != 10]
        tracks.step(time, found, np.eye(3), band, aligned=True)
    assert [bool(tracks.settle(time, band.shape)) for time in range(30)] == [True] * 10 + [
        False
    ] * 20
