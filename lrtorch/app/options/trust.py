"""Which classes a config may build. People share configs, so one must not be a program."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from lrtorch.config import Config, flatten
from lrtorch.errors import InputError

_NOT_PARTS = ("lrtorch.app", "lrtorch.training", "lrtorch.io", "lrtorch._")


def check_targets(model: Config, imports: Sequence[str]) -> None:
    """Nothing is imported but lrtorch, and the modules that the user has named."""
    for key, target in flatten(model, "model."):
        if key.endswith("._target_") and target is not None:
            _check(key, str(target), imports)


def _is_part(kind: type) -> bool:
    return kind.__module__.startswith("lrtorch.") and not kind.__module__.startswith(_NOT_PARTS)


def _check(key: str, target: str, imports: Sequence[str]) -> None:
    module, _, name = target.rpartition(".")
    ours = target.startswith("lrtorch.") and not target.startswith(_NOT_PARTS)
    if not ours and not any(f"{module}.".startswith(f"{named}.") for named in imports):
        raise InputError(
            f"{key} is '{target}', which is not one of lrtorch's parts. If it is your own class, "
            f"and you trust its module, add to the command: --import {module}"
        )
    if not ours and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # as with python -m
    try:
        found = getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{key}: cannot import {target}: {error}") from None
    if not isinstance(found, type) or not any(map(_is_part, found.__mro__)):
        raise InputError(f"{key} is '{target}', which is not a class that extends an lrtorch part")
