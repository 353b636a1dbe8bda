"""Masks as labelling tools write them, against what was drawn."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from samples import object_photo, rows, tensor
from scipy import ndimage

import lrtorch
from lrtorch.foreground import ForegroundMetrics
from lrtorch.infrared import InfraredMetrics
from lrtorch.io import load_mask
from lrtorch.saliency import SaliencyMetrics

Y, X = np.indices((96, 128))
LEFT, RIGHT = np.hypot(X - 36, Y - 40) < 17, (abs(X - 92) < 16) & (abs(Y - 56) < 14)
BOTH = LEFT | RIGHT
RIM = ndimage.binary_dilation(BOTH, iterations=3) & ~BOTH
NUMBERS = (LEFT + 2 * RIGHT).astype("u1")


def painted(ground, left, right, rim=None):
    return np.array([ground, left, right, rim or ground], "u1")[NUMBERS + 3 * RIM]


def with_palette(numbers, colours):
    image = Image.fromarray(numbers.astype("u1"))
    image.putpalette([x for n in range(256) for x in colours.get(n, (9, 9, n))])
    return image


VOC = {0: (0, 0, 0), 1: (128, 0, 0), 2: (0, 128, 0), 255: (224, 224, 192)}
COLOURS = painted((0, 0, 0), (250, 50, 83), (16, 40, 70))
SURE = {
    "numbers": (NUMBERS, None),
    "numbers in a rim": (NUMBERS + 255 * RIM.astype("u1"), RIM),
    "a high class in a rim": ((80 * BOTH + 255 * RIM).astype("u1"), RIM),
    "ToTensor's numbers": (torch.tensor(NUMBERS + 255 * RIM)[None] / 255, RIM),
    "a loss's ignored pixels": (torch.tensor(NUMBERS - 100 * RIM.astype(int)), RIM),
    "NaN": (np.where(RIM, np.nan, BOTH), RIM),
    "half precision": (torch.tensor(BOTH).bfloat16(), None),
    "16-bit numbers": ((300 * LEFT + 7 * RIGHT).astype("u2"), None),
    "colours": (COLOURS, None),
    "colours, channels first": (tensor(COLOURS), None),
    "VOC's palette": (with_palette(NUMBERS + 255 * RIM, VOC), RIM),
    "VOC's colours": (painted(*VOC.values()), RIM),
    "a palette with its own void": (with_palette(NUMBERS + 255 * RIM, VOC | {255: (1, 2, 3)}), RIM),
    "a black palette": (with_palette(NUMBERS, dict.fromkeys(range(3), (0, 0, 0))), None),
    "a cut-out": (np.dstack([object_photo()[0], 255 * BOTH.astype("u1")]), None),
}


@pytest.mark.parametrize("kind", SURE)
def test_a_mask_reads_as_it_was_drawn_with_no_warning(kind):
    given, void = SURE[kind]
    with warnings.catch_warnings(action="error"):
        mask = load_mask(given)
    assert (mask.binary == BOTH).all()
    assert mask.void is None if void is None else (mask.void == void).all()


@given(st.integers(1, 400), st.integers(1, 4), st.booleans())
def test_any_count_of_numbered_objects_of_any_size(count, side, touching):
    cells = np.arange(1, 401).reshape(20, 20)
    cells = np.kron(cells * (cells <= count), np.pad(np.ones((side, side), int), (0, not touching)))
    cells = np.pad(cells, 2).astype("u1" if count < 255 else "u2")
    assert (load_mask(cells).binary == (cells > 0)).all()


@given(st.floats(0.4, 7), st.sampled_from([1.0, 255, 65535]))
def test_a_soft_matte_is_cut_half_way(blur, white):
    soft = ndimage.gaussian_filter(BOTH * 1.0, blur)
    stored = soft if white == 1 else (soft * white).round().astype("u2")
    assert (load_mask(stored).binary != (soft > soft.max() / 2)).sum() < 10


def test_a_dark_class_survives_jpeg(tmp_path):
    Image.fromarray(COLOURS).save(tmp_path / "a.jpg", quality=85)
    assert (load_mask(tmp_path / "a.jpg").binary != BOTH).sum() < 0.1 * BOTH.sum()


@pytest.mark.parametrize(
    ("given", "setting", "meant"),
    [
        (painted((70, 130, 180), (0, 0, 0), (9, 200, 9)), {"mask_background": "#4682b4"}, BOTH),
        (255 * (~BOTH).astype("u1"), {"mask_background": 255}, BOTH),
        (1 + NUMBERS, {"mask_background": 1}, BOTH),
        ((76 * LEFT + 255 * RIGHT).astype("u1"), {"mask_format": "classes"}, BOTH),
        ((76 * LEFT + 255 * RIGHT).astype("u1"), {"mask_format": "soft"}, RIGHT),
        ((76 * LEFT + 255 * RIGHT).astype("u1"), {"mask_format": "numbered"}, LEFT),
    ],
)
def test_a_doubt_names_the_setting_that_settles_it(given, setting, meant):
    with pytest.warns(UserWarning, match=next(iter(setting))):
        load_mask(given)
    with warnings.catch_warnings(action="error"):
        assert (load_mask(given, **setting).binary == meant).all()


@pytest.mark.parametrize("metrics", [SaliencyMetrics, InfraredMetrics, ForegroundMetrics])
def test_the_metrics_ignore_a_void_and_take_half_precision(metrics):
    plain, other = metrics(), metrics()
    plain.update(BOTH * 1.0, BOTH)
    other.update(torch.tensor(BOTH | RIM).bfloat16(), NUMBERS + 255 * RIM)
    assert other.compute() == pytest.approx(plain.compute())


@pytest.mark.parametrize("name", ["salient_objects", "small_targets"])
def test_a_fit_reads_labels_as_the_metrics_do(name):
    model, photo = lrtorch.create_model(name), tensor(object_photo()[0])
    forms = (
        np.where(RIM, np.nan, BOTH),
        torch.tensor(NUMBERS + 255 * RIM)[None],
        SURE["VOC's palette"][0],
    )
    first, *others = (list(model.examples([photo], [label])) for label in forms)
    assert max(x.target.max() for x in first) == pytest.approx(1, abs=1e-3)
    for other in others:
        torch.testing.assert_close(other, first)


def scored(cli, truths, *words):
    """The IoU of BOTH against each truth, and what the run said."""
    for folder in ("maps", "truth"):
        Path(folder).mkdir()
    for number, truth in enumerate(truths):
        Image.fromarray(BOTH).save(f"maps/{number}.png")
        Image.fromarray(truth).save(f"truth/{number}.png")
    said = cli("maps=maps", "truth=truth", "output=out", *words)[1]
    return [float(row["iou"]) for row in rows("out/results.csv")], said


def test_a_folder_settles_its_background(cli):
    blue, red = (70, 130, 180), (200, 0, 0)
    truths = [painted(blue, red, red)] * 3 + [painted(red, red, red)]
    scores, said = scored(cli, truths)
    assert scores == pytest.approx([1, 1, 1, BOTH.mean()], abs=1e-4)
    assert said.count("#4682b4") == 1
    assert "doubt" not in said


def test_in_a_numbered_folder_a_mask_of_void_alone_has_no_object(cli):
    scores, said = scored(cli, [NUMBERS, NUMBERS, 255 * LEFT.astype("u1")])
    assert scores == [1, 1, 0]
    assert "3 as numbered objects" in said


def test_the_command_takes_a_background(cli):
    scores, said = scored(cli, [255 * (~BOTH).astype("u1")], "mask_background=white")
    assert scores == [1]
    assert "doubt" not in said


def test_coco_and_yolo_truths_score_as_masks_do(cli, photos):
    tools = pytest.importorskip("pycocotools.mask")
    images, objects = [], []
    Path("labels").mkdir()
    for seed in range(5):
        mask = np.zeros((96, 128), "u1", order="F")
        mask[20 + seed : 70, 40:90] = 1
        Image.fromarray(mask).save(f"truth/p{seed}.png")
        corners = np.array([(40, 20 + seed), (90, 20 + seed), (90, 70), (40, 70)])
        runs = tools.encode(mask)
        outline = (
            runs | {"counts": runs["counts"].decode()} if seed % 2 else [corners.ravel().tolist()]
        )
        images.append({"id": 9 - seed, "file_name": f"x/p{seed}.jpg", "height": 96, "width": 128})
        objects.append({"image_id": 9 - seed, "segmentation": outline})
        points = " ".join(map(str, (corners / (128, 96)).ravel()))
        Path(f"labels/p{seed}.txt").write_text(f"0 {points}\n")
    Path("coco.json").write_text(json.dumps({"images": images, "annotations": objects}))
    for number, truth in enumerate(("truth", "coco.json", "labels")):
        assert cli("input=in", f"truth={truth}", f"output=out{number}")[0] == 0
        for plain, found in zip(*(rows(f"out{n}/results.csv") for n in (0, number)), strict=True):
            assert plain.items() <= found.items()  # a list of objects is scored by AP as well

    Path("labels/p0.txt").unlink()
    Path("labels/p1.txt").write_text("0 0.5 0.5 0.2 0.2")
    status, said = cli("input=in", "truth=labels", "output=gaps")
    assert status == 1
    assert "box alone" in said
    assert "1 as empty" in said


@pytest.mark.parametrize("lines", ["../in/p1.png\r\n\n../in/p3.png 7", "in/p1\nin/p3"])
def test_a_list_of_pictures_is_an_input(cli, photos, lines):
    Path("splits").mkdir()
    Path("splits/val.txt").write_text(lines + "\nlost.png")
    status, said = cli("input=splits/val.txt", "truth=truth", "output=out")
    table = rows("out/results.csv")
    assert [(row["name"], row["status"]) for row in table[:2]] == [("p1", "ok"), ("p3", "ok")]
    assert status == 1
    assert "lost.png" in said
