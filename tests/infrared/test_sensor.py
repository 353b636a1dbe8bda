"""What a sensor does to a frame changes no detection."""

import numpy as np
import pytest
import torch
from samples import sky, tensor

import lrtorch
from tests.infrared.test_infrared import BOTH, TARGETS, found_at


@BOTH
@pytest.mark.parametrize(("gain", "offset"), [(1e-4, 0), (50, 3000), (0.02, -40)])
def test_gain_and_offset_change_nothing(name, gain, offset):
    model, frame = lrtorch.create_model(name), tensor(sky(TARGETS)).float()
    assert torch.equal(model.predict(frame * gain + offset).mask, model.predict(frame).mask)


@BOTH
def test_dead_and_saturated_pixels_do_not_hide_the_target(name):
    frame = (sky() + 6000).astype(np.uint16)
    frame[10, 10], frame[60, 90], frame[0, 127] = 0, 16383, 16383
    assert found_at(frame, name) == [(30, 50)]


@BOTH
def test_nan_pixels_count_as_missing(name):
    frame = sky().astype(np.float32)
    frame[60:80, 20:70], frame[:, 100], frame[5, 5] = np.nan, np.nan, np.inf
    assert found_at(frame, name) == [(30, 50)]
    assert lrtorch.create_model(name)(tensor(frame)).isfinite().all()


def test_a_black_sky_in_8_bits_is_no_defect():
    frame = sky([(70, 60)]) / 2 + 150
    y, x = np.indices(frame.shape)
    frame[:30] = 0
    frame += 60 * np.exp(-((y - 15) ** 2 + (x - 40) ** 2) / 3)
    assert sorted(found_at(frame.astype(np.uint8), "rs12nipi_fast")) == [(15, 40), (70, 60)]


def spoilt(kind):
    frame, rng = (sky() * 3 + 7600).astype(np.uint16), np.random.default_rng(0)
    place, value = {
        "dead pair": (np.s_[60, 20:22], 0),
        "dead patch": (np.s_[60:66, 20:27], 0),
        "dead column": (np.s_[:, 90], 0),
        "hot square": (np.s_[60:62, 20:22], 12000),
        "uneven hot pair": (np.s_[60, 20:22], (16383, 11000)),
        "saturated patch": (np.s_[60:64, 20:24], 16383),
        "hot row": (np.s_[70], 65535),
        "telemetry": (np.s_[-2:], rng.integers(0, 65536, (2, 128))),
        "sparse telemetry": (np.s_[0], rng.integers(0, 65536, 128) * (rng.random(128) < 0.2)),
        "black border": (np.s_[:, 100:], 0),
        "white border": (np.s_[70:], 65535),
    }[kind]
    frame[place] = value
    return frame, frame[place].size


@pytest.mark.parametrize("dark", [False, True])
@pytest.mark.parametrize(
    "kind",
    [
        *("dead pair", "dead patch", "dead column", "hot square", "uneven hot pair"),
        *("saturated patch", "hot row", "telemetry", "sparse telemetry"),
        *("black border", "white border"),
    ],
)
def test_defects_neither_hide_the_target_nor_pass_for_one(kind, dark):
    frame, count = spoilt(kind)
    result = lrtorch.create_model("rs12nipi_fast", dark=dark).predict(
        tensor(~frame if dark else frame)
    )
    assert result.detections.centroid.round().tolist() == [[50, 30]]
    assert count <= result.repaired <= count + 3


@pytest.mark.parametrize("width", [1, 4, 12])
@pytest.mark.parametrize("peak", [3000, 50_000])
def test_a_very_bright_target_is_no_defect(width, peak):
    y, x = np.indices((96, 128))
    frame = sky([]) + 7600 + peak * np.exp(-((y - 30) ** 2 + (x - 50) ** 2) / width)
    result = lrtorch.create_model("rs12nipi_fast").predict(tensor(frame.astype(np.uint16)))
    assert result.detections.centroid.round().tolist() == [[50, 30]]
    assert result.repaired == 0
