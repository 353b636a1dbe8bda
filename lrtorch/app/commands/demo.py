"""Inputs for a run with none."""

from dataclasses import replace
from pathlib import Path

from lrtorch.app.options.settings import Settings
from lrtorch.app.tasks import Task


def with_demo(settings: Settings, task: Task, scratch: Path) -> Settings:
    images, truths = scratch / "images", scratch / "truth"
    images.mkdir()
    truths.mkdir()
    task.write_demo(images, truths)
    return replace(settings, input=images, truth=truths if any(truths.iterdir()) else None)
