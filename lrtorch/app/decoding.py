"""The one place where image files are read. The contents decide the format."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image, UnidentifiedImageError

from lrtorch.errors import InputError, MissingExtraError, import_extra

Array = NDArray[Any]
_SIGNATURES = {
    "JPEG": (b"\xff\xd8\xff",),
    "PNG": (b"\x89PNG",),
    "GIF": (b"GIF87a", b"GIF89a"),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "NPY": (b"\x93NUMPY",),
    "PPM": (b"P5\n", b"P6\n"),
}
_HEIF_BRANDS = (b"heic", b"heix", b"hevc", b"mif1", b"msf1")
_ORIENTATION = 274


@dataclass(frozen=True)
class Source:
    """An image file, or one frame of a stack."""

    name: str
    path: Path
    frame: int | None = None

    def __str__(self) -> str:
        return str(self.path) if self.frame is None else f"{self.path}, frame {self.frame}"


@dataclass(frozen=True)
class Picture:
    """As a viewer shows it, in the file's own number type."""

    colour: Array  # (H, W, 1 or 3)
    alpha: Array | None  # (H, W, 1)


def sniff(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(16)
    if head[4:8] == b"ftyp":
        return "HEIF" if head[8:12] in _HEIF_BRANDS else "AVIF" if head[8:12] == b"avif" else None
    if head[:4] == b"RIFF":
        return "WEBP" if head[8:12] == b"WEBP" else None
    if head[:2] == b"BM" and head[6:10] == bytes(4):
        return "BMP"
    return next((name for name, marks in _SIGNATURES.items() if head.startswith(marks)), None)


def take_over_decoders() -> None:
    """max_pixels replaces Pillow's limit, and a bad file is reported once, by us."""
    Image.MAX_IMAGE_PIXELS = None
    warnings.filterwarnings("ignore", module=r"PIL\.")
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)


@contextmanager
def reading(source: Source) -> Iterator[None]:
    """Decoders raise all manner of errors on a damaged file; name the file in one kind."""
    try:
        yield
    except (InputError, MissingExtraError) as error:
        raise InputError(f"{source}: {error}") from None
    except UnidentifiedImageError:
        raise InputError(f"{source}: its header is damaged or cut short") from None
    except MemoryError:
        raise InputError(f"{source}: there is not enough memory to read it") from None
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise InputError(f"{source}: it cannot be read: {cause}") from None


def _format(path: Path) -> str:
    kind = sniff(path)
    if kind is None:
        raise InputError("it is not an image" if path.stat().st_size else "the file is empty")
    if kind == "HEIF":
        import_extra("pillow_heif", "heic", "HEIC").register_heif_opener()
    return kind


def frame_count(path: Path) -> int | None:
    """None for a single image, and for a damaged file, which is reported when it is read."""
    try:
        with reading(Source("", path)):
            kind = sniff(path)
            if kind == "NPY":
                array = np.load(path, mmap_mode="r")
                return len(array) if _is_stack(array) and len(array) else None
            if kind == "TIFF":
                with tifffile.TiffFile(path) as tiff:
                    several = len(tiff.pages) > 1 and not tiff.pages.get(1).is_reduced
                    return len(tiff.pages) if several else None
    except InputError:
        pass
    return None


def pixel_count(source: Source) -> int:
    """From the header alone."""
    with reading(source):
        kind = _format(source.path)
        if kind == "NPY":
            height, width = _array(source).shape[:2]
        elif kind == "TIFF":
            with tifffile.TiffFile(source.path) as tiff:
                if not len(tiff.pages):
                    raise InputError("its header is damaged or cut short")
                page = tiff.pages.get(source.frame or 0).aspage()
                height, width = page.imagelength, page.imagewidth
        else:
            with Image.open(source.path, formats=[kind]) as image:
                width, height = image.size
        return int(height * width)


def decode(source: Source, max_pixels: float, palette: bool = True) -> Picture:
    """With palette=False, a palette image gives its indices."""
    pixels = pixel_count(source)
    with reading(source):
        if pixels > max_pixels:
            raise InputError(f"its {pixels:,} pixels are past max_pixels={max_pixels:.0f}")
        kind = _format(source.path)
        if kind == "NPY":
            array, orientation = np.array(_array(source)), 1
        else:
            deep = _deep_tiff(source) if kind == "TIFF" else None
            array, orientation = deep or _with_pillow(source, kind, palette)
        array = _upright(np.atleast_3d(array), orientation)
        if array.dtype.kind not in "buif" or array.shape[2] > 4 or not array.size:
            raise InputError(f"an array of {array.dtype} and shape {array.shape} is not an image")
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        if array.shape[2] in (2, 4):
            return Picture(array[..., :-1], array[..., -1:])
        return Picture(array, None)


def _is_stack(array: Array) -> bool:
    return array.ndim == 4 or (array.ndim == 3 and array.shape[2] > 4)


def _array(source: Source) -> Array:
    array = np.load(source.path, mmap_mode="r")
    if array.ndim not in (2, 3, 4):
        raise InputError(f"an array of shape {array.shape} is neither a frame nor a stack")
    frame = array if source.frame is None else array[source.frame]
    return np.moveaxis(frame, 0, -1) if array.ndim == 4 and frame.shape[-1] > 4 else frame


def _deep_tiff(source: Source) -> tuple[Array, int] | None:
    """Pillow would cut deep colour to 8 bits. None leaves the page to it."""
    with tifffile.TiffFile(source.path) as tiff:
        page = tiff.pages.get(source.frame or 0).aspage()
        if page.bitspersample in (1, 2, 4, 8):
            return None
        try:
            array = page.asarray()
        except (ValueError, ImportError, NotImplementedError) as error:
            if "imagecodecs" not in str(error):
                raise
            if page.samplesperpixel == 1 and page.bitspersample <= 32:
                return None
            import_extra("imagecodecs", "tiff", "this compression")
            raise
        array = np.moveaxis(array, 0, -1) if page.axes.startswith("S") else array
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and array.dtype.kind == "u":
            array = ~array
        if page.photometric == tifffile.PHOTOMETRIC.SEPARATED:
            raise InputError("it is CMYK in more than 8 bits; convert it to RGB")
        return array, int(page.tags.valueof(_ORIENTATION, 1))


def _with_pillow(source: Source, kind: str, palette: bool) -> tuple[Array, int]:
    with Image.open(source.path, formats=[kind]) as image:
        image.seek(source.frame or 0)
        deep = kind == "PNG" and image.tile[0][3] in ("RGB;16B", "RGBA;16B")
        image.load()
        orientation = image.getexif().get(_ORIENTATION, 1)
        if deep:
            return np.asarray(image).astype(np.uint16) << 8 | _low_bytes(source.path), orientation
        if image.mode.startswith(("I", "F")) or (image.mode == "P" and not palette):
            return np.array(image), orientation
        mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
        mode += "A" if image.has_transparency_data else ""
        return np.array(image if image.mode == mode else image.convert(mode)), orientation


def _low_bytes(path: Path) -> Array:
    """Pillow keeps the high bytes of 16-bit colour; told the other byte order, it keeps the low."""
    with Image.open(path, formats=["PNG"]) as image:
        tile = image.tile[0]
        image.tile = [tile._replace(args=str(tile.args).replace("16B", "16L"))]
        return np.array(image)


def _upright(array: Array, orientation: int) -> Array:
    array = array.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else array
    array = array[:, ::-1] if orientation in (2, 3, 6, 7) else array
    return array[::-1] if orientation in (3, 4, 7, 8) else array
