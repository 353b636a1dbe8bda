"""The fast guided filter (He and Sun, 2015): fit at a small size, apply at any size.

kornia's guided_blur cannot keep the coefficients, and solves a system at each pixel.
"""

import torch
from torch import Tensor

from lrtorch.imaging.batch import resize
from lrtorch.imaging.filters import box_mean


def fit_guided(rgb: Tensor, values: Tensor, radius: int, epsilon: float) -> Tensor:
    """Local affine maps from (B, 3, h, w) colours to (B, 1, h, w) values: (B, 4, h, w)."""
    pairs = rgb[:, :, None] * torch.cat([rgb, values], 1)[:, None]
    means = box_mean(torch.cat([rgb, values, pairs.flatten(1, 2)], 1), radius)
    mean = means[:, :4]
    moments = means[:, 4:].unflatten(1, (3, 4)) - mean[:, :3, None] * mean[:, None]
    moments.diagonal(dim1=1, dim2=2).add_(epsilon)
    (a, b, c, x), (_, d, e, y), (_, _, f, z) = (row.unbind(1) for row in moments.unbind(1))
    # The adjugate of the symmetric covariance [[a, b, c], [b, d, e], [c, e, f]].
    aa, ab, ac = d * f - e * e, c * e - b * f, b * e - c * d
    bb, bc, cc = a * f - c * c, b * c - a * e, a * d - b * b
    slopes = [aa * x + ab * y + ac * z, ab * x + bb * y + bc * z, ac * x + bc * y + cc * z]
    slope = torch.stack(slopes, 1) / (a * aa + b * ab + c * ac)[:, None]
    offset = mean[:, 3:] - (slope * mean[:, :3]).sum(1, keepdim=True)
    return box_mean(torch.cat([slope, offset], 1), radius)


def apply_guided(coefficients: Tensor, rgb: Tensor) -> Tensor:
    """(B, 1, H, W). One channel at a time, which bounds the memory of a large photograph."""
    size = rgb.shape[-2:]
    result = resize(coefficients[:, 3:], size).clone()
    for channel in range(3):
        result.addcmul_(resize(coefficients[:, channel, None], size), rgb[:, channel, None])
    return result
