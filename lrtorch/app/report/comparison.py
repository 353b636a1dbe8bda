"""A sweep's jobs side by side: their curves, their pictures, and how far each is from the best."""

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image
from scipy import stats

from lrtorch.app.outputs.folder import Journal, OutputFolder
from lrtorch.app.outputs.pictures import preview_name
from lrtorch.app.report import html
from lrtorch.app.report.html import Series
from lrtorch.app.tasks import Task
from lrtorch.errors import InputError
from lrtorch.imaging.metric import Metric, Sums
from lrtorch.io.tables import Row

# A page shows at most so many jobs and inputs.
MOST_JOBS = 24
MOST_INPUTS = 500


@dataclass(frozen=True)
class Shown:
    """A job that is drawn."""

    number: int
    name: str
    task: Task


class Comparison:
    """Reads the results of the `jobs` in a sweep's folder."""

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

    def pictures(self, metric: str) -> list[Row]:
        """A row for each input, with a cell for each job. Those on which they differ most lead.

        A cell is None if there is no result.
        """
        jobs = range(len(self.jobs))
        scores = {name: [self._score(at, name, metric) for at in jobs] for name in self.inputs}
        spreads = {name: _spread(each) for name, each in scores.items()}
        names = sorted(self.inputs, key=lambda name: -spreads[name])[:MOST_INPUTS]
        return [
            {
                "name": name,
                "spread": spreads[name],
                "cells": [(self._cell(at, name), scores[name][at]) for at in jobs],
            }
            for name in names
        ]

    def _score(self, at: int, name: str, metric: str) -> float | None:
        record = self._journals[at].get(name)
        if record is None or not record.sums:
            return None
        own = self.jobs[at].task.metrics()
        own.add(record.sums)
        score = own.compute().get(metric, math.nan)
        return None if math.isnan(score) else score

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


def _spread(scores: list[float | None]) -> float:
    known = [score for score in scores if score is not None]
    return max(known, default=0) - min(known, default=0)


def sums_of(folder: OutputFolder, task: Task, clips: dict[str, str]) -> dict[str, Sums]:
    """A job's sums for each picture, or for each clip if `clips` gives the pictures' own."""
    journal = Journal(folder)
    units: dict[str, Metric] = defaultdict(task.metrics)
    for record in filter(None, map(journal.get, journal.names())):
        if record.sums and record.sums["images"]:
            units[clips.get(record.name, record.name)].add(record.sums)
    return {name: unit.sums for name, unit in units.items()}


def seconds_of(folder: OutputFolder) -> Row:
    """The mean time of a job's solves, if it kept any."""
    journal = Journal(folder)
    records = filter(None, map(journal.get, journal.names()))
    times = [x.seconds for x in records if x.seconds is not None and not x.error]
    return {"seconds": sum(times) / len(times)} if times else {}


COLUMNS = "difference", "difference_low", "difference_high"
# The bootstrap draws so many samples.
_DRAWS = 1000


def difference(
    metrics: type[Metric], name: str, job: dict[str, Sums], best: dict[str, Sums]
) -> Row:
    """The job's score less the best's, with a 95% interval, on the pictures or clips of both.

    With one picture or clip there is nothing to draw from, and so no interval.
    """
    shared = sorted(job.keys() & best.keys())
    count = len(shared)
    if not count:
        return {}
    draws = np.random.default_rng(0).multinomial(
        count, np.full(count, 1 / count), _DRAWS * (count > 1)
    )
    counts = np.vstack([np.ones(count, int), draws])

    def scores(sums: dict[str, Sums]) -> list[float]:
        each = metrics.resampled([sums[unit] for unit in shared], counts)
        return [metric.compute().get(name, np.nan) for metric in each]

    whole, *drawn = np.subtract(scores(job), scores(best))
    if not np.isfinite(drawn).any():
        return {"difference": float(whole)}
    # Plain percentiles are too narrow for few units. Hesterberg (2015) widens them as t does.
    tail = stats.norm.cdf(stats.t.ppf(0.025, count - 1) * (count / (count - 1)) ** 0.5)
    low, high = np.nanquantile(drawn, (tail, 1 - tail))
    return dict(zip(COLUMNS, map(float, (whole, low, high)), strict=True))
