"""report.html: what ran, what failed, the results, their measures, and last the convergence."""

from contextlib import suppress
from typing import Any

import numpy as np

from lrtorch.app.inputs import Item, by_clip
from lrtorch.app.options.config_file import dump_config
from lrtorch.app.options.settings import Settings
from lrtorch.app.outputs.folder import Journal, OutputFolder, Record
from lrtorch.app.outputs.pictures import draw_preview, preview_name
from lrtorch.app.outputs.summary import Summary, events_of
from lrtorch.app.report import html
from lrtorch.app.report.html import described, line_chart
from lrtorch.app.report.videos import RATE, stored_planes
from lrtorch.app.tasks import Outcome, Task
from lrtorch.config import (
    Config,
    flatten,
    list_models,
    model_config,
    options,
    paper_settings,
    read_option,
)
from lrtorch.errors import InputError
from lrtorch.io.decoding import decode
from lrtorch.io.source import Source
from lrtorch.io.tables import Row

_CASES = 24  # on a page. The first page's pictures are in the file, so that it can be sent alone.


def run_report(
    folder: OutputFolder,
    task: Task,
    items: list[Item],
    summary: Summary,
    videos: list[str],
    settings: Settings,
    saved: Config,
) -> str:
    rows, total = summary.rows, summary.total
    curves = total.curves() if total.sums else {}
    return html.render(
        "run.html",
        title=f"lrtorch: {task.title}",
        model=nearest_model(saved["model"] if isinstance(saved["model"], dict) else {}),
        saved=saved,
        config=dump_config(saved),
        unit="frame" if task.clips else "input",
        count=len(rows),
        failed=[row for row in rows if row["status"] == "failed"],
        noted=[row for row in rows if row["status"] == "ok" and row["note"]],
        videos=videos,
        accounts=summary.accounts,
        events=_events(items, rows, videos) if task.has_events else None,
        headline={name: summary.scores[name] for name in task.headline if name in summary.scores},
        others={name: x for name, x in summary.scores.items() if name not in task.headline},
        charts=[line_chart(*axes, *points) for axes, points in curves.items()],
        gallery=_gallery(folder, task, list(zip(items, rows, strict=True)), settings),
        convergence=_convergence(rows, bool((settings.model.get("solver") or {}).get("tol"))),
    )


def _events(items: list[Item], rows: list[Row], videos: list[str]) -> list[Row]:
    """Each with its clip's video, and the seconds in that at which it starts and ends."""
    seconds: dict[tuple[str, int], float] = {}
    by_name = {row["name"]: row for row in rows}
    for clip, frames in by_clip(items).items():
        times = {
            item.number - 1: float(row.get("time", at / RATE))
            for at, item in enumerate(frames)
            if (row := by_name[item.source.name])["status"] == "ok"
        }
        begin = next(iter(times.values()), 0)
        seconds |= {(clip, number): time - begin for number, time in times.items()}
    events = events_of(items, rows)
    for event in events:
        if (video := f"videos/{event['clip']}.mp4") in videos:
            event["video"] = video
            event["span"] = [
                seconds[event["clip"], event[x]] for x in ("first_frame", "last_frame")
            ]
    return events


def nearest_model(config: Config) -> tuple[str, list[str]]:
    """A config does not hold its model's name. The name, and the keys that differ from it."""
    asked = dict(flatten(config))

    def changes(own: Config) -> list[str]:
        return [key for key in own if own[key] != asked.get(key)]

    def distance(model: tuple[str, bool]) -> tuple[bool, int]:
        differing = changes(_flat_config(*model))
        return "_target_" in differing, len(differing)

    models = [(name, False) for name in list_models()]
    models += [(name, True) for name in read_option("", "paper")]
    name, paper = min(models, key=distance)
    shown = [key for key in changes(_flat_config(name, paper)) if key in asked]
    words = [f"{key.removesuffix('._target_')}={asked[key]}" for key in shown]
    return name, ["paper=true", *words] if paper else words


def _flat_config(name: str, paper: bool) -> Config:
    """A model's settings under their dotted keys."""
    preset = paper_settings(name, ()) if paper else {}
    groups = [key for key in preset if options(f"model/{key}")]
    chosen = {group: read_option(f"model/{group}", preset.pop(group)) for group in groups}
    return dict(flatten(model_config(name) | chosen)) | preset


def _convergence(rows: list[Row], has_tolerance: bool) -> Row | None:
    solved = [row for row in rows if row.get("iterations")]
    if not solved:
        return None
    steps, counts = np.unique([row["iterations"] for row in solved], return_counts=True)
    return {
        "count": len(solved),
        "short": [row["name"] for row in solved if has_tolerance and not row["converged"]],
        "worst": max(row["residual"] for row in solved),
        "chart": line_chart("iterations", "solves ended", steps, counts.cumsum()),
    }


def _gallery(
    folder: OutputFolder, task: Task, cases: list[tuple[Item, Row]], settings: Settings
) -> Row:
    """What the page's script shows. The cases come worst first, or else in order of name."""
    keys = [key for key in (*task.headline, *task.facts) if any(key in row for _, row in cases)]
    first = next((key for key in (*task.headline[:1], *task.trust) if key in keys), None)
    order = list(range(len(cases)))
    if first is not None:
        order.sort(key=lambda at: cases[at][1].get(first, np.inf))
    journal, listed = Journal(folder), list[Row]()
    for at in order:
        item, row = cases[at]
        values = [_number(row.get(key)) for key in keys]
        case = {"name": row["name"], "at": at, "values": values, "note": row["note"]}
        if row["status"] == "ok" and (record := journal.get(item.source.name)):
            kept = record.views, html.address(preview_name(record.name))
            if not record.views:  # 0.1.0 drew no previews
                kept = ["map"], html.address(f"maps/{record.name}.png")
            if len(listed) < _CASES:
                with suppress(InputError, OSError):  # it has changed since it was solved
                    kept = _embedded(folder, task, item, record, settings)
            case["views"], case["picture"] = kept
        listed.append(case)
    measures = [
        {"words": words, "better": better if key in (*task.headline, *task.trust) else None}
        for key, (words, better) in zip(keys, map(described, keys), strict=True)
    ]
    sorted_by = keys.index(first) if first else None
    return {"cases": listed, "measures": measures, "sortedBy": sorted_by, "pageSize": _CASES}


def _number(value: Any) -> float | None:
    return round(value, 6) if value is not None and np.isfinite(value) else None


def _embedded(
    folder: OutputFolder, task: Task, item: Item, record: Record, settings: Settings
) -> tuple[list[str], str]:
    if record.views:
        views, data = record.views, folder.path(preview_name(record.name)).read_bytes()
    else:
        limit, image, truth = settings.max_pixels, None, None
        if settings.input is not None:
            image = task.interpret(decode(item.source, limit)).colour
        outcome = Outcome(stored_planes(folder, task, record), record.row, record.detections)
        if record.sums and isinstance(item.truth, Source):
            truth = task.read_truth(item.truth, outcome.planes["maps"].shape)
        views, data = draw_preview(task, outcome, image, truth)
    return views, html.as_jpeg_address(data)
