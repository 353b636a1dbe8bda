"""The end of a run: every process's records merged into tables, metrics and a report."""

import json
from typing import Any

from lrtorch.app.console import Exit, complain, complain_of, say
from lrtorch.app.journal import Journal, Record
from lrtorch.app.plan import Item
from lrtorch.app.report import run_report
from lrtorch.app.settings import Settings
from lrtorch.app.storage import OutputFolder
from lrtorch.app.tables import Row, as_csv, brief, columns_of
from lrtorch.app.tasks import Task
from lrtorch.config import Config

SUMMARY_FILES = ("results.csv", "metrics.json", "detections.csv", "report.html")
_LEADING = ("name", "status", "converged", "iterations", "residual")
_NOT_SHARED = "no process left a result; every node must see the same output folder"


def summarise(
    folder: OutputFolder,
    task: Task,
    items: list[Item],
    settings: Settings,
    saved: Config,
    shown: bool,
) -> int:
    journal, total = Journal(folder), task.metrics()
    rows: list[Row] = []
    detections: list[Row] = []
    files, bad_truth = ["config.yaml"], False
    for item in items:
        record = journal.get(item.source.name) or Record(item.source.name, "", _NOT_SHARED)
        total.add(record.sums)
        rows.append(_row(item, record, task))
        detections += [{"frame": record.name} | found for found in record.detections]
        files += record.files
        bad_truth |= record.bad_truth
    folder.remove_all_but(files)
    columns = [*_LEADING, *(c for c in columns_of(rows) if c not in (*_LEADING, "note")), "note"]
    folder.write("results.csv", as_csv(rows, columns))
    if task.detection_columns:
        folder.write("detections.csv", as_csv(detections, task.detection_columns))
    failed = [row["note"] for row in rows if row["status"] == "failed"]
    unscored = [f"{r['name']}: {r['note']}" for r in rows if r["status"] == "ok" and r["note"]]
    metrics: dict[str, Any] = total.compute() if total.sums else {}
    if settings.truth is not None:
        scored = int(total.sums.get("images", 0))
        counts = {"scored": scored, "unscored": len(unscored), "failed": len(failed)}
        folder.write("metrics.json", json.dumps(metrics | counts, indent=1).encode())
    page = run_report(folder, task, items, rows, total, settings, saved)
    folder.write("report.html", page.encode("utf-8", "backslashreplace"))
    complain_of("failed", failed)
    complain_of("not scored", unscored)
    _warn_of_limits(rows, settings.model)
    if shown:
        say(f"{len(rows) - len(failed)} of {len(rows)} written; open {folder.root / 'report.html'}")
        if metrics:
            say("  ".join(f"{name} {brief(metrics[name])}" for name in task.headline))
    return Exit.SOME_FAILED if failed or bad_truth else Exit.OK


def _row(item: Item, record: Record, task: Task) -> Row:
    if record.error:
        return {"name": record.name, "status": "failed", "note": record.error}
    own = task.metrics()
    own.add(record.sums)
    note = item.truth if isinstance(item.truth, str) else record.unscored
    scores = own.compute() if record.sums else {}
    return {"name": record.name, "status": "ok", **record.row, **scores, "note": note}


def _warn_of_limits(rows: list[Row], model: Config) -> None:
    short = sum(row.get("converged") is False for row in rows)
    if short and model.get("solver", {}).get("tol"):
        complain(
            f"{short} solves reached the iteration limit; raise model.solver.max_iter, "
            "or loosen model.solver.tol"
        )
