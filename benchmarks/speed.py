"""Each model against its peer, as ratios measured in one run.

python -m benchmarks.speed [only=saliency,decompose,...] [device=cuda]

`released` needs the git history. `compiling` takes minutes, and runs only when it is named.
"""

import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from pyrpca import rpca_pcp_ialm
from skimage.segmentation import slic

import lrtorch
from benchmarks import breakdown
from benchmarks.common import arguments, data_folder, in_batches, load, show
from benchmarks.timing import at_best_threads, command, seconds, stages
from lrtorch.app.outputs.tables import Row
from lrtorch.imaging.patches import Patches

_RELEASED = "32f8332"
_PAPERS = ("dnn_emr", "dnn_mr", "group_s1", "group_s23", "group_s12", "smd", "rpca")


def _each(name: str, images: list[Any], device: str, repeats: int = 2) -> float:
    """Seconds an image, from decoded pixels on the host to full-size results there."""
    model = lrtorch.create_model(name).to(device)
    model.predict(images[:2])
    return seconds(lambda: [model.predict(b) for b in in_batches(images)], repeats) / len(images)


def _slic(images: list[Any], count: int, compactness: float) -> float:
    arrays = [image.expand(3, -1, -1).permute(1, 2, 0).numpy() for image in images]
    return at_best_threads(lambda: [slic(a, count, compactness) for a in arrays], 2) / len(arrays)


def _row(name: str, ours: float, peer: str, theirs: float) -> Row:
    times = {"ms": f"{1e3 * ours:.1f}", "peer": peer, "peer's ms": f"{1e3 * theirs:.0f}"}
    return {"what": name, **times, "times as fast": f"{theirs / ours:.2f}"}


def saliency(device: str) -> list[Row]:
    images = load("ecssd", 48)[0]
    bfmn = _each("bfmn", images, device, 5)
    rows = [_row("bfmn", bfmn, "slic(250)", _slic(images, 250, 20))]
    return rows + [_row(name, _each(name, images, device), "bfmn", bfmn) for name in _PAPERS]


def released(device: str) -> list[Row]:
    """Each version in a process of its own, in turn: the median of five rounds."""
    code = "from benchmarks.speed import _each, load;"
    code += f"print(_each('bfmn', load('ecssd', 48)[0], '{device}', 3))"
    root, env = Path(__file__).parents[1], os.environ | {"LRTORCH_DATA": str(data_folder())}
    with TemporaryDirectory() as then:
        archive = subprocess.check_output(["git", "archive", _RELEASED], cwd=root)
        subprocess.run(["tar", "-x"], input=archive, cwd=then, check=True)
        Path(then, "conf").rename(Path(then, "lrtorch/conf"))
        run = partial(subprocess.check_output, [sys.executable, "-c", code], env=env)
        rounds = [[float(run(cwd=place)) for place in (root, then)] for _ in range(5)]
    ours, theirs = np.median(rounds, 0)
    return [_row("bfmn", ours, f"bfmn at {_RELEASED}", theirs)]


def dino(device: str) -> list[Row]:
    images, model = load("ecssd", 16)[0], lrtorch.create_model("dino").to(device)
    model.predict(images[:2])
    with stages({"backbone": "lrtorch.saliency.backbone:Dino.maps"}) as spent:
        whole = seconds(lambda: model.predict(images))
    backbone = spent["backbone"] / len(images)
    return [
        _row("dino less its backbone", whole / len(images) - backbone, "the backbone", backbone)
    ]


def decompose(device: str) -> list[Row]:
    """lrtorch gets the loosest tolerance at which its error is no more than pyrpca's."""
    rows, rng = [], np.random.default_rng(0)
    for batch, m, n, rank in ((64, 53, 200, 4), (1, 10_000, 500, 10)):
        truth = rng.normal(size=(batch, m, rank)) @ rng.normal(size=(batch, rank, n))
        data = truth + (rng.random(truth.shape) < 0.05) * rng.uniform(-10, 10, truth.shape)
        found: list[Any] = []

        def peer(data: Any = data, found: list[Any] = found) -> None:
            weight = max(data.shape[1:]) ** -0.5
            found[:] = [rpca_pcp_ialm(x, weight, tol=1e-5, verbose=False)[0] for x in data]

        theirs, target = at_best_threads(peer), np.linalg.norm(np.stack(found) - truth)
        tensor = torch.tensor(data, dtype=torch.float32, device=device)
        for tol in (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6):
            solve = partial(lrtorch.decompose, tensor, tol=tol)
            if (error := np.linalg.norm(solve().low_rank.cpu().numpy() - truth)) <= target:
                break
        errors = " against ".join(f"{e / np.linalg.norm(truth):.0e}" for e in (error, target))
        name = f"decompose {batch} x {m} x {n}, error {errors}"
        rows.append(_row(name, seconds(solve, 2), "pyrpca", theirs))
    return rows


def infrared(device: str) -> list[Row]:
    frames = load("sirst", 6)[0]
    greys = [frame.double().mean(0, keepdim=True) for frame in frames]
    matrices = [Patches.over(g, (50, 50), (12, 12)).cut(g).flatten(2)[0].T.numpy() for g in greys]
    theirs = at_best_threads(
        lambda: [rpca_pcp_ialm(x, max(x.shape) ** -0.5, verbose=False) for x in matrices]
    )
    return [
        _row(name, _each(name, frames, device, repeats), "pyrpca", theirs / len(frames))
        for name, repeats in (("rs12nipi", 2), ("rs12nipi_fast", 20))
    ]


def segmentation(device: str) -> list[Row]:
    images = load("bsds", 12)[0]
    theirs = _slic(images, 1500, 10)
    return [_row(m, _each(m, images, device), "slic(1500)", theirs) for m in ("pfe", "pfe_ucm")]


def command_line(device: str) -> list[Row]:
    torch_import = min(command("-c", "import torch")[0] for _ in range(2))
    rows = []
    for word in ("--help", "modle=bfmn"):
        answer = min(command("-m", "lrtorch", word)[0] for _ in range(2))
        rows.append(_row(f"lrtorch {word}", answer, "import torch", torch_import))
    images, folder = load("ecssd")[0], data_folder() / "ecssd/images"
    with TemporaryDirectory() as out:
        start_up, whole = (
            command("-m", "lrtorch", f"input={source}", f"output={out}/{n}", f"device={device}")[0]
            for n, source in enumerate((min(folder.iterdir()), folder))
        )
    name, each = f"{len(images)} files, less start-up", (whole - start_up) / (len(images) - 1)
    return [*rows, _row(name, each, "bfmn in memory", _each("bfmn", images, device, 1))]


if __name__ == "__main__":
    parts = (saliency, released, dino, decompose, infrared, segmentation, command_line)
    args = arguments(only=",".join([*(p.__name__ for p in parts), "breakdown"]), device="cpu")
    warnings.simplefilter("ignore", lrtorch.ConvergenceWarning)
    wanted = args.only.split(",")
    if table := [row for part in parts if part.__name__ in wanted for row in part(args.device)]:
        show(f"Against peers, on {args.device} with {torch.get_num_threads()} threads", table)
    if "breakdown" in wanted:
        breakdown.report(args.device)
    if "compiling" in wanted:
        breakdown.compiling(args.device)
