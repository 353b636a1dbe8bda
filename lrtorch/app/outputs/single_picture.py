"""output=result.png: one input's main picture, in place of a folder."""

import io
import os
from pathlib import Path

from PIL import Image

from lrtorch.app.inputs.items import Item
from lrtorch.app.options.settings import Settings
from lrtorch.errors import InputError
from lrtorch.files import write_atomically

_FORMATS = {".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF", ".webp": "WEBP", ".bmp": "BMP"}
_FORMATS |= {".jpg": "JPEG", ".jpeg": "JPEG"}


def wanted(settings: Settings, items: list[Item]) -> Path | None:
    path = settings.output
    if path.suffix.lower() not in _FORMATS or os.path.isdir(path) or len(items) != 1:
        return None
    if os.path.realpath(path) in map(os.path.realpath, items[0].files):
        raise InputError(f"the run would overwrite '{path}', which it reads; choose another output")
    if os.path.lexists(path) and not settings.overwrite:
        raise InputError(f"output '{path}' exists; add overwrite=true to replace it")
    return path


def deliver(png: Path, path: Path) -> None:
    kind, encoded = _FORMATS[path.suffix.lower()], io.BytesIO()
    if kind == "PNG":
        return write_atomically(path, png.read_bytes())
    with Image.open(png) as stored:
        image: Image.Image = stored
        if image.mode.startswith("I") and kind != "TIFF":
            raise InputError(f"output '{path}' cannot hold region numbers; use .png or .tif")
        if image.has_transparency_data and kind in ("JPEG", "BMP"):
            image = Image.new(stored.mode[:-1], stored.size, "white")
            image.paste(stored, mask=stored)
        options = (
            {"lossless": True} if kind == "WEBP" else {"quality": 95} if kind == "JPEG" else {}
        )
        image.save(encoded, kind, icc_profile=stored.info.get("icc_profile"), **options)
    return write_atomically(path, encoded.getvalue())
