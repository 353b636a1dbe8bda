"""What lrtorch raises and warns, and the checks that word the messages."""

import difflib
import importlib
import math
import warnings
from collections.abc import Iterable
from types import ModuleType
from typing import Any, get_args


class InputError(ValueError):
    """An argument, setting or file is wrong. The message names it and the cause."""


class MissingExtraError(ImportError):
    """An optional dependency is absent. The message names the extra to install."""


class ConvergenceWarning(RuntimeWarning):
    """A solve ended before it met its tolerance."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or raise an error that names the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}, from lrtorch's '{extra}' extra: "
            f'run pip install ".[{extra}]" in its checkout, or add [{extra}] to its wheel or URL'
        ) from error


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest one, or else all."""
    names = sorted(known)
    nearest = difflib.get_close_matches(word, names, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(names)}"


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Raise InputError, with the nearest choice, unless `value` is one of them."""
    options = list(choices)
    if value not in options:
        raise InputError(f"{name} cannot be {value!r}; {suggestion(str(value), options)}")


def check_flag(name: str, value: Any) -> None:
    """Raise InputError unless `value` is True or False."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, got {value!r}")


def check_number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    most: float | None = None,
    whole: bool = False,
) -> None:
    """Raise InputError unless `value` is a finite number within the given bounds."""
    has_type = hasattr(value, "__index__" if whole else "__float__")
    if has_type and not isinstance(value, bool) and math.isfinite(value):
        too_low = (above is not None and value <= above) or (least is not None and value < least)
        if not too_low and (most is None or value <= most):
            return
    bounds = {"above": above, "at least": least, "at most": most}
    limits = " and ".join(f"{word} {bound}" for word, bound in bounds.items() if bound is not None)
    wanted = f"{'a whole number' if whole else 'a number'} {limits}".strip()
    raise InputError(f"{name} must be {wanted}, got {value!r}")


def check_part(name: str, value: Any, kind: Any) -> None:
    """Config groups are shared between tasks, and not every option suits every model."""
    if not isinstance(value, kind):
        kinds = [each.__name__ for each in get_args(kind) or (kind,) if each is not type(None)]
        found = "none" if value is None else type(value).__name__
        raise InputError(f"{name} must be a {' or a '.join(kinds)} in this model, got {found}")
    if getattr(value, "has_usual_weight", False) and value.weight is None:
        raise InputError(f"{name}.weight must be a number here; only decompose has a usual one")


def warn_no_effect(setting: str, condition: str, instead: str) -> None:
    """For a setting that is valid, but that nothing reads in this configuration."""
    warnings.warn(f"{setting} has no effect {condition}; {instead}", stacklevel=3)
