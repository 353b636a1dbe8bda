"""Every setting changes the result, or else says that it has no effect."""

import inspect
import warnings
from functools import cache

import numpy as np
import pytest
import torch
from samples import object_photo, sky, tensor

import lrtorch
from lrtorch.config import compose, flatten, options
from lrtorch.factory import with_defaults
from tests.decomposition.test_measured import GAPS, X
from tests.foreground.test_foreground import WALK, scene
from tests.infrared.test_sequences import ACROSS, ground, planted

# The values to try for keys that hold no number, or that few numbers suit.
OTHERS = {
    "method": ["svd", "gram", "subspace", "cg", "cholesky", "spectral", "mixture"],
    "p": [1, 0.667, 0.5],
    "rank": [1, 2],
    "norm": ["l2"],
    "outline": ["grown", "threshold"],
    "background": ["median"],
    "segments": [3, 2],
    "height": [2],
    "tile": [100, 64, 32],
    "tol": [1e-4, 0.5],
    "epsilon": [100.0],
    "speed": [0.01],
    "floor": [0.9],
    "precision": ["float32", "bfloat16"],
    "patience": [0],
    "graph_on": ["features"],
    "filter": ["tophat", "mpcm"],
    "clustering": ["kmeans", "ncut"],
    "l1_steps": [3],
    "drawing": ["flat"],
    "relative_weight": [0.5],
    "relative_to": ["shorter"],
}
# Files, which tests of their own cover; and one key that describes the input, not the model.
NOT_WALKED = ("_target_", "compile", "head", "weights", "normalized")
# These act on few inputs: a picture with bars, and an exactly sparse S. test_papers.py has both.
NOT_WALKED += ("crop_bars", "stop_on_support")
# This one changes objects, and no map. test_objects.py has it.
NOT_WALKED += ("split",)
# The samples are easy. These solvers must take several steps on them, and cut some edges.
HARDER = {
    "rs12nipi_fast": {"solver.tol": 1e-3},
    "pfe": {"solver.alpha": 1e4},
    "pfe_dino": {"solver.alpha": 1e4},
    "regions": {"solver.tol": 5e-3, "affinity.bandwidth": 0.3},
}


@cache
def sample(task):
    if task == "foreground":
        return scene(WALK[:30], light=0.25)[0]
    if task == "sequences":
        path = np.where((np.arange(64) // 4 == 6)[:, None], np.nan, ACROSS)
        dash = [5, 80] + np.arange(64)[:, None] * [4.0, 0]
        return planted(ground(), [path, dash], 50)[:40]
    if task == "infrared":
        frame = sky([(20, 30), (40, 90), (12, 70)], height=48, width=112)
        frame[30, 10] = 255
        return tensor(frame.astype("u1"))
    return tensor(object_photo(0, 48, 64)[0])


def outcome(name, settings):
    """Every tensor that the model gives, and what it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = lrtorch.create_model(name, **settings)
        told = " ".join(str(each.message) for each in caught)
        result = model.predict(sample(model.task))
    found = getattr(result, "detections", [])
    tables = [vars(each) for each in (result, *(found if isinstance(found, list) else [found]))]
    return [x.tolist() for table in tables for x in table.values() if torch.is_tensor(x)], told


def values_to_try(key, value):
    special = OTHERS.get(key.rpartition(".")[2], [])
    if isinstance(value, bool):
        return [not value]
    if isinstance(value, int):
        special = [*special, max(1, value // 2), value + 1, 1, 8]
    elif isinstance(value, float):
        special = [*special, value / 2 or 0.5, 2 * value, 30 * value, 1000.0]
    return [other for other in special if other != value]


def is_heeded(name, base, usual, key, value):
    refused = []
    for other in values_to_try(key, value):
        try:
            found, told = outcome(name, base | {key: other})
        except lrtorch.InputError as error:
            refused.append(key.rpartition(".")[2] in str(error))
            continue
        if f"{key} has no effect" in told:
            return found == usual  # or the warning is false
        if found != usual:
            return True
        refused.append(False)
    return bool(refused) and all(refused)


@pytest.mark.parametrize("name", options("model"))
def test_each_key_of_each_model_changes_the_result_or_else_warns(name, tiny_dino):
    config = dict(flatten(with_defaults(compose([f"model={name}"])["model"])))
    base = dict(HARDER.get(name, {}))
    if "features.weights" in config:
        base["features.weights"] = str(tiny_dino)
    if "segments" in config:  # few superpixels are quicker
        base["regions.count"] = config["regions.count"] = 96
    usual, told = outcome(name, base)
    assert "no effect" not in told
    walked = {key: value for key, value in config.items() if not key.endswith(NOT_WALKED)}
    assert [key for key in walked if not is_heeded(name, base, usual, key, walked[key])] == []


def test_the_command_tells_of_an_idle_key_but_not_of_a_saved_config(cli, photos):
    status, printed = cli("model=tophat", "model.sparse.weight=0.3", "input=in/p0.png", "output=a")
    assert (status, "model.sparse.weight has no effect with no solver" in printed) == (0, True)
    assert "no effect" not in cli("config=a/config.yaml", "output=b")[1]


OWN = {"matrix", "history", "progress"}  # test_history.py shows what the last two do
CHAIN = np.eye(40, k=1) + np.eye(40, k=-1)
ARGUMENTS = {
    "low_rank": [{"low_rank": name} for name in options("model/low_rank") if name != "nuclear"],
    "sparse": [{"sparse": name} for name in options("model/sparse") if name != "l1"],
    "graph": [{"graph": "laplacian", "affinity": 50 * CHAIN}],
    "affinity": [{"affinity": CHAIN}],
    "weight": [{"weight": 0.3}],
    "rank": [{"rank": 1}],
    "sparsity": [{"sparsity": 0.1}, {"sparsity": 0.1, "rank": 2}],
    "dim": [{"dim": (1, 0)}],
    "mask": [{"mask": ~GAPS[:60]}],
    "groups": [{"groups": np.arange(40) // 4}],
    "tol": [{"tol": 0.9}],
    "max_iter": [{"max_iter": 1}],
    "growth": [{"growth": 1.6}],
    "differentiable": [{"differentiable": True}],
    "noise": [{"noise": 0.5}],
    "ordered": [{"ordered": True}],
    "method": [{"method": "gradient"}],
}


@pytest.mark.parametrize("noise", [None, "auto"])
@pytest.mark.parametrize("name", sorted({*inspect.signature(lrtorch.decompose).parameters} - OWN))
def test_each_argument_of_decompose_changes_the_result_or_is_named(name, noise):
    def low_rank(settings):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = lrtorch.decompose(X[:60], **{"noise": noise} | settings).low_rank
        return found, [str(each.message) for each in caught if "no effect" in str(each.message)]

    usual, told = low_rank({})
    assert not told
    for settings in ARGUMENTS[name]:
        try:
            found, told = low_rank(settings)
        except lrtorch.InputError as error:
            found, told = usual, [str(error)]
        assert any(name in each for each in told) or abs(found - usual).max() > 1e-7, settings
