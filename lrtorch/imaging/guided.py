"""The fast guided filter (He and Sun, 2015), fitted at a small size.

kornia's guided_blur cannot keep the coefficients, and solves a system at each pixel.
"""

import numpy as np
import torch
from torch import Tensor

from lrtorch.imaging.filters import box_filter
from lrtorch.ops.portable import constant


def fit_guided(rgb: Tensor, values: Tensor, radius: int, epsilon: float) -> Tensor:
    """Local affine maps from (B, 3, h, w) colours to (B, 1, h, w) values: (B, 4, h, w)."""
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
