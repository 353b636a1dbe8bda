"""Filling the templates beside this file. They escape every text that enters."""

import base64
import hashlib
import os
from typing import Any
from urllib.parse import quote

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from PIL import Image

from lrtorch.app.report.measures import described
from lrtorch.app.tasks.drawing import as_jpeg
from lrtorch.io.tables import brief


def address(name: str) -> str:
    """Of a file in the output folder."""
    return quote(os.fsencode(name))


def as_jpeg_address(data: bytes) -> str:
    return "data:image/jpeg;base64," + base64.b64encode(data).decode()


def _embedded(picture: Image.Image) -> str:
    return as_jpeg_address(as_jpeg(np.asarray(picture), 80))


def _digest(script: str) -> str:
    return base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


_TEMPLATES = Environment(
    loader=PackageLoader("lrtorch.app.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters |= {"brief": brief, "address": address, "digest": _digest, "embedded": _embedded}
_TEMPLATES.globals |= {"described": described}
_TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":")}


def render(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(template).render(values)


def __getattr__(name: str) -> Any:
    """Each macro of parts.html is a function here, as 0.1.0's `app.page` offered them."""
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(_TEMPLATES.get_template("parts.html").module, name)
