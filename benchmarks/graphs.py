"""Time each form of a model. First run `lrtorch check=true`, to see that the device is right.

python -m benchmarks.graphs [device=cuda] [models=bfmn] [forms=compiled,exported,onnx,opencv]

It takes real pictures if LRTORCH_DATA is set, and otherwise the samples. ONNX runs on the CPU,
in ONNX Runtime or in OpenCV.
"""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cv2
import torch
from torch import Tensor

import lrtorch
from benchmarks.common import arguments, load, show
from benchmarks.timing import alternating
from lrtorch.app.commands.export import through_onnx
from lrtorch.imaging.batch import resize
from lrtorch.io.samples import trial_images
from lrtorch.tracing import draft_for_onnx

_BATCH = 8


def pictures(task: str, count: int) -> Tensor:
    data, size = ("sirst", (256, 320)) if task == "infrared" else ("ecssd", (300, 400))
    found = load(data, count)[0] if "LRTORCH_DATA" in os.environ else trial_images(task) * count
    floats = [x / 255 for x in found[:count]]
    floats = [x.mean(0, True) if task == "infrared" else x.expand(3, -1, -1) for x in floats]
    return torch.cat([resize(x[None], size) for x in floats])


def forms_of(name: str, device: str, size: Any, wanted: list[str]) -> dict[str, Callable[..., Any]]:
    forms: dict[str, Callable[..., Any]] = {}
    if "compiled" in wanted:
        forms["compiled"] = lrtorch.create_model(name, compile=True).to(device)
    if "exported" in wanted:
        forms["exported"] = lrtorch.export(lrtorch.create_model(name).to(device), size).module()
    if {"onnx", "opencv"} & {*wanted}:
        with TemporaryDirectory() as folder:
            path = Path(folder, "model.onnx")
            session = through_onnx(draft_for_onnx(lrtorch.create_model(name), size, None), path)
            if "onnx" in wanted:
                forms["onnx"] = lambda images: session(images.cpu()).to(device)
            if "opencv" in wanted:
                cv2.setNumThreads(1)  # on more, its scatters race
                forms["opencv"] = partial(in_opencv, cv2.dnn.readNetFromONNX(str(path)))
    return forms


def in_opencv(network: Any, images: Tensor) -> Tensor:
    network.setInput(images.cpu().contiguous().numpy())
    return torch.from_numpy(network.forward()).to(images.device)


def mask_iou(found: Tensor, expected: Tensor) -> float:
    """The mean over the pictures, with both maps cut at half of predict's highest value."""
    level = expected.amax((1, 2, 3), keepdim=True).clamp_min(0.1) / 2
    ours, theirs = (found > level).flatten(1), (expected > level).flatten(1)
    return float((((ours & theirs).sum(1) + 1e-6) / ((ours | theirs).sum(1) + 1e-6)).mean())


def rows_of(name: str, device: str, wanted: list[str]) -> list[dict[str, Any]]:
    model = lrtorch.create_model(name).to(device)
    batches = pictures(model.task, 3 * _BATCH).to(device).split(_BATCH)
    forms = forms_of(name, device, batches[0].shape[2:], wanted)
    works = [partial(form, batches[0]) for form in forms.values()]
    *times, eager = alternating(*works, peer=partial(model, batches[0]), rounds=3)
    expected = torch.cat([model(batch) for batch in batches])
    rows = [{"model": name, "form": "predict", "ms": 1e3 * eager / _BATCH}]
    for (kind, form), taken in zip(forms.items(), times, strict=True):
        iou = mask_iou(torch.cat([form(batch) for batch in batches]), expected)
        row = {"model": name, "form": kind, "ms": 1e3 * taken / _BATCH}
        rows.append(row | {"over predict's": taken / eager, "IoU with predict's": iou})
    return rows


if __name__ == "__main__":
    args = arguments(
        device="cuda", models="salient_objects,small_targets", forms="compiled,exported"
    )
    names = args.models.split(",")
    for name in names:
        show(f"On {args.device}", rows_of(name, args.device, args.forms.split(",")))
