"""Files as people have them: each must read as its clean twin does."""

import os
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps
from samples import object_photo, picture, rows, sky
from scipy import ndimage

from lrtorch import InputError
from lrtorch.app.outputs.png import encode_png
from lrtorch.io.discovery import find_sources
from lrtorch.io.masks import read_mask
from lrtorch.io.pairing import pair
from lrtorch.io.pixels import read_frame, read_photo
from lrtorch.io.source import Source

PHOTO, MASK = object_photo()
GREY = PHOTO[..., 1]
RGB, LIMIT = Image.fromarray(PHOTO), 1e9
PALETTE = RGB.quantize()
HOLED = np.where(MASK[..., None], PHOTO, 255)


def deep(values, bits):
    return (values / 255 * (2**bits - 1)).round().astype(np.uint16)


def saved(image, kind, **options):
    image = image if isinstance(image, Image.Image) else Image.fromarray(image)
    return lambda path: image.save(path, kind, **options)


def tiff(array, **options):
    return lambda path: tifffile.imwrite(path, array, **options)


def png(array):
    return lambda path: path.write_bytes(imagecodecs.png_encode(array))


PHOTOS = {
    "progressive": (saved(RGB, "JPEG", progressive=True, quality=98, subsampling=0), PHOTO, 1.5),
    "cmyk": (saved(RGB.convert("CMYK"), "JPEG", quality=98), PHOTO, 1.5),
    "heic": (lambda path: pillow_heif.from_pillow(RGB).save(path, quality=95), PHOTO, 3),
    "bmp": (saved(RGB, "BMP"), PHOTO, 0),
    "webp": (saved(RGB, "WEBP", lossless=True), PHOTO, 0),
    "gif": (saved(PALETTE, "GIF"), np.asarray(PALETTE.convert("RGB")), 0),
    "palette": (saved(PALETTE, "PNG"), np.asarray(PALETTE.convert("RGB")), 0),
    "1-bit": (saved(MASK, "PNG"), MASK * 255, 0),
    "grey with alpha": (saved(np.dstack([GREY, MASK * np.uint8(255)]), "PNG"), HOLED[..., 1], 0),
    "junk under alpha": (saved(np.dstack([PHOTO, MASK * np.uint8(255)]), "PNG"), HOLED, 0),
    "16-bit grey": (saved(deep(GREY, 16) + 100, "PNG"), GREY + 100 / 257, 0.01),
    **{f"{bits} bits in a png": (png(deep(PHOTO, bits)), PHOTO, 0.1) for bits in (10, 12, 14, 16)},
    "12-bit lzw": (tiff(deep(PHOTO, 12), compression="lzw"), PHOTO, 0.1),
    "big-endian": (tiff(deep(PHOTO, 16), byteorder=">"), PHOTO, 0.01),
    "planar": (
        tiff(deep(PHOTO, 16).transpose(2, 0, 1), photometric="rgb", planarconfig=2),
        PHOTO,
        0.01,
    ),
    "float": (tiff((PHOTO / 255).astype("f4"), compression="zlib", photometric="rgb"), PHOTO, 0.01),
    "float to 255": (tiff(PHOTO.astype("f4"), photometric="rgb"), PHOTO, 0.01),
    "8-bit lzw": (saved(RGB, "TIFF", compression="tiff_lzw"), PHOTO, 0),
}


def read_back(write, reader, folder):
    write(folder / "image")
    (folder / "image").rename(folder / "image.JpG")  # the suffix must not decide
    return reader(Source("image", folder / "image.JpG"), LIMIT)


@pytest.mark.parametrize("kind", PHOTOS)
def test_a_photograph_reads_as_its_clean_twin(kind, tmp_path):
    write, twin, tolerance = PHOTOS[kind]
    found = read_back(write, read_photo, tmp_path)
    found = found * (1.0 if found.dtype == np.uint8 else 255)
    assert np.abs(found - np.atleast_3d(twin)).mean() <= tolerance


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_the_viewers(orientation, tmp_path):
    exif = Image.Exif()
    exif[274] = orientation
    found = read_back(saved(RGB, "JPEG", exif=exif), read_photo, tmp_path)
    with Image.open(tmp_path / "image.JpG") as image:
        np.testing.assert_array_equal(found, ImageOps.exif_transpose(image))
    lossless = RGB.copy()
    lossless.getexif()[274] = orientation
    for array in (PHOTO, deep(PHOTO, 16)):
        found = read_back(tiff(array, extratags=[(274, "H", 1, orientation)]), read_photo, tmp_path)
        found = found * (1 if array is PHOTO else 255)
        np.testing.assert_allclose(found, ImageOps.exif_transpose(lossless), atol=0.01)


def test_heic_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(InputError, match=r"image\.JpG: HEIC needs .* 'heic' extra"):
        read_back(PHOTOS["heic"][0], read_photo, tmp_path)


