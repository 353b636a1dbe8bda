"""From the words of a command to configs. Paths never meet Hydra's grammar."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override, QuotedString
from hydra.errors import HydraException

from lrtorch.app.config_file import PATH_KEYS, read_config
from lrtorch.config import Config, check_option, compose, flatten, locate, options, read_option
from lrtorch.errors import InputError, suggestion

_AS_TYPED = (*PATH_KEYS, "model.head", "model.features.weights")
_FOLDER_FLAGS = ("--config-path", "-cp", "--config-dir", "-cd")
_NAME_FLAGS = ("--config-name", "-cn")
_VALUE_FLAGS = (*_FOLDER_FLAGS, *_NAME_FLAGS, "--cfg", "-c")


@dataclass
class Call:
    multirun: bool = False
    show: bool = False
    saved: str | None = None
    values: dict[str, list[Any]] = field(default_factory=dict)  # more than one makes a sweep
    added: set[str] = field(default_factory=set)  # keys given with a plus
    for_hydra: list[str] = field(default_factory=list)  # the launcher's settings

    @classmethod
    def parse(cls, words: Sequence[str]) -> "Call":
        call, flags, rest = cls(), {}, iter(words)
        for word in rest:
            key, equals, value = word.partition("=")
            if word in ("-m", "--multirun"):
                call.multirun = True
            elif key in _VALUE_FLAGS:
                flags[key] = value if equals else next(rest, "")
            elif word.startswith("-"):
                known = ("--multirun", "--help", "--version", "--cfg", "--config-name")
                plain = key.lstrip("-").replace("-", "_")
                advice = f"write {plain}=VALUE" if plain in compose([]) else suggestion(key, known)
                raise InputError(f"unknown flag '{key}'; {advice}")
            elif not equals:
                raise InputError(f"'{word}' is not key=value; did you mean input={word}?")
            elif key == "config":
                call.saved = value
            elif key.lstrip("+").startswith(("hydra.", "hydra/")):
                call.for_hydra.append(word)
            elif key.lstrip("+") in _AS_TYPED:
                call.values[key.lstrip("+")] = [None if value == "null" else value]
            else:
                call._add(word)
        call._take_flags(flags)
        return call

    def _take_flags(self, flags: dict[str, str]) -> None:
        self.show = "--cfg" in flags or "-c" in flags
        folders, names = (
            [flags[f] for f in some if f in flags] for some in (_FOLDER_FLAGS, _NAME_FLAGS)
        )
        if folders or names:
            name = (names or ["config"])[0].removesuffix(".yaml")
            self.saved = str(Path(*folders[:1], f"{name}.yaml"))
        if not self.multirun and (swept := [k for k, v in self.values.items() if len(v) > 1]):
            raise InputError(f"{swept[0]} has several values; add -m to sweep over them")
        if not self.multirun and self.for_hydra:
            raise InputError(f"{self.for_hydra[0]} sets up a sweep's launcher; add -m")

    def _add(self, word: str) -> None:
        try:
            override = OverridesParser.create().parse_override(word)
            key = override.key_or_group
            values = _values(override, key.replace(".", "/"))
        except HydraException as error:
            raise InputError(f"cannot read '{word}': {str(error).splitlines()[0]}") from None
        if override.is_delete() or not values:
            raise InputError(f"'{word}' gives no value; a group is turned off with 'none'")
        self.values[key.replace("/", ".")] = values
        if word.startswith("+"):
            self.added.add(key)

    def varied(self) -> list[dict[str, Any]]:
        """For each job, the settings in which it differs from the others."""
        swept = {key: values for key, values in self.values.items() if len(values) > 1}
        return [dict(zip(swept, job, strict=True)) for job in itertools.product(*swept.values())]

    def configs(self) -> list[Config]:
        fixed = {key: values[0] for key, values in self.values.items()}
        return [self._config(fixed | job) for job in self.varied()]

    def _config(self, settings: dict[str, Any]) -> Config:
        chosen = {
            key.replace(".", "/"): "none" if value is None else value
            for key, value in settings.items()
            if options(key.replace(".", "/")) and not isinstance(value, dict)
        }
        for group, name in chosen.items():
            check_option(group, name)
        config = compose([f"model={chosen['model']}"] if "model" in chosen else [])
        if self.saved is not None:
            saved = read_config(self.saved, config)
            config |= saved | ({"model": config["model"]} if "model" in chosen else {})
        groups = {group: name for group, name in chosen.items() if group != "model"}
        for group in groups:
            locate(config, group.replace("/", "."))
        if self.saved is None or "model" in chosen:
            config["model"] = compose([f"{g}={name}" for g, name in chosen.items()])["model"]
        else:
            config["model"] |= {g.split("/")[1]: read_option(g, name) for g, name in groups.items()}
        rest = {key: v for key, v in settings.items() if key.replace(".", "/") not in chosen}
        for key, value in flatten(rest):
            parent, _, last = key.rpartition(".")
            if key in self.added and parent:
                section, name = locate(config, parent)
                if isinstance(section[name], dict):
                    section[name].setdefault(last)
            section, last = locate(config, key)
            section[last] = value
        del config["paper"]
        return config


def _values(override: Override, group: str) -> list[Any]:
    value = override.value()
    if isinstance(value, Glob):
        return list(value.filter(options(group)))
    values = override.sweep_iterator() if override.is_sweep_override() else [value]
    return [item.text if isinstance(item, QuotedString) else item for item in values]
