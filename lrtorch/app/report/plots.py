"""Line and bar charts as SVG, which keeps plotting libraries out of the core."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lrtorch.app.report import html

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
    return html.render("chart.svg", lines=lines, **axes)


def bar_chart(title: str, labels: Sequence[str], values: Sequence[float]) -> str:
    return str(html.bars(title, list(zip(labels, values, strict=True)), max(values) or 1))
