"""What is pinned: each model's config, and its results on a few small real pictures.

Results are computed in float64. In float32 the non-convex solvers and k-means can turn rounding
into another answer, so a pin would hold on one machine alone.
"""

import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
import yaml
from PIL import Image
from safetensors.torch import load_file
from samples import planted, tensor
from skimage import data

import lrtorch
from lrtorch.app.options.arguments import Call
from lrtorch.app.options.composition import job_settings
from lrtorch.config import read_option
from lrtorch.factory import with_defaults

HOME = Path(__file__).parent
# Each model under its name, and again with ".paper" if it takes paper=true.
MODELS = [*lrtorch.list_models(), *(f"{name}.paper" for name in read_option("", "paper"))]
# The papers' small first mu shrinks the factors' weak directions to rounding, from which they
# later grow back. So these four are pinned closely after ten iterations, and loosely at their end.
SEEDED_BY_ROUNDING = {
    "bfmn.paper": 1e-2,
    "dnn_emr.paper": 1e-2,
    "dnn_mr.paper": 1e-2,
    "group_s1.paper": 0.25,
}


class Case(NamedTuple):
    compute: Callable
    tolerance: float = 1e-4  # as a share of each result's largest value


class UnavailableError(Exception):
    """A case needs data or weights that this machine lacks."""


def config_of(case):
    """The whole config of the model that the command would build, as YAML."""
    name, _, paper = case.partition(".")
    call = Call.parse([f"model={name}", f"paper={bool(paper)}"])
    return yaml.safe_dump(with_defaults(job_settings(call, {}).model))


def real_files(pattern, part=slice(None), box=None):
    folder = os.environ.get("LRTORCH_DATA")
    paths = sorted(Path(folder).glob(pattern))[part] if folder else []
    if not paths:
        raise UnavailableError(f"LRTORCH_DATA does not hold {pattern}")
    return [np.asarray(Image.open(path).crop(box)) for path in paths]


def photographs():
    """scikit-image's. One is tall, and one has letterbox bars."""
    barred = np.pad(data.chelsea()[::3, ::3], ((10, 10), (0, 0), (0, 0)))
    return [data.coffee()[::4, ::4], data.astronaut()[::4, 64:448:4], barred]


def dithered(images):
    """In [0, 1]. Each pixel moves within its level, or rounding would decide between equals."""
    rng = np.random.default_rng(0)
    return [tensor((image + rng.random(image.shape)) / 256) for image in images]


# For each task, its inputs by name. Those from scikit-image need no LRTORCH_DATA.
INPUTS = {
    "saliency": {"photos": photographs},
    "segmentation": {"photos": lambda: [data.coffee()[::4, ::4], data.chelsea()[::2, 120:330:2]]},
    "infrared": {
        "moon": lambda: [data.moon()[40:160, 80:220]],
        "sirst": lambda: [
            *real_files("sirst/images/Misc_1.png", box=(90, 50, 240, 170)),
            *real_files("sirst/images/Misc_42.png", box=(100, 60, 230, 190)),
        ],
    },
    "foreground": {
        "highway": lambda: real_files(
            "video/highway/input/*", slice(700, 748, 2), (120, 80, 280, 200)
        )
    },
    "sequences": {
        "aircraft": lambda: real_files("infrared-sequences/frames/sequence1/*", slice(16))
    },
}


def task_of(case):
    target = yaml.safe_load(config_of(case))["_target_"]
    package, _, name = target.removeprefix("lrtorch.").partition(".")
    return "sequences" if name == "MovingTargetsModel" else package


def model_of(case, settings):
    name, _, paper = case.partition(".")
    if paper and task_of(case) == "segmentation":
        settings = {"regions.count": 200}  # the working image follows it, and pixels are slow
    if "dino" not in name:
        return lrtorch.create_model(name, paper=bool(paper), **settings)
    try:
        return lrtorch.create_model(name, features={"precision": "float32"}).double()
    except lrtorch.InputError as error:
        if "cannot be loaded" not in str(error):
            raise
        raise UnavailableError(str(error)) from None


def reduced(planes):
    """Means over blocks keep the files small, and move if any pixel does."""
    return F.adaptive_avg_pool2d(planes.double().flatten(0, -3), (16, 16))


def model_results(case, inputs, **settings):
    model = model_of(case, settings)
    if model.task in ("foreground", "sequences"):
        results = [model.predict(torch.stack(dithered(inputs())))]
    else:
        results = [model.predict(image) for image in dithered(inputs())]
    found = {}
    for at, result in enumerate(results):
        own = {"map": reduced(result.map), "iterations": result.iterations}
        own["converged"] = result.converged
        if model.task == "segmentation":
            own["embedding"] = reduced(result.embedding)
            own["areas"] = result.labels.flatten().bincount().sort().values
            own["outlines"] = reduced(result.labels.diff() != 0)
            if model.solver is None:  # an eigenvector's sign and scale are arbitrary
                del own["map"], own["embedding"]
        else:
            own["mask"] = reduced(result.mask)
        if model.task == "saliency":
            own["confidence"] = result.confidence
        if model.task == "infrared":
            own |= vars(result.detections)
        found |= {f"{at}.{name}": x for name, x in own.items()}
    return found


