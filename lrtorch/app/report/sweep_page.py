"""A sweep's jobs side by side: its page, and its tables and plots as files."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lrtorch.app.options.experiment import Experiment
from lrtorch.app.report import html
from lrtorch.app.report.comparison import COLUMNS, MOST_JOBS, Comparison
from lrtorch.app.report.html import Series, bar_chart, described, overlaid
from lrtorch.app.tasks import Task
from lrtorch.config import Config
from lrtorch.io.tables import Row, as_csv, as_latex, as_text, columns_of


class Table(NamedTuple):
    title: str
    rows: list[Row]
    measures: list[str]
    note: str

    @property
    def columns(self) -> list[str]:
        return ["method", "source", "data", *self.measures]


def paper_tables(
    experiment: Experiment, jobs: dict[str, Row], data: str, usual: list[str]
) -> list[Table]:
    """`jobs` holds each job's scores under its name, and `data` names what they were run on.

    A table that names no measures has the `usual` ones.
    """
    joined: Row = {name: {"run": {}} for name in jobs if name not in experiment.jobs()}
    tables = []
    for table in experiment.tables:
        rows = list(_rows(table["rows"] | joined, jobs, data, table["printed_on"]))
        tables.append(
            Table(table["title"], rows, table["measures"] or usual, table.get("note", ""))
        )
    return tables


def _rows(methods: Config, jobs: dict[str, Row], data: str, printed_on: str) -> Iterator[Row]:
    for name, method in methods.items():
        if "run" in method:
            source = "measured here" if jobs[name]["status"] == "ok" else "some inputs failed"
            yield jobs[name] | {"source": source, "data": data}
        if "printed" in method:
            yield {"method": name, "source": "printed", "data": printed_on} | method["printed"]


def convergence(details: dict[str, Row], x_name: str) -> dict[tuple[str, str], Series]:
    """A plot for each field of the history, with a line for each job that has it.

    The scale is logarithmic. So zeros, such as an objective's while both parts are zero, are left
    out, and so is a term with no value.
    """
    curves: dict[tuple[str, str], Any] = defaultdict(dict)
    for name, seen in details.items():
        for key, values in seen.get("history", {}).items():
            shown = np.flatnonzero(np.nan_to_num(values, posinf=0) > 0)
            if len(shown):
                line = shown + 1, np.log10(np.take(values, shown))
                curves[x_name, f"log10 of the {key}"][name] = line
    return curves


def paper_curves(
    experiment: Experiment, jobs: dict[str, Row], details: dict[str, Row], metric: str
) -> dict[tuple[str, str], Series]:
    """How each table's methods converged on the first input, and the scores in each sweep."""
    curves: dict[tuple[str, str], Series] = {}
    for table in experiment.tables:
        own = {name: details[name] for name in table["rows"] if name in details}
        is_first = table is experiment.tables[0]
        place = "" if is_first else f", in {table['title'].partition(',')[0]}"
        curves |= convergence(own, f"iteration{place}")
    for key in experiment.sweeps:
        sweep = experiment.sweep(key)
        is_weight = key.endswith(".weight") and min(sweep.values) > 0
        axis = f"log10 of {key}" if is_weight else key
        for measure in sweep.measures or [metric]:
            scored = [(x, jobs[name].get(measure)) for name, x in experiment.points(key)]
            if points := [(x, score) for x, score in scored if score is not None]:
                x, y = np.array(points).T
                curves[axis, measure] = {"": (np.log10(x) if is_weight else x, y)}
    return curves


def mixtures(details: dict[str, Row]) -> list[str]:
    """A chart for each method that learns a mixture of graphs."""
    learnt = {name: row["mixture"] for name, row in details.items() if "mixture" in row}
    return [
        bar_chart(f"{name}, on the first input", list(mixture), list(mixture.values()))
        for name, mixture in learnt.items()
    ]


_AGAINST = "against the best"


