"""From a config to a model."""

from collections.abc import Mapping
from dataclasses import is_dataclass, replace
from typing import Any

from hydra.utils import get_object
from omegaconf import DictConfig

from lrtorch.config import (
    Config,
    check_option,
    compose,
    flatten,
    locate,
    options,
    paper_settings,
    plain,
)
from lrtorch.errors import InputError, check_flag, warn_no_effect
from lrtorch.parts import parameters_of, unused_settings


def create_model(
    name: str = "bfmn", *, paper: bool = False, compile: bool = False, **overrides: Any
) -> Any:
    """Build a model by its name. It is an `nn.Module`, with a `predict` method.

    Args:
        name: one of `list_models()`.
        paper: run the paper's whole method, in place of the faster defaults.
        compile: run the model's stages through `torch.compile`, as one graph. In a model that
            `export` does not cover, only the solver's steps are compiled.
        **overrides: any key of the model's config. `sparse="l1"` picks another option of a group.
            `sparse={"weight": 0.2}` changes values within it, and so does the key
            `"sparse.weight"`. `sparse=L1(0.2)` passes an object of your own.

    Returns:
        A `SaliencyModel`, `InfraredModel`, `SegmentationModel` or `ForegroundModel`.

    Raises:
        InputError: for an unknown name or key, or a value out of range. A key that has no effect
            in this model gives a warning.

    Example:
        >>> model = create_model("bfmn", sparse={"weight": 0.2})
        >>> model(torch.rand(2, 3, 60, 80)).shape
        torch.Size([2, 1, 60, 80])
    """
    check_option("model", name)
    check_flag("paper", paper)
    overrides = {k: plain(v) if isinstance(v, DictConfig) else v for k, v in overrides.items()}
    preset = paper_settings(name, dict(flatten(overrides))) if paper else {}
    choices, values = [f"model={name}"], list[tuple[str, Any]]()
    for key, value in (*preset.items(), *overrides.items()):
        if options(f"model/{key}") and (
            isinstance(value, str) or (value is None and key != "low_rank")
        ):
            check_option(f"model/{key}", value or "none")
            choices.append(f"model/{key}={value or 'none'}")
        else:
            values += flatten({key: value})
    config = with_defaults(compose(choices)["model"])
    for key, value in values:
        section, last = locate(config, key)
        section[last] = value
    model = build(config)
    model._created_as = name
    for setting in unused_settings(model, _keys_set_by(overrides)):
        warn_no_effect(*setting)
    return compiling(model, compile)


def _keys_set_by(overrides: Config) -> list[str]:
    """A term that is given as an object sets its weight too, unless that is one."""
    values = dict(flatten(overrides))
    parts = {key: value for key, value in values.items() if is_dataclass(value)}
    return [*values, *(f"{key}.weight" for key in parts if getattr(parts[key], "weight", 1) != 1)]


def compiling(model: Any, compile: bool) -> Any:
    """The model, with its solver's steps under torch.compile if `compile` is set."""
    check_flag("compile", compile)
    if compile and model.solver is None:
        warn_no_effect("compile", "in a model with no solver", "leave it out")
    elif compile:
        model.solver = replace(model.solver, compile=True)
    return model


def with_defaults(config: Config) -> Config:
    """With every argument that a part's class has a default for, such as those newer than it."""
    filled = {key: with_defaults(x) if isinstance(x, dict) else x for key, x in config.items()}
    if not str(config.get("_target_")).startswith("lrtorch."):
        return filled
    arguments = parameters_of(get_object(config["_target_"]))
    return filled | {a.name: a.default for a in arguments if a.default is not a.empty} | filled


def target_of(config: Config, path: str = "model") -> Any:
    """The class or function that a config's `_target_` names."""
    try:
        return get_object(config["_target_"])
    except ImportError as error:
        raise InputError(f"{path}._target_: cannot import {config['_target_']}") from error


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
    target = target_of(config, path)
    try:
        return target(**arguments)
    except InputError as error:
        raise InputError(f"{path}.{error}") from None
    except TypeError as error:
        raise InputError(f"{path}: {error}") from error
