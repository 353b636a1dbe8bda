"""Operations whose usual form some device or mode refuses, or is slow at.

Apple's GPUs lack border padding in `grid_sample`, and adaptive pooling to a size that does not
divide the input's. Under deterministic algorithms, CUDA refuses medians, and in older builds a
floating `cumsum`. There and in graphs, each takes a plainer form that has the same value.
"""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike
from torch import Tensor

from lrtorch.ops import products
from lrtorch.ops.devices import in_graph, in_graphs, on_host


def is_restricted(x: Tensor) -> bool:
    """Whether the plainer forms are needed."""
    if x.is_cuda and torch.are_deterministic_algorithms_enabled():
        return True
    return not (x.is_cpu or x.is_cuda) or in_graph()


def constant(values: ArrayLike, like: Tensor) -> Tensor:
    """Values from the host, with the type and the device of `like`. They must not be written to."""
    return torch.as_tensor(np.asarray(values), dtype=like.dtype, device=like.device)


def sample_bilinear(images: Tensor, grid: Tensor) -> Tensor:
    """`grid_sample`, with the border repeated beyond the image."""
    if in_graph() or not is_restricted(images):
        return F.grid_sample(images, grid, padding_mode="border", align_corners=False)
    height, width = images.shape[2:]
    x = grid[..., 0].clamp(1 / width - 1, 1 - 1 / width)
    y = grid[..., 1].clamp(1 / height - 1, 1 - 1 / height)
    return F.grid_sample(images, torch.stack([x, y], -1), align_corners=False)


def pool_to(images: Tensor, size: Sequence[int]) -> Tensor:
    """`adaptive_avg_pool2d`."""
    if not (images.shape[-2] % size[0] or images.shape[-1] % size[1]):
        return F.avg_pool2d(images, (images.shape[-2] // size[0], images.shape[-1] // size[1]))
    if not is_restricted(images):
        return F.adaptive_avg_pool2d(images, (size[0], size[1]))
    down = _pooling_matrix(images.shape[-2], size[0], images)
    across = _pooling_matrix(images.shape[-1], size[1], images)
    return down @ images @ across.T


def max_pool_to(images: Tensor, size: Sequence[int]) -> Tensor:
    """`adaptive_max_pool2d`."""
    if not is_restricted(images):
        return F.adaptive_max_pool2d(images, (size[0], size[1]))
    for axis, count in zip((-2, -1), size, strict=True):
        length = images.shape[axis]
        first, end = _windows(length, count, images)
        places = first + torch.arange(-(-length // count) + 1, device=images.device)
        windows = images.index_select(axis, places.minimum(end - 1).flatten())
        images = windows.unflatten(axis, (count, -1)).amax(axis)
    return images


def window_extreme(x: Tensor, radius: int, largest: bool) -> Tensor:
    """The largest or the least value within `radius` rows and columns of each of (..., H, W).

    Pooling takes the fewest calls. On the CPU it is several times slower than comparing windows
    that double in length. Both give the same value exactly.
    """
    if not radius:
        return x
    side = 2 * radius + 1
    if not on_host(x) and (x.is_floating_point() or x.element_size() < 4):
        planes = x.reshape(-1, 1, *x.shape[-2:])
        planes = planes if planes.is_floating_point() else planes.float()
        planes = planes if largest else -planes
        if radius == 1:
            planes = F.max_pool2d(planes, side, 1, radius)
        else:
            planes = F.max_pool2d(planes, (side, 1), 1, (radius, 0))
            planes = F.max_pool2d(planes, (1, side), 1, (0, radius))
        planes = (planes if largest else -planes).view(x.shape)
        # torch 2.7 cannot export a write to the result of `to`, and callers write to this.
        return planes if x.is_floating_point() else planes.to(x.dtype)
    least, most = _limits(x)
    x = F.pad(x, (radius,) * 4, value=least if largest else most)
    pick = torch.maximum if largest else torch.minimum
    for axis in (-2, -1):
        reached = 1
        while reached < side:
            shift = min(reached, side - reached)
            span = x.shape[axis] - shift
            x = pick(x.narrow(axis, 0, span), x.narrow(axis, shift, span))
            reached = reached + shift
    return x


def _limits(x: Tensor) -> tuple[float, float]:
    if x.is_floating_point():
        return -torch.inf, torch.inf
    if x.dtype == torch.bool:
        return (0, 1)
    return (torch.iinfo(x.dtype).min, torch.iinfo(x.dtype).max)


def running_sum(x: Tensor) -> Tensor:
    """`cumsum` along the last axis, which should be short."""
    if not is_restricted(x):
        return x.cumsum(-1)
    return x @ x.new_ones(x.shape[-1], x.shape[-1]).triu()


@in_graphs(products.filtered)
def filtered(grey: Tensor, spectra: np.ndarray) -> tuple[Tensor, Tensor]:
    """The real and imaginary responses (B, k, S, S) of (B, 1, S, S) to k complex spectra."""
    responses = torch.fft.ifft2(torch.fft.fft2(grey) * torch.as_tensor(spectra, device=grey.device))
    return responses.real, responses.imag


@in_graphs(products.antialiased)
def antialiased(images: Tensor, size: Sequence[int]) -> Tensor:
    """A bilinear resize of (B, C, H, W), with antialiasing."""
    return F.interpolate(images, tuple(size), mode="bilinear", antialias=True)


@in_graphs(products.summed_from_around)
def summed_from_around(parts: Tensor) -> Tensor:
    """What each cell gets, (B, C, h, w), if each gives (B, C, 9, h, w) to the 3 x 3 round it."""
    return F.fold(parts.flatten(3).flatten(1, 2), parts.shape[3:], 3, padding=1)


@in_graphs(products.fill_diagonal)
def fill_diagonal(square: Tensor, value: float) -> Tensor:
    """(B, n, n) with `value` on its diagonal, written in place."""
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
