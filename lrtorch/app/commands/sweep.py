"""Multirun: a job in each numbered folder, and one table that compares them."""

import json
import math
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from lrtorch.app.commands.run import complain_of_unmatched, run
from lrtorch.app.console import Exit, complain, reporting_errors, say
from lrtorch.app.execution.devices import launched_in_parallel, least_used_gpu
from lrtorch.app.execution.model import forget_backbone, prepare_model, tell_of_unused_settings
from lrtorch.app.execution.pipeline import Pipeline
from lrtorch.app.inputs import Item, plan
from lrtorch.app.options.arguments import Call
from lrtorch.app.options.composition import job_settings
from lrtorch.app.options.experiment import Experiment
from lrtorch.app.options.settings import Settings
from lrtorch.app.options.trust import check_targets
from lrtorch.app.outputs.folder import OutputFolder
from lrtorch.app.outputs.resuming import numbered
from lrtorch.app.report.comparison import (
    MOST_JOBS,
    Comparison,
    Shown,
    difference,
    seconds_of,
    sums_of,
)
from lrtorch.app.report.html import MEASURES, described
from lrtorch.app.report.sweep_page import SweepReport, best_of, name_of
from lrtorch.app.tasks import Model, Task, task_of
from lrtorch.config import compose_whole, plain
from lrtorch.errors import InputError, suggestion
from lrtorch.factory import target_of
from lrtorch.files import write_atomically
from lrtorch.imaging.metric import Sums
from lrtorch.io.ledger import MANIFEST
from lrtorch.io.pixels import as_tensor
from lrtorch.io.tables import Row, columns_of

_FILES = ("sweep.csv", "sweep.tex", "report.html")


def sweep(call: Call, jobs: list[Settings]) -> int:
    try:
        return _sweep(call, jobs)
    finally:
        forget_backbone()


def _sweep(call: Call, jobs: list[Settings]) -> int:
    first, folder = jobs[0], OutputFolder(jobs[0].output)
    if first.fit is not None or launched_in_parallel():
        raise InputError("a sweep runs neither with fit nor under torchrun; use hydra/launcher")
    if call.searches and not (first.truth and call.spaces):
        raise InputError("a search needs truth= to score its jobs, and a key to vary")
    if call.experiment and not (first.input and first.truth):
        raise InputError("an experiment needs input= and truth=, your images and their truths")
    check_plugins(call.for_hydra)
    with call.naming(0):
        check_targets(first.model, first.imports)
    unmatched: list[str] = []
    items = _inputs(first, unmatched)
    complain_of_unmatched(unmatched)
    if call.experiment:  # its many jobs take some seconds to check
        _check_measures(call.experiment)
        say(f"Checking {len(jobs)} jobs")
    tasks = _checked_tasks(call, jobs)
    metric = first.metric or tasks[0].headline[0]
    lower = described(metric)[1] == "lower"
    folder.check(_FILES, [], first.resume, first.overwrite)
    folder.check_links(path for path in folder.root.glob("*") if path.name.isdigit())
    if "jobs" not in (folder.manifest(first.overwrite) or {"jobs": 0}):
        raise InputError(f"output '{folder.root}' holds a single run; choose another for a sweep")
    with folder.locked():
        labels = [] if call.searches else call.labels()
        numbers, every = numbered(folder, labels, jobs)
        _clear(folder, first, keep_rows=call.searches and first.resume)
        folder.begin({"jobs": every})
        grid = [] if call.searches else list(zip(numbers, jobs, strict=True))
        work = _Job(call, first, grid, _rows(folder), metric, lower)
        spaces = call.spaces if call.searches else {"job": f"range({len(jobs)})"}
        held_up = launch(work, spaces, _directed(call, lower), folder.private / "launcher")
        shutil.rmtree(folder.private / "cache", ignore_errors=True)
        rows = {n: _row(n, keys, Exit.SOME_FAILED) for n, keys in zip(numbers, labels, strict=True)}
        table = list((rows | dict(sorted(_rows(folder).items()))).values())
        if not table:
            raise InputError("the sweeper failed before any job had run")
        tasks = tasks[:1] * len(table) if call.searches else tasks
        _compare(folder, table, tasks, metric, items)
        _report(call, first, table, tasks, metric)
    return Exit.OK if held_up and all(row["status"] == "ok" for row in table) else Exit.SOME_FAILED


def _checked_tasks(call: Call, jobs: list[Settings]) -> list[Task]:
    """Every job's model is built and tried before the first runs."""
    tasks: list[Task] = []
    own = [*call.experiment.own().values()] if call.experiment else []

    def models() -> Iterator[tuple[Model, list[str]]]:
        for number, job in enumerate(jobs):
            with call.naming(number):
                if job.maps != jobs[0].maps:
                    _inputs(job, [])
                # A cluster's GPUs are not on the machine that submits to it.
                model, task = prepare_model(replace(job, device="cpu"), keep=True)
            tasks.append(task)
            yield model, call.named_keys(*own[number : number + 1])

    tell_of_unused_settings(models())
    return tasks


