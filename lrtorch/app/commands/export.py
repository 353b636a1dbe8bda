"""export=FILE: write a model as one graph, and check the file against `predict`."""

import logging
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
from lrtorch.errors import InputError, import_extra
from lrtorch.files import write_atomically
from lrtorch.imaging.batch import resize
from lrtorch.io.decoding import decode
from lrtorch.io.discovery import find_sources
from lrtorch.io.pixels import as_tensor, display_colour
from lrtorch.io.samples import trial_images
from lrtorch.tracing import export


def export_model(settings: Settings) -> int:
    path, size = settings.export, settings.height_and_width
    assert path is not None
    if os.path.lexists(path) and not settings.overwrite:
        raise InputError(f"export '{path}' exists; add overwrite=true to replace it")
    is_onnx = path.suffix.lower() == ".onnx"
    for module in ("onnxscript", "onnxruntime") if is_onnx else ():
        import_extra(module, "onnx", "an ONNX file")
    model: Any = prepare_model(settings)[0]
    model._created_as = nearest_model(settings.model)[0]
    if is_onnx:
        model = model.cpu()
    images = _pictures(settings, model.task, size).to(model.placed_on)
    program = export(model, size, steps=settings.steps)
    say("Traced the model; writing and checking the file")
    with TemporaryDirectory() as folder:
        trial = Path(folder) / f"graph{path.suffix.lower()}"
        run = through_onnx(program, trial) if is_onnx else _pt2(program, trial)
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


def through_onnx(program: torch.export.ExportedProgram, path: Path) -> Callable[[Tensor], Tensor]:
    """Write the file, and open it in ONNX Runtime.

    The exporter is not asked to optimise: a runtime folds constants far sooner.
    """
    names: dict[str, Any] = {"input_names": ["images"], "output_names": ["maps"]}
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            program,
            (),
            path,
            dynamo=True,
            optimize=False,
            external_data=False,
            verbose=False,
            **names,
        )
    runtime = import_extra("onnxruntime", "onnx", "an ONNX file")
    runtime.set_default_logger_severity(3)
    session = runtime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return lambda images: torch.from_numpy(session.run(None, {"images": images.numpy()})[0])
