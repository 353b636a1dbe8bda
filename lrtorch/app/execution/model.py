"""Building a run's model, and proving its settings before any file is touched."""

import warnings
from collections.abc import Iterable

from lrtorch.app.console import complain
from lrtorch.app.execution.devices import pick_device
from lrtorch.app.options.settings import Settings
from lrtorch.app.options.trust import check_targets
from lrtorch.app.tasks import HeadedModel, Model, Task, task_of
from lrtorch.app.tasks.base import OPTIONAL_KEYS
from lrtorch.errors import ConvergenceWarning, InputError
from lrtorch.factory import build, compiling
from lrtorch.imaging.model import ImageModel
from lrtorch.parts import unused_settings


def prepare_model(settings: Settings) -> tuple[Model, Task]:
    check_targets(settings.model, settings.imports)
    device = pick_device(settings.device)
    model = build(settings.model)
    if not isinstance(model, ImageModel):
        raise InputError("model._target_ must build an lrtorch model")
    task = task_of(model, settings)
    for key in OPTIONAL_KEYS:
        if getattr(settings, key) and key not in task.keys:
            raise InputError(f"{key} is for other models: this one does {model.task}")
    if settings.model.get("normalized"):
        raise InputError("model.normalized is for tensors in Python; files are never normalised")
    if settings.head or settings.fit:
        _choose_head(model, settings)
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            task.runner.try_out(model.to(device))
    except (RuntimeError, TypeError) as error:
        if device.type == "cpu":
            raise
        cause = str(error).strip().splitlines()[0]
        raise InputError(
            f"this model cannot run on device={device}; use device=cpu. {cause}"
        ) from None
    return compiling(model, settings.compile), task


def _choose_head(model: Model, settings: Settings) -> None:
    has_no_key = model.task == "infrared" and "head" not in settings.model
    if has_no_key or not isinstance(model, HeadedModel):
        key = "head" if settings.head else "fit"
        raise InputError(f"{key} is for other models: for infrared, use model=small_targets")
    if settings.head is not None:
        model.head = model.read_head(settings.head)


def tell_of_unused_settings(models: Iterable[Model], keys: Iterable[str]) -> None:
    """Once for each, however many of a sweep's models have it."""
    unused = dict.fromkeys(each for model in models for each in unused_settings(model, keys))
    for key, condition, instead in unused:
        complain(f"model.{key} has no effect {condition}; {instead}")
