"""The pictures that a run writes: results as PNG, previews for the report, or one picture alone."""

import io
import os
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from lrtorch.app.inputs import Item
from lrtorch.app.options.settings import Settings
from lrtorch.app.tasks import Outcome, Task
from lrtorch.app.tasks.drawing import as_jpeg, distinct_colours, outlined, resized
from lrtorch.errors import InputError
from lrtorch.files import write_atomically
from lrtorch.imaging.objects import Objects
from lrtorch.io.source import Array


def encode_png(plane: Array, profile: bytes | None = None) -> bytes:
    if plane.ndim == 2 and plane.dtype == np.uint8:
        return _grey_png(plane)
    encoded = io.BytesIO()
    Image.fromarray(plane).save(encoded, "PNG", compress_level=1, icc_profile=profile)
    return encoded.getvalue()


def _grey_png(plane: Array) -> bytes:
    """Pillow tries every filter on every row, which for maps took a sixth of a whole run."""
    height, width = plane.shape
    up_filter = 2  # stores each row less the one above
    rows = np.full((height, 1 + width), up_filter, np.uint8)
    rows[:, 1:] = plane
    rows[1:, 1:] -= plane[:-1]
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0)
    chunks = header, b"IDAT" + packer.compress(rows.data) + packer.flush(), b"IEND"
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def preview_name(name: str) -> str:
    return f"previews/{name}.jpg"


def draw_preview(
    task: Task, outcome: Outcome, image: Array | None, truth: Any, objects: Objects | None = None
) -> tuple[list[str], bytes]:
    """The views' captions, and the file. With no image to show, the map stands in for it."""
    shown = outcome.planes["maps"][..., None] if image is None else image
    views = task.views(outcome, shown, truth)
    if objects is not None:
        views = {"objects": outlined(views["input"], objects)} | views
    views = {name: view for name, view in views.items() if image is not None or name != "input"}
    shape = next(iter(views.values())).shape
    stack = [view if view.shape == shape else resized(view, shape) for view in views.values()]
    return list(views), as_jpeg(np.concatenate(stack), 82)


_FORMATS = {".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF", ".webp": "WEBP", ".bmp": "BMP"}
_FORMATS |= {".jpg": "JPEG", ".jpeg": "JPEG"}


def single_picture_path(settings: Settings, items: list[Item]) -> Path | None:
    """With output=result.png, the one input's main picture takes the place of a folder."""
    path = settings.output
    if path.suffix.lower() not in _FORMATS or os.path.isdir(path) or len(items) != 1:
        return None
    if settings.dataset is not None:
        raise InputError(f"dataset needs a folder as its output, and '{path}' is a picture")
    if os.path.realpath(path) in map(os.path.realpath, items[0].files):
        raise InputError(f"the run would overwrite '{path}', which it reads; choose another output")
    if os.path.lexists(path) and not settings.overwrite:
        raise InputError(f"output '{path}' exists; add overwrite=true to replace it")
    return path


def deliver_picture(png: Path, path: Path) -> None:
    kind, encoded = _FORMATS[path.suffix.lower()], io.BytesIO()
    with Image.open(png) as stored:
        image: Image.Image = stored
        holds_regions = image.mode.startswith("I")
        if kind == "PNG":
            return write_atomically(path, _in_colours(image) if holds_regions else png.read_bytes())
        if holds_regions and kind != "TIFF":
            raise InputError(f"output '{path}' cannot hold region numbers; use .png or .tif")
        if image.has_transparency_data and kind in ("JPEG", "BMP"):
            image = Image.new(stored.mode[:-1], stored.size, "white")
            image.paste(stored, mask=stored)
        options = (
            {"lossless": True} if kind == "WEBP" else {"quality": 95} if kind == "JPEG" else {}
        )
        image.save(encoded, kind, icc_profile=stored.info.get("icc_profile"), **options)
    return write_atomically(path, encoded.getvalue())


def _in_colours(regions: Image.Image) -> bytes:
    """A palette shows the regions and keeps their numbers. Over 256 of them stay 16-bit grey."""
    numbers = np.asarray(regions)
    if numbers.max() < 256:
        regions = Image.fromarray(numbers.astype(np.uint8))
        regions.putpalette(distinct_colours(256).tobytes())
    regions.save(encoded := io.BytesIO(), "PNG")
    return encoded.getvalue()
