"""What the pages share: their templates, the measures' names in words, and charts as SVG."""

import base64
import hashlib
import os
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from PIL import Image

from lrtorch.app.tasks.drawing import as_jpeg
from lrtorch.io.tables import brief

_WORDS = {
    "wf": "Weighted F-measure",
    "or": "Overlap ratio: IoU at twice the map's mean",
    "auc": "Area under the ROC curve, as the papers compute it",
    "roc_auc": "Area under the ROC curve",
    "mae": "Mean absolute error",
    "iou": "IoU",
    "s_measure": "S-measure",
    "max_f": "Maximum F-measure",
    "mean_f": "Mean F-measure",
    "max_e": "Maximum E-measure",
    "mean_e": "Mean E-measure",
    "ap": "Average precision of objects, over IoUs from .5 to .95",
    "ap50": "Average precision of objects, at an IoU of .5",
    "ap75": "Average precision of objects, at an IoU of .75",
    "pd": "Probability of detection",
    "fa": "False alarms per frame",
    "fa_per_million": "False pixels per million",
    "niou": "IoU, averaged over frames",
    "scr_gain": "Signal-to-clutter ratio gain",
    "lsnr_gain": "Local signal-to-noise ratio gain",
    "bsf": "Background suppression factor",
    "f": "F-measure",
    "precision": "Precision",
    "recall": "Recall",
    "covering": "Segmentation covering",
    "pri": "Probabilistic Rand index",
    "vi": "Variation of information",
    "boundary_f": "Boundary F-measure",
    "f_op": "F-measure of objects and parts",
    "confidence": "Confidence",
    "detections": "Detections",
    "segments": "Segments",
    "moving": "Share of pixels that move",
    "seconds": "Seconds per input",
}
_SCHEMES = {
    "ods": "at the set's best level",
    "ois": "at each image's best level",
    "fixed": "given the true number of segments",
    "dynamic": "at each image's best number of segments",
}
_LOWER = ("mae", "fa", "fa_per_million", "vi", "seconds")
_OF_REGIONS = ("covering", "pri", "vi", "boundary_f", "f_op")
MEASURES = (*_WORDS, *(f"{name}_{scheme}" for name in _OF_REGIONS for scheme in _SCHEMES))


def described(name: str) -> tuple[str, str]:
    """The words, and "higher" or "lower"."""
    stem, _, scheme = name.rpartition("_")
    if scheme in _SCHEMES:
        words, better = described(stem)
        return f"{words}, {_SCHEMES[scheme]}", better
    return _WORDS.get(name, name), "lower" if name in _LOWER else "higher"


def address(name: str) -> str:
    """The URL of a file in the output folder."""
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


Series = Mapping[str, tuple[Any, Any]]  # each line's x and y, under its name

_LEFT, _RIGHT, _TOP, _FLOOR = 58, 346, 24, 208  # the plot's place in the template's picture
_COLOURS = ("#3b82d6", "#e07b00", "#2fa05a", "#d6453b", "#9a6bd0", "#a8795a", "#d65fa8", "#1aa7b5")
_DASHES = ("none", "6 3", "2 3")


def _ticks(values: Any) -> Any:
    """A few round numbers that span the values."""
    low, high = float(np.min(values)), float(np.max(values))
    span = high - low or abs(high) or 1
    unit = 10 ** np.floor(np.log10(span / 5))
    step = next(unit * k for k in (1, 2, 5, 10) if span / (unit * k) <= 5.001)
    first = np.floor(low / step + 1e-6)
    return np.arange(first, max(np.ceil(high / step - 1e-6), first + 1) + 0.5) * step


class _Axis:
    def __init__(self, values: Any, ends: tuple[int, int]) -> None:
        self._ticks = _ticks(values if len(values) else [0])
        self._ends = ends

    def places(self, values: Any) -> Any:
        return np.interp(values, self._ticks[[0, -1]], self._ends).round(1)

    def marks(self) -> list[tuple[float, str]]:
        labels = [f"{tick:g}" for tick in self._ticks]
        return list(zip(self.places(self._ticks), labels, strict=True))


def line_chart(x_name: str, y_name: str, x: Any, y: Any) -> str:
    """One line, with no legend."""
    return overlaid(x_name, y_name, {"": (x, y)})


def overlaid(x_name: str, y_name: str, series: Series) -> str:
    """Named lines on one plot. It can stand in a page, or be a file of its own."""
    points = [np.array(line, float).T for line in series.values()]
    points = [line[np.isfinite(line).all(1)] for line in points]
    every = np.concatenate(points)
    across = _Axis(every[:, 0], (_LEFT, _RIGHT))
    up = _Axis(every[:, 1], (_FLOOR, _TOP))
    lines = [
        {
            "name": name,
            "points": list(zip(across.places(line[:, 0]), up.places(line[:, 1]), strict=True)),
            "colour": _COLOURS[at % len(_COLOURS)],
            "dashes": _DASHES[at // len(_COLOURS) % len(_DASHES)],
        }
        for at, (name, line) in enumerate(zip(series, points, strict=True))
    ]
    axes = {"x_name": x_name, "y_name": y_name, "x_ticks": across.marks(), "y_ticks": up.marks()}
    return render("chart.svg", lines=lines, **axes)


def bar_chart(title: str, labels: Sequence[str], values: Sequence[float]) -> str:
    bars = __getattr__("bars")
    return str(bars(title, list(zip(labels, values, strict=True)), max(values) or 1))
