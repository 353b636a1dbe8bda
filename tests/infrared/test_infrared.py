"""The infrared models for single frames, and their metrics."""

import numpy as np
import py_irstd_metrics as peer
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import sky, tensor
from scipy.ndimage import binary_dilation, maximum_filter

import lrtorch
from benchmarks.common import load
from lrtorch.infrared import Detector, InfraredMetrics, PatchImage
from lrtorch.infrared.windows import REACH, Windows, peaks

BOTH = pytest.mark.parametrize("name", ["rs12nipi", "rs12nipi_fast"])
TARGETS = [(30, 50), (70, 100)]


def found_at(frame, name="rs12nipi_fast", **settings):
    found = lrtorch.create_model(name, **settings).predict(tensor(frame)).detections
    return sorted((round(y), round(x)) for x, y in found.centroid.tolist())


@pytest.mark.parametrize(
    "name", ["rs12nipi", "rs12nipi_fast", "s12nipi", "ipi", "rewipi", "nipps", "ript", "tophat"]
)
def test_every_model_finds_planted_targets(name):
    assert found_at(sky(TARGETS), name) == TARGETS


def test_the_papers_exact_form_finds_them_too():
    exact = {"low_rank": "softened_schatten12", "low_rank.rank": None, "solver": "patches_paper"}
    assert found_at(sky(TARGETS), "rs12nipi", detector="paper", **exact) == TARGETS


def test_the_result_describes_the_frame():
    frame = tensor(sky() * 40 + 1000)
    result = lrtorch.create_model("rs12nipi_fast", repair=False).predict(frame)
    torch.testing.assert_close(result.background + result.target, frame)
    rows, columns = result.mask[0].nonzero().T
    found = result.detections
    assert found.box.tolist() == [[columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]]
    assert found.area.tolist() == [len(rows)]
    assert found.scr > 5


def test_dark_targets_need_the_option():
    assert found_at(-sky(TARGETS), dark=True) == TARGETS
    assert found_at(-sky(TARGETS)) == []


@BOTH
@pytest.mark.parametrize("kind", ["blank", "gradient", "steps", "noise", "faint noise"])
def test_nothing_is_found_where_there_is_nothing(name, kind):
    noise, ramp = (
        np.random.default_rng(0).normal(size=(150, 200)),
        np.indices((150, 200)).sum(0) / 9,
    )
    frames = {"blank": 0 * noise + 7, "gradient": ramp, "steps": ramp.round(), "noise": noise}
    assert found_at((frames | {"faint noise": (noise / 2).round()})[kind], name) == []


def test_small_frames_get_a_smaller_patch_or_a_message():
    assert found_at(sky([(15, 20)], height=30, width=40), "rs12nipi") == [(15, 20)]
    with pytest.raises(lrtorch.InputError, match="128 x 4 pixels is too small"):
        found_at(sky(height=4))


def test_tiles_find_targets_on_their_seams_and_in_corners():
    targets = [(5, 6), (250, 300), (493, 594)]
    assert found_at(sky(targets, height=500, width=600)) == targets


def test_the_fast_model_reaches_its_figures_on_sirst(data):
    model, metrics = lrtorch.create_model("rs12nipi_fast"), InfraredMetrics()
    for frame, truth in zip(*load("sirst"), strict=True):
        metrics.update(model.predict(frame).mask, truth)
    scores = metrics.compute()
    assert scores["niou"] >= 0.74
    assert scores["pd"] >= 0.96
    assert scores["fa"] <= 0.2
    assert np.mean([len(model.predict(f).detections.area) for f in load("empty")[0]]) <= 0.4


def test_metrics_agree_with_pyirstdmetrics(data):
    model, ours = lrtorch.create_model("tophat"), InfraredMetrics()
    targets, roc = (peer.ProbabilityDetectionAndFalseAlarmRate(num_bins=n) for n in (1, 10))
    handlers = {
        name: peer.IoUHandler(with_dynamic=False, with_binary=True, sample_based=each)
        for name, each in (("iou", False), ("niou", True))
    }
    pixels = peer.CMMetrics(num_bins=10, threshold=0.5, metric_handlers=handlers)
    for frame, truth in zip(*load("sirst", 25), strict=True):
        result = model.predict(frame)
        mask, soft = result.mask[0].double().numpy(), result.map[0].double().numpy()
        ours.update(mask, truth, soft)
        for metric, found in ((targets, mask), (pixels, mask), (roc, soft)):
            metric.update(found, truth)
    scores, expected = ours.compute(), targets.get()
    assert scores["pd"] == pytest.approx(expected["probability_detection"][0])
    assert scores["fa_per_million"] == pytest.approx(1e6 * expected["false_alarm"][0])
    for name in handlers:
        assert scores[name] == pytest.approx(pixels.get()[name]["binary"])
    false, hits = ours.curves()["false pixels a million", "Pd"]
    np.testing.assert_allclose(hits, roc.get()["probability_detection"][1:])
    np.testing.assert_allclose(false, 1e6 * roc.get()["false_alarm"][1:])


