"""What a config may do. People share configs, so one must not be a program.

It builds only lrtorch's classes, or those that the user names. It sets only Hydra's harmless keys.
It may read the environment, but what it reads is never stored.
"""

import os
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from hydra.core.utils import setup_globals
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from omegaconf.resolvers import oc

from lrtorch.app.options.config_file import Literal
from lrtorch.config import Config, compose_whole, flatten, plain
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


_NUMBER = r"-?[\d.]+(e-?\d+)?|true|false|none"
_NAME = r"[\w-]+"
_LAUNCHER_NUMBERS = (
    "n_jobs|batch_size|verbose|timeout|pre_dispatch|max_nbytes|timeout_min|max_num_timeout|nodes|"
    "tasks_per_node|cpus_per_task|cpus_per_gpu|gpus_per_node|gpus_per_task|mem_gb|mem_per_gpu|"
    "mem_per_cpu|array_parallelism|signal_delay_s|stderr_to_stdout"
)
_SAMPLER_NUMBERS = (
    "seed|n_startup_trials|n_ei_candidates|multivariate|prior_weight|warn_independent_sampling|"
    r"consider_\w+|sigma0|inc_popsize|use_separable_cma|population_size|\w+_prob"
)
# Hydra's other keys could run code: callbacks, logging, search paths, a launcher's set-up.
_FOR_HYDRA = {
    r"hydra\.mode": r"(runmode\.)?(run|multirun)",
    r"hydra/(launcher|sweeper|sweeper/sampler)": r"\w+",
    rf"hydra\.launcher\.({_LAUNCHER_NUMBERS})": _NUMBER,
    r"hydra\.launcher\.(partition|qos|account|backend)": _NAME,
    r"hydra\.sweeper\.(n_trials|n_jobs|max_batch_size|max_failure_rate)": _NUMBER,
    r"hydra\.sweeper\.(direction|study_name)": _NAME,
    rf"hydra\.sweeper\.sampler\.({_SAMPLER_NUMBERS})": _NUMBER,
}
SWEPT = "hydra.sweeper.params."
_HYDRAS_OWN = (
    "runtime.",
    "overrides.",
    "job.override_dirname",
    "job.name",
)  # it sets these as it composes


def check_hydra_key(key: str, value: Any) -> None:
    """Refuse a config's key for Hydra, unless it is known to be harmless with this value."""
    if key.startswith(SWEPT):
        swept = key.removeprefix(SWEPT).lstrip("+")
        if re.fullmatch(r"(?!hydra)[a-z]\w*([./][a-z]\w*)*", swept):
            return
    for keys, values in _FOR_HYDRA.items():
        if re.fullmatch(keys, key) and re.fullmatch(values, str(value), re.IGNORECASE | re.ASCII):
            return
    raise InputError(f"a config may not set {key}; give it on the command line, with -m")


def set_for_hydra(hydra: Config) -> list[tuple[str, Any]]:
    """What the user's own files changed in a composed `hydra` section, checked."""
    choices = hydra["runtime"]["choices"]
    usual_choices = compose_whole([])["hydra"]["runtime"]["choices"]
    settings = [
        (group, name)
        for group, name in choices.items()
        if group.startswith("hydra") and name != usual_choices.get(group)
    ]
    for key, value in settings:
        check_hydra_key(key, value)
    usual = dict(flatten(compose_whole([f"{group}={name}" for group, name in settings])["hydra"]))
    for key, value in flatten(hydra):
        if not key.startswith(_HYDRAS_OWN) and usual.get(key) != value:
            check_hydra_key(f"hydra.{key}", value)
            settings.append((f"hydra.{key}", value))
    return settings


_NAME_FILES = ("output", "fit")


@dataclass(frozen=True)
class Unsaved:
    """A key's value came from the environment, so its `written` form is stored in its place."""

    written: Any
    read: tuple[str, ...]  # the values of the variables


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
    """The values that a key takes from the environment.

    Watching the resolver finds them however they are spelt, and through other keys too.
    """
    read = []

    def watched(name: str, *default: Any) -> Any:
        read.append(os.environ.get(name))
        return oc.env(name, *default)

    OmegaConf.register_new_resolver("oc.env", watched, replace=True)
    try:
        value = OmegaConf.select(node, key)
        if OmegaConf.is_config(value):
            OmegaConf.to_container(value, resolve=True)
    finally:
        OmegaConf.register_new_resolver("oc.env", oc.env, replace=True)
    return tuple(filter(None, read))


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
