"""Composing configs with Hydra, without torch and without touching Hydra's global state."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import yaml
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.types import RunMode
from hydra.version import VersionBase
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lrtorch.errors import InputError, suggestion

Config = dict[str, Any]
PACKAGE = "lrtorch.conf"


def options(group: str) -> list[str]:
    """The choices in a config group such as "model/sparse"; none if it is not a group."""
    folder = files(PACKAGE).joinpath(group)
    names = [entry.name for entry in folder.iterdir()] if folder.is_dir() else []
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


def list_models() -> list[str]:
    """The names that `create_model` and `model=` accept."""
    return options("model")


def check_option(group: str, name: Any) -> None:
    if name not in options(group):
        kind = "model" if group == "model" else f"{group} option"
        raise InputError(f"unknown {kind} '{name}'; {suggestion(str(name), options(group))}")


def option_text(group: str, name: str) -> str:
    check_option(group, name)
    return files(PACKAGE).joinpath(group).joinpath(f"{name}.yaml").read_text("utf-8")


def read_option(group: str, name: str) -> Config:
    return copy.deepcopy(_read_option(group, name))


@cache
def _read_option(group: str, name: str) -> Config:
    return dict(yaml.safe_load(option_text(group, name)))


def compose(choices: Sequence[str]) -> Config:
    """The whole config under Hydra overrides such as "model=smd" and "model/sparse=l1"."""
    return copy.deepcopy(_compose(tuple(choices)))


@cache
def _compose(choices: tuple[str, ...]) -> Config:
    # hydra.compose needs the one global Hydra, which may belong to the caller's own app.
    Plugins.instance()  # registers the sources that the search path names
    search_path = ConfigSearchPathImpl()
    search_path.append("hydra", "pkg://hydra.conf")
    search_path.append("main", f"pkg://{PACKAGE}")
    search_path.append("schema", "structured://")
    version = VersionBase.instance()
    callers_version = version.version_base
    try:
        composed = ConfigLoaderImpl(search_path).load_configuration(
            "config", list(choices), RunMode.RUN, from_shell=False
        )
        return plain(OmegaConf.masked_copy(composed, [str(k) for k in composed if k != "hydra"]))
    except (HydraException, OmegaConfBaseException) as error:
        cause = str(error).strip().splitlines()[0]
        raise InputError(f"cannot apply {' '.join(choices)}: {cause}") from error
    finally:
        version.version_base = callers_version


def paper_settings(model: str, chosen: Iterable[str]) -> Config:
    """What paper=true sets, as `create_model` takes it, but for the groups that are `chosen`."""
    table = read_option("", "paper")
    if model not in table:
        raise InputError(f"{model} has no paper to follow; paper=true is for {', '.join(table)}")
    return {key: value for key, value in table[model].items() if key.split(".")[0] not in chosen}


def plain(config: Any) -> Config:
    container: Any = OmegaConf.to_container(config, resolve=True)
    return dict(container)


def flatten(config: Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every leaf under its dotted key."""
    for key, value in config.items():
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def locate(config: Config, key: str) -> tuple[Config, str]:
    """The section that holds a dotted key, and the key's last part."""
    *path, last = key.split(".")
    section: Any = config
    for part in path:
        section = section.get(part) if isinstance(section, dict) else None
    if isinstance(section, dict) and last in section:
        return section, last
    known = [name for name, _ in flatten(config) if not name.endswith("_target_")]
    known += [*config, *(f"model.{name}" for name in config.get("model", {}))]
    namesakes = [name for name in known if name.endswith(f".{key}")]
    advice = f"did you mean '{namesakes[0]}'?" if namesakes else suggestion(key, set(known))
    raise InputError(f"unknown key '{key}'; {advice}")