def test_gains_stay_finite_when_the_background_is_suppressed_to_zero():
    truth = np.zeros((41, 41), bool)
    truth[20, 20] = True
    frame = np.where(truth, 1, np.indices(truth.shape).sum(0) % 2 * 0.2)
    metrics, floor = InfraredMetrics(), 1 / 255 / 12**0.5
    metrics.update(truth, truth, truth * 1.0, frame)
    expected = {"bsf": 0.1 / floor, "scr_gain": 1 / floor / 9, "lsnr_gain": 255 / 5}
    assert {key: metrics.compute()[key] for key in expected} == pytest.approx(expected)


def test_strips_of_a_large_frame_change_nothing(monkeypatch):
    model, frame = lrtorch.create_model("rs12nipi_fast"), tensor(sky(TARGETS))
    frame[0, 6:9, 20] = torch.tensor([80, 900, 80])
    expected = model.predict(frame)
    monkeypatch.setattr("lrtorch.imaging.model._STRIP", 1000)
    assert torch.equal(model.predict(frame).map, expected.map)
    assert torch.equal(model.predict(frame).mask, expected.mask)


@pytest.mark.parametrize("name", ["rs12nipi", "rs12nipi_fast", "ript", "tophat"])
def test_frames_of_mixed_sizes_give_what_each_gives_alone(name):
    sizes = (96, 128), (110, 140), (96, 128), (80, 150), (40, 70), (90, 470)
    frames = [tensor(sky([(30, 50 + n)], height=h, width=w)) for n, (h, w) in enumerate(sizes)]
    model = lrtorch.create_model(name)
    together = model.predict(frames)
    for at, alone in enumerate(map(model.predict, frames)):
        assert alone.mask[0, 30, 50 + at]
        assert torch.equal(together.mask[at], alone.mask)
        assert torch.equal(together.detections[at].box, alone.detections.box)
        torch.testing.assert_close(together.map[at], alone.map, atol=2e-3, rtol=0)


def test_a_callers_own_patches_and_detector_are_called():
    class Halved(PatchImage):
        def separate(self, frames, *terms):
            target, status = super().separate(frames, *terms)
            return target / 2, status

    class Inverted(Detector):
        def __call__(self, *args):
            mask, found = super().__call__(*args)
            return ~mask, found

    model, frame = lrtorch.create_model("rs12nipi_fast"), tensor(sky())
    usual = model.predict(frame)
    model.detector = Inverted(**vars(model.detector))
    assert torch.equal(model.predict(frame).mask, ~usual.mask)
    model.patches = Halved(**vars(model.patches))
    torch.testing.assert_close(model.predict(frame).map, usual.map / 2)


@pytest.mark.parametrize("seed", range(8))
def test_blobs_and_their_rings_agree_with_scipy(seed):
    rng, square = np.random.default_rng(seed), np.ones((3, 3), bool)
    frame = torch.tensor(rng.random((1, 40, 50)))
    windows = Windows.around(torch.tensor(rng.integers(0, 2000, (1, 6))), [(40, 50)], frame.dtype)
    values, level = windows.cut(frame), 0.3 + seed / 16
    blobs = windows.blob(values, torch.full((1, 6), level, dtype=frame.dtype))
    (rings,) = windows.rings(blobs, (1, 3))
    centre = np.pad([[True]], REACH)
    for *planes, ring in zip(values[0], windows.inside[0], blobs[0], rings[0], strict=True):
        window, inside, blob = (plane.numpy() for plane in planes)
        allowed = (window > level) & (inside > 0) | centre
        np.testing.assert_array_equal(blob, binary_dilation(centre, square, REACH, allowed))
        outer, inner = (binary_dilation(blob, square, steps) for steps in (4, 1))
        np.testing.assert_array_equal(ring, (outer ^ inner) * inside)


@given(st.integers(1, 60), st.integers(1, 60), st.integers(1, 40))
def test_peaks_are_the_highest_local_maxima(height, width, count):
    frame = np.random.default_rng(0).random((height, width))
    maxima = np.where(maximum_filter(frame, 5) == frame, frame, 0).ravel()
    places, real = peaks(torch.tensor(frame[None]), torch.tensor(frame[None]), count)
    expected = np.argsort(-maxima)[: min(count, np.count_nonzero(maxima))]
    np.testing.assert_array_equal(places[real], expected)
