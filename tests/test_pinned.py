"""No result and no default moves unnoticed. If one should, `make pins` rewrites it."""

import pytest
import torch
import yaml
from pinned.cases import (
    CASES,
    MODELS,
    UnavailableError,
    config_of,
    config_path,
    moved,
    results_of,
    results_path,
)
from safetensors.torch import load_file

import lrtorch
from lrtorch.factory import build
from lrtorch.fingerprint import fingerprint


@pytest.mark.parametrize("case", MODELS)
def test_a_models_config_is_as_pinned(case):
    assert config_of(case) == config_path(case).read_text()


@pytest.mark.parametrize("case", [case for case in MODELS if "dino" not in case])
def test_create_model_builds_the_pinned_config(case):
    name, _, paper = case.partition(".")
    pinned = build(yaml.safe_load(config_path(case).read_text()))
    assert fingerprint(lrtorch.create_model(name, paper=bool(paper))) == fingerprint(pinned)


@pytest.mark.parametrize("case", CASES)
def test_results_are_as_pinned(case):
    try:
        found = results_of(case)
    except UnavailableError as error:
        pytest.skip(str(error))
    assert moved(case, found) == []


@pytest.mark.parametrize("case", CASES)
def test_a_pin_rejects_results_that_are_a_little_off(case):
    """It would accept any such result if the pinned one were empty."""
    pinned = load_file(results_path(case))
    assert moved(case, pinned) == []
    for name in [x for x in pinned if x.endswith(("map", "outlines", "low_rank", "fit"))]:
        assert moved(case, pinned | {name: (1 + 2 * CASES[case].tolerance) * pinned[name]})
        assert moved(case, pinned | {name: torch.nan * pinned[name]})