def final_maps(case, inputs):
    return {name: x for name, x in model_results(case, inputs).items() if name.endswith("map")}


def matrices(dtype):
    """A planted matrix, the same with noise and gaps, and a real picture with spikes."""
    rng = np.random.default_rng(0)
    exact = sum(planted(1, 48, 40, 3, dtype=torch.float64))[0].numpy()
    noisy = exact + rng.normal(0, 0.05, exact.shape)
    picture = data.brick()[:96:2, :80:2] / 255 + (rng.random(exact.shape) < 0.05)
    observed = np.ones((3, *exact.shape), bool)
    observed[1] = rng.random(exact.shape) > 0.1
    return torch.tensor(np.stack([exact, noisy, picture]), dtype=dtype), torch.tensor(observed)


CHAIN = np.eye(40, k=1) + np.eye(40, k=-1)
METHODS = {
    "admm": {},
    "gradient": {"method": "gradient"},
    "noise": {"noise": "auto"},
    "gradient_noise": {"method": "gradient", "noise": "auto"},
    "auto": {"method": "auto"},
}
TERMS = {
    "given_noise": {"noise": 0.05},
    "ordered": {"ordered": True},
    "rank": {"rank": 3},
    "schatten23": {"low_rank": "schatten23", "sparse": "l23"},
    "schatten12": {"low_rank": "schatten12", "sparse": "l12"},
    "bilinear": {"low_rank": "bilinear", "sparse": "l23"},
    "factored": {"low_rank": "factored_nuclear"},
    "mcp": {"low_rank": "mcp", "sparse": "mcp"},
    "l21": {"sparse": "l21"},
    "graph": {"graph": "laplacian", "affinity": CHAIN},
}


def decompose_results(settings, dtype):
    found = {}
    for at, (matrix, observed) in enumerate(zip(*matrices(dtype), strict=True)):
        parts = lrtorch.decompose(matrix, mask=None if observed.all() else observed, **settings)
        own = {"low_rank": reduced(parts.low_rank[None]), "sparse": reduced(parts.sparse[None])}
        own["converged"] = parts.converged
        if parts.reliable is not None:
            own["reliable"] = parts.reliable
        if dtype == torch.float64:  # in float32, rounding can move either by one
            own |= {"iterations": parts.iterations, "rank": parts.rank}
        found |= {f"{at}.{name}": x for name, x in own.items()}
    if dtype == torch.float32 and settings == METHODS["gradient_noise"]:
        del found["2.sparse"]  # the picture has an entry at the threshold, which rounding decides
    return found


def estimator_results():
    tables, observed = matrices(torch.float64)
    table = tables[1].where(observed[1], torch.nan).numpy()
    pca = lrtorch.RobustPCA().fit(table[:40])
    rows = table[40:]
    found = {"fit": pca.inverse_transform(pca.transform(rows)), "scores": pca.score_samples(rows)}
    return {name: torch.tensor(x) for name, x in found.items()}


def cases():
    found = {}
    for case in MODELS:
        for name, inputs in INPUTS[task_of(case)].items():
            found[f"{case}.{name}"] = Case(partial(model_results, case, inputs))
    for case, tolerance in SEEDED_BY_ROUNDING.items():
        early = partial(model_results, case, photographs, solver={"tol": 0, "max_iter": 10})
        found[f"{case}.early"] = Case(early, 1e-3)
        found[f"{case}.photos"] = Case(partial(final_maps, case, photographs), tolerance)
    for name, settings in (METHODS | TERMS).items():
        found[f"decompose.{name}"] = Case(partial(decompose_results, settings, torch.float64))
    # On the real picture, which is not of low rank, other processors differ by 5e-5.
    found["decompose.gradient_noise"] = found["decompose.gradient_noise"]._replace(tolerance=1e-3)
    for name, settings in METHODS.items():
        single = partial(decompose_results, settings, torch.float32)
        found[f"decompose.{name}.float32"] = Case(single, 1e-3)
    found["RobustPCA"] = Case(estimator_results)
    return found


CASES = cases()


def results_of(case):
    with warnings.catch_warnings(action="ignore"):  # whether a solve converged is pinned too
        return {name: x.float().contiguous() for name, x in CASES[case].compute().items()}


def results_path(case):
    return HOME / "results" / f"{case}.safetensors"


def config_path(case):
    return HOME / "configs" / f"{case}.yaml"


def moved(case, found):
    """In words, each of a case's results that is not as it was pinned."""
    pinned = load_file(results_path(case))
    if pinned.keys() != found.keys():
        return [f"it gives {sorted(found)}"]
    changes = []
    for name, then in pinned.items():
        if then.shape != found[name].shape:
            changes.append(f"{name} has the shape {tuple(found[name].shape)}")
        elif then.numel():
            gap = (found[name] - then).abs().max()
            if not gap <= CASES[case].tolerance * then.abs().max():
                changes.append(f"{name} moved by {gap:.1e}, of {then.abs().max():.1e}")
    return changes
