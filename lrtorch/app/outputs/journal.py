"""A record for each input, kept on disk so that runs resume and processes merge."""

import base64
import json
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lrtorch.app.outputs.folder import OutputFolder
from lrtorch.imaging.metric import Sums
from lrtorch.io.ledger import read_lines

_LONG = 128  # arrays past this size are curves, which single precision holds well enough


@dataclass
class Record:
    name: str
    stamp: str
    error: str = ""  # why the input has no result
    unscored: str = ""  # why the result has no scores
    bad_truth: bool = False
    files: list[str] = field(default_factory=list)
    row: dict[str, Any] = field(default_factory=dict)
    detections: list[dict[str, Any]] = field(default_factory=list)
    sums: Sums = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # what was repaired or assumed on the way
    views: list[str] = field(default_factory=list)  # the captions of its preview
    seconds: float | None = None  # of its solve
    truth_kind: str = ""  # how its mask was read
    size: tuple[int, ...] = ()  # its height and width, for a data set
    objects: list[dict[str, Any]] = field(default_factory=list)  # their outlines, for a data set


def write_records(folder: OutputFolder, records: list[Record]) -> None:
    """Only once their files are on the disk, under their names."""
    folder.sync_names(name for record in records for name in record.files)
    packed = [{name: _pack(np.asarray(x)) for name, x in each.sums.items()} for each in records]
    folder.append("records", (vars(r) | {"sums": s} for r, s in zip(records, packed, strict=True)))


def _pack(value: Any) -> Any:
    if value.ndim == 1 and len(value) > _LONG:
        return base64.b64encode(value.astype("<f4").tobytes()).decode()
    return value.tolist()


def _without_objects(line: bytes) -> Any:
    """A record ends in its objects. Their outlines are most of it, and take long to parse."""
    head, found, _ = line.rpartition(b', "objects": [{')
    is_whole = line.endswith(b"\n")
    if found and is_whole:
        with suppress(ValueError):  # the key was not the record's own
            return json.loads(head + b"}")
    return json.loads(line)


class Journal:
    """The last record under each name. Only their places are held in memory."""

    def __init__(self, folder: OutputFolder) -> None:
        lines = read_lines(folder.root, "records-*.jsonl", _without_objects)
        self._places = {line["name"]: (path, offset) for path, offset, line in lines}

    def names(self) -> list[str]:
        return list(self._places)

    def get(self, name: str, with_objects: bool = False) -> Record | None:
        if name not in self._places:
            return None
        path, offset = self._places[name]
        with path.open("rb") as file:
            file.seek(offset)
            line = file.readline()
        record = Record(**(json.loads(line) if with_objects else _without_objects(line)))
        for key, value in record.sums.items():
            if isinstance(value, str):
                record.sums[key] = np.frombuffer(base64.b64decode(value), "<f4")
        return record
