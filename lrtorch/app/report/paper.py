"""An experiment's tables and plots, with the printed figures beside ours."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lrtorch.app.options.arguments import Experiment
from lrtorch.app.report.plots import Series, bar_chart
from lrtorch.config import Config
from lrtorch.io.tables import Row


class Table(NamedTuple):
    title: str
    rows: list[Row]
    columns: list[str]
    note: str


def paper_tables(experiment: Experiment, jobs: dict[str, Row], data: str) -> list[Table]:
    """`jobs` holds each job's scores under its name, and `data` names what they were run on."""
    joined: Row = {name: {"run": {}} for name in jobs if name not in experiment.jobs()}
    return [
        Table(
            table["title"],
            list(_rows(table, table["rows"] | joined, jobs, data)),
            ["method", "source", "data", *table["measures"]],
            table.get("note", ""),
        )
        for table in experiment.tables
    ]


def _rows(table: Config, methods: Config, jobs: dict[str, Row], data: str) -> Iterator[Row]:
    for name, method in methods.items():
        if "run" in method:
            scores = {key: jobs[name][key] for key in table["measures"] if key in jobs[name]}
            source = "measured here" if jobs[name]["status"] == "ok" else "some inputs failed"
            yield {"method": name, "source": source, "data": data} | scores
        if "printed" in method:
            printed = dict(zip(table["measures"], method["printed"], strict=False))
            yield {"method": name, "source": "printed", "data": table["printed_on"]} | printed


def paper_curves(
    experiment: Experiment, jobs: dict[str, Row], details: dict[str, Row], metric: str
) -> dict[tuple[str, str], Series]:
    """Convergence on the first input, and the metric against each swept key."""
    solved = {name: row for name, row in details.items() if row.get("residual")}
    curves: dict[tuple[str, str], Series] = {}
    for key in ("residual", "objective") if solved else ():
        curves["iteration", f"log10 of the {key}"] = {
            name: _by_iteration(row[key]) for name, row in solved.items()
        }
    for key in experiment.sweeps:
        points = [
            (x, jobs[name][metric]) for name, x in experiment.points(key) if metric in jobs[name]
        ]
        if points:
            x, y = np.array(points).T
            is_weight = key.endswith(".weight")
            axis = f"log10 of {key}" if is_weight else key
            curves[axis, metric] = {"": (np.log10(x) if is_weight else x, y)}
    return curves


def _by_iteration(values: list[float]) -> tuple[Any, Any]:
    """On a log scale. Zeros, such as an objective's while both parts are zero, are left out."""
    shown = np.flatnonzero(np.nan_to_num(values) > 0)
    if not len(shown):
        return np.ones(1), np.zeros(1)
    return shown + 1, np.log10(np.take(values, shown))


def mixtures(details: dict[str, Row]) -> list[str]:
    """A chart for each method that learns a mixture of graphs."""
    learnt = {name: row["mixture"] for name, row in details.items() if "mixture" in row}
    return [
        bar_chart(f"{name}, on the first input", list(mixture), list(mixture.values()))
        for name, mixture in learnt.items()
    ]
