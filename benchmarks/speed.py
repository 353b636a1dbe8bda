"""Each model against its peer: the medians of five rounds, in which the two take turns.

python -m benchmarks.speed [only=saliency,decompose,...] [device=cuda]

On any device but the CPU, it first checks that the two agree, and exits with 1 if they do not.
`compiling` takes minutes, and runs only when it is named.
"""

import sys
import warnings
from collections.abc import Iterable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cv2
import numpy as np
import rpca
import torch
from pyrpca import rpca_pcp_ialm
from skimage.segmentation import slic
from tensorly.decomposition import robust_pca

import lrtorch
from benchmarks import breakdown
from benchmarks.common import arguments, data_folder, in_batches, load, show
from benchmarks.timing import Work, alternating, command, seconds, stages
from lrtorch.app.cli import main as lrtorch_command
from lrtorch.infrared.patches import Patches
from lrtorch.io.pixels import as_bytes
from lrtorch.io.tables import Row
from lrtorch.saliency import SaliencyMetrics

_PAPERS = ("dnn_emr", "dnn_mr", "group_s1", "group_s23", "group_s12", "smd", "rpca")


def _each(name: str, images: list[Any], device: str, repeats: int = 2) -> float:
    """Seconds an image, from decoded pixels on the host to full-size results there."""
    model = lrtorch.create_model(name).to(device)
    model.predict(images[:2])
    return seconds(lambda: [model.predict(b) for b in in_batches(images)], repeats) / len(images)


def _run(name: str, images: list[Any], device: str, batch: int = 16, **changes: Any) -> Work:
    model = lrtorch.create_model(name, **changes).to(device)
    return lambda: [model.predict(some) for some in in_batches(images, batch)]


def _arrays(images: list[Any]) -> list[Any]:
    return [image.expand(3, -1, -1).permute(1, 2, 0).contiguous().numpy() for image in images]


def _against(name: str, ours: Work, peer: str, theirs: Work, count: int = 1) -> Row:
    mine, peers = alternating(ours, peer=theirs)
    return _row(name, mine / count, peer, peers / count)


def _slic(name: str, images: list[Any], device: str, count: int, compactness: float) -> Row:
    arrays, ours = _arrays(images), _run(name, images, device)
    peer = f"slic({count})", lambda: [slic(a, count, compactness) for a in arrays]
    return _against(name, ours, *peer, len(images))


def _row(name: str, ours: float, peer: str, theirs: float) -> Row:
    times = {"ms": f"{1e3 * ours:.1f}", "peer": peer, "peer's ms": f"{1e3 * theirs:.1f}"}
    return {"what": name, **times, "times as fast": f"{theirs / ours:.2f}"}


def saliency(device: str) -> list[Row]:
    images = load("ecssd", 48)[0]
    rows, bfmn = [_slic("bfmn", images, device, 250, 20)], _run("bfmn", images, device)
    return rows + [_against(x, _run(x, images, device), "bfmn", bfmn, 48) for x in _PAPERS]


def opencv(device: str) -> list[Row]:
    """Timed on a few images, and scored on all."""
    (images, truths), rows = load("ecssd"), []
    arrays = [np.ascontiguousarray(array[..., ::-1]) for array in _arrays(images)]

    def scored(maps: Iterable[Any]) -> str:
        metrics = SaliencyMetrics()
        for soft, truth in zip(maps, truths, strict=True):
            metrics.update(soft, truth)
        return "WF {wf:.3f}, IoU {iou:.3f}".format_map(metrics.compute())

    ours = scored(as_bytes(x) for result in _run("bfmn", images, device)() for x in result.map)
    for name in ("SpectralResidual", "FineGrained"):
        create = getattr(cv2.saliency, f"StaticSaliency{name}_create")

        def peer(some: list[Any] = arrays[:48], create: Any = create) -> list[Any]:
            return [create().computeSaliency(array)[1] for array in some]

        theirs = f"OpenCV's {name}: {scored(peer(arrays))}", peer
        rows.append(_against(f"bfmn: {ours}", _run("bfmn", images[:48], device), *theirs, 48))
    return rows


