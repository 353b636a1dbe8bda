"""output=result.png: one input's main picture, in place of a folder."""

import io
import os
from pathlib import Path

import numpy as np
from PIL import Image

from lrtorch.app.inputs import Item
from lrtorch.app.options.settings import Settings
from lrtorch.app.tasks.drawing import distinct_colours
from lrtorch.errors import InputError
from lrtorch.files import write_atomically

_FORMATS = {".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF", ".webp": "WEBP", ".bmp": "BMP"}
_FORMATS |= {".jpg": "JPEG", ".jpeg": "JPEG"}


def wanted(settings: Settings, items: list[Item]) -> Path | None:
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


def deliver(png: Path, path: Path) -> None:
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
