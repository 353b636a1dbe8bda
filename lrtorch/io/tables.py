"""Rows as CSV, as LaTeX, as Markdown and as aligned text."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

Row = dict[str, Any]

_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " ", "\r": " "}
)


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


def as_latex(rows: Sequence[Row], columns: Sequence[str]) -> bytes:
    """A `tabular`, which needs no package."""

    def line(cells: Iterable[Any]) -> str:
        # The braces keep a leading [ or * from being read as part of the last line's end.
        return "{}" + " & ".join(brief(cell).translate(_LATEX) for cell in cells) + r" \\"

    numeric = (any(isinstance(row.get(key), float) for row in rows) for key in columns)
    layout = "".join("r" if each else "l" for each in numeric)
    body = [line(row.get(key, "") for key in columns) for row in rows]
    lines = [rf"\begin{{tabular}}{{{layout}}}", r"\hline", line(columns), r"\hline", *body]
    text = "\n".join([*lines, r"\hline", r"\end{tabular}", ""])
    return text.encode("utf-8", "backslashreplace")


def brief(value: Any) -> str:
    return f"{value:.3f}" if isinstance(value, float) else str(value)


def as_markdown(rows: Sequence[Row], columns: Sequence[str]) -> str:
    cells = [[brief(row.get(key, "")) for key in columns] for row in rows]
    lines = [columns, ["---"] * len(columns), *cells]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def as_text(rows: Sequence[Row], columns: Sequence[str]) -> str:
    lines = [list(columns), *([brief(row.get(key, "")) for key in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
