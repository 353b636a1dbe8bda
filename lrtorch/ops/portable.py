"""Operations whose usual form some device or mode refuses. Each is that form on the CPU.

Apple's GPUs lack border padding in `grid_sample`, and adaptive pooling to a size that does not
divide the input's. Older CUDA builds refuse a floating `cumsum` under deterministic algorithms.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.ops.device_reads import in_graph, on_host
from lrtorch.ops.products import identity_like


def sample_bilinear(images: Tensor, grid: Tensor) -> Tensor:
    """`grid_sample`, with the border repeated beyond the image."""
    if on_host(images) or in_graph():
        return F.grid_sample(images, grid, padding_mode="border", align_corners=False)
    height, width = images.shape[2:]
    x = grid[..., 0].clamp(1 / width - 1, 1 - 1 / width)
    y = grid[..., 1].clamp(1 / height - 1, 1 - 1 / height)
    return F.grid_sample(images, torch.stack([x, y], -1), align_corners=False)


def pool_to(images: Tensor, size: Sequence[int]) -> Tensor:
    """`adaptive_avg_pool2d`."""
    if not (images.shape[-2] % size[0] or images.shape[-1] % size[1]):
        return F.avg_pool2d(images, (images.shape[-2] // size[0], images.shape[-1] // size[1]))
    if on_host(images):
        return F.adaptive_avg_pool2d(images, (size[0], size[1]))
    down = _pooling_matrix(images.shape[-2], size[0], images)
    across = _pooling_matrix(images.shape[-1], size[1], images)
    return down @ images @ across.T


def max_pool_to(images: Tensor, size: Sequence[int]) -> Tensor:
    """`adaptive_max_pool2d`."""
    if on_host(images):
        return F.adaptive_max_pool2d(images, (size[0], size[1]))
    for axis, count in zip((-2, -1), size, strict=True):
        length = images.shape[axis]
        first, end = _windows(length, count, images)
        places = first + torch.arange(-(-length // count) + 1, device=images.device)
        windows = images.index_select(axis, places.minimum(end - 1).flatten())
        images = windows.unflatten(axis, (count, -1)).amax(axis)
    return images


def running_sum(x: Tensor) -> Tensor:
    """`cumsum` along the last axis, which should be short."""
    if on_host(x):
        return x.cumsum(-1)
    return x @ x.new_ones(x.shape[-1], x.shape[-1]).triu()


def fill_diagonal(square: Tensor, value: float) -> Tensor:
    """(B, n, n) with `value` on its diagonal. It is written in place, which ONNX cannot do."""
    if in_graph():
        return square.masked_fill(identity_like(square) > 0, value)
    square.diagonal(dim1=1, dim2=2).fill_(value)
    return square


def _windows(length: int, count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Where each of adaptive pooling's windows begins and ends: (count, 1)."""
    numbers = torch.arange(count, device=like.device)[:, None]
    return numbers * length // count, ((numbers + 1) * length + count - 1) // count


def _pooling_matrix(length: int, count: int, like: Tensor) -> Tensor:
    first, end = _windows(length, count, like)
    places = torch.arange(length, device=like.device)
    return ((places >= first) & (places < end)).to(like.dtype) / (end - first)
