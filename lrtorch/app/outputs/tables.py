"""Rows as CSV and as aligned text."""

import csv
import io
from collections.abc import Sequence
from typing import Any

from lrtorch.app.tasks.base import Row


def columns_of(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def as_csv(rows: Sequence[Row], columns: Sequence[str]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_cell(row.get(key, "")) for key in columns] for row in rows)
    return text.getvalue().encode("utf-8-sig", "backslashreplace")  # Excel needs the mark


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.6g}"
    # A spreadsheet would run such text as a formula.
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value
    return value


def brief(value: Any) -> str:
    return f"{value:.3f}" if isinstance(value, float) else str(value)


def as_text(rows: Sequence[Row], columns: Sequence[str]) -> str:
    lines = [list(columns), *([brief(row.get(key, "")) for key in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
