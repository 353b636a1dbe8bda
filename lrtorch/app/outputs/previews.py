"""An input's pictures for the report: its views, one below another in a JPEG."""

import io
from typing import Any

import numpy as np
from PIL import Image

from lrtorch.app.inputs.source import Array
from lrtorch.app.tasks import Outcome, Task
from lrtorch.app.tasks.drawing import resized


def preview_name(name: str) -> str:
    return f"previews/{name}.jpg"


def draw_preview(
    task: Task, outcome: Outcome, image: Array | None, truth: Any
) -> tuple[list[str], bytes]:
    """The views' captions, and the file. With no image to show, the map stands in for it."""
    soft = outcome.planes["maps"]
    fits = image is not None and image.shape[:2] == soft.shape
    views = task.views(outcome, image if image is not None and fits else soft[..., None], truth)
    views = {caption: view for caption, view in views.items() if fits or caption != "input"}
    shape, encoded = next(iter(views.values())).shape, io.BytesIO()
    stack = [view if view.shape == shape else resized(view, shape) for view in views.values()]
    Image.fromarray(np.concatenate(stack)).save(encoded, "JPEG", quality=82)
    return list(views), encoded.getvalue()
