"""Multirun: Hydra's launcher runs a job in each folder, and one table compares them."""

import json
import os
import sys
from dataclasses import replace
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import hydra
from omegaconf import DictConfig

from lrtorch.app import page
from lrtorch.app.console import Exit, reporting_errors, say
from lrtorch.app.plan import plan
from lrtorch.app.plots import bar_chart, line_chart
from lrtorch.app.preparation import prepare_model
from lrtorch.app.run import run
from lrtorch.app.settings import Settings
from lrtorch.app.storage import OutputFolder
from lrtorch.app.tables import Row, as_csv, as_text, columns_of
from lrtorch.app.tasks import Task
from lrtorch.app.team import launched_in_parallel
from lrtorch.errors import InputError

_FILES = ("sweep.csv", "report.html")
_QUIET = ("hydra/job_logging=none", "hydra/hydra_logging=none", "hydra.output_subdir=null")


def sweep(jobs: list[Settings], varied: list[Row], for_hydra: list[str]) -> int:
    first, folder = jobs[0], OutputFolder(jobs[0].output)
    if first.fit is not None or launched_in_parallel():
        raise InputError("a sweep runs neither with fit nor under torchrun; use hydra/launcher")
    # A cluster's GPUs are not on the machine that submits to it.
    tasks = [prepare_model(replace(job, device="cpu"))[1] for job in jobs]
    if first.input or first.maps:
        plan(first, tasks[0].truth_suffixes)
    folder.check(_FILES, [], first.resume or first.overwrite)
    if "jobs" not in (folder.manifest() or {"jobs": 0}):
        raise InputError(f"output '{folder.root}' holds a single run; choose another for a sweep")
    jobs = [replace(job, output=folder.root / str(number)) for number, job in enumerate(jobs)]
    with folder.locked():
        folder.clear()
        for old in folder.private.glob("status-*"):
            old.unlink()
        _launch(jobs, folder, for_hydra)
        folder.begin({"jobs": varied})  # last, so that a mistyped launcher leaves no claim
        statuses = [_status(folder, number) for number in range(len(jobs))]
        rows = [_row(n, jobs[n], varied[n], status) for n, status in enumerate(statuses)]
        _compare(folder, rows, list(varied[0]), tasks[0])
    return max(statuses)


def _launch(jobs: list[Settings], folder: OutputFolder, for_hydra: list[str]) -> None:
    """Hydra sees only job numbers, so that no path has to pass through its grammar."""
    private = folder.private

    def job(config: DictConfig) -> None:
        say(f"Job {config.job + 1} of {len(jobs)}")
        status = reporting_errors(lambda: run(jobs[config.job], shown=False))
        if status == Exit.INTERRUPTED:
            raise KeyboardInterrupt
        (private / f"status-{config.job}").write_text(str(int(status)))

    place = "hydra.sweep.dir=${oc.env:LRTORCH_LAUNCHER_DIR}"
    words = ["lrtorch", "-m", *_QUIET, place, *for_hydra, f"+job=range({len(jobs)})"]
    try:
        with TemporaryDirectory() as spare, patch.object(sys, "argv", words):
            # A cluster's nodes must see the launcher's folder, but Hydra would interpolate "${".
            shared = str(private / "launcher")
            os.environ["LRTORCH_LAUNCHER_DIR"] = spare if "${" in shared else shared
            hydra.main(version_base="1.3", config_path=None)(job)()
    except SystemExit:  # Hydra has printed its own reason
        raise InputError(
            "the launcher failed; joblib comes with lrtorch's 'sweep' extra, "
            "and submitit with hydra-submitit-launcher"
        ) from None


def _status(folder: OutputFolder, number: int) -> int:
    path = folder.private / f"status-{number}"
    return int(path.read_text()) if path.exists() else Exit.SOME_FAILED


def _row(number: int, job: Settings, varied: Row, status: int) -> Row:
    path = job.output / "metrics.json"
    metrics = json.loads(path.read_bytes()) if status != Exit.WRONG_CALL and path.exists() else {}
    return {"job": number, **varied, "status": Exit(status).name.lower(), **metrics}


def _compare(folder: OutputFolder, rows: list[Row], keys: list[str], task: Task) -> None:
    folder.write("sweep.csv", as_csv(rows, columns_of(rows)))
    score = task.headline[0]
    scored = [row for row in rows if score in row]
    best = max(scored, key=lambda row: row[score], default=None)
    columns = ["job", *keys, "status", *(name for name in task.headline if scored)]
    shown = [row | {key: str(row[key]) for key in keys} for row in rows]
    verdict = "Give truth= to rank the jobs."
    if best is not None:
        verdict = f"Best {score}: job {best['job']}. " + " ".join(f"{k}={best[k]}" for k in keys)
    parts = [page.paragraph(verdict), page.table(shown, columns, best["job"] if best else None)]
    parts.append(page.section("Comparison", _plot(scored, keys, score) if scored else ""))
    parts.append(
        page.paragraph("Each job's folder has its own report; sweep.csv has every metric.")
    )
    folder.write("report.html", page.document("lrtorch: a sweep", parts).encode())
    say(f"{as_text(shown, columns)}\n{verdict}\nOpen {folder.root / 'report.html'}")


def _plot(rows: list[Row], keys: list[str], score: str) -> str:
    def is_number(value: Any) -> bool:
        return isinstance(value, int | float) and not isinstance(value, bool)

    if len(keys) == 1 and all(is_number(row[keys[0]]) for row in rows):
        x, y = zip(*sorted((row[keys[0]], row[score]) for row in rows), strict=True)
        return line_chart(keys[0], score, x, y)
    labels = [f"{row['job']}: " + ", ".join(str(row[key]) for key in keys) for row in rows]
    return bar_chart(f"{score} by {', '.join(keys)}", labels, [row[score] for row in rows])
