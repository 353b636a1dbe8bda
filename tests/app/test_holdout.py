"""The labels that a fit keeps back, and those that a resumed fit finds."""

import io
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from samples import sky

from benchmarks.common import load
from lrtorch.app.commands.holdout import Glance, kept_back
from lrtorch.app.tasks.infrared import InfraredTask
from lrtorch.io.mask import Mask


def glance(seed, has_object=True):
    image = np.random.default_rng(seed).random((24, 32, 1))
    return Glance.at(image, Mask((image[..., 0] > 0.99) & has_object))


@pytest.mark.parametrize(
    ("kinds", "expected"),
    [
        ("oooooooooo", [8, 9]),
        ("oooooooooo.....", [8, 9, 14]),
        ("..........oo", [8, 9, 11]),
        (".o.o.o", [4, 5]),
        ("oooo.", [3]),
        ("o.........", []),
        ("oo", []),
    ],
)
def test_some_of_each_kind_are_kept_back_and_never_empty_ones_alone(kinds, expected):
    assert list(kept_back({n: glance(n, x == "o") for n, x in enumerate(kinds)})) == expected


def test_near_copies_of_real_photographs_stay_on_one_side(data):
    glances = {}
    for form, (side, gain) in enumerate([(None, 1), (150, 1), (None, 0.8)]):
        for number, (photo, mask) in enumerate(zip(*load("ecssd", 20), strict=True)):
            image = Image.fromarray((photo.permute(1, 2, 0).numpy() * gain).astype("u1").squeeze())
            image.thumbnail((side or 999,) * 2)
            image.save(file := io.BytesIO(), "JPEG", quality=40)
            pixels = np.atleast_3d(Image.open(file))
            glances[form, number] = Glance.at(pixels, Mask(np.asarray(mask).squeeze()))
    assert set(kept_back(glances)) == {(form, n) for form in range(3) for n in range(16, 20)}


def test_a_resumed_fit_refuses_other_labels_and_loses_nothing(cli, monkeypatch):
    monkeypatch.setattr(InfraredTask, "schedule", InfraredTask.schedule._replace(steps=1))
    for folder in ("in", "labels"):
        Path(folder).mkdir()
    mask = np.zeros((96, 128), bool)
    mask[29:32, 49:52] = True
    for seed in range(2):
        Image.fromarray(sky([(30, 50)], seed).astype("u1")).save(f"in/{seed}.png")
    Image.fromarray(mask).save("labels/0.png")
    words = "model=small_targets", "input=in", "labels=labels", "fit=mine.st", "output=out"
    assert cli(*words)[0] == 0
    before = Path("mine.st").read_bytes()
    status, printed = cli(*words, "resume=true")
    assert (status, "changed" in printed) == (0, False)
    Image.fromarray(mask).save("labels/1.png")
    status, printed = cli(*words, "resume=true")
    assert (status, "labels have changed" in printed) == (2, True)
    assert Path("mine.st").read_bytes() == before
    assert Path("out/report.html").exists()
