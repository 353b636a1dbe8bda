"""TIFF: which pages are pictures, and what their samples mean."""

import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from lrtorch.errors import InputError, import_extra
from lrtorch.io.readers.pillow import from_cmyk, picture_of
from lrtorch.io.source import CUT_SHORT, ORIENTATION_TAG, Array, Picture, Reader

_NO_DATA_TAG, _PROFILE_TAG = 42113, 34675
_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MASK, PHOTOMETRIC.LOGL)
_LAB = (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB)
_ALPHA = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


class TiffReader(Reader):
    suffixes = (".tif", ".tiff", ".btf")

    def __init__(self, path: Path) -> None:
        self.path, self.file = path, tifffile.TiffFile(path)
        self.pillow: Image.Image | None = None
        every = [page.aspage() for page in self.file.pages]
        if not every:
            raise InputError(CUT_SHORT)
        self.masks = {p.index - 1: p for p in every if p.is_mask and not p.is_reduced}
        below = [sub for page in every if page.is_reduced for sub in page.pages or ()]
        full = [page for page in (*every, *below) if not (page.is_reduced or page.is_mask)]
        self.pages: list[Any] = full or every[:1]
        self.count = len(self.pages)
        imagej = self.file.imagej_metadata or {}
        # ImageJ describes a large stack's first page alone; the others follow it unlisted.
        if len(every) == 1 and (imagej or self.file.is_shaped) and every[0].is_contiguous:
            self.count = imagej.get("images") or self.file.series[0].size // every[0].size
        elif self._chain_is_broken():
            self.count += 1  # the page that is lost fails
        self.stride = 3 if (imagej.get("channels"), imagej.get("mode")) == (3, "composite") else 1
        self.frames = self.count // self.stride if self.count > self.stride else None

    def _chain_is_broken(self) -> bool:
        handle, layout = self.file.filehandle, self.file.tiff
        handle.seek(self.file.pages.next_page_offset or 0)
        link = handle.read(layout.offsetsize)
        return (
            len(link) < layout.offsetsize
            or struct.unpack(layout.offsetformat, link)[0] >= handle.size
        )

    @staticmethod
    def recognises(head: bytes) -> bool:
        return head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))

    def _page(self, number: int) -> Any:
        return self.pages[min(number, len(self.pages) - 1)]

    def pixels(self, frame: int) -> int:
        page = self._page(frame * self.stride)
        return int(page.imagelength * page.imagewidth)

    def read(self, frame: int) -> Picture:
        first, page = frame * self.stride, self._page(frame * self.stride)
        try:
            planes = [self._samples(number) for number in range(first, first + self.stride)]
        except (ValueError, ImportError, NotImplementedError) as error:
            if not any(word in str(error) for word in ("imagecodecs", "subsampling")):
                raise
            return self._with_pillow(page)
        picture = _interpret(page, planes[0] if len(planes) == 1 else np.dstack(planes))
        mask = self.masks.get(page.index)
        if mask is not None and mask.shape[:2] == picture.colour.shape[:2]:
            picture = replace(picture, present=np.atleast_3d(mask.asarray())[..., :1] > 0)
        return picture.upright(int(page.tags.valueof(ORIENTATION_TAG, 1)))

    def _samples(self, number: int) -> Array:
        page, handle = self._page(number), self.file.filehandle
        if page.imagedepth > 1:
            raise InputError("it is a volume; save its slices as pages")
        unlisted = max(0, number + 1 - len(self.pages)) * page.nbytes
        ends = zip(page.dataoffsets, page.databytecounts, strict=True)
        lost = unlisted and (len(self.pages) > 1 or not page.is_contiguous)
        if lost or not page.dataoffsets or max(map(sum, ends)) + unlisted > handle.size:
            raise InputError(CUT_SHORT)
        if unlisted:
            handle.seek(page.dataoffsets[0] + unlisted)
            array = handle.read_array(self.file.byteorder + page.dtype.char, page.size)
        else:
            array = page.asarray(maxworkers=1)
        array = array.reshape(page.shape)
        return np.moveaxis(array, 0, -1) if page.axes.startswith("S") else np.atleast_3d(array)

    def _with_pillow(self, page: Any) -> Picture:
        """It has the common compressions, which tifffile leaves to imagecodecs."""
        if page.samplesperpixel > (4 if page.bitspersample <= 8 else 1) or page.bitspersample > 32:
            import_extra("imagecodecs", "tiff", "this compression")
        self.pillow = self.pillow or Image.open(self.path, formats=["TIFF"])
        self.pillow.seek(page.index)
        picture = picture_of(self.pillow)
        return replace(picture, present=_present(page, picture.colour))

    def close(self) -> None:
        self.file.close()
        if self.pillow is not None:
            self.pillow.close()