def test_frames_keep_their_sensors_values(tmp_path):
    stack = np.stack([sky(seed=n) for n in range(2)]).astype("f4") - 100
    stack[0, 3, 4] = np.nan
    tifffile.imwrite(tmp_path / "clip.tif", stack, photometric="minisblack")
    sources = find_sources("input", tmp_path)
    assert [source.name for source in sources] == ["clip/0000", "clip/0001"]
    np.testing.assert_array_equal([read_frame(s, LIMIT)[..., 0] for s in sources], stack)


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


def test_an_untidy_folder_loses_nothing(cli, photos):
    cli("input=in", "output=in/earlier")
    for junk in ("Thumbs.db", ".DS_Store", "._p0.jpg", "p0.xmp", "notes.txt"):
        (photos / junk).write_bytes(b"\0\5\26\7junk")
    (photos / "deep").mkdir()
    for name, target in (("deep/loop", photos), ("up", photos.parent), ("self.jpg", "self.jpg")):
        (photos / name).symlink_to(target)
    for name in ("deep/no suffix", "p0.JPG", os.fsdecode(b"caf\xe9.jpg")):
        RGB.save(photos / name, "JPEG")
    (photos / "empty.jpg").touch()
    (photos / "cut.jpg").write_bytes((photos / "p0.JPG").read_bytes()[:1200])
    (photos / "text.png").write_text("not a picture")
    RGB.resize((300, 1)).save(photos / "strip.png")
    RGB.resize((8, 8)).save(photos / "icon.png")
    status, printed = cli("input=in", "output=out")
    assert status == 1
    table = {row["name"]: row for row in rows("out/results.csv")}
    good = {
        "p0.JPG",
        "p0.png",
        "p1",
        "p2",
        "p3",
        "p4",
        "deep/no suffix",
        "strip",
        "icon",
        r"caf\udce9",
    }
    assert {name for name, row in table.items() if row["status"] == "ok"} == good
    assert len(table) == len(good) + 3
    for name, cause in (("empty", "is empty"), ("cut", "truncated"), ("text", "not an image")):
        assert cause in table[name]["note"]
        assert table[name]["note"] in printed
    np.testing.assert_array_equal(picture("out/maps/p1.png"), picture("in/earlier/maps/p1.png"))
    assert picture("out/maps/strip.png").shape == (1, 300)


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


def test_a_glob_names_from_its_fixed_part(photos):
    assert [s.name for s in find_sources("input", photos.parent / "i*/p[12].png")] == [
        "in/p1",
        "in/p2",
    ]


def test_a_huge_file_is_refused_from_its_header(tmp_path):
    RGB.save(tmp_path / "a.png")
    (tmp_path / "a.png").write_bytes((tmp_path / "a.png").read_bytes()[:100])
    with pytest.raises(InputError, match="12,288 pixels are past max_pixels=1000"):
        read_photo(Source("a", tmp_path / "a.png"), 1000)


@pytest.mark.parametrize("plane", [GREY, GREY[:1], GREY.T[:, :1], PHOTO, deep(GREY, 16)])
def test_written_pictures_read_back_exactly(plane):
    np.testing.assert_array_equal(imagecodecs.png_decode(encode_png(plane)), plane)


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


def test_pictures_that_are_not_read_are_named(cli, photos):
    (photos / "a.NEF").write_bytes(b"II*\0" + bytes(99))
    (photos / "b").write_bytes(imagecodecs.jpegxl_encode(PHOTO))
    status, printed = cli("input=in", "output=out")
    assert (status, "a.NEF: camera RAW" in printed, "b: JPEG XL" in printed) == (0, True, True)
    assert "does not read camera RAW" in cli("input=in/a.NEF", "output=raw")[1]


def test_a_cut_out_keeps_its_inputs_alpha_and_profile(cli):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    glass = np.dstack([PHOTO, np.where(MASK, 200, 255).astype("u1")])
    Image.fromarray(glass).save("a.png", icc_profile=profile)
    assert cli("input=a.png", "output=cut.png", "cutouts=true")[0] == 0
    with Image.open("cut.png") as cut:
        assert cut.info["icc_profile"] == profile
        np.testing.assert_array_equal(np.array(cut)[48, 64], glass[48, 64])
        assert cut.getpixel((2, 2))[3] == 0


def test_one_input_can_go_to_one_picture(cli, photos):
    cli("input=in/p1.png", "output=out")
    assert cli("input=in/p1.png", "output=new/mask.png")[0] == 0
    assert Path("new/mask.png").read_bytes() == Path("out/masks/p1.png").read_bytes()
    assert "overwrite=true" in cli("input=in/p2.png", "output=new/mask.png")[1]
    assert "which it reads" in cli("input=in/p2.png", "output=in/p2.png", "overwrite=true")[1]
    assert cli("input=in/p1.png", "output=cut.jpg", "cutouts=true")[0] == 0
    assert picture("cut.jpg")[:8, :8].min() > 250
    assert Path("out/results.csv").read_bytes().startswith(b"\xef\xbb\xbfname,")
