"""Line and bar charts as inline SVG, which keeps plotting libraries out of the core."""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

_COLOUR, _GRID = "#2563b0", "#e1e5ea"
_WIDTH, _HEIGHT, _LEFT, _BOTTOM, _MARGIN = 370, 250, 58, 42, 24


def _svg(width: float, height: float, label: str, parts: Sequence[str]) -> str:
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" role="img" aria-label="{escape(label)}" '
        f'width="{width}" height="{height}" viewBox="0 0 {width} {height}">{"".join(parts)}</svg>'
    )


def _text(x: float, y: float, text: str, anchor: str = "middle", turn: int = 0) -> str:
    place = f'transform="translate({x:.1f} {y:.1f}) rotate({turn})" text-anchor="{anchor}"'
    return f"<text {place}>{escape(text)}</text>"


def _ticks(values: Any) -> Any:
    """A few round numbers that span the values."""
    low, high = float(np.min(values)), float(np.max(values))
    span = high - low or abs(high) or 1
    unit = 10 ** np.floor(np.log10(span / 5))
    step = next(unit * k for k in (1, 2, 5, 10) if span / (unit * k) <= 5.001)
    first = np.floor(low / step + 1e-6)
    return np.arange(first, max(np.ceil(high / step - 1e-6), first + 1) + 0.5) * step


def line_chart(x_name: str, y_name: str, x: Any, y: Any) -> str:
    across, up = _ticks(x), _ticks(y)
    right, floor = _WIDTH - _MARGIN, _HEIGHT - _BOTTOM

    def to_x(values: Any) -> Any:
        return np.interp(values, across[[0, -1]], [_LEFT, right])

    def to_y(values: Any) -> Any:
        return np.interp(values, up[[0, -1]], [floor, _MARGIN])

    parts = [
        _text((_LEFT + right) / 2, _HEIGHT - 6, x_name),
        _text(14, floor / 2, y_name, turn=-90),
    ]
    for tick in across:
        parts.append(f'<path d="M{to_x(tick):.1f} {_MARGIN}V{floor}" stroke="{_GRID}"/>')
        parts.append(_text(to_x(tick), floor + 16, f"{tick:g}"))
    for tick in up:
        parts.append(f'<path d="M{_LEFT} {to_y(tick):.1f}H{right}" stroke="{_GRID}"/>')
        parts.append(_text(_LEFT - 5, to_y(tick) + 4, f"{tick:g}", "end"))
    points = [(f"{a:.1f}", f"{b:.1f}") for a, b in zip(to_x(x), to_y(y), strict=True)]
    path = " ".join(map(",".join, points))
    parts.append(f'<polyline points="{path}" fill="none" stroke="{_COLOUR}" stroke-width="2"/>')
    if len(points) <= 30:
        parts += [f'<circle cx="{a}" cy="{b}" r="3" fill="{_COLOUR}"/>' for a, b in points]
    return _svg(_WIDTH, _HEIGHT, f"{y_name} against {x_name}", parts)


def bar_chart(title: str, labels: Sequence[str], values: Sequence[float]) -> str:
    left, longest, row = 16 + 7 * max(map(len, labels)), 360, 24
    scale = longest / (max(values) or 1)
    parts = [_text(left, 14, title, "start")]
    for number, (label, value) in enumerate(zip(labels, values, strict=True), 1):
        top, length = number * row, value * scale
        parts.append(
            f'<rect x="{left}" y="{top}" width="{length:.1f}" height="17" fill="{_COLOUR}"/>'
        )
        parts.append(_text(left - 6, top + 13, label, "end"))
        parts.append(_text(left + length + 5, top + 13, f"{value:.3f}", "start"))
    return _svg(left + longest + 60, (len(values) + 1) * row + 4, title, parts)