def _present(page: Any, samples: Array) -> Array | None:
    """GDAL's tag names the value of pixels that have no data."""
    text = page.tags.valueof(_NO_DATA_TAG)
    if text is None:
        return None
    with np.errstate(over="ignore"):  # the tag often rounds float32's largest value
        absent = np.isclose(samples, float(text), 1e-5 if samples.dtype.kind == "f" else 0, 0, True)
    return np.asarray(~absent.all(2, keepdims=True))


def _interpret(page: Any, samples: Array) -> Picture:
    kind, count = page.photometric, samples.shape[2]
    if samples.dtype.kind == "c":
        raise InputError("its samples are complex; save their magnitude")
    own = 1 if kind in (*_GREY, PHOTOMETRIC.PALETTE) else 4 if kind == PHOTOMETRIC.SEPARATED else 3
    extra = [*page.extrasamples] or [EXTRASAMPLE.UNASSALPHA] * (own == 3 and count == 4)
    at = next((count - len(extra) + n for n, use in enumerate(extra) if use in _ALPHA), None)
    bands, notes = samples if at is None else np.delete(samples, at, 2), []
    present = _present(page, bands)
    if kind in _GREY and bands.shape[2] not in (1, 3):
        notes = [f"its {bands.shape[2]} bands were averaged"]
        bands = bands.mean(2, keepdims=True, dtype=np.float32)
    elif kind not in _GREY and bands.shape[2] > own:
        notes = [f"the first {own} of its {bands.shape[2]} bands were used"]
        bands = bands[..., :own]
    profile = page.tags.valueof(_PROFILE_TAG)
    colour, alpha = _colour(page, bands, profile), None if at is None else samples[..., at, None]
    if alpha is not None and EXTRASAMPLE.ASSOCALPHA in extra:
        opacity = (alpha / _white(page, alpha)).astype(np.float32).clip(1e-6)
        colour = (colour / opacity).clip(None, np.maximum(colour, _white(page, colour)))
        colour = colour if samples.dtype.kind == "f" else colour.round().astype(samples.dtype)
    profile = profile if kind in (*_GREY, PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) else None
    indices = bands if kind == PHOTOMETRIC.PALETTE else None
    lossy = page.compression == tifffile.COMPRESSION.JPEG
    return Picture(colour, alpha, present, indices, profile, lossy, notes=tuple(notes))


def _white(page: Any, samples: Array) -> float:
    return 1 if samples.dtype.kind in "fb" else 2 ** int(np.max(page.bitspersample)) - 1


def _colour(page: Any, bands: Array, profile: bytes | None) -> Array:
    kind, white = page.photometric, _white(page, bands)
    if kind == PHOTOMETRIC.PALETTE:
        table = page.colormap.T
        table = table >> 8 if table.max() > 255 and white < 256 else table
        return np.asarray(
            table.astype("u1" if table.max() < 256 else "u2")[bands[..., 0].astype(int)]
        )
    if kind == PHOTOMETRIC.MINISWHITE and bands.dtype.kind == "f":
        bands = max(1.0, float(np.nanmax(bands))) - bands
    elif kind == PHOTOMETRIC.MINISWHITE:
        bands = bands.dtype.type(white) - bands if bands.dtype.kind == "u" else ~bands
    if kind in (*_GREY, PHOTOMETRIC.RGB, PHOTOMETRIC.LOGLUV):
        return bands * np.uint8(255 // white) if 1 < white < 255 else bands
    if kind in _LAB:
        return _from_lab(bands, white, signed=kind == PHOTOMETRIC.CIELAB)
    if kind == PHOTOMETRIC.YCBCR and page.compression == tifffile.COMPRESSION.JPEG:
        return bands  # the codec has made it RGB
    if kind not in (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.YCBCR):
        raise InputError(f"its samples are {getattr(kind, 'name', kind)}; convert it to RGB")
    data, size = (bands * (255 / white)).round().astype(np.uint8).tobytes(), bands.shape[1::-1]
    image = Image.frombytes("CMYK" if kind == PHOTOMETRIC.SEPARATED else "YCbCr", size, data)
    return np.array(from_cmyk(image, profile))


def _from_lab(bands: Array, white: float, signed: bool) -> Array:
    from skimage.color import lab2rgb

    lab = bands.astype(np.float32)
    if bands.dtype.kind != "f":
        lab *= np.array([100 / white, 256 / (white + 1), 256 / (white + 1)], np.float32)
        lab[..., 1:] = (lab[..., 1:] + 128 * signed) % 256 - 128
    return np.asarray(lab2rgb(lab), np.float32)
