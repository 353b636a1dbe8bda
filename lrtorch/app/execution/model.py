"""Building a run's model, and proving its settings before any file is touched."""

import copy
import json
import os
import warnings
from collections.abc import Iterable
from dataclasses import fields, is_dataclass, replace
from functools import lru_cache
from typing import Any

import torch

from lrtorch.app.console import complain
from lrtorch.app.execution.devices import pick_device
from lrtorch.app.options.settings import Settings
from lrtorch.app.options.trust import check_targets
from lrtorch.app.tasks import Model, Task, task_of
from lrtorch.app.tasks.base import OPTIONAL_KEYS, takes_a_head
from lrtorch.errors import ConvergenceWarning, InputError
from lrtorch.factory import build, compiling, target_of
from lrtorch.fingerprint import fingerprint
from lrtorch.imaging.backbone import Backbone
from lrtorch.imaging.cache import Cache
from lrtorch.imaging.model import ImageModel
from lrtorch.parts import unused_settings

_TRIAL_SETTINGS: dict[str, dict[str, Any]] = {
    "solver": {
        "max_iter": 1,
        "outer": 1,
        "inner": 1,
        "reweightings": 1,
        "passes": 1,
        "compile": False,
    },
    "regions": {"count": 64, "iterations": 1},
}


def build_model(settings: Settings, keep: bool = False) -> ImageModel:
    """With `keep`, a backbone is loaded once, and serves each model until `forget_backbone`."""
    check_targets(settings.model, settings.imports)
    config = settings.model
    if keep and _is_backbone(features := config.get("features")):
        kept = _backbone(json.dumps(features, sort_keys=True), pick_device(settings.device))
        config = config | {"features": copy.copy(kept)}
    model = build(config)
    if not isinstance(model, ImageModel):
        raise InputError("model._target_ must build an lrtorch model")
    return model


def _is_backbone(config: Any) -> bool:
    if not isinstance(config, dict) or not config.get("_target_"):
        return False
    return issubclass(target_of(config, "model.features"), Backbone)


@lru_cache(maxsize=1)
def _backbone(config: str, device: torch.device) -> Any:
    """A model moves its backbone, so each device has its own."""
    backbone = build(json.loads(config), "model.features")
    backbone._fingerprint = fingerprint(backbone)
    return backbone


forget_backbone = _backbone.cache_clear


def prepare_model(settings: Settings, keep: bool = False) -> tuple[Model, Task]:
    device = pick_device(settings.device)
    model = build_model(settings, keep)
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
            task.try_out(_trial_copy(model.to(device)))
    except (RuntimeError, TypeError) as error:
        if device.type == "cpu":
            raise
        cause = str(error).strip().splitlines()[0]
        raise InputError(
            f"this model cannot run on device={device}; use device=cpu. {cause}"
        ) from None
    if settings.cache is not None:
        if os.path.lexists(settings.cache) and not settings.cache.is_dir():
            raise InputError(f"cache '{settings.cache}' is a file, not a folder")
        model.use_cache(Cache(settings.cache, 1e9 * settings.cache_size))
    return compiling(model, settings.compile), task


def _trial_copy(model: Any) -> Model:
    """A copy that takes each step once, on a small picture, which is all that a trial needs."""
    model = copy.copy(model)
    for name, least in _TRIAL_SETTINGS.items():
        part = getattr(model, name, None)
        if is_dataclass(part) and type(part).__module__.startswith("lrtorch."):
            own = {field.name for field in fields(part)}
            setattr(model, name, replace(part, **{key: least[key] for key in own & least.keys()}))  # type: ignore[type-var]
    if isinstance(getattr(model, "features", None), Backbone):
        model.features = copy.copy(model.features)
        model.features.side = 64
    if model.task == "segmentation" and model.segments is not None:
        model.segments = 2
    return model


def _choose_head(model: Model, settings: Settings) -> None:
    has_no_key = model.task in ("infrared", "segmentation") and "head" not in settings.model
    if has_no_key or not takes_a_head(model):
        key = "head" if settings.head else "fit"
        raise InputError(f"{key} is for other models: use model=small_targets or model=regions")
    if settings.head is not None:
        model.head = model.read_head(settings.head)


def tell_of_unused_settings(models: Iterable[tuple[Model, Iterable[str]]]) -> None:
    """Each model comes with the keys that were set. One is told once, however many have it."""
    unused = dict.fromkeys(each for pair in models for each in unused_settings(*pair))
    for key, condition, instead in unused:
        complain(f"model.{key} has no effect {condition}; {instead}")
