"""Square dilation and erosion of (..., H, W), from shifted maxima.

kornia's unfold the whole window, which on the CPU is tens of times slower.
"""

import torch
from torch import Tensor


def dilate(x: Tensor, radius: int = 1) -> Tensor:
    for axis in (-2, -1):
        reached, length = 0, x.shape[axis]
        while reached < min(radius, length - 1):
            shift = min(reached + 1, radius - reached, length - 1)
            wider, span = x.clone(), length - shift
            for here, there in ((0, shift), (shift, 0)):
                part = wider.narrow(axis, here, span)
                torch.maximum(part, x.narrow(axis, there, span), out=part)
            x, reached = wider, reached + shift
    return x


def erode(x: Tensor, radius: int = 1) -> Tensor:
    return dilate(-x, radius).neg_()
