"""From a Call to each job's whole config: Hydra's groups, then the file, then the words."""

import copy
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from hydra.core.utils import setup_globals
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lrtorch.app.options.arguments import Call
from lrtorch.app.options.config_file import AS_TYPED, Literal, leaves
from lrtorch.config import (
    Config,
    check_option,
    compose,
    compose_whole,
    flatten,
    locate,
    options,
    paper_settings,
    plain,
    read_option,
)
from lrtorch.errors import InputError, check_flag, suggestion

_WORDS = {"true": True, "yes": True, "false": False, "no": False, "null": None}
# What a file may say to Hydra. The rest could run code: callbacks, logging, a launcher's setup.
_SAFE_FOR_HYDRA = re.compile(
    r"hydra/(launcher|sweeper|sweeper/sampler)=\w+"
    r"|hydra\.sweeper\.(direction|study_name)=\w+"
    r"|hydra\.launcher\.(partition|qos|account|backend)=[\w-]+"
    r"|hydra\.(launcher|sweeper)[.\w]*=(-?[\d.]+|[Tt]rue|[Ff]alse)"
)


def take_hydra_section(call: Call) -> None:
    """Move what files say about sweeping into the call, as if typed before its own words."""
    said = [(key, value) for key, value in call.file.settings if key.startswith("hydra")]
    call.file.settings = [pair for pair in call.file.settings if pair not in said]
    words = []
    for key, value in (*_from_experiments(call), *said):
        if key == "hydra.mode":
            call.multirun |= str(value).upper().endswith("MULTIRUN")
        elif key.startswith("hydra.sweeper.params."):
            name = key.removeprefix("hydra.sweeper.params.")
            if name.lstrip("+").replace("/", ".") not in call.values:
                words.append(f"{name}={value}")
        elif _SAFE_FOR_HYDRA.fullmatch(f"{key}={value}"):
            words.append(f"{key}={value}")
        else:
            raise InputError(f"a config may not set {key}; give it on the command line, with -m")
    if call.multirun or call.show in ("hydra", "all"):
        typed, imports, call.for_hydra = call.for_hydra, call.imports, []
        for word in (*words, *typed):
            call.add(word)
        call.imports = imports  # only the command line names modules


def _from_experiments(call: Call) -> Iterator[tuple[str, Any]]:
    if not call.folders:
        return
    chosen = _choices(call, [*call.file.settings, *_typed(call, {})])
    hydra = compose_whole(chosen, call.folders)["hydra"]
    picks = hydra["runtime"]["choices"].items()
    plugins = {group: name for group, name in picks if re.match("hydra/(launcher|sweeper)", group)}
    plugins = {group: name for group, name in plugins.items() if name not in ("basic", None)}
    yield from plugins.items()
    usual = dict(flatten(compose_whole([f"{g}={name}" for g, name in plugins.items()])["hydra"]))
    for key, value in flatten(hydra):
        if key.startswith(("launcher", "sweeper", "mode")) and usual.get(key) != value:
            yield f"hydra.{key}", value


def _typed(call: Call, job: Config) -> list[tuple[str, Any]]:
    """Choices of options come before values, whatever their order on the line."""
    settings = {key: values[0] for key, values in call.values.items()} | job
    return sorted(leaves(settings), key=lambda pair: not _chooses(call, *pair))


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
    """Later settings win. An option, or a part with a _target_, replaces its whole section."""
    settings = [*call.file.settings, *_typed(call, job)]
    config = compose_whole(_choices(call, settings), call.folders)
    name, known = config.pop("hydra")["runtime"]["choices"]["model"], compose([])
    in_file = (key.split(".")[0] for key, x in call.file.settings if not _chooses(call, key, x))
    if unknown := [key for key in (*config, *in_file) if key not in known]:
        where = f"config '{call.file.path}'" if call.file.path else "the chosen config"
        raise InputError(
            f"{where} has an unknown key '{unknown[0]}'; {suggestion(unknown[0], known)}"
        )
    last = dict(settings)
    saved_model = isinstance(last.get("model"), dict)
    paper = _meant(last.get("paper", config["paper"]))
    check_flag("paper", paper)
    if paper and saved_model:
        raise InputError("paper=true needs model=NAME, not a saved model")
    for key, value in paper_settings(name, ()).items() if paper else ():
        _apply(call, config, f"model.{key}", value, adding=True)
    for key, value in settings:
        composed = _chooses(call, key, value) and not key.startswith("model.")
        if not composed and (key != "model" or saved_model):
            _apply(call, config, key, value, adding=key in call.added)
    config = _tidied(_resolved(config))
    del config["paper"]  # the model now says it all
    return config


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


def _resolved(config: Config) -> Config:
    def escaped(node: Any) -> Any:
        if isinstance(node, dict):
            return {key: escaped(value) for key, value in node.items()}
        if isinstance(node, Literal):
            return re.sub(r"(\\*)\$\{", lambda found: 2 * found[1] + r"\${", str(node))
        return node

    setup_globals()  # for ${now:...}
    try:
        return plain(OmegaConf.create(escaped(config)))
    except (OmegaConfBaseException, RecursionError) as error:
        key, cause = getattr(error, "full_key", "a value"), str(error).splitlines()[0]
        raise InputError(f"cannot resolve {key}: {cause}") from None


def _tidied(section: Config, prefix: str = "") -> Config:
    """Paths, classes and the arguments of the user's own classes stay as they were typed."""
    ours = str(section.get("_target_", "lrtorch.")).startswith("lrtorch.")
    for key, value in section.items():
        if isinstance(value, dict):
            _tidied(value, f"{prefix}{key}.")
        elif ours and key != "_target_" and f"{prefix}{key}" not in AS_TYPED:
            section[key] = _meant(value)
    return section


def _meant(value: Any) -> Any:
    """Numbers and flags, quoted or not, and words in any case."""
    if not isinstance(value, str):
        return value
    for number in (int, float):
        with suppress(ValueError):
            return number(value)
    word = value.strip().lower()
    return _WORDS.get(word, word)
