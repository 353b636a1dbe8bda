"""Any small valid picture, in any layout, reads as its clean twin; cut short, it fails by name."""

import io
import struct
import sys

import imagecodecs
import netpbmfile
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from samples import object_photo, rows, sky
from skimage.color import rgb2lab

from lrtorch import InputError
from lrtorch.io.decoding import close_stacks, take_over_decoders
from lrtorch.io.discovery import find_sources
from lrtorch.io.pixels import read_frame, read_photo

TURNS = {2: np.fliplr, 3: lambda x: x[::-1, ::-1], 4: np.flipud, 5: lambda x: x.swapaxes(0, 1)}
TURNS |= {6: np.rot90, 7: lambda x: x[::-1, ::-1].swapaxes(0, 1), 8: lambda x: np.rot90(x, -1)}
PHOTO = object_photo()[0]


def deep(x):
    return x.astype("u2") * 257


def opaque(x):
    return np.dstack([x, np.full(x.shape[:2], np.iinfo(x.dtype).max, x.dtype)])


def pillow(kind, **options):
    return lambda path, x: Image.fromarray(x).save(path, kind, **options)


def tiff(change=lambda x: x, photometric=None, **options):
    def write(path, x):
        kind = photometric or ("rgb" if x.ndim == 3 else "minisblack")
        tifffile.imwrite(path, change(x), photometric=kind, metadata=None, **options)

    return write


def paletted(dtype):
    def write(path, x):
        colours, indices = np.unique(x.reshape(-1, 3), axis=0, return_inverse=True)
        table = np.zeros((3, np.iinfo(dtype).max + 1), "u2")
        table[:, : len(colours)] = deep(colours).T
        tifffile.imwrite(path, indices.reshape(x.shape[:2]).astype(dtype), colormap=table)

    return write


def netpbm(magic, change=lambda x: x, **options):
    return lambda path, x: netpbmfile.imwrite(path, change(x), magicnumber=magic, **options)


def png(change):
    return lambda path, x: path.write_bytes(imagecodecs.png_encode(change(x)))


def lab(scale, dtype, offset=0):
    return lambda x: (rgb2lab(x) * scale + offset).round().astype(int).astype(dtype)


def with_preview_and_mask(path, x):
    with tifffile.TiffWriter(path) as file:
        file.write(x[::2, ::2], photometric="rgb", subfiletype=1, metadata=None)
        file.write(x, photometric="rgb", metadata=None)
        file.write(np.ones(x.shape[:2], bool), photometric="mask", subfiletype=4, metadata=None)


def turned(number, **options):
    return tiff(TURNS[number], extratags=[(274, "H", 1, number, True)], **options)


