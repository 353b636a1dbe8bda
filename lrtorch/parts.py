"""Asking a model, or any part of one, for its arguments and for those that have no effect."""

import inspect
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple


class Unused(NamedTuple):
    """Settings that nothing reads. A part yields these from its `unused_settings` method."""

    keys: str  # with spaces between them; a part's name stands for all of its settings
    condition: str  # follows "has no effect"
    instead: str


def unused_settings(model: Any, keys: Iterable[str]) -> Iterator[tuple[str, str, str]]:
    """Each of the dotted `keys` that has no effect in `model`, when that is so, and what would."""
    for key in keys:
        turned_off = getattr(model, key, True) is None
        if not turned_off and (unused := _why_unused(model, key)):
            yield key, unused.condition, unused.instead


def _why_unused(part: Any, key: str) -> Unused | None:
    for unused in getattr(part, "unused_settings", tuple)():
        if any(f"{key}.".startswith(f"{name}.") for name in unused.keys.split()):
            return unused
    name, _, rest = key.partition(".")
    if not rest:
        return None
    return _why_unused(getattr(part, name, None), rest)


def parameters_of(kind: Any) -> list[inspect.Parameter]:
    """Those of a class's constructor, with those of the class that gets its other keywords."""
    every = inspect.signature(kind).parameters.values()
    own = [each for each in every if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    if not inspect.isclass(kind) or len(own) == len(every) or kind.__base__ is object:
        return own
    return parameters_of(vars(kind).get("_keywords_go_to", kind.__base__)) + own
