"""Handing a sweep's jobs to Hydra's sweeper and launcher."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from lrtorch.config import compose_whole, plain
from lrtorch.errors import InputError

_QUIET = ("hydra/job_logging=none", "hydra.output_subdir=null")
_PLUGINS = (
    "joblib comes with lrtorch's 'sweep' extra, optuna with its 'search' extra, "
    "and submitit with hydra-submitit-launcher"
)


def check_plugins(for_hydra: list[str]) -> None:
    try:
        compose_whole(for_hydra)
    except InputError as error:
        raise InputError(f"{error}; {_PLUGINS}") from None


def launch(
    job: Callable[[int, dict[str, Any]], float],
    spaces: dict[str, str],
    for_hydra: list[str],
    shared: Path,
) -> bool:
    """Call job(number, the values picked from `spaces`), and say whether the launcher held up.

    Hydra sees only the swept keys, so that no path has to pass through its grammar.
    """
    # A flat key cannot clash with a group, nor with a key above it.
    keys = {key.replace(".", "-"): key for key in spaces}

    def task(config: DictConfig) -> float:
        picked = plain(config, resolve=False)
        return job(HydraConfig.get().job.num, {keys[key]: picked[key] for key in keys})

    words = ["lrtorch", "-m", *_QUIET, "hydra/hydra_logging=none", *for_hydra]
    words += ["hydra.sweep.dir=${oc.env:LRTORCH_LAUNCHER_DIR}"]
    words += [f"+{flat}={spaces[key]}" for flat, key in keys.items()]
    with TemporaryDirectory() as spare, patch.object(sys, "argv", words):
        # A cluster's nodes must see the launcher's folder, but Hydra would interpolate "${".
        os.environ["LRTORCH_LAUNCHER_DIR"] = spare if "${" in str(shared) else str(shared)
        try:
            hydra.main(version_base="1.3", config_path=None)(task)()
        except SystemExit:  # Hydra has printed its own reason
            return False
    return True
