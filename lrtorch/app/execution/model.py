"""Building a run's model, and proving its settings before any file is touched."""

import warnings
from typing import Any

from lrtorch.app.execution.devices import pick_device
from lrtorch.app.options.settings import Settings
from lrtorch.app.options.trust import check_targets
from lrtorch.app.tasks import Task, task_named
from lrtorch.app.tasks.base import OPTIONAL_KEYS
from lrtorch.errors import ConvergenceWarning, InputError
from lrtorch.factory import build, compiling
from lrtorch.imaging.model import ImageModel


def prepare_model(settings: Settings) -> tuple[Any, Task]:
    check_targets(settings.model, settings.imports)
    device = pick_device(settings.device)
    model = build(settings.model)
    if not isinstance(model, ImageModel):
        raise InputError("model._target_ must build an lrtorch model")
    task = task_named(model.task).under(settings)
    for key in OPTIONAL_KEYS:
        if getattr(settings, key) and key not in task.keys:
            raise InputError(f"{key} is for other models: this one does {model.task}")
    if settings.model.get("normalized"):
        raise InputError("model.normalized is for tensors in Python; files are never normalised")
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            task.prepare(model.to(device), settings)
    except (RuntimeError, TypeError) as error:
        if device.type == "cpu":
            raise
        cause = str(error).strip().splitlines()[0]
        raise InputError(
            f"this model cannot run on device={device}; use device=cpu. {cause}"
        ) from None
    return compiling(model, settings.compile), task
