"""Where the time and memory go. `python -m benchmarks.speed` ends with these tables."""

from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import torch
from torch._inductor import metrics as inductor
from torch._inductor.utils import fresh_inductor_cache
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode

import lrtorch
from benchmarks.common import data_folder, load, show
from benchmarks.counting import counted
from benchmarks.timing import command, seconds, stages
from lrtorch.imaging.batch import resize
from lrtorch.solvers import loop

_ADMM = "lrtorch.solvers.admm:Admm.solve"
_STAGES = {
    "bfmn": {
        "superpixels": "lrtorch.saliency.scene:Superpixels.__call__",
        "features": "lrtorch.saliency.features:ColourTexture.forward",
        "graph and prior": "lrtorch.saliency.prior:BoundaryPrior.__call__",
        "solver": _ADMM,
        "refinement": "lrtorch.saliency.refinement:Smoothing.__call__",
        "guided fit": "lrtorch.saliency.drawing:fit_guided",
    },
    "rs12nipi_fast": {
        "repair": "lrtorch.infrared.model:normalised",
        "solver": _ADMM,
        "verification": "lrtorch.infrared.detection:Detector.detect_all",
    },
    "pfe_ucm": {
        "superpixels": "lrtorch.segmentation.regions:Oversegmentation.__call__",
        "histograms": "lrtorch.segmentation.model:histograms",
        "boundaries": "lrtorch.segmentation.model:local_boundaries",
        "start": "lrtorch.segmentation.starts:Start.__call__",
        "solver": "lrtorch.solvers.flat_embedding:FlatEmbedding.solve",
        "merging": "lrtorch.segmentation.hierarchy:Hierarchy.merge_all",
    },
}
_DATA = {"bfmn": "ecssd", "rs12nipi_fast": "sirst", "pfe_ucm": "bsds"}


class _Traffic(TorchDispatchMode):
    """The bytes that operators take and give: an estimate, as a gather reads less."""

    moved = 0
    calls = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        tensors = [] if func.is_view else tree_leaves((args, result))
        sizes = (min(t.nbytes, t.untyped_storage().nbytes()) for t in tensors if torch.is_tensor(t))
        self.moved += sum(sizes)
        self.calls += not func.is_view
        return result


def _machine(device: str) -> tuple[float, float]:
    """Floating-point operations a second in a large product, and bytes a second in a large copy."""
    square, long = torch.ones(2048, 2048, device=device), torch.ones(2**26, device=device)
    other = long.clone()
    rate = 2 * 2048**3 / seconds(lambda: square @ square, 4)
    return rate, 2 * long.nbytes / seconds(lambda: other.copy_(long), 4)


def _by_stage(name: str, device: str, rate: float, bandwidth: float) -> list[dict[str, str]]:
    images, model = load(_DATA[name], 16 if name == "bfmn" else 4)[0], lrtorch.create_model(name)
    model.to(device).predict(images)
    with stages(_STAGES[name]) as spent:
        whole = seconds(lambda: model.predict(images))
    with (
        FlopCounterMode(display=False) as counter,
        stages(_STAGES[name], counter.get_total_flops) as flops,
    ):
        model.predict(images)
    with _Traffic() as traffic, stages(_STAGES[name], lambda: traffic.moved) as moved:
        model.predict(images)
    rows = [
        {
            "model": name,
            "stage": stage,
            "ms": f"{1e3 * time / len(images):.1f}",
            "of matmul rate": f"{flops[stage] / time / rate:.0%}",
            "of bandwidth": f"{moved[stage] / time / bandwidth:.0%}",
        }
        for stage, time in spent.items()
    ]
    rest = 1e3 * (whole - sum(spent.values())) / len(images)
    return [*rows, {"model": name, "stage": "the rest", "ms": f"{rest:.1f}"}]


def _scaling(name: str, device: str) -> dict[str, str]:
    model, image = lrtorch.create_model(name).to(device), load(_DATA[name], 1)[0][0] / 255
    row = {"model": name}
    for size, side in ((1, 320), (4, 320), (16, 320), (1, 640), (1, 1280)):
        batch = resize(image[None], (side, side)).repeat(size, 1, 1, 1)
        taken = seconds(lambda batch=batch: model.predict(batch), 1 if name == "pfe_ucm" else 3)
        row[f"{size} x {side}²"] = f"{size / taken:.1f}"
    return row


def _costs(name: str, device: str) -> dict[str, Any]:
    model, image = lrtorch.create_model(name), load(_DATA[name], 1)[0][0]
    row: dict[str, Any] = {"model": name}
    for size in (2, 8):
        batch = image.repeat(size, 1, 1, 1)
        count = counted(model.predict, batch)
        row[f"launches / waits, batch of {size}"] = f"{count['launches']} / {count['waits']}"
    files = data_folder() / {"bfmn": "ecssd/images/00*", "pfe_ucm": "bsds500/val/images/10*"}.get(
        name, "sirst/images/Misc_1*"
    )
    with TemporaryDirectory() as out:
        words = f"model={name}", f"input={files}", f"output={out}", f"device={device}"
        return row | {"the command's peak GB": f"{command('-m', 'lrtorch', *words)[1]:.2f}"}


def report(device: str) -> None:
    rate, bandwidth = _machine(device)
    title = f"Stages, against {rate / 1e9:.0f} GFLOP/s and {bandwidth / 1e9:.0f} GB/s"
    show(title, [row for name in _STAGES for row in _by_stage(name, device, rate, bandwidth)])
    show("Images a second, by batch and image size", [_scaling(name, device) for name in _STAGES])
    show("Launches, waits for the device, and memory", [_costs(name, device) for name in _STAGES])


def _compiled(name: str, settings: dict[str, Any], device: str) -> dict[str, Any]:
    images = load({"bfmn": "ecssd", "pfe": "bsds"}[name], 16 if name == "bfmn" else 4)[0]
    eager, quick = (
        lrtorch.create_model(name, compile=x, **settings).to(device) for x in (False, True)
    )
    inductor.reset()
    with patch.object(loop, "_run_graph", wraps=loop._run_graph) as steps:
        first = seconds(lambda: quick.predict(images))
        step, given, state = steps.call_args.args
    with _Traffic() as eagerly:
        step(given, state)
    solver = {"solver": _ADMM if name == "bfmn" else _STAGES["pfe_ucm"]["solver"]}
    times = []
    for model in (eager, quick) * 4:
        with stages(solver) as spent:
            model.predict(images)
        times.append(spent["solver"])
    return {
        "model": " ".join([name, *(f"{key}={value}" for key, value in settings.items())]),
        "first call, s": f"{first:.0f}",
        "calls in an eager step": eagerly.calls,
        "fused kernels": inductor.generated_kernel_count,
        "solver, times as fast": f"{min(times[::2]) / min(times[1::2]):.2f}",
    }


def compiling(device: str) -> None:
    cases: list[tuple[str, dict[str, Any]]] = [("bfmn", {}), ("pfe", {})]
    with fresh_inductor_cache():
        show("compile=true, from a cold cache", [_compiled(*case, device) for case in cases])
