"""export=FILE: write a model as one graph, and check the file against `predict`."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor

from lrtorch.app.console import Exit, complain, say
from lrtorch.app.execution.model import prepare_model
from lrtorch.app.options.settings import Settings
from lrtorch.app.report.run_page import nearest_model
from lrtorch.errors import ConvergenceWarning, InputError, import_extra
from lrtorch.files import write_atomically
from lrtorch.imaging.batch import resize
from lrtorch.io.decoding import decode
from lrtorch.io.discovery import find_sources
from lrtorch.io.pixels import as_tensor, display_colour
from lrtorch.io.samples import trial_images
from lrtorch.tracing import draft_for_onnx, export, steps_needed, with_steps
from lrtorch.version import __version__


def export_model(settings: Settings) -> int:
    path, size = settings.export, settings.height_and_width
    assert path is not None
    if os.path.lexists(path) and not settings.overwrite:
        raise InputError(f"export '{path}' exists; add overwrite=true to replace it")
    is_onnx = path.suffix.lower() == ".onnx"
    for module in ("onnx", "onnxscript", "onnxruntime") if is_onnx else ():
        import_extra(module, "onnx", "an ONNX file")
    model: Any = prepare_model(settings)[0]
    model._created_as = nearest_model(settings.model)[0]
    if is_onnx:
        model = model.cpu()
    images = _pictures(settings, model.task, size).to(model.placed_on)
    say("1/3 Tracing the model")
    if is_onnx:
        program = draft_for_onnx(model, size, settings.steps)
    else:
        # The warning about steps comes below, from the user's pictures too.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            program = export(model, size, steps=settings.steps)
    steps = _check_steps(model, images, settings.steps)
    say(f"2/3 Converting it to {path.suffix.lower()}")
    with TemporaryDirectory() as folder:
        trial = Path(folder) / f"graph{path.suffix.lower()}"
        if is_onnx:
            run = through_onnx(program, trial, _notes(model, settings, steps))
        else:
            run = _pt2(program, trial)
        say("3/3 Checking the file against predict")
        found = torch.cat([run(images[:1]), run(images[1:])])
        expected = model.predict(images).map
        gaps = (found - expected).abs()
        difference = float(gaps.sum() / expected.sum().clamp_min(1))
        words = f"its maps differ from predict's by {difference:.1e} of their mass"
        words += f", and by {gaps.max():.1e} at most"
        # The maps may differ by 5% of their mass.
        if not difference <= 0.05:
            complain(f"{path} was not written: on {len(images)} pictures {words}; try more steps=")
            return Exit.SOME_FAILED
        write_atomically(path, trial.read_bytes())
    say(f"Wrote {path}. On {len(images)} pictures {words}.")
    return Exit.OK


def _check_steps(model: Any, images: Tensor, asked: int | None) -> int:
    """The graph's steps. It warns if the pictures that check the file take more."""
    if model.solver is None:
        return 0
    steps = with_steps(model, asked).solver.max_iter
    needed = steps_needed(model, images)
    if steps < needed:
        complain(
            f"{steps} steps are too few for the solver to converge on these pictures, so the "
            f"graph's maps will differ from predict's; set steps={needed} or more"
        )
    return steps


def _notes(model: Any, settings: Settings, steps: int) -> dict[str, str]:
    """What a reader with no lrtorch needs to know."""
    height, width = settings.height_and_width
    if model.task == "saliency":
        channels, form, threshold = 3, "RGB in [0, 1], not normalised", 0.5
        mask = "maps >= threshold"
    elif model.head is not None:
        channels, form, threshold = 1, "grey in any units", min(0.5, model.min_probability)
        mask = f"maps >= threshold, in blobs whose peak reaches {model.min_probability}"
    else:
        channels, form, threshold = 1, "grey in any units", model.detector.floor
        mask = (
            f"maps >= max(threshold, {model.detector.share} * the map's peak), "
            "which holds false alarms that predict's detector would reject"
        )
    notes = {"model": model._created_as, "version": __version__, "steps": str(steps)}
    notes["input"] = f"images: float32 (batch, {channels}, {height}, {width}), {form}"
    notes["output"] = f"maps: float32 (batch, 1, {height}, {width}) in [0, 1]"
    notes |= {"threshold": str(threshold), "mask": mask}
    notes["opencv"] = "call setNumThreads(1) first: on more threads, OpenCV's scatters race"
    return notes


def _pictures(settings: Settings, task: str, size: tuple[int, int]) -> Tensor:
    """The samples, and a few of any input, as the graph takes them."""
    pictures = trial_images(task)
    if settings.input is not None:
        sources = find_sources("input", settings.input)[:5]
        pictures += [as_tensor(display_colour(decode(x, settings.max_pixels))) for x in sources]
    floats = [x / 255 if x.dtype == torch.uint8 else x for x in pictures]
    floats = [x.mean(0, True) if task == "infrared" else x.expand(3, -1, -1) for x in floats]
    return torch.cat([resize(x[None], size) for x in floats])


def _pt2(program: torch.export.ExportedProgram, path: Path) -> Callable[[Tensor], Tensor]:
    torch.export.save(program, path)
    return torch.export.load(path).module()


def through_onnx(
    program: torch.export.ExportedProgram, path: Path, notes: dict[str, str] | None = None
) -> Callable[[Tensor], Tensor]:
    """Write the file, and open it in ONNX Runtime."""
    from lrtorch.app.outputs.onnx_file import onnx_bytes

    path.write_bytes(onnx_bytes(program, notes or {}))
    runtime = import_extra("onnxruntime", "onnx", "an ONNX file")
    runtime.set_default_logger_severity(3)
    session = runtime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return lambda images: torch.from_numpy(session.run(None, {"images": images.numpy()})[0])