def _check_measures(experiment: Experiment) -> None:
    for name in experiment.measures():
        if name not in MEASURES:
            advice = suggestion(name, MEASURES)
            raise InputError(f"experiment '{experiment.source}': no measure is '{name}'; {advice}")


def _inputs(job: Settings, unmatched: list[str]) -> list[Item]:
    """Found before any model is built, so that a wrong path is refused at once."""
    check_targets(job.model, job.imports)
    kind = target_of(job.model)
    if not (job.input or job.maps) or not hasattr(kind, "task"):
        return []
    task = task_of(kind, job)
    return plan(job, task.truth_suffixes, task.clips, tell=unmatched.extend)


def _compare(
    folder: OutputFolder, table: list[Row], tasks: list[Task], metric: str, items: list[Item]
) -> None:
    """Add to each row its difference from the best."""
    if (best := best_of(table, metric)) is None:
        return

    def sums(row: Row, task: Task) -> dict[str, Sums]:
        clips = {
            item.source.name: item.clip
            for item in items
            if task.clips or item.source.frame is not None
        }
        return sums_of(OutputFolder(folder.root / str(row["job"])), task, clips)

    leading = tasks[table.index(best)]
    of_best = sums(best, leading)
    for row, task in zip(table, tasks, strict=True):
        if metric in row and task.metrics is leading.metrics:
            row |= difference(task.metrics, metric, sums(row, task), of_best)


def _report(call: Call, first: Settings, table: list[Row], tasks: list[Task], metric: str) -> None:
    folder = OutputFolder(first.output)
    keys = list(call.spaces) if call.searches else columns_of(call.labels())
    swept: set[str] = set()
    if call.experiment:
        swept = call.experiment.jobs().keys() - call.experiment.methods()
        for row, job in zip(table, call.varied(), strict=True):
            row["settings"] = call.words(job)
        if absent := [x for x in call.experiment.measures() if x not in columns_of(table)]:
            complain(f"no job has {', '.join(dict.fromkeys(absent))}; see a job's metrics.json")
    shown = []
    details = {}
    for row, task in zip(table, tasks, strict=True):
        name = row.get("method", "") if call.experiment else name_of(row, keys)
        if "details" in row:
            details[name] = row.pop("details")
        if name not in swept:
            shown.append(Shown(row["job"], name, task))
    data = "/".join(Path(first.to_save()["input"] or "the demo").parts[-2:])
    report = SweepReport(table, keys, metric, tasks[0], data, call.experiment)
    files = report.files(Comparison(folder, shown), details)
    folder.check(files, [], resume=True, overwrite=False)
    for name, contents in files.items():
        folder.write(name, contents)
    say(f"{report.text()}\nOpen {folder.root / 'report.html'}")


def _directed(call: Call, lower: bool) -> list[str]:
    if "hydra/sweeper=optuna" not in call.for_hydra:
        return call.for_hydra
    return [f"hydra.sweeper.direction={'minimize' if lower else 'maximize'}", *call.for_hydra]


def _clear(folder: OutputFolder, settings: Settings, keep_rows: bool) -> None:
    """Once, here. Jobs then always resume, so one that a cluster requeues loses nothing."""
    for path in folder.root.iterdir():
        if path.name.isdigit() and not settings.resume and (path / MANIFEST).exists():
            earlier = OutputFolder(path)
            earlier.check([], [], False, settings.overwrite)
            with earlier.locked():
                earlier.clear()
                (path / MANIFEST).unlink()
    folder.clear()
    for path in () if keep_rows else folder.private.glob("row-*.json"):
        path.unlink()


def _row(number: int, varied: Row, status: int) -> Row:
    return {"job": number, **varied, "status": Exit(status).name.lower()}


def _rows(folder: OutputFolder) -> dict[int, Row]:
    rows = (json.loads(path.read_bytes()) for path in folder.private.glob("row-*.json"))
    return {row["job"]: row for row in rows}


