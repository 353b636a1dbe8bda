"""Image filters: morphology, filter banks, means, and the guided filter."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from lrtorch.ops.portable import constant, filtered, window_extreme


def dilate(x: Tensor, radius: int = 1) -> Tensor:
    """The maximum within `radius` rows and columns of each pixel of (..., H, W).

    kornia's dilation unfolds the whole window, which on the CPU is tens of times slower.
    """
    return window_extreme(x, radius, largest=True)


def erode(x: Tensor, radius: int = 1) -> Tensor:
    """The minimum within `radius` rows and columns of each pixel."""
    return window_extreme(x, radius, largest=False)


def top_hat(frames: Tensor, size: int) -> Tensor:
    """Frames (B, H, W) less their opening by a square of this size."""
    return frames - dilate(erode(frames, size // 2), size // 2)


_STEERABLE_ORIENTATIONS = 4
_GABOR_ORIENTATIONS = 12


@lru_cache(maxsize=16)
def _bank(side: int, wavelength: float) -> NDArray[np.complex64]:
    """One octave's filters on a side x side spectrum. Arrays, so no tensor mode is cached."""
    vertical, horizontal = np.meshgrid(np.fft.fftfreq(side), np.fft.fftfreq(side), indexing="ij")
    octave = np.log2(np.maximum(np.hypot(vertical, horizontal), 1e-9) * wavelength)
    angle = np.arctan2(vertical, horizontal)

    def turned(count: int) -> NDArray[np.float64]:
        return angle - np.arange(count)[:, None, None] * np.pi / count

    ring = np.cos(np.pi / 2 * np.clip(octave, -1, 1))
    steerable = 1j * ring * np.cos(turned(_STEERABLE_ORIENTATIONS)) ** 3
    off_axis = np.angle(np.exp(1j * turned(_GABOR_ORIENTATIONS)))
    bandwidth = 0.65  # sigma over the centre frequency
    radial = np.exp(-(octave**2) / (2 * np.log2(bandwidth) ** 2))
    gabor = radial * np.exp(-((off_axis * 1.2 * _GABOR_ORIENTATIONS / np.pi) ** 2) / 2)
    return np.concatenate([steerable, gabor]).astype(np.complex64)


def halved(images: Tensor, ceil_mode: bool = False) -> Tensor:
    """avg_pool2d by two, which is several times slower."""
    if images.shape[2] % 2 or images.shape[3] % 2:
        return F.avg_pool2d(images, 2, ceil_mode=ceil_mode)
    rows = images[:, :, ::2] + images[:, :, 1::2]
    return (rows[..., ::2] + rows[..., 1::2]).mul_(0.25)


def texture_responses(grey: Tensor) -> tuple[Tensor, Tensor]:
    """12 signed steerable bands and 36 log-Gabor magnitudes of square (B, 1, S, S), at S / 2.

    Each octave is filtered at half the size of the last, as in a pyramid.
    """
    half = grey.shape[-1] // 2
    steerable = []
    gabor = []
    # Three octaves give SMD's 12 steerable and 36 Gabor filters.
    for octave in range(3):
        level = F.avg_pool2d(grey, 2**octave) if octave else grey
        real, imaginary = filtered(level, _bank(level.shape[-1], wavelength=3.0))
        bands, real = real.split([_STEERABLE_ORIENTATIONS, _GABOR_ORIENTATIONS], 1)
        imaginary = imaginary[:, _STEERABLE_ORIENTATIONS:]
        both = torch.cat([bands, torch.addcmul(real * real, imaginary, imaginary).sqrt_()], 1)
        if not octave:
            both = halved(both)
        elif both.shape[-1] != half:
            both = F.interpolate(both, size=(half, half), mode="bilinear")
        steerable.append(both[:, :_STEERABLE_ORIENTATIONS])
        gabor.append(both[:, _STEERABLE_ORIENTATIONS:])
    return torch.cat(steerable, 1), torch.cat(gabor, 1)


@lru_cache(maxsize=16)
def _box_matrix(size: int, radius: int) -> NDArray[np.float64]:
    """A mean filter along one axis as a matrix; at the ends it averages what is there."""
    index = np.arange(size)
    band = abs(index[:, None] - index) <= radius
    return np.asarray(band / band.sum(1, keepdims=True))


def box_filter(like: Tensor, radius: int) -> Callable[[Tensor], Tensor]:
    """The mean filter for small images of this size. Two products are far quicker than pooling."""
    height, width = like.shape[-2:]
    down = constant(_box_matrix(height, radius), like)
    across = down if width == height else constant(_box_matrix(width, radius), like)
    return lambda images: down @ (images @ across.T)


def three_tap_blur(images: Tensor, spacing: int, centre: float = 1.0) -> Tensor:
    """A mean of (B, H, W) by three taps on each axis, `spacing` apart, that weigh 1, centre, 1."""
    x = F.pad(images[:, None], (spacing,) * 4, mode="replicate")[:, 0]
    for axis, length in enumerate(images.shape[1:], 1):
        before, own, after = (x.narrow(axis, n * spacing, length) for n in range(3))
        x = (before + after).add_(own, alpha=centre)
    return x.div_((2 + centre) ** 2)


def fit_guided(rgb: Tensor, values: Tensor, radius: int, epsilon: float) -> Tensor:
    """The fast guided filter, from (B, 3, h, w) colours to (B, 1, h, w) values.

        value = slope . colour + offset,  fitted by ridge regression in each window

    It gives the slopes and the offset, (B, 4, h, w), so that they can be enlarged. kornia's
    guided_blur cannot keep them.

    References:
        He and Sun, Fast Guided Filter, 2015.
    """
    box_mean = box_filter(rgb, radius)
    both = torch.cat([rgb, values], 1)
    mean = box_mean(both)
    products = box_mean(rgb[:, :, None] * both[:, None])
    moments = torch.addcmul(products, mean[:, :3, None], mean[:, None], value=-1)
    covariance = moments[:, :, :3] + constant(epsilon * np.eye(3)[:, :, None, None], rgb)
    # Each row of the adjugate is the cross product of the other two rows.
    adjugate = torch.linalg.cross(covariance.roll(-1, 1), covariance.roll(1, 1), dim=2)
    determinant = (adjugate[:, :1] * covariance[:, :1]).sum(2)
    slope = (adjugate * moments[:, None, :, 3]).sum(2) / determinant
    offset = mean[:, 3:] - (slope * mean[:, :3]).sum(1, keepdim=True)
    return box_mean(torch.cat([slope, offset], 1))
