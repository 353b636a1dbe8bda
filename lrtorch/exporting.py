"""`export`: a model as one graph, to run without Python."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lrtorch.errors import InputError, check_number
from lrtorch.imaging.model import ImageModel
from lrtorch.tracing import traced, with_steps

_COVERED = "export covers the saliency models, small_targets and rs12nipi_fast"


def export(
    model: Any, size: Sequence[int], *, steps: int | None = None
) -> torch.export.ExportedProgram:
    """The model's stages as one graph, from images to their maps, for any batch size.

    It takes float32 (B, 3, H, W) in [0, 1], or (B, 1, H, W) for infrared, and gives (B, 1, H, W).
    Save it with `torch.export.save`, or convert it with `torch.onnx.export`.

    Args:
        model: a saliency model, `small_targets` or `rs12nipi_fast`, on the graph's device.
        size: the images' height and width.
        steps: of the solver. By default, one more than a few sample pictures need. An image that
            meets the solver's tolerance sooner keeps that result, as it does in `predict`.

    Returns:
        A `torch.export.ExportedProgram`. Call its `module()` on images.

    Raises:
        InputError: naming the model or the setting that cannot be exported.
    """
    if not isinstance(model, ImageModel):
        raise InputError(f"model must come from create_model, got {type(model).__name__}")
    if obstacle := model.obstacle_to_graph():
        raise InputError(f"{model._created_as} cannot be exported: {obstacle}; {_COVERED}")
    if not isinstance(size, Sequence) or len(size) != 2:
        raise InputError(f"size must be a height and a width, got {size!r}")
    for side in size:
        check_number("size", side, least=16, whole=True)
    if steps is not None:
        check_number("steps", steps, least=1, whole=True)
    channels = 1 if model.task == "infrared" else 3
    like = torch.empty(1, channels, *size, dtype=torch.float32, device=model.placed_on)
    return traced(with_steps(model, steps), _maps, like)


def _maps(model: Any, images: Tensor) -> Tensor:
    return model.maps_of(images)