@dataclass(frozen=True)
class _Job:
    call: Call
    sweep: Settings
    grid: list[tuple[int, Settings]]  # each with its folder's number; empty in a search
    earlier: dict[int, Row]  # a resumed search's trials
    metric: str
    lower: bool

    def __call__(self, number: int, picked: dict[str, Any]) -> float:
        """Its metric, for the sweeper. One that fails scores worst, and stops no other."""
        folder = OutputFolder(self.sweep.output)
        say(f"Job {number + 1}" + (f" of {len(self.grid)}" if self.grid else ""))
        job = None
        watched = number < MOST_JOBS  # no more fit a plot
        if self.grid:
            picked = self.call.labels()[number]
            if self.call.experiment:
                watched = picked["method"] in self.call.experiment.methods()
            number, job = self.grid[number]
        tried = (row for row in self.earlier.values() if picked.items() <= row.items())
        row = next((row for row in tried if row["status"] == "ok"), None)
        if row is None:
            number += max(self.earlier, default=-1) + 1
            row = self._run(number, job, picked, folder, watched)
            write_atomically(folder.private / f"row-{number}.json", json.dumps(row).encode())
        if self.sweep.truth and row["status"] == "ok" and self.metric not in row:
            complain(f"job {number} has no metric '{self.metric}'; see its metrics.json")
        return float(row.get(self.metric, math.inf if self.lower else -math.inf))

    def _run(
        self, number: int, given: Settings | None, picked: Row, folder: OutputFolder, watched: bool
    ) -> Row:
        output, call = folder.root / str(number), self.call
        seen: Row = {}

        def look(model: Model, pipeline: Pipeline, items: list[Item]) -> None:
            seen["details"] = _convergence(model, pipeline, items)

        def work() -> int:
            job = given or job_settings(call, picked)
            shared = job.cache or folder.private / "cache"
            if not self.grid and OutputFolder(output).manifest(True) is not None:
                job = replace(job, resume=False, overwrite=True)  # another trial was cut short here
            else:
                job = replace(job, resume=True, overwrite=False)
            with least_used_gpu(job.device, number, folder.private) as device:
                job = replace(job, output=output, device=device, cache=shared)
                return run(job, shown=False, keep=True, afterwards=look if watched else None)

        try:
            status = reporting_errors(work)
        except Exception as error:
            complain(f"job {number} failed: {type(error).__name__} {error}")
            return _row(number, picked, Exit.SOME_FAILED)
        if status == Exit.INTERRUPTED:
            raise KeyboardInterrupt
        path = output / "metrics.json"
        scored = status != Exit.WRONG_CALL and path.exists()
        scores = json.loads(path.read_bytes()) if scored else {}
        scores = {key: value for key, value in scores.items() if value is not None}
        return _row(number, picked, status) | scores | seconds_of(OutputFolder(output)) | seen


_QUIET = ("hydra/job_logging=none", "hydra.output_subdir=null")
_PLUGINS = (
    "joblib comes with lrtorch's 'sweep' extra, optuna with its 'search' extra, "
    "and submitit with hydra-submitit-launcher"
)


def check_plugins(for_hydra: list[str]) -> None:
    try:
        compose_whole(for_hydra)
    except InputError as error:
        raise InputError(f"{error}; {_PLUGINS}") from None


def launch(
    job: Callable[[int, dict[str, Any]], float],
    spaces: dict[str, str],
    for_hydra: list[str],
    shared: Path,
) -> bool:
    """Call job(number, the values picked from `spaces`), and say whether the launcher held up.

    Hydra sees only the swept keys, so that no path has to pass through its grammar.
    """
    # A flat key cannot clash with a group, nor with a key above it.
    keys = {key.replace(".", "-"): key for key in spaces}

    def task(config: DictConfig) -> float:
        picked = plain(config, resolve=False)
        return job(HydraConfig.get().job.num, {keys[key]: picked[key] for key in keys})

    words = ["lrtorch", "-m", *_QUIET, "hydra/hydra_logging=none", *for_hydra]
    words += ["hydra.sweep.dir=${oc.env:LRTORCH_LAUNCHER_DIR}"]
    words += [f"+{flat}={spaces[key]}" for flat, key in keys.items()]
    with TemporaryDirectory() as spare, _as_arguments(words):
        # A cluster's nodes must see the launcher's folder, but Hydra would interpolate "${".
        os.environ["LRTORCH_LAUNCHER_DIR"] = spare if "${" in str(shared) else str(shared)
        try:
            hydra.main(version_base="1.3", config_path=None)(task)()
        except SystemExit:  # Hydra has printed its own reason
            return False
    return True


@contextmanager
def _as_arguments(words: list[str]) -> Iterator[None]:
    """Hydra's entry point reads the process's own arguments."""
    before, sys.argv = sys.argv, words
    try:
        yield
    finally:
        sys.argv = before


def _convergence(model: Any, pipeline: Pipeline, items: list[Item]) -> Row:
    """The history of the first input's solve, and any `mixture` of graphs that it learnt."""
    if pipeline.task.clips or pipeline.settings.maps or getattr(model, "solver", None) is None:
        return {}
    # Three inputs are tried, since a file may be damaged.
    works = (work for batch in pipeline.batches([items[:3]]) for work in batch)
    work = next((each for each in works if not each.error), None)
    if work is None:
        return {}
    images = [as_tensor(x) for x in (work.image, work.given) if x is not None]
    if model.task == "infrared" and images[0][0].numel() > 2**21:
        return {}  # its patch matrices would all be held at once
    try:
        parts = model.decomposition(*images)
    except Exception as error:  # a term's value may fail, though its step has served the run
        complain(f"this job's history failed, so it is not plotted: {error!r}")
        return {}
    history = {
        "residual": parts.history.residual,
        "dual residual": parts.history.dual_residual,
        "energy" if model.task == "segmentation" else "objective": parts.history.objective,
    }
    found: Row = {"history": {name: x.tolist() for name, x in history.items() if x is not None}}
    if getattr(parts, "mixture", None) is not None:
        found["mixture"] = dict(zip(model.graph.names(), parts.mixture.tolist(), strict=True))
    return found
