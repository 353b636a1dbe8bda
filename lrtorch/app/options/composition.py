"""From a Call to each job's whole config: Hydra's groups, then the file, then the words."""

import copy
from contextlib import suppress
from typing import Any

from lrtorch.app.options.arguments import Call
from lrtorch.app.options.config_file import AS_TYPED, leaves
from lrtorch.app.options.settings import Settings
from lrtorch.app.options.trust import SWEPT, Unsaved, check_hydra_key, resolved, set_for_hydra
from lrtorch.config import (
    Config,
    check_option,
    compose,
    compose_whole,
    locate,
    options,
    paper_settings,
    read_option,
)
from lrtorch.errors import InputError, check_flag, suggestion

_WORDS = {"true": True, "yes": True, "false": False, "no": False, "null": None}


def take_hydra_section(call: Call) -> None:
    """Move what files say about sweeping into the call, as if typed before its own words."""
    said = [(key, value) for key, value in call.file.settings if key.startswith("hydra")]
    call.file.settings = [pair for pair in call.file.settings if pair not in said]
    words = []
    for key, value in (*_from_experiments(call), *said):
        check_hydra_key(key, value)
        if key == "hydra.mode":
            call.multirun |= str(value).upper().endswith("MULTIRUN")
        elif not key.startswith(SWEPT):
            words.append(f"{key}={'null' if value is None else value}")
        elif key.removeprefix(SWEPT).lstrip("+").replace("/", ".") not in call.values:
            words.append(f"{key.removeprefix(SWEPT)}={value}")
    if call.multirun or call.show in ("hydra", "all"):
        typed, imports, call.for_hydra = call.for_hydra, call.imports, []
        for word in (*words, *typed):
            call.add(word)
        call.imports = imports  # only the command line names modules


def _from_experiments(call: Call) -> list[tuple[str, Any]]:
    if not call.folders:
        return []
    chosen = _choices(call, [*call.file.settings, *_typed(call, {})])
    return set_for_hydra(compose_whole(chosen, call.folders)["hydra"])


def _typed(call: Call, job: Config) -> list[tuple[str, Any]]:
    """Choices of options come before values, whatever their order on the line."""
    settings = {key: values[0] for key, values in call.values.items()} | job
    pairs = list(leaves(settings))
    if call.experiment:  # a whole part must not undo a value within it, whichever gave which
        pairs.sort(key=lambda pair: pair[0].count("."))
    return sorted(pairs, key=lambda pair: not _chooses(call, *pair))


def _chooses(call: Call, key: str, value: Any) -> bool:
    if key in AS_TYPED or isinstance(value, dict):
        return False
    return bool(options(key.replace(".", "/"), call.folders))


def _option(call: Call, key: str, value: Any) -> str:
    group, name = key.replace(".", "/"), "none" if value is None else str(value)
    name = name if name in options(group, call.folders) else name.strip().lower()
    check_option(group, name, call.folders)
    return name


def _choices(call: Call, settings: list[tuple[str, Any]]) -> list[str]:
    """For Hydra: the model, and the user's own groups, such as an experiment."""
    picked = {key: value for key, value in settings if _chooses(call, key, value)}
    return [
        f"{'' if key == 'model' else '+'}{key.replace('.', '/')}={_option(call, key, value)}"
        for key, value in picked.items()
        if not key.startswith("model.")
    ]


def job_config(call: Call, job: Config) -> Config:
    return _composed(call, job)[0]


def job_settings(call: Call, job: Config) -> Settings:
    config, unsaved = _composed(call, job)
    return Settings.of(config, call.imports, unsaved)


def _composed(call: Call, job: Config) -> tuple[Config, dict[str, Unsaved]]:
    """Later settings win. An option, or a part with a _target_, replaces its whole section."""
    settings = [*call.file.settings, *_typed(call, job)]
    config = compose_whole(_choices(call, settings), call.folders)
    hydra = config.pop("hydra")
    if call.folders:
        set_for_hydra(hydra)
    name = hydra["runtime"]["choices"]["model"]
    known = compose([])
    in_file = (key.split(".")[0] for key, x in call.file.settings if not _chooses(call, key, x))
    if unknown := [key for key in (*config, *in_file) if key not in known]:
        where = f"config '{call.file.path}'" if call.file.path else "the chosen config"
        raise InputError(
            f"{where} has an unknown key '{unknown[0]}'; {suggestion(unknown[0], known)}"
        )
    last = dict(settings)
    saved_model = isinstance(last.get("model"), dict)
    paper = _parsed(last.get("paper", config["paper"]))
    check_flag("paper", paper)
    if paper and saved_model:
        raise InputError("paper=true needs model=NAME, not a saved model")
    chosen = [key.removeprefix("model.") for key in last if key.startswith("model.")]
    for key, value in paper_settings(name, chosen).items() if paper else ():
        _apply(call, config, f"model.{key}", value, adding=True)
    for key, value in settings:
        composed = _chooses(call, key, value) and not key.startswith("model.")
        if not composed and (key != "model" or saved_model):
            _apply(call, config, key, value, adding=key in call.added)
    config, unsaved = resolved(config)
    del config["paper"]  # the model now says it all
    return _with_parsed_values(config), unsaved


def _apply(call: Call, config: Config, key: str, value: Any, adding: bool) -> None:
    parent, _, last = key.rpartition(".")
    if adding and parent:
        section, name = locate(config, parent)
        if isinstance(section[name], dict):
            section[name].setdefault(last)
    section, last = locate(config, key)
    if _chooses(call, key, value):
        value = read_option(key.replace(".", "/"), _option(call, key, value), call.folders)
    section[last] = copy.deepcopy(value)


def _with_parsed_values(section: Config, prefix: str = "") -> Config:
    """Paths, classes and the arguments of the user's own classes stay as they were typed."""
    ours = str(section.get("_target_", "lrtorch.")).startswith("lrtorch.")
    for key, value in section.items():
        if isinstance(value, dict):
            _with_parsed_values(value, f"{prefix}{key}.")
        elif ours and key != "_target_" and f"{prefix}{key}" not in AS_TYPED:
            section[key] = _parsed(value)
    return section


def _parsed(value: Any) -> Any:
    """Numbers and flags, quoted or not, and words in any case."""
    if not isinstance(value, str):
        return value
    for number in (int, float):
        with suppress(ValueError):
            return number(value)
    word = value.strip().lower()
    return _WORDS.get(word, word)
