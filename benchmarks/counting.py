"""Launches and waits on the tests' simulated GPU. It needs no GPU, and says nothing of time.

python -m benchmarks.counting

With `earlier=../checkout`, it also counts that checkout's, on the same inputs.
"""

import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import torch
from simulated_gpu import SimulatedGpu

import lrtorch
from benchmarks.common import arguments, load, show

_FOUR_SIZES = (321, 481), (300, 400), (320, 320), (240, 480)
Work = Callable[[Any], Any]


def counted(work: Work, given: Any) -> dict[str, int]:
    """Of work(given), once the tensor or the list of them is on the device."""
    with SimulatedGpu() as gpu:
        given = [x.cuda() for x in given] if isinstance(given, list) else given.cuda()
        if isinstance(model := getattr(work, "__self__", None), torch.nn.Module):
            model.cuda()
        gpu.start_counting()
        work(given)
        counts = {"launches": gpu.launches.total(), "waits": gpu.waits.total()}
        if isinstance(model, torch.nn.Module):
            model.cpu()
    return counts


def cases() -> dict[str, tuple[Work, Any]]:
    generator = torch.Generator().manual_seed(0)
    shapes = (500, 10), (10, 500), (500, 500), (500, 500)
    left, right, spikes, noise = (torch.randn(x, generator=generator) for x in shapes)
    matrix = left @ right + 10 * spikes * (torch.rand(500, 500, generator=generator) < 0.05)
    photos, frames = load("ecssd", 8)[0], load("sirst", 8)[0]
    wide = [x for x in load("bsds", 12)[0] if x.shape[1] < x.shape[2]][:4]
    mixed = [x[:, :h, :w] for x, (h, w) in zip(wide, _FOUR_SIZES, strict=True)]
    found: dict[str, tuple[Work, Any]] = {
        "decompose, 500 x 500 of rank 10": (lrtorch.decompose, matrix),
        "the same with noise": (lambda x: lrtorch.decompose(x, noise="auto"), matrix + noise / 20),
    }
    for names, what, images in (
        (("bfmn", "salient_objects", "dnn_emr"), "8 photographs", photos),
        (("rs12nipi", "small_targets"), "8 frames of several sizes", frames),
        (("pfe", "regions"), "4 pictures of one size", wide),
        (("pfe", "regions"), "4 pictures of four sizes", mixed),
    ):
        found |= {f"{name}, {what}": (lrtorch.create_model(name).predict, images) for name in names}
    return found


def counts() -> dict[str, dict[str, int]]:
    return {name: counted(*case) for name, case in cases().items()}


def counts_in(checkout: Path) -> Any:
    """This file's cases, on that checkout's lrtorch."""
    code = f"import json, runpy; print(json.dumps(runpy.run_path({__file__!r})['counts']()))"
    return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=checkout))


if __name__ == "__main__":
    earlier = arguments(earlier=None).earlier
    rows: list[dict[str, Any]] = [{"work": name} | own for name, own in counts().items()]
    if earlier is not None:
        for row, then in zip(rows, counts_in(Path(earlier).absolute()).values(), strict=True):
            row |= {f"earlier {key}": count for key, count in then.items()}
            row["launches over earlier"] = row["launches"] / then["launches"]
    show("On the simulated GPU", rows)
