"""Resolving ${...}. A config may read the environment, but what it reads is never stored."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

from hydra.core.utils import setup_globals
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lrtorch.app.options.config_file import Literal
from lrtorch.config import Config, flatten, plain
from lrtorch.errors import InputError

_NAME_FILES = ("output", "fit")


@dataclass(frozen=True)
class Unsaved:
    """A key's value came from the environment, so its `written` form is stored in its place."""

    written: Any
    read: tuple[str, ...]  # the values of the variables


class _Watched(dict[str, str]):
    """The environment, which notes each value that is taken from it."""

    def __init__(self) -> None:
        super().__init__(os.environ)
        self.read: list[str] = []

    def __getitem__(self, name: str) -> str:
        self.read.append(super().__getitem__(name))
        return self.read[-1]


def resolved(config: Config) -> tuple[Config, dict[str, Unsaved]]:
    """The config with each ${...} filled in, and the keys that read the environment."""
    setup_globals()  # for ${now:...}
    try:
        node = OmegaConf.create(_escaped(config))
        values = plain(node)
        unsaved = {}
        for key, written in flatten(config):
            interpolates = "${" in str(written) and not isinstance(written, Literal)
            if interpolates and (read := _read_for(node, key)):
                unsaved[key] = Unsaved(written, read)
    except (OmegaConfBaseException, RecursionError) as error:
        key = getattr(error, "full_key", "a value")
        raise InputError(f"cannot resolve {key}: {str(error).splitlines()[0]}") from None
    for key in unsaved.keys() & set(_NAME_FILES):
        _check_names_nothing(key, str(values[key]), unsaved[key].read)
    return values, unsaved


def _escaped(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _escaped(value) for key, value in node.items()}
    if isinstance(node, Literal):
        return re.sub(r"(\\*)\$\{", lambda found: 2 * found[1] + r"\${", str(node))
    return node


def _read_for(node: Any, key: str) -> tuple[str, ...]:
    """Watching the reads finds them however they are spelt, and through other keys too."""
    with patch.object(os, "environ", _Watched()) as watched:
        value = OmegaConf.select(node, key)
        if OmegaConf.is_config(value):
            OmegaConf.to_container(value, resolve=True)
    return tuple(filter(None, watched.read))


def _check_names_nothing(key: str, text: str, read: tuple[str, ...]) -> None:
    """A variable may lead to a folder that is there, but may not become a new name."""
    path = Path(os.path.expanduser(text)).absolute()
    there = next(place for place in (path, *path.parents) if os.path.isdir(place))
    new = str(path.relative_to(there))
    if any(str(Path(value)) not in str(there) or value in new for value in read):
        raise InputError(
            f"{key} would put a variable of the environment into a new file's name; "
            f"let the variable name a folder that exists, or give {key}= on the command line"
        )