def dino(device: str) -> list[Row]:
    """The backbone is timed within the model's own run, so that both meet the same load."""
    images, rows = load("ecssd", 16)[0], []
    for name in ("dino", "pfe_dino"):
        work, rounds = _run(name, images, device), []
        for _ in range(6):
            with stages({"backbone": "lrtorch.imaging.backbone:Backbone.named_maps"}) as spent:
                rounds.append((seconds(work), spent["backbone"]))
        whole, backbone = np.median(rounds[1:], 0) / len(images)
        rows.append(_row(name, whole, "its backbone alone", backbone))
    return rows


def _pyrpca(matrix: Any) -> Any:
    return rpca_pcp_ialm(matrix, max(matrix.shape) ** -0.5, tol=1e-5, verbose=False)[0]


def _tensorly(matrix: Any) -> Any:
    """Its objective has a nuclear norm for each of the two unfoldings, hence twice the weight."""
    tol = 1e-5 * np.linalg.norm(matrix)
    return robust_pca(
        matrix, tol=tol, reg_E=2 * max(matrix.shape) ** -0.5, n_iter_max=300, verbose=0
    )[0]


def decompose(device: str) -> list[Row]:
    """lrtorch gets the loosest tolerance at which its error is no more than the peer's."""
    rows = []
    cases = (_pyrpca, 64, 53, 200, 4), (_pyrpca, 1, 10_000, 500, 10), (_tensorly, 8, 53, 200, 4)
    for method, batch, m, n, rank in cases:
        truth, data = _planted(batch, m, n, rank)

        def peer(data: Any = data, method: Any = method) -> Any:
            return np.stack([method(x) for x in data])

        target = np.linalg.norm(peer() - truth)
        tensor = torch.tensor(data, dtype=torch.float32, device=device)
        for tol in (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6):
            solve = partial(lrtorch.decompose, tensor, tol=tol)
            if (error := np.linalg.norm(solve().low_rank.cpu().numpy() - truth)) <= target:
                break
        errors = " against ".join(f"{e / np.linalg.norm(truth):.0e}" for e in (error, target))
        name = f"decompose {batch} x {m} x {n}, error {errors}"
        rows.append(_against(name, solve, method.__name__[1:], peer))
    return rows


def _rpca(matrices: Any, rank: int) -> Any:
    """It takes the columns' means off first, so they are put back."""
    with redirect_stdout(None):
        fitted = [rpca.RobustPCA(rank, verbose=False).fit(matrix) for matrix in matrices]
    return np.stack([each.low_rank_ + each.mean_ for each in fitted])


def _planted(batch: int, m: int, n: int, rank: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(batch, m, rank)) @ rng.normal(size=(batch, rank, n))
    return truth, truth + (rng.random(truth.shape) < 0.05) * rng.uniform(-10, 10, truth.shape)


def gradient(device: str) -> list[Row]:
    """Both sides are told the rank, and run at their default tolerances."""
    rows = []
    for *shape, rank in ((64, 53, 200, 3), (1, 1000, 1000, 10), (1, 10_000, 500, 10)):
        truth, data = _planted(*shape, rank)
        tensor = torch.tensor(data, dtype=torch.float32, device=device)
        told = partial(lrtorch.decompose, tensor, method="gradient", rank=rank)
        untold = partial(told, rank=None)
        peer = partial(_rpca, data, rank)
        copy = partial(torch.empty_like(tensor).copy_, tensor)
        ours, finding, copying, theirs = alternating(told, untold, copy, peer=peer)
        results = told().low_rank.cpu().numpy(), peer()
        errors = [f"{np.linalg.norm(x - truth) / np.linalg.norm(truth):.0e}" for x in results]
        name = f"gradient {' x '.join(map(str, shape))}, error {' against '.join(errors)}"
        more = {"finding the rank": f"{finding / ours:.2f}", "copies of X": f"{ours / copying:.0f}"}
        rows.append(_row(name, ours, "rpca", theirs) | more)
    return rows


def _check_over_solve(solve: Work) -> str:
    with stages({"check": "lrtorch.solvers.retry:check"}) as spent:
        whole = sum(seconds(solve) for _ in range(5))
    return f"{spent['check'] / (whole - spent['check']):.2f}"


