"""Targets' centres in a CSV, as people save it, and the frames that they are of."""

import csv
import math
import re
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from pathlib import Path, PureWindowsPath

from lrtorch.errors import InputError
from lrtorch.files import text_of
from lrtorch.io.pairing import Match, clips_of, pair
from lrtorch.io.source import Source

SUFFIXES = (".csv", ".tsv")
Centres = dict[int, list[tuple[float, float]]]
_CENTRE = "(c|cent(er|re|roid)|pos|position|target)?"
_HEADINGS = (
    r"(frame|image|img|file|filename|t)(id|idx|index|no|nr|num|number|name)?",
    *(f"{_CENTRE}{axis}{_CENTRE}(px|pixels?)?" for axis in ("(x|col|column)", "(y|row)")),
)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)")  # a spreadsheet's errors begin so too
_NO_TARGET = {"", "-", "na", "n/a", "#n/a", "nan", "none", "null"}


def read_centres(path: Path) -> Centres:
    try:
        return _read(path, path.stat().st_mtime_ns)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except csv.Error as error:
        raise InputError(f"{path}: it is no CSV: {error}") from None


@lru_cache(maxsize=4)
def _read(path: Path, version: int) -> Centres:
    lines = text_of(path).splitlines()
    rows, columns, first = _layout(lines, path)
    centres: Centres = defaultdict(list)
    for number, row in enumerate(rows[first:], first + 1):
        if not any(row) or _COMMENT.match(row[0]) or _columns(row):
            continue
        frame, *place = ((row + [""] * max(columns))[at] for at in columns)
        if not centres and not any(map(str.isdecimal, "".join([frame, *place]))):
            continue  # units, under the header
        try:
            targets = centres[_frame_number(frame)]
            if not all(cell.casefold() in _NO_TARGET for cell in place):
                targets.append((_number(place[0]), _number(place[1])))
        except ValueError:
            raise InputError(
                f"{path}, line {number}: frame, x and y must be numbers, got {frame!r}, "
                f"{place[0]!r} and {place[1]!r}"
            ) from None
    return dict(centres)


def _layout(lines: list[str], path: Path) -> tuple[list[list[str]], list[int], int]:
    """The rows, the columns of frame, x and y, and the first row of data."""
    tables = [
        [
            [cell.strip() for cell in row]
            for row in csv.reader(lines, delimiter=mark, skipinitialspace=True)
        ]
        for mark in ";\t,| "
    ]
    for rows in tables:
        for number, row in enumerate(rows[:20]):
            if columns := _columns(row):
                return rows, columns, number + 1
    for rows in tables:
        filled = [row for row in rows if any(row)]
        if filled and all(len(row) == 3 for row in filled) and filled[0][0].isdecimal():
            return rows, [0, 1, 2], 0
    raise InputError(f"{path}: it needs a header with the columns frame, x and y")


def _columns(row: list[str]) -> list[int]:
    names = [re.sub(r"\(.*\)|[^a-z]", "", cell.casefold()) for cell in row]
    found = [[at for at, name in enumerate(names) if re.fullmatch(x, name)] for x in _HEADINGS]
    return [places[0] for places in found] if all(found) else []


def _number(cell: str) -> float:
    value = float(cell.lstrip("'").replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    if not math.isfinite(value):
        raise ValueError(cell)
    return value


def _frame_number(cell: str) -> int:
    """A whole number, or a file's name that ends in one."""
    if re.match(r"(?!#).*[^\W\d_]{2}", cell) and (
        digits := re.findall(r"\d+", PureWindowsPath(cell).stem)
    ):
        return int(digits[-1])
    if (value := _number(cell)) != int(value) or re.fullmatch(r"[1-9]\d*[.,]\d{3}", cell):
        raise ValueError(cell)
    return int(value)


def pair_with_tables(inputs: list[Source], tables: list[Source]) -> dict[Source, Match]:
    """Each clip's table, by name, with the `frame` that the input has in it."""
    clips = clips_of(inputs, slice(None))
    named = [replace(table, name=table.name.removesuffix(table.path.suffix)) for table in tables]
    wanted = [Source(name, frames[0].path) for name, frames in clips.items()]
    found = named if len(clips) == len(tables) == 1 else pair(wanted, named, "table of centres")
    matches: dict[Source, Match] = {}
    for frames, table in zip(clips.values(), found, strict=True):
        if isinstance(table, str):
            matches |= dict.fromkeys(frames, f"its clip has {table}")
            continue
        numbers = _numbers(frames, set(read_centres(table.path)), table)
        matches |= {x: replace(table, frame=n) for x, n in zip(frames, numbers, strict=True)}
    return matches


def _numbers(frames: list[Source], listed: set[int], table: Source) -> list[int]:
    """The files' own numbers, if the table uses them. Else from 1, or from 0 if it has a 0."""
    own = [int(x[-1]) for frame in frames if (x := re.findall(r"\d+", frame.path.stem))]
    if len(set(own)) == len(frames) and listed <= set(own):
        return own
    first = int(0 not in listed)
    if listed and min(listed) >= first + len(frames):
        raise InputError(
            f"{table}: it begins at frame {min(listed)}, but its clip has {len(frames)}"
        )
    return list(range(first, first + len(frames)))
