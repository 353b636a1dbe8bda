"""The end of a run: every process's records merged into tables and metrics."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from lrtorch.app.console import Exit, complain, complain_of
from lrtorch.app.inputs import Item
from lrtorch.app.options.settings import Settings
from lrtorch.app.outputs.folder import Journal, OutputFolder, Record
from lrtorch.app.outputs.pictures import preview_name
from lrtorch.app.tasks import Task
from lrtorch.config import Config
from lrtorch.imaging.metric import Metric
from lrtorch.io.tables import Row, as_csv, columns_of

SUMMARY_FILES = ("results.csv", "metrics.json", "detections.csv", "report.html")
_LEADING = ("name", "status", "converged", "iterations", "residual")
_NOT_SHARED = "no process left a result; every node must see the same output folder"


@dataclass(frozen=True)
class Summary:
    rows: list[Row]
    total: Metric
    scores: dict[str, Any]
    status: Exit
    accounts: list[str]  # sentences on how the truths were read, and on any data set


def summary_files(task: Task) -> tuple[str, ...]:
    return (*SUMMARY_FILES, EVENTS_FILE) if task.has_events else SUMMARY_FILES


def summarise(
    folder: OutputFolder,
    task: Task,
    items: list[Item],
    settings: Settings,
    unmatched: Sequence[str] = (),
) -> Summary:
    """`unmatched` are the truths that fit no input."""
    journal, total = Journal(folder), task.metrics()
    rows: list[Row] = []
    detections: list[Row] = []
    in_clips: dict[str, dict[int, list[Row]]] = defaultdict(dict)
    scored_in: dict[str, int] = defaultdict(int)
    files, unscored, noted, bad_truth = ["config.yaml"], [], [], False
    kinds: Counter[str] = Counter()
    for item in items:
        record = journal.get(item.source.name) or Record(item.source.name, "", _NOT_SHARED)
        why = item.truth if isinstance(item.truth, str) else record.unscored
        total.add(record.sums)
        rows.append(_row(record, why, task))
        detections += [{"frame": record.name} | found for found in record.detections]
        unscored += [f"{record.name}: {why}"] if why and not record.error else []
        noted += [f"{record.name}: {note}" for note in record.notes]
        files += [*record.files, preview_name(record.name)] if record.views else record.files
        kinds.update(filter(None, [record.truth_kind]))
        bad_truth |= record.bad_truth
        in_clips[item.clip][item.number] = record.detections
        if record.sums:
            scored_in[item.clip] += int(record.sums["images"])
    for clip, frames in in_clips.items():
        for name, data in task.clip_files(clip, frames).items():
            folder.write(name, data)
            files.append(name)
    folder.remove_all_but(files)
    columns = [*_LEADING, *(c for c in columns_of(rows) if c not in (*_LEADING, "note")), "note"]
    folder.write("results.csv", as_csv(rows, columns))
    if task.detection_columns:
        folder.write("detections.csv", as_csv(detections, task.detection_columns))
    if task.has_events:
        folder.write(EVENTS_FILE, as_csv(events_of(items, rows), EVENT_COLUMNS))
    failed = [row["note"] for row in rows if row["status"] == "failed"]
    computed = total.compute() if total.sums else {}
    scores = _defined(computed)
    if settings.truth is not None:
        scored = int(total.sums.get("images", 0))
        counts = {"scored": scored, "unscored": len(unscored), "failed": len(failed)}
        counts |= {"unmatched": len(unmatched)} if unmatched else {}
        folder.write(
            "metrics.json", json.dumps(dict.fromkeys(computed) | scores | counts, indent=1).encode()
        )
    complain_of("noted", noted)
    complain_of("failed", failed)
    complain_of("not scored", unscored)
    empty = [clip for clip, count in scored_in.items() if not count]
    complain_of("left out of the scores, since no pixel of their truth is scored", empty)
    if undefined := [name for name in computed if name not in scores]:
        complain(f"the truth holds nothing to be scored on, so there is no {', '.join(undefined)}")
    _warn_of_limits(rows, settings.model)
    status = Exit.SOME_FAILED if failed or bad_truth else Exit.OK
    accounts = [task.masks.account("truths", kinds)] if kinds else []
    if unmatched:
        first = settings.without_environment(unmatched[0])
        accounts.append(f"Truths that fit no picture: {len(unmatched)}, such as {first}.")
    return Summary(rows, total, scores, status, accounts)


def _defined(scores: dict[str, float]) -> dict[str, Any]:
    return {name: value for name, value in scores.items() if not math.isnan(value)}


def _row(record: Record, unscored: str, task: Task) -> Row:
    if record.error:
        return {"name": record.name, "status": "failed", "note": record.error}
    own = task.metrics()
    own.add(record.sums)
    scores = _defined(own.compute()) if record.sums else {}
    note = "; ".join(filter(None, [*record.notes, unscored]))
    return {"name": record.name, "status": "ok", **record.row, **scores, "note": note}


def _warn_of_limits(rows: list[Row], model: Config) -> None:
    short = sum(row.get("converged") is False for row in rows)
    if short and model.get("solver", {}).get("tol"):
        complain(
            f"{short} solves reached the iteration limit; raise model.solver.max_iter, "
            "or loosen model.solver.tol"
        )


EVENTS_FILE = "events.csv"
EVENT_COLUMNS = ("clip", "first_frame", "last_frame", "start", "end", "largest_area", "first_name")


def events_of(items: list[Item], rows: list[Row]) -> list[Row]:
    """Frames count from 0, in the whole clip. What shows in a single frame is no event."""
    events = []
    for places in _stretches(items, rows):
        first, last = places[0], places[-1]
        if first < last:
            values = (
                items[first].clip,
                items[first].number - 1,
                items[last].number - 1,
                *(_seconds(rows[at]) for at in (first, last)),
                max(rows[at]["moving"] for at in places),
                rows[first]["name"],
            )
            events.append(dict(zip(EVENT_COLUMNS, values, strict=True)))
    return events


def _stretches(items: list[Item], rows: list[Row]) -> Iterator[list[int]]:
    places: list[int] = []
    for at, row in enumerate(rows):
        if not row.get("moving"):
            continue
        longest_pause = 5  # frames, within one event
        if places and (
            at - places[-1] > longest_pause + 1 or items[at].clip != items[places[0]].clip
        ):
            yield places
            places = []
        places.append(at)
    if places:
        yield places


def _seconds(row: Row) -> str:
    """As text, since a table rounds its numbers to six digits. A folder of pictures has none."""
    return str(row.get("time", ""))
