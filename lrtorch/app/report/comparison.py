"""What a sweep's jobs left in their folders, laid side by side: curves and pictures."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from PIL import Image

from lrtorch.app.outputs.folder import OutputFolder
from lrtorch.app.outputs.journal import Journal
from lrtorch.app.outputs.previews import preview_name
from lrtorch.app.report import html
from lrtorch.app.report.plots import Series
from lrtorch.app.tasks import Task
from lrtorch.errors import InputError
from lrtorch.io.tables import Row

MOST_JOBS = 24
MOST_INPUTS = 500


@dataclass(frozen=True)
class Shown:
    """A job that is drawn."""

    number: int
    name: str
    task: Task


class Comparison:
    """Of the `jobs` in a sweep's folder."""

    def __init__(self, folder: OutputFolder, jobs: list[Shown]) -> None:
        self.jobs = jobs[:MOST_JOBS]
        self._folders = [OutputFolder(folder.root / str(job.number)) for job in self.jobs]
        self._journals = [Journal(each) for each in self._folders]
        self.inputs = sorted({name for journal in self._journals for name in journal.names()})

    def curves(self) -> dict[tuple[str, str], Series]:
        """Under the names of their axes."""
        curves: dict[tuple[str, str], Any] = defaultdict(dict)
        for job, journal in zip(self.jobs, self._journals, strict=True):
            total = job.task.metrics()
            for record in filter(None, map(journal.get, journal.names())):
                total.add(record.sums)
            for axes, points in total.curves().items() if total.sums else ():
                curves[axes][job.name] = points
        return curves

    def pictures(self) -> list[Row]:
        """A row for each input, with a cell for each job. A cell is None if there is no result."""
        jobs = range(len(self.jobs))
        return [
            {"name": name, "cells": [self._cell(at, name) for at in jobs]}
            for name in self.inputs[:MOST_INPUTS]
        ]

    def _cell(self, at: int, name: str) -> Row | None:
        """A preview holds its views one below another, and the first is the result."""
        record = self._journals[at].get(name)
        if record is None or not record.views:
            return None
        file = preview_name(name)
        with suppress(InputError, OSError), Image.open(self._folders[at].path(file)) as picture:
            ratio = picture.width * len(record.views) / picture.height
            return {"address": html.address(f"{self.jobs[at].number}/{file}"), "ratio": ratio}
        return None
