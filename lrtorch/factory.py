"""From a config to a model."""

from collections.abc import Mapping
from typing import Any

from hydra.utils import get_object
from omegaconf import DictConfig

from lrtorch.config import Config, check_option, compose, flatten, locate, options, plain
from lrtorch.errors import InputError


def create_model(name: str = "bfmn", **overrides: Any) -> Any:
    """Build a model, an nn.Module. Any value of its config can be overridden:

    create_model("bfmn", sparse="l1")                  # another option of a group
    create_model("bfmn", sparse={"weight": 0.2})       # values within a group
    create_model("bfmn", **{"sparse.weight": 0.2})     # the same, by dotted key
    create_model("bfmn", sparse=L1(0.2))               # an object of your own
    """
    check_option("model", name)
    choices, values = [f"model={name}"], {}
    for key, value in overrides.items():
        if options(f"model/{key}") and (value is None or isinstance(value, str)):
            check_option(f"model/{key}", value or "none")
            choices.append(f"model/{key}={value or 'none'}")
        else:
            values[key] = plain(value) if isinstance(value, DictConfig) else value
    config = compose(choices)["model"]
    for key, value in flatten(values):
        section, last = locate(config, key)
        section[last] = value
    return build(config)


def build(config: Config, path: str = "model") -> Any:
    """Call each `_target_`, innermost first. Unlike Hydra's, its errors name the dotted key."""
    if "_target_" not in config:
        raise InputError(f"{path} has no _target_")
    if config["_target_"] is None:
        return None
    arguments = {
        key: build(dict(value), f"{path}.{key}") if isinstance(value, Mapping) else value
        for key, value in config.items()
        if key != "_target_"
    }
    try:
        target = get_object(config["_target_"])
    except ImportError as error:
        raise InputError(f"{path}._target_: cannot import {config['_target_']}") from error
    try:
        return target(**arguments)
    except InputError as error:
        raise InputError(f"{path}.{error}") from None
    except TypeError as error:
        raise InputError(f"{path}: {error}") from error
