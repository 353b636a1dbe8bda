"""Line and bar charts as inline SVG, which keeps plotting libraries out of the core."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lrtorch.app.report import html

_LEFT, _RIGHT, _TOP, _FLOOR = 58, 346, 24, 208  # the plot's place in the template's picture


def _ticks(values: Any) -> Any:
    """A few round numbers that span the values."""
    low, high = float(np.min(values)), float(np.max(values))
    span = high - low or abs(high) or 1
    unit = 10 ** np.floor(np.log10(span / 5))
    step = next(unit * k for k in (1, 2, 5, 10) if span / (unit * k) <= 5.001)
    first = np.floor(low / step + 1e-6)
    return np.arange(first, max(np.ceil(high / step - 1e-6), first + 1) + 0.5) * step


def line_chart(x_name: str, y_name: str, x: Any, y: Any) -> str:
    axes = []
    for values, ends in ((x, [_LEFT, _RIGHT]), (y, [_FLOOR, _TOP])):
        ticks = _ticks(values)
        places, marks = (np.interp(v, ticks[[0, -1]], ends).round(1) for v in (values, ticks))
        axes.append((places, [(at, f"{tick:g}") for at, tick in zip(marks, ticks, strict=True)]))
    (across, x_ticks), (up, y_ticks) = axes
    return str(html.lines(x_name, y_name, list(zip(across, up, strict=True)), x_ticks, y_ticks))


def bar_chart(title: str, labels: Sequence[str], values: Sequence[float]) -> str:
    return str(html.bars(title, list(zip(labels, values, strict=True)), max(values) or 1))
