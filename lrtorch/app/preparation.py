"""Building a run's model, and proving its settings before any file is touched."""

import warnings
from typing import Any

import torch

from lrtorch.app.settings import Settings
from lrtorch.app.tasks import TASKS, Task
from lrtorch.app.team import pick_device
from lrtorch.errors import ConvergenceWarning, InputError
from lrtorch.factory import build
from lrtorch.imaging.model import ImageModel
from lrtorch.saliency import Head

_TASK_OF_KEY = {
    "head": "saliency",
    "fit": "saliency",
    "cutouts": "saliency",
    "boundaries": "segmentation",
}


def prepare_model(settings: Settings) -> tuple[Any, Task]:
    device = pick_device(settings.device)
    model = build(settings.model)
    if not isinstance(model, ImageModel):
        raise InputError("model._target_ must build an lrtorch model")
    for key, task in _TASK_OF_KEY.items():
        if getattr(settings, key) and model.task != task:
            raise InputError(f"{key} is for {task} models, and this one does {model.task}")
    if settings.model.get("normalized"):
        raise InputError("model.normalized is for tensors in Python; files are never normalised")
    if settings.head is not None:
        model.head = Head.load(settings.head)
    model.to(device)
    # Some settings clash only once there is a matrix, such as a rank past its size.
    trial = torch.rand(3, 128, 128, generator=torch.Generator().manual_seed(0))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        (model.pseudo_labels if settings.fit else model.predict)(trial)  # type: ignore[operator]
    return model, TASKS[model.task]
