"""Composing configs with Hydra, without torch and without touching Hydra's global state."""

import copy
import re
from collections.abc import Collection, Iterator, Sequence
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigResult
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import RunMode
from hydra.version import VersionBase
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lrtorch.errors import InputError, suggestion

Config = dict[str, Any]
Folders = tuple[str, ...]  # those that hold the user's own options
PACKAGE = "lrtorch.conf"
NO_BREAK_SPACES = "\u00a0\u2007\u202f"
_SAFE_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # the first is ten times as fast


def options(group: str, folders: Folders = ()) -> list[str]:
    """The choices in a config group such as "model/sparse"; none if it is not a group."""
    roots: list[Any] = [_built_in(), *map(Path, folders)]
    places = [root.joinpath(group) for root in roots]
    names = {entry.name for place in places if place.is_dir() for entry in place.iterdir()}
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


def list_models() -> list[str]:
    """The names that `create_model` and `model=` accept.

    Example:
        >>> "bfmn" in list_models()
        True
    """
    return options("model")


def check_option(group: str, name: Any, folders: Folders = ()) -> None:
    """Raise InputError, with the nearest name, unless the group has this option."""
    if name not in (known := options(group, folders)):
        kind = "model" if group == "model" else f"{group} option"
        raise InputError(f"unknown {kind} '{name}'; {suggestion(str(name), known)}")


def option_text(group: str, name: str) -> str:
    """The YAML file of a built-in option, as it is written."""
    check_option(group, name)
    return _built_in().joinpath(group).joinpath(f"{name}.yaml").read_text("utf-8")


@cache
def _built_in() -> Traversable:
    return files(PACKAGE)


def read_option(group: str, name: str, folders: Folders = ()) -> Config:
    """An option's settings. One from the user's `folders` may set only its own keys."""
    if not folders or name in options(group):
        return copy.deepcopy(_read_option(group, name))
    # As the primary config it could extend Hydra's search path, which imports packages.
    config = _load(None, (f"+{group}={name}",), folders)
    prefix = group.replace("/", ".")
    usual = dict(flatten(_load_once(None, (), ())))
    for key, value in flatten(config):
        expected = key.startswith(
            (
                f"{prefix}.",
                "hydra.runtime.",
                "hydra.overrides.",
                "hydra.job.override",
                "hydra.job.name",
            )
        )
        if not expected and usual.get(key) != value:
            raise InputError(f"the option {group}={name} may not set {key}, which is not its own")
    section, last = locate(config, prefix)
    return dict(section[last])


@cache
def _read_option(group: str, name: str) -> Config:
    """With the option of its own group that it extends, which comes first in its defaults."""
    own = dict(yaml.load(option_text(group, name), _SAFE_LOADER))
    first, *others = own.get("defaults", ["_self_"])
    if first == "_self_" or not isinstance(first, str):
        return own
    base = _read_option(group, first)
    defaults = [*base.get("defaults", []), *(x for x in others if x != "_self_")]
    merged = base | own | {"defaults": defaults}
    if not defaults:
        del merged["defaults"]
    return merged


def compose(choices: Sequence[str]) -> Config:
    """The whole config under Hydra overrides such as "model=smd" and "model/sparse=l1"."""
    return {key: value for key, value in compose_whole(choices).items() if key != "hydra"}


def compose_whole(choices: Sequence[str], folders: Folders = ()) -> Config:
    """With Hydra's own section, the user's folders of options, and ${...} left as it is."""
    load = _load if folders else _load_once
    return copy.deepcopy(load("config", tuple(choices), folders))


def loader(folders: Folders = ()) -> ConfigLoaderImpl:
    """A Hydra config loader of our own, which also searches `folders`."""
    # hydra.compose needs the one global Hydra, which may belong to the caller's own app.
    plugins, search_path = Plugins.instance(), ConfigSearchPathImpl()
    search_path.append("hydra", "pkg://hydra.conf")
    search_path.append("main", f"pkg://{PACKAGE}")
    for plugin in plugins.discover(SearchPathPlugin):
        plugin().manipulate_search_path(search_path)  # type: ignore[attr-defined]
    for folder in folders:
        search_path.append("command-line", f"file://{folder}")
    search_path.append("schema", "structured://")
    made = ConfigLoaderImpl(search_path)
    sources = made.repository.sources
    for place, source in enumerate(sources):
        if source.provider == "command-line":
            sources[place] = _UsersFolder(source.provider, source.full_path())
    return made


class _UsersFolder(FileConfigSource):
    def load_config(self, config_path: str) -> ConfigResult:
        file = Path(self.path, self._normalize_file_name(config_path))
        text = with_plain_spaces(file.read_text("utf-8-sig"))
        header = self._get_header_dict(text[:512])
        return ConfigResult(self.provider, self.full_path(), OmegaConf.create(text), header)


def with_plain_spaces(text: str) -> str:
    """Text that is pasted from a page brings no-break spaces, which YAML takes for letters."""
    return re.sub(f"[{NO_BREAK_SPACES}]", " ", text)


def _load(name: str | None, choices: tuple[str, ...], folders: Folders) -> Config:
    version = VersionBase.instance()
    callers_version = version.version_base
    try:
        composed = loader(folders).load_configuration(name, list(choices), RunMode.RUN, False)
        return plain(composed, resolve=False)
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, OSError) as error:
        cause = " ".join(str(error).strip().split("\n\n")[0].split())
        raise InputError(f"cannot apply {' '.join(choices) or name}: {cause}") from error
    finally:
        version.version_base = callers_version


_load_once = cache(_load)


def paper_settings(model: str, chosen: Collection[str]) -> Config:
    """What paper=true sets, as `create_model` takes it. The user's `chosen` keys win."""
    table = read_option("", "paper")
    if model not in table:
        raise InputError(f"{model} has no paper to follow; paper=true is for {', '.join(table)}")
    keys = sorted(table[model], key=lambda key: "." in key)  # an option, and then values within it
    settings = {key: table[model][key] for key in keys if key.split(".")[0] not in chosen}
    if "sparse" in chosen or "sparse.weight" in chosen:
        settings.pop("patches.relative_weight", None)  # it would take that weight's place
    return settings


def plain(config: Any, resolve: bool = True) -> Config:
    """An OmegaConf config as nested dicts."""
    container: Any = OmegaConf.to_container(config, resolve=resolve, enum_to_str=True)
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


def model_config(name: str) -> Config:
    """A model's defaults list, followed without Hydra, which is slow to compose every model."""
    own, config = read_option("model", name), Config()
    for choice in own.pop("defaults", []):
        for group, option in choice.items() if isinstance(choice, dict) else ():
            group = group.removeprefix("override ")
            part = read_option(f"model/{group.partition('@')[0]}", option)
            config |= part if "@" in group else {group: part}
    for key, value in own.items():
        config[key] = config.get(key, {}) | value if isinstance(value, dict) else value
    return config
