"""report.html: scores, curves, convergence, and a gallery with the worst cases first."""

import numpy as np

from lrtorch.app.inputs.decoding import decode
from lrtorch.app.inputs.items import Item
from lrtorch.app.inputs.source import Source
from lrtorch.app.options.config_file import dump_config
from lrtorch.app.options.settings import Settings
from lrtorch.app.outputs.folder import OutputFolder
from lrtorch.app.outputs.journal import Journal
from lrtorch.app.outputs.summary import Summary
from lrtorch.app.outputs.tables import Row, brief
from lrtorch.app.report import html
from lrtorch.app.report.plots import line_chart
from lrtorch.app.report.videos import stored_planes
from lrtorch.app.tasks import Task
from lrtorch.config import Config
from lrtorch.errors import InputError

_CASES = 36
_PROBLEMS = 200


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
    good = [(item, row) for item, row in zip(items, rows, strict=True) if row["status"] == "ok"]
    problems = [row for row in rows if row["note"]]
    curves = total.curves() if total.sums else {}
    counts = f"{len(good)} of {len(rows)} inputs gave a result. results.csv has a row for each."
    sections = [
        html.paragraph(counts),
        html.section("Clips", *map(html.video, videos[:_CASES])),
        html.section(
            "Metrics",
            html.scores(summary.scores),
            *(line_chart(*axes, *points) for axes, points in curves.items()),
        ),
        html.section(
            f"Notes and problems ({len(problems)})",
            html.table(problems[:_PROBLEMS], ("name", "status", "note")),
        ),
        html.section("Convergence", *_convergence([row for _, row in good])),
        _gallery(folder, task, good, settings),
        html.section("Configuration", html.folded("config.yaml", dump_config(saved))),
    ]
    return html.document(f"lrtorch: {task.title}", sections)


def _convergence(rows: list[Row]) -> list[str]:
    solved = [row for row in rows if row.get("iterations")]
    if not solved:
        return []
    steps, counts = np.unique([row["iterations"] for row in solved], return_counts=True)
    met, worst = sum(row["converged"] for row in solved), max(row["residual"] for row in solved)
    text = f"{met} of {len(solved)} solves met the tolerance. The largest residual is {worst:.2g}."
    return [html.paragraph(text), line_chart("iterations", "solves ended", steps, counts.cumsum())]


def _gallery(
    folder: OutputFolder, task: Task, good: list[tuple[Item, Row]], settings: Settings
) -> str:
    keys = (task.headline[0], *task.trust)
    key = next((key for key in keys if any(key in row for _, row in good)), None)
    if key is not None:
        good, order = sorted(good, key=lambda case: case[1].get(key, np.inf)), f"lowest {key} first"
    else:
        good = sorted(good, key=lambda case: -case[1].get("detections", 0))
        order = "most detections first" if task.detection_columns else "in order of name"
    journal, limit, cases = Journal(folder), settings.max_pixels, []
    for item, row in good[:_CASES]:
        record = journal.get(item.source.name)
        assert record is not None
        try:
            image = (
                None
                if settings.input is None
                else task.interpret(decode(item.source, limit)).colour
            )
            planes = stored_planes(folder, task, record)
            truth = None
            if record.sums and isinstance(item.truth, Source):
                truth = task.read_truth(item.truth, limit)
        except InputError:  # it changed since it was solved
            continue
        shown = (*task.headline, *task.facts, "iterations")
        facts = ", ".join(f"{name} {brief(row[name])}" for name in shown if name in row)
        cases.append(
            html.case(record.name, facts, task.panels(image, planes, truth, record.detections))
        )
    return html.section(f"Gallery: {len(cases)} of {len(good)}, {order}", *cases)
