"""Between the arrays of files, with channels last, and the tensors of models."""

from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.imaging.metric import as_array
from lrtorch.imaging.model import by_strips
from lrtorch.io.readers.pillow import as_stored
from lrtorch.io.source import Array, Picture


def as_tensor(image: Any) -> Tensor:
    """(H, W) or (H, W, C) -> (C, H, W)."""
    return torch.from_numpy(np.require(np.atleast_3d(image), None, ["C", "W"])).permute(2, 0, 1)


def as_picture(image: Any, name: str) -> Picture:
    """A PIL image, or an array or a tensor whose channels, if any, come first or last."""
    if isinstance(image, Image.Image):
        return as_stored(image)
    array = as_array(image)
    if array.ndim == 3 and len(array) <= 4 and (isinstance(image, Tensor) or array.shape[2] > 4):
        array = np.moveaxis(array, 0, 2)
    if array.ndim not in (2, 3) or np.atleast_3d(array).shape[2] > 4:
        raise InputError(
            f"{name} must have shape (H, W) or (C, H, W), got {tuple(np.shape(image))}"
        )
    return Picture.of(array)


def as_bytes(plane: Tensor) -> Array:
    """(1, H, W) in [0, 1], or booleans, as 8-bit grey."""
    if plane.dtype == torch.bool:
        return np.asarray(plane[0].numpy().view(np.uint8) * np.uint8(255))
    scaled = by_strips(
        lambda top, end: plane[0, top:end].mul(255.0).round_().byte(), *plane.shape[1:]
    )
    return scaled.numpy()
