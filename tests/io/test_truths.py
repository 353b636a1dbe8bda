"""Truths and maps of other tools: how they are read, and matched to the inputs."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from samples import rows
from scipy import ndimage

from lrtorch.io.masks import read_mask
from lrtorch.io.pairing import pair
from lrtorch.io.source import Source
from tests.io.test_files import MASK, PHOTO, deep, read_back, saved

BYTES = MASK * np.uint8(255)


MASKS = {
    "0/1": saved(MASK.astype(np.uint8), "PNG"),
    "numbered": saved((MASK * (1 + np.indices(MASK.shape)[1] % 5)).astype(np.uint8), "PNG"),
    "1-bit": saved(MASK, "PNG"),
    "blue": saved(np.dstack([0 * BYTES, 0 * BYTES, BYTES]), "PNG"),
    "palette": saved(
        Image.fromarray(np.dstack([BYTES // 2, 0 * BYTES, 0 * BYTES])).quantize(), "PNG"
    ),
    "soft": saved(ndimage.gaussian_filter(BYTES, 1), "PNG"),
    "jpeg": saved(BYTES, "JPEG", quality=40),
    "alpha": saved(np.dstack([0 * PHOTO, BYTES]), "PNG"),
    "16-bit": saved(deep(BYTES, 16), "PNG"),
    "stray ones": saved(np.where(np.eye(*MASK.shape) > 0, np.maximum(BYTES, 1), BYTES), "PNG"),
}


@pytest.mark.parametrize("kind", MASKS)
def test_a_mask_reads_as_its_clean_twin(kind, tmp_path):
    assert (read_back(MASKS[kind], read_mask, tmp_path) != MASK).sum() <= 8 * (
        kind in ("soft", "jpeg")
    )


def test_truths_are_matched_by_name():
    def sources(*files):
        return [Source(file.rpartition(".")[0], Path(file)) for file in files]

    inputs = sources("a.jpg", "b.jpg", "C.jpg", "x/d.jpg", "e.jpg", "f.jpg", "x/g.jpg", "y/g.jpg")
    truths = sources(
        "a.bmp",
        "a_gt.png",
        "b_pixels0.png",
        "c_MASK.png",
        "d.png",
        "e_gt.png",
        "e_mask.png",
        "g.png",
    )
    found = [
        m.name if isinstance(m, Source) else m.split()[0] for m in pair(inputs, truths, "truth")
    ]
    assert found == ["a", "b_pixels0", "c_MASK", "d", "ambiguous", "no", "no", "no"]


def test_missing_and_wrong_truths_are_named_and_the_rest_scored(cli, photos):
    Path("truth/p0.png").unlink()
    Image.new("L", (10, 20)).save("truth/p1.png")
    Image.new("L", (128, 96)).save("truth/p2.png")
    Path("truth").rename("in/truth")
    status, printed = cli("input=in", "truth=in/truth", "output=out")
    assert status == 1
    assert "p0: no truth matches" in printed
    assert "p1.png: the truth is 10 x 20 pixels, but the image is 128 x 96" in printed
    overlaps = [row["iou"] and round(float(row["iou"])) for row in rows("out/results.csv")]
    assert overlaps == ["", "", 0, 1, 1]
    assert '"scored": 3' in Path("out/metrics.json").read_text()


@pytest.mark.parametrize("palette", [False, True])
def test_a_void_is_neither_object_nor_background(palette, cli):
    rim = ndimage.binary_dilation(MASK, iterations=3) & ~MASK
    truth = Image.fromarray(
        (MASK * (1 + 7 * (np.indices(MASK.shape)[1] % 2)) + 255 * rim).astype("u1")
    )
    if palette:
        truth.putpalette([0, 0, 0, 128, 0, 0, *[64, 0, 0] * 253, 224, 224, 192])
    truth.save("truth.png")
    Image.fromarray(MASK | rim).save("map.png")
    assert cli("maps=map.png", "truth=truth.png", "output=out")[0] == 0
    assert rows("out/results.csv")[0]["iou"] == "1"


@pytest.mark.parametrize(
    ("image", "truth"),
    [
        ("heron{}", "mask_heron{}"),
        ("ISIC_000{}", "ISIC_000{}_Segmentation"),
        ("{}", "0000{}_matte"),
        ("in00047{}", "gt00047{}"),
        ("img_{}", "label-{}"),
        ("2{}_training", "2{}_manual1"),
        ("road{}/input/in0001", "road{}/groundtruth/gt0001"),
    ],
)
def test_truths_are_matched_as_data_sets_name_them(image, truth):
    inputs, truths = (
        [Source(name.format(n), Path("a.png")) for n in range(1, 4)] for name in (image, truth)
    )
    assert pair(inputs, truths[:0:-1], "truth") == ["no truth matches its name", *truths[1:]]


@pytest.mark.parametrize(("model", "score"), [("bfmn", "iou"), ("pfe", "covering")])
def test_another_tools_map_is_brought_to_the_truths_size(cli, model, score):
    Image.fromarray(BYTES).save("truth.png")
    Image.fromarray(BYTES).resize((64, 64), Image.Resampling.NEAREST).save("map.png")
    assert cli(f"model={model}", "maps=map.png", "truth=truth.png", "output=out")[0] == 0
    (row,) = rows("out/results.csv")
    assert (float(row[score]) > 0.93, "resized" in row["note"]) == (True, True)