@dataclass(frozen=True)
class SweepReport:
    """`rows` are the jobs, `keys` the columns that tell them apart, and `data` their input."""

    rows: list[Row]
    keys: list[str]
    metric: str
    task: Task
    data: str
    experiment: Experiment | None = None

    def text(self) -> str:
        """The table and the verdict, for the terminal."""
        return f"{as_text(self._shown(), self._columns())}\n{self._verdict()}"

    def files(self, comparison: Comparison, details: dict[str, Row]) -> dict[str, bytes]:
        """By name. `details` holds what was seen of each job's solve, under its name."""
        files = {
            "sweep.csv": as_csv(self.rows, columns_of(self.rows)),
            "sweep.tex": as_latex(self._shown(), self._columns()),
        }
        curves = comparison.curves() | self._against_the_key() | self._against_time()
        tables = []
        if self.experiment is None:
            drawn = {job.name: details.get(job.name, {}) for job in comparison.jobs}
            curves |= convergence(drawn, "iteration")
        else:
            jobs = {row["method"]: row for row in self.rows}
            tables = paper_tables(self.experiment, jobs, self.data, self._measures())
            curves |= paper_curves(self.experiment, jobs, details, self.metric)
        for number, table in enumerate(tables, 1):
            files[f"table{number}.csv"] = as_csv(table.rows, [*table.columns, "settings"])
            files[f"table{number}.tex"] = as_latex(table.rows, table.columns)
        plots: dict[str, str] = {}
        for axes, series in curves.items():
            plots[_file_of(*axes, taken=plots)] = overlaid(*axes, series)
        files |= {name: _encoded(plot) for name, plot in plots.items()}
        best = self._best()
        measures = [
            *self._measures(),
            *(x for t in tables for x in t.measures),
        ]
        page = html.render(
            "sweep.html",
            title=f"lrtorch: {self.experiment.title if self.experiment else 'a sweep'}",
            verdict=self._verdict(),
            tables=tables,
            rows=self._shown(),
            columns=[*self._columns(), *["settings"] * bool(self.experiment)],
            measures=dict.fromkeys(measures),
            best=self.rows.index(best) if best else None,
            bars=self._bars(),
            plots=plots,
            has_convergence=any(details.values()),
            mixtures=mixtures(details),
            comparison=comparison,
            metric=self.metric,
        )
        return files | {"report.html": _encoded(page)}

    def _scored(self) -> list[Row]:
        return [row for row in self.rows if self.metric in row]

    def _best(self) -> Row | None:
        return best_of(self.rows, self.metric)

    def _columns(self) -> list[str]:
        return ["job", *self.keys, "status", *self._measures(), *[_AGAINST] * bool(self._scored())]

    def _measures(self) -> list[str]:
        names = self.metric, *self.task.headline
        scores = [name for name in names if any(name in row for row in self._scored())]
        return list(dict.fromkeys((*scores, "seconds")))

    def _standing(self, row: Row) -> str:
        if row is self._best():
            return "best"
        if "difference_low" not in row:
            return "no interval" if self.metric in row else ""
        verdict = "cannot be told apart" if _may_be_chance(row) else "worse"
        return "{}: {:+.3f} ({:+.3f} to {:+.3f})".format(verdict, *(row[key] for key in COLUMNS))

    def _against_time(self) -> dict[tuple[str, str], Series]:
        rows = [row for row in self._scored() if "seconds" in row][:MOST_JOBS]
        points = {name_of(x, self.keys): ([x["seconds"]], [x[self.metric]]) for x in rows}
        return {("seconds per input", self.metric): points} if points else {}

    def _shown(self) -> list[Row]:
        return [
            row
            | {key: str(row.get(key, "")) for key in self.keys}
            | {_AGAINST: self._standing(row)}
            for row in self.rows
        ]

    def _verdict(self) -> str:
        if (best := self._best()) is not None:
            values = " ".join(f"{key}={best[key]}" for key in self.keys if key in best)
            close = [
                str(row["job"]) for row in self.rows if row is not best and _may_be_chance(row)
            ]
            others = f"{'jobs' if len(close) > 1 else 'job'} {', '.join(close)}"
            doubt = f"\nIts lead over {others} may be chance." if close else ""
            return f"Best {self.metric}: job {best['job']}. {values}{doubt}"
        if any("scored" in row for row in self.rows):
            return "No job has that metric."
        return "Give truth= to rank the jobs."

    def _against_the_key(self) -> dict[tuple[str, str], Series]:
        """If the jobs differ in one number alone."""
        rows = self._scored()
        if not rows or len(self.keys) != 1 or not all(_is_number(x.get(*self.keys)) for x in rows):
            return {}
        x, y = zip(*sorted((row[self.keys[0]], row[self.metric]) for row in rows), strict=True)
        return {(self.keys[0], self.metric): {"": (x, y)}}

    def _bars(self) -> str:
        rows = self._scored()
        if not rows or self.experiment or self._against_the_key():
            return ""
        labels = [name_of(row, self.keys) for row in rows]
        title = f"{self.metric} by {', '.join(self.keys)}"
        return bar_chart(title, labels, [row[self.metric] for row in rows])


def best_of(rows: list[Row], metric: str) -> Row | None:
    pick = min if described(metric)[1] == "lower" else max
    return pick((row for row in rows if metric in row), key=lambda row: row[metric], default=None)


def _may_be_chance(row: Row) -> bool:
    return "difference_low" in row and row["difference_low"] <= 0 <= row["difference_high"]


def name_of(row: Row, keys: list[str]) -> str:
    """A job, by its number and the values that tell it from the others."""
    return f"{row['job']}: " + ", ".join(str(row[key]) for key in keys if key in row)


def _file_of(x_name: str, y_name: str, taken: dict[str, str]) -> str:
    """Titles in another script can come to the same name."""
    stem = "plots/" + re.sub(r"[^a-z0-9]+", "-", f"{y_name} against {x_name}".lower())[:150]
    return f"{stem}-{len(taken)}.svg" if f"{stem}.svg" in taken else f"{stem}.svg"


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "backslashreplace")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
