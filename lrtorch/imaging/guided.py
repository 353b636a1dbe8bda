"""The fast guided filter (He and Sun, 2015): fit at a small size, apply at any size.

kornia's guided_blur cannot keep the coefficients, and solves a system at each pixel.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.imaging.batch import resize
from lrtorch.imaging.filters import box_mean
from lrtorch.imaging.model import by_strips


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


def apply_guided(coefficients: Tensor, rgb: Tensor) -> Tensor:
    """(B, 1, H, W), strip by strip, which bounds the memory of a large photograph.

    Blending whole rows by embedding_bag is twice as fast as interpolating pixel by pixel.
    """
    batch, _, height, width = rgb.shape
    lines = min(height, coefficients.shape[2])
    table = resize(coefficients, (lines, width)).transpose(1, 2).reshape(batch * lines, -1)
    place = torch.arange(0.5, height, dtype=rgb.dtype, device=rgb.device)
    place = place.mul_(lines / height).sub_(0.5).clamp_(0, lines - 1)
    firsts = torch.arange(0, len(table), lines, device=rgb.device)[:, None, None]
    rows = torch.stack([place.floor(), place.ceil()], 1).long() + firsts
    shares = torch.stack([1 - place.frac(), place.frac()], 1).expand_as(rows)

    def strip(top: int, end: int) -> Tensor:
        sources, weights = (x[:, top:end].flatten(0, 1) for x in (rows, shares))
        blended = F.embedding_bag(sources, table, per_sample_weights=weights, mode="sum")
        *slopes, offset = blended.view(batch, -1, 4, width).unbind(2)
        red, green, blue = rgb[:, :, top:end].unbind(1)
        result = torch.addcmul(offset, slopes[0], red).addcmul_(slopes[1], green)
        return result.addcmul_(slopes[2], blue)[:, None]

    return by_strips(strip, height, width)
