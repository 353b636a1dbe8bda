"""The fast guided filter (He and Sun, 2015), fitted at a small size.

kornia's guided_blur cannot keep the coefficients, and solves a system at each pixel.
"""

import torch
from torch import Tensor

from lrtorch.imaging.filters import box_mean


def fit_guided(rgb: Tensor, values: Tensor, radius: int, epsilon: float) -> Tensor:
    """Local affine maps from (B, 3, h, w) colours to (B, 1, h, w) values: (B, 4, h, w)."""
    pairs = rgb[:, :, None] * torch.cat([rgb, values], 1)[:, None]
    means = box_mean(torch.cat([rgb, values, pairs.flatten(1, 2)], 1), radius)
    mean = means[:, :4]
    moments = means[:, 4:].unflatten(1, (3, 4)) - mean[:, :3, None] * mean[:, None]
    (a, b, c, x), (_, d, e, y), (_, _, f, z) = (row.unbind(1) for row in moments.unbind(1))
    a, d, f = a + epsilon, d + epsilon, f + epsilon
    # The adjugate of the symmetric covariance [[a, b, c], [b, d, e], [c, e, f]].
    aa = d * f - e * e
    ab = c * e - b * f
    ac = b * e - c * d
    bb = a * f - c * c
    bc = b * c - a * e
    cc = a * d - b * b
    slopes = [aa * x + ab * y + ac * z, ab * x + bb * y + bc * z, ac * x + bc * y + cc * z]
    slope = torch.stack(slopes, 1) / (a * aa + b * ab + c * ac)[:, None]
    offset = mean[:, 3:] - (slope * mean[:, :3]).sum(1, keepdim=True)
    return box_mean(torch.cat([slope, offset], 1), radius)
