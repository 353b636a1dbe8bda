"""An input's pictures for the report: its views, one below another in a JPEG."""

from typing import Any

import numpy as np

from lrtorch.app.tasks import Outcome, Task
from lrtorch.app.tasks.drawing import as_jpeg, outlined, resized
from lrtorch.imaging.objects import Objects
from lrtorch.io.source import Array


def preview_name(name: str) -> str:
    return f"previews/{name}.jpg"


def draw_preview(
    task: Task, outcome: Outcome, image: Array | None, truth: Any, objects: Objects | None = None
) -> tuple[list[str], bytes]:
    """The views' captions, and the file. With no image to show, the map stands in for it."""
    shown = outcome.planes["maps"][..., None] if image is None else image
    views = task.views(outcome, shown, truth)
    if objects is not None:
        views = {"objects": outlined(views["input"], objects)} | views
    views = {name: view for name, view in views.items() if image is not None or name != "input"}
    shape = next(iter(views.values())).shape
    stack = [view if view.shape == shape else resized(view, shape) for view in views.values()]
    return list(views), as_jpeg(np.concatenate(stack), 82)
