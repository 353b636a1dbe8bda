"""A sweep's jobs, side by side."""

from typing import Any

from lrtorch.app.outputs.tables import Row, as_text
from lrtorch.app.report import html
from lrtorch.app.report.plots import bar_chart, line_chart
from lrtorch.app.tasks import Task


def sweep_report(
    rows: list[Row], keys: list[str], metric: str, lower: bool, task: Task
) -> tuple[str, str]:
    """The page, and the same table as text."""
    scored = [row for row in rows if metric in row]
    best = (min if lower else max)(scored, key=lambda row: row[metric], default=None)
    columns = ["job", *keys, "status", *(dict.fromkeys((metric, *task.headline)) if scored else ())]
    shown = [row | {key: str(row.get(key, "")) for key in keys} for row in rows]
    if best is not None:
        values = " ".join(f"{key}={best.get(key)}" for key in keys)
        verdict = f"Best {metric}: job {best['job']}. {values}"
    elif any("scored" in row for row in rows):
        verdict = "No job has that metric."
    else:
        verdict = "Give truth= to rank the jobs."
    page = html.render(
        "sweep.html",
        title="lrtorch: a sweep",
        verdict=verdict,
        rows=shown,
        columns=columns,
        measures=columns[len(keys) + 2 :],
        best=rows.index(best) if best else None,
        chart=_plot(scored, keys, metric) if scored else "",
    )
    return page, f"{as_text(shown, columns)}\n{verdict}"


def _plot(rows: list[Row], keys: list[str], metric: str) -> str:
    def is_number(value: Any) -> bool:
        return isinstance(value, int | float) and not isinstance(value, bool)

    if len(keys) == 1 and all(is_number(row.get(keys[0])) for row in rows):
        x, y = zip(*sorted((row[keys[0]], row[metric]) for row in rows), strict=True)
        return line_chart(keys[0], metric, x, y)
    labels = [f"{row['job']}: " + ", ".join(str(row.get(key)) for key in keys) for row in rows]
    return bar_chart(f"{metric} by {', '.join(keys)}", labels, [row[metric] for row in rows])