def methods(device: str) -> list[Row]:
    """Each way through `decompose` against plain ADMM. None is told the rank."""
    rows = []
    for *shape, rank in (
        (64, 53, 200, 3),
        (1, 120, 100, 4),
        (1, 1000, 1000, 10),
        (1, 10_000, 500, 10),
    ):
        exact = torch.tensor(_planted(*shape, rank)[1], dtype=torch.float32)
        noisy = exact + 0.1 * torch.randn(shape, generator=torch.Generator().manual_seed(0))
        admm = partial(lrtorch.decompose, exact.to(device))
        others = {
            "gradient": partial(admm, method="gradient"),
            "auto": partial(admm, method="auto"),
            "noise": partial(lrtorch.decompose, noisy.to(device), noise="auto"),
        }
        *times, by_admm = alternating(*others.values(), peer=admm)
        for name, taken in zip(others, times, strict=True):
            row = _row(f"{name} {' x '.join(map(str, shape))}", taken, "admm", by_admm)
            if name == "gradient":
                row["check over solve"] = _check_over_solve(others[name])
                row["the peer's check"] = _check_over_solve(admm)
            rows.append(row)
    return rows


def infrared(device: str) -> list[Row]:
    frames = load("sirst", 6)[0]
    greys = [frame.double().mean(0, keepdim=True) for frame in frames]
    matrices = [Patches.over(g, (50, 50), (12, 12)).cut(g).flatten(2)[0].T.numpy() for g in greys]
    works = {name: _run(name, frames, device) for name in ("rs12nipi", "rs12nipi_fast")}
    *ours, theirs = alternating(
        *works.values(),
        peer=lambda: [rpca_pcp_ialm(x, max(x.shape) ** -0.5, verbose=False) for x in matrices],
    )
    return [_row(x, t / 6, "pyrpca", theirs / 6) for x, t in zip(works, ours, strict=True)]


def segmentation(device: str) -> list[Row]:
    images = load("bsds", 12)[0]
    rows = [_slic(name, images, device, 1500, 10) for name in ("pfe", "pfe_ucm")]
    for features, some in (("none", images), ("dino", images[:4])):
        ours, local = (_run(x, some, device, features=features) for x in ("regions", "pfe_ucm"))
        rows.append(_against(f"regions features={features}", ours, "pfe_ucm", local, len(some)))
    return rows


def single(device: str) -> list[Row]:
    """One image at a time, against the same images in batches of 16."""
    rows = []
    for name, data in (("bfmn", "ecssd"), ("salient_objects", "ecssd"), ("small_targets", "sirst")):
        images = load(data, 48)[0]
        alone = _run(name, images, device, batch=1)
        batched = _run(name, images, device)
        rows.append(_against(f"{name}, one image", alone, "a batch", batched, 48))
    return rows


def heads(device: str) -> list[Row]:
    """Each model that ends in a head, against the same without it."""
    rows = []
    cases = ("salient_objects", "ecssd", 48), ("small_targets", "sirst", 48), ("dino", "ecssd", 8)
    for name, data, count in cases:
        images = load(data, count)[0]
        plain = _run(name, images, device, head=None)
        rows.append(_against(name, _run(name, images, device), "head=none", plain, count))
    return rows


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


def sweep(device: str) -> list[Row]:
    """Six solver settings of dino on 60 photographs, against one run. Start-up is included."""
    photos = sorted((data_folder() / "ecssd/images").iterdir())[:60]
    with TemporaryDirectory() as out:
        Path(out, "photos.txt").write_text("\n".join(map(str, photos)))
        words = "-m", "lrtorch", "model=dino", f"input={out}/photos.txt", f"device={device}"
        one = command(*words, f"output={out}/one")[0]
        weights = "model.sparse.weight=0.05,0.1,0.2,0.3,0.4,0.6"
        six = command(*words, "-m", weights, f"output={out}/six")[0]
    return [_row("six settings of dino", six, "one run", one)]


if __name__ == "__main__":
    parts = (
        saliency,
        opencv,
        dino,
        decompose,
        gradient,
        methods,
        infrared,
        segmentation,
        single,
        heads,
        command_line,
        sweep,
    )
    args = arguments(only=",".join([*(p.__name__ for p in parts), "breakdown"]), device="cpu")
    warnings.simplefilter("ignore", lrtorch.ConvergenceWarning)
    wanted = args.only.split(",")
    agreed = args.device == "cpu" or lrtorch_command(["check=true", f"device={args.device}"]) == 0
    if table := [row for part in parts if part.__name__ in wanted for row in part(args.device)]:
        show(f"Against peers, on {args.device} with {torch.get_num_threads()} threads", table)
    if "breakdown" in wanted:
        breakdown.report(args.device)
    if "compiling" in wanted:
        breakdown.compiling(args.device)
    sys.exit(not agreed)
