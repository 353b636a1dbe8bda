"""Between the arrays of files, with channels last, and the tensors of models."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrtorch.imaging.model import by_strips
from lrtorch.io.source import Array


def as_tensor(image: Any) -> Tensor:
    """(H, W) or (H, W, C) -> (C, H, W)."""
    return torch.from_numpy(np.require(np.atleast_3d(image), None, ["C", "W"])).permute(2, 0, 1)


def as_bytes(plane: Tensor) -> Array:
    """(1, H, W) in [0, 1], or booleans, as 8-bit grey."""
    if plane.dtype == torch.bool:
        return np.asarray(plane[0].numpy().view(np.uint8) * np.uint8(255))
    scaled = by_strips(
        lambda top, end: plane[0, top:end].mul(255.0).round_().byte(), *plane.shape[1:]
    )
    return scaled.numpy()
