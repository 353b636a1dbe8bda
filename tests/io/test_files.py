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

from lrtorch import InputError
from lrtorch.app.outputs.pictures import encode_png
from lrtorch.io.discovery import find_sources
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
