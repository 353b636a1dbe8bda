"""check=true: whether a device gives the CPU's results on the sample pictures, and how fast."""

import math
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lrtorch import __version__
from lrtorch.app.console import Exit, complain, say
from lrtorch.app.execution.devices import pick_device
from lrtorch.app.execution.model import build_model
from lrtorch.app.options.settings import Settings
from lrtorch.decomposition import decompose
from lrtorch.errors import InputError
from lrtorch.factory import compiling, create_model
from lrtorch.imaging.backbone import Backbone
from lrtorch.io.samples import demo_clip, demo_sequence, trial_images
from lrtorch.io.tables import Row, as_markdown, columns_of

# The default model, and our best at each task.
_MODELS = ("bfmn", "salient_objects", "small_targets", "regions", "foreground", "moving_targets")
_BATCH_SIZES = (1, 4, 16)
# A sample clip has so many frames.
_FRAMES = 24
# Each speed is timed for at least so long.
_LEAST_SECONDS = 0.2
# A device agrees with the CPU up to this relative difference.
_ALLOWED = 0.02
# k-means and merging can turn a GPU's rounding into other regions, and a backbone has few digits.
_ALLOWED_WHERE_ROUNDING_SHOWS = 0.3
_CPU = torch.device("cpu")


class Case(NamedTuple):
    name: str
    run: Callable[[Tensor, torch.device], Tensor]  # from the host, to the device, and back
    samples: Tensor  # pictures, matrices, or one clip's frames
    is_clip: bool = False
    allowed: float = _ALLOWED


def check_device(settings: Settings, own_model: str | None) -> int:
    """With `own_model`, the name of the model that the user chose, that one alone is checked."""
    device = pick_device(settings.device)
    sizes = list(_BATCH_SIZES)
    if isinstance(settings.batch_size, int):
        sizes = sorted({*sizes, settings.batch_size})
    rows = []
    for case in _cases(settings, own_model):
        say(f"Checking {case.name}")
        with warnings.catch_warnings(action="ignore"):
            rows.append(_row(case, device, sizes))
    failed = [row["Task"] for row in rows if row["Agrees"] != "yes"]
    if failed:
        say(f"\n{device} does not agree with the CPU on {', '.join(failed)}. Please report this.")
    elif device.type == "cpu":
        say("\nThe CPU repeats its own results. To check a GPU, add device=cuda.")
    else:
        say(f"\n{device} agrees with the CPU.")
    say("Speeds are pictures, frames or matrices a second, with the copies to the device and back.")
    say(f"\n{_versions(device)}\n\n{as_markdown(rows, columns_of(rows))}")
    return Exit.SOME_FAILED if failed else Exit.OK


def difference(found: Tensor, expected: Tensor) -> float:
    """Over the expected result's own mass, since a small target is a few pixels of a frame.

    It is NaN if the CPU found nothing, and so nothing could be checked.
    """
    mass = expected.abs().sum()
    return float((found - expected).abs().sum() / mass) if mass else math.nan


def _cases(settings: Settings, own_model: str | None) -> Iterator[Case]:
    if own_model is not None:
        yield model_case(own_model, compiling(build_model(settings), settings.compile))
        return
    for name in _MODELS:
        yield model_case(name, create_model(name, compile=settings.compile))
    yield from _matrix_cases()


def model_case(name: str, model: Any) -> Case:
    def run(samples: Tensor, device: torch.device) -> Tensor:
        maps: Tensor = model.to(device).predict(samples).map
        return maps

    if model.task == "foreground":
        return Case(name, run, torch.from_numpy(demo_clip(_FRAMES)[0]).permute(0, 3, 1, 2), True)
    if model.task == "sequences":
        return Case(name, run, torch.from_numpy(demo_sequence(_FRAMES)[0])[:, None], True)
    pictures = torch.stack([image[:, :300, :450] for image in trial_images(model.task)])
    if model.task == "segmentation" or isinstance(getattr(model, "features", None), Backbone):
        return Case(name, run, pictures, allowed=_ALLOWED_WHERE_ROUNDING_SHOWS)
    return Case(name, run, pictures)


def _matrix_cases() -> Iterator[Case]:
    """Tables of rank three with outliers, and the same with noise."""
    generator = torch.Generator().manual_seed(0)
    shapes = (4, 200, 3), (4, 3, 40), (4, 200, 40)
    left, right, noise = (torch.randn(shape, generator=generator) for shape in shapes)
    tables = left @ right + 10 * (noise > 2)
    yield Case("decompose", lambda x, device: decompose(x.to(device)).low_rank.cpu(), tables)
    yield Case(
        "decompose, with noise",
        lambda x, device: decompose(x.to(device), noise="auto").low_rank.cpu(),
        tables + noise / 20,
    )


def _row(case: Case, device: torch.device, sizes: list[int]) -> Row:
    expected = case.run(case.samples, _CPU)
    row: Row = {"Task": case.name, "Agrees": "failed", "Difference": "", "Limit": f"{case.allowed}"}
    row |= {f"Batch of {size}": "" for size in sizes}
    try:
        apart = difference(case.run(case.samples, device), expected)
        row |= {"Agrees": "yes" if apart <= case.allowed else "no", "Difference": f"{apart:.1e}"}
        if case.is_clip:
            row[f"Clip of {_FRAMES}"] = _speed(case, device, _FRAMES)
        for size in [] if case.is_clip else sizes:
            row[f"Batch of {size}"] = _speed(case, device, size)
    except (RuntimeError, TypeError, InputError) as error:
        complain(f"{case.name} failed on {device}: {error}")
        row["Agrees"] = "failed"
    return row


def _speed(case: Case, device: torch.device, size: int) -> str:
    batch = case.samples[torch.arange(size) % len(case.samples)]
    try:
        case.run(batch, device)  # a new shape may need kernels, plans and memory first
    except torch.OutOfMemoryError:
        return "out of memory"
    done = 0
    start = time.perf_counter()
    while (seconds := time.perf_counter() - start) < _LEAST_SECONDS or not done:
        case.run(batch, device)
        done += size
    return f"{done / seconds:.1f}"


def _versions(device: torch.device) -> str:
    facts = [f"lrtorch {__version__}", f"torch {torch.__version__}"]
    facts += [f"Python {platform.python_version()}", f"{platform.system()} {platform.machine()}"]
    facts.append(f"{torch.get_num_threads()} CPU threads")
    if device.type != "cuda":
        return ", ".join([*facts, f"device {device}"])
    try:
        name = torch.cuda.get_device_name(device)
    except Exception:  # a report is most needed where the driver is broken, in whatever way
        name = "an unknown GPU"
    return ", ".join([*facts, f"CUDA {torch.version.cuda}", f"device {device} ({name})"])
