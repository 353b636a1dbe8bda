"""Square dilation and erosion of (..., H, W), from windows that double in length.

kornia's unfold the whole window, which on the CPU is tens of times slower.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.ops.device_reads import in_graph


def _extreme(x: Tensor, radius: int, pick: Callable[..., Tensor], beyond: float) -> Tensor:
    if not radius:
        return x
    if in_graph():
        return _pooled(x, radius, 1 if pick is torch.maximum else -1)
    x = F.pad(x, (radius,) * 4, value=beyond)
    side = 2 * radius + 1
    for axis in (-2, -1):
        reached = 1
        while reached < side:
            shift = min(reached, side - reached)
            span = x.shape[axis] - shift
            x = pick(x.narrow(axis, 0, span), x.narrow(axis, shift, span))
            reached = reached + shift
    return x


def _pooled(x: Tensor, radius: int, sign: int) -> Tensor:
    """In a graph, two poolings take the place of many small steps."""
    planes = x.float().reshape(-1, 1, *x.shape[-2:])
    planes = planes if sign > 0 else -planes
    planes = F.max_pool2d(planes, (2 * radius + 1, 1), 1, (radius, 0))
    planes = F.max_pool2d(planes, (1, 2 * radius + 1), 1, (0, radius))
    return (planes if sign > 0 else -planes).view(x.shape).to(x.dtype)


def _limits(x: Tensor) -> tuple[float, float]:
    if x.is_floating_point():
        return -torch.inf, torch.inf
    if x.dtype == torch.bool:
        return (0, 1)
    return (torch.iinfo(x.dtype).min, torch.iinfo(x.dtype).max)


def dilate(x: Tensor, radius: int = 1) -> Tensor:
    """The maximum within `radius` rows and columns of each pixel."""
    return _extreme(x, radius, torch.maximum, _limits(x)[0])


def erode(x: Tensor, radius: int = 1) -> Tensor:
    """The minimum within `radius` rows and columns of each pixel."""
    return _extreme(x, radius, torch.minimum, _limits(x)[1])


def top_hat(frames: Tensor, size: int) -> Tensor:
    """Frames (B, H, W) less their opening by a square of this size."""
    return frames - dilate(erode(frames, size // 2), size // 2)