EITHER = {
    **{kind: pillow(kind) for kind in ("PNG", "BMP", "JPEG2000", "PPM", "TIFF", "SGI")},
    "deep png": png(deep),
    "deep png with alpha": png(lambda x: opaque(deep(x))),
    "deep tiff": tiff(deep, byteorder=">", compression="lzw", predictor=True),
    "tiled big tiff": tiff(bigtiff=True, tile=(16, 16), compression="zlib"),
    "half floats": tiff(lambda x: (x / 255).astype("f2")),
    "signed": tiff(lambda x: (deep(x).astype(int) - 2**15).astype("i2")),
    "signed bytes": tiff(lambda x: (x.astype(int) - 128).astype("i1")),
    **{f"turned {number}": turned(number) for number in TURNS},
    "fits": lambda path, x: fits.writeto(path, np.moveaxis(deep(x)[::-1], 2 * (x.ndim == 3), 0)),
    "pfm": lambda path, x: path.write_bytes(
        b"P%c\n%d %d\n-1.0\n" % (b"fF"[x.ndim - 2], *x.shape[1::-1])
        + (x[::-1] / 255).astype("<f4").tobytes()
    ),
}
GREY = {
    "white is zero": tiff(lambda x: ~x, "miniswhite"),
    "deep white is zero": tiff(lambda x: ~deep(x), "miniswhite"),
    "float white is zero": tiff(lambda x: 1 - x / np.float32(255), "miniswhite"),
    "seven bands": tiff(lambda x: np.dstack([x] * 7), planarconfig="contig"),
    "text pgm": netpbm("P2"),
    "deep pgm": netpbm("P5", deep),
}
COLOUR = {
    "webp": pillow("WEBP", lossless=True),
    "gif": pillow("GIF"),
    "qoi": pillow("QOI"),
    "planar": tiff(lambda x: x.transpose(2, 0, 1), planarconfig="separate"),
    "near infrared": tiff(lambda x: np.dstack([x, x[..., 0] // 9]), extrasamples=["unspecified"]),
    "cmyk": tiff(lambda x: np.dstack([~x, 0 * x[..., 0]]), "separated"),
    "deep cmyk": tiff(lambda x: deep(np.dstack([~x, 0 * x[..., 0]])), "separated"),
    "lab": tiff(lab([655.35, 256, 256], "u2"), "cielab"),
    "icc lab": tiff(lab([655.35, 256, 256], "u2", [0, 2**15, 2**15]), "icclab"),
    "palette": paletted("u1"),
    "deep palette": paletted("u2"),
    "preview and mask": with_preview_and_mask,
    "text ppm": netpbm("P3"),
    "deep ppm": netpbm("P6", deep),
    "pam": netpbm("P7", opaque, tupltype="RGB_ALPHA"),
}
LAYOUTS = [(name, 1) for name in EITHER | GREY] + [(name, 3) for name in EITHER | COLOUR]


@pytest.fixture(autouse=True)
def as_in_a_run():
    take_over_decoders()
    yield
    close_stacks()


def read_all(path):
    found = [read_photo(source, 1e9) for source in find_sources("input", path)]
    return [x.astype(float) * (1 if x.dtype == np.uint8 else 255) for x in found]


@pytest.mark.parametrize(("layout", "channels"), LAYOUTS)
@settings(max_examples=6)
@given(
    height=st.integers(5, 15),
    width=st.integers(5, 15),
    seed=st.integers(0, 99),
    cut=st.floats(0, 0.999),
)
def test_a_picture_reads_as_its_twin_or_fails_by_name(
    layout, channels, tmp_path_factory, height, width, seed, cut
):
    twin = np.random.default_rng(seed).integers(0, 256, (height, width, channels), np.uint8)
    twin[0, 0], twin[0, 1] = 0, 255
    path = tmp_path_factory.mktemp("format") / "picture.png"
    (EITHER | GREY | COLOUR)[layout](path.with_suffix(""), twin if channels == 3 else twin[..., 0])
    path.with_suffix("").rename(path)
    np.testing.assert_allclose(read_all(path), [twin], atol=0.6)
    whole = path.read_bytes()
    path.write_bytes(whole[: int(cut * len(whole))])
    try:
        found = read_all(path)
    except InputError as error:
        assert "picture.png" in str(error)
    else:  # only what follows the last pixel was lost; in text, that may be its last digit
        np.testing.assert_allclose(np.ravel(found)[:-1], twin.ravel()[:-1], atol=0.6)


def animation(kind, **options):
    def write(path, frames):
        first, *rest = map(Image.fromarray, frames)
        first.save(path, kind, save_all=True, append_images=rest, **options)

    return write


STACKS = {
    "gif": animation("GIF"),
    "png": animation("PNG"),
    "webp": animation("WEBP", lossless=True),
    "avif": animation("AVIF", quality=100),
    "pillow's tiff": animation("TIFF", compression="tiff_lzw"),
    "tiff": lambda path, x: tifffile.imwrite(path, x, photometric="minisblack"),
    "imagej": lambda path, x: tifffile.imwrite(
        path, x, imagej=True, truncate=True, metadata={"axes": "TYX"}
    ),
    "fits": lambda path, x: fits.writeto(path, x[:, ::-1]),
}


@pytest.mark.parametrize("kind", STACKS)
def test_a_stack_gives_every_frame_and_loses_none_in_silence(kind, tmp_path):
    frames, path = np.stack([object_photo(n)[0][..., 0] for n in range(5)]), tmp_path / "stack"
    STACKS[kind](path, frames)
    np.testing.assert_allclose([x[..., 0] for x in read_all(path)], frames, atol=2)
    whole = path.read_bytes()
    for share in (0.3, 0.6, 0.9):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(InputError, match="stack"):
            read_all(path)


def test_a_stack_is_opened_once_however_long(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((200, 8, 8), "u1"))
    opened, real = [], tifffile.TiffFile
    monkeypatch.setattr(tifffile, "TiffFile", lambda path: opened.append(path) or real(path))
    assert (len(read_all(tmp_path / "a.tif")), len(opened)) == (200, 2)


@pytest.mark.parametrize("number", [1, *TURNS])
@pytest.mark.parametrize("twin", [PHOTO, PHOTO[..., 0]], ids=["colour", "grey"])
def test_lzw_needs_no_extra(number, twin, tmp_path, monkeypatch):
    (turned(number, compression="lzw") if number > 1 else tiff(compression="lzw"))(
        tmp_path / "a", twin
    )

    def lacking(*_, **__):
        raise ValueError("<COMPRESSION.LZW: 5> requires the 'imagecodecs' package")

    monkeypatch.setattr(tifffile.TiffPage, "asarray", lacking)
    np.testing.assert_array_equal(read_all(tmp_path / "a"), [np.atleast_3d(twin)])


def test_premultiplied_alpha_shows_over_white(tmp_path):
    half = np.dstack([PHOTO // 2, np.full(PHOTO.shape[:2], 128, "u1")])
    tifffile.imwrite(tmp_path / "a", half, photometric="rgb", extrasamples=["assocalpha"])
    np.testing.assert_allclose(read_all(tmp_path / "a")[0], PHOTO // 2 + 127, atol=1.1)


@pytest.mark.parametrize("white", [1, 255])
def test_highlights_do_not_darken_a_float_photograph(white, tmp_path):
    floats = (PHOTO + 0.25).astype("f4") * (white / 255)
    floats[:4, :4] = 40 * white
    tifffile.imwrite(tmp_path / "a", floats, photometric="rgb")
    np.testing.assert_allclose(read_all(tmp_path / "a")[0][4:], PHOTO[4:], atol=0.3)


def test_a_heic_gives_its_primary_picture(tmp_path):
    several = pillow_heif.from_pillow(Image.fromarray(~PHOTO))
    several.add_from_pillow(Image.fromarray(PHOTO))
    several.save(tmp_path / "a.heic", quality=95, primary_index=1)
    assert np.abs(read_all(tmp_path / "a.heic")[0] - PHOTO).mean() < 3


def test_fits_names_its_extra(tmp_path, monkeypatch):
    fits.writeto(tmp_path / "a.fits", PHOTO[..., 0])
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(InputError, match="'fits' extra"):
        read_all(tmp_path / "a.fits")


@pytest.mark.parametrize(("dtype", "value"), [("f4", "-3.40282e+38"), ("i2", "-9999"), ("u2", "0")])
def test_no_data_is_missing(dtype, value, tmp_path):
    frame = sky().astype(dtype)
    frame[:9] = np.finfo("f4").min if dtype == "f4" else int(value)
    tifffile.imwrite(tmp_path / "a.tif", frame, extratags=[(42113, "s", 0, value, True)])
    found = read_frame(find_sources("input", tmp_path)[0], 1e9)[..., 0]
    assert np.isnan(found[:9]).all()
    np.testing.assert_array_equal(found[9:], frame[9:])


def flir_jpeg(raw, as_png):
    """A preview that shows nothing, with the raw frame in two FLIR segments."""
    body = imagecodecs.png_encode(raw.byteswap()) if as_png else raw.astype("<u2").tobytes()
    record = struct.pack("<HHH26x", 2, *raw.shape[::-1]) + body
    directory = struct.pack(">HHIIII12x", 1, 2, 100, 1, 96, len(record))
    data = struct.pack(">4s16xIII32x", b"FFF\0", 100, 64, 1) + directory + record
    halves = (b"FLIR\0\1%c\1" % n + x for n, x in enumerate((data[:999], data[999:])))
    preview = io.BytesIO()
    Image.new("RGB", (64, 48), "purple").save(preview, "JPEG")
    segments = b"".join(b"\xff\xe1" + struct.pack(">H", len(x) + 2) + x for x in halves)
    return b"\xff\xd8" + segments + preview.getvalue()[2:]


def test_a_radiometric_jpeg_gives_its_raw_frame_or_a_note(cli, tmp_path):
    raw = (sky() * 9 + 7000).astype("u2")
    (tmp_path / "a.jpg").write_bytes(flir_jpeg(raw, True))
    (tmp_path / "b.jpg").write_bytes(flir_jpeg(raw, False))
    (tmp_path / "c.jpg").write_bytes(flir_jpeg(raw, False).replace(b"\0\1\0\2", b"\0\7\0\2", 1))
    assert cli("model=rs12nipi_fast", "input=*.jpg", "output=out")[0] == 0
    assert [(r["frame"], round(float(r["x"]))) for r in rows("out/detections.csv")] == [
        ("a", 50),
        ("b", 50),
    ]
    assert ["preview was used" in row["note"] for row in rows("out/results.csv")] == [
        False,
        False,
        True,
    ]
