"""Whether a device gives the CPU's results. It needs no data.

python -m benchmarks.agreement [device=cuda]
"""

import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from skimage import data

import lrtorch
from benchmarks.common import arguments, show
from lrtorch.io.samples import demo_clip, demo_sequence, synthetic_frame
from lrtorch.io.tensors import as_tensor

# The relative difference. k-means and merging can turn rounding into other regions.
_ALLOWED = {"segmentation": 0.45}
_USUAL = 0.05


def _cases(names: list[str]) -> Iterator[tuple[str, Callable[[str], Any], float]]:
    photos = torch.stack([as_tensor(x[:300, :450]) for x in (data.coffee(), data.chelsea())])
    inputs = {
        "infrared": as_tensor(synthetic_frame([(30, 40), (20, 100)])[0][:64, :128])[None],
        "foreground": torch.from_numpy(demo_clip(24)[0]).permute(0, 3, 1, 2),
        "sequences": torch.from_numpy(demo_sequence(24)[0])[:, None],
    }
    for name in names:
        model = lrtorch.create_model(name)

        def run(device: str, model: Any = model) -> Any:
            return model.to(device).predict(inputs.get(model.task, photos)).map

        yield name, run, _ALLOWED.get(model.task, _USUAL)
    random = torch.Generator().manual_seed(0)
    left, right, noise = (torch.randn(x, generator=random) for x in ((200, 3), (3, 40), (200, 40)))
    table = left @ right + 10 * (noise > 2)
    for name, matrix, level in (("exact", table, None), ("noisy", table + noise / 20, "auto")):
        yield (
            f"decompose, {name}",
            lambda device, x=matrix, noise=level: (
                lrtorch.decompose(x.to(device), noise=noise).low_rank
            ),
            _USUAL,
        )


def difference(found: torch.Tensor, expected: torch.Tensor) -> float:
    """Over the expected result's own mass, since a small target is a few pixels of a frame.

    It is NaN if the CPU found nothing, and so nothing could be checked.
    """
    mass = expected.abs().sum()
    return float((found - expected).abs().sum() / mass) if mass else math.nan


def check(device: str, names: list[str] | None = None) -> bool:
    rows = []
    for name, run, allowed in _cases(names or lrtorch.list_models()):
        expected = run("cpu")
        gap = difference(run(device).cpu(), expected)
        rows.append({"what": name, "relative difference": f"{gap:.1e}", "agrees": gap <= allowed})
    show(f"{device} against the CPU", rows)
    return all(row["agrees"] for row in rows)


if __name__ == "__main__":
    sys.exit(not check(arguments(device="cuda").device))
