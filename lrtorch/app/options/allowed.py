"""The keys that a config may set. People share configs, so any key not listed here is refused."""

import re
from typing import Any

from lrtorch.config import Config, compose_whole, flatten
from lrtorch.errors import InputError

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
