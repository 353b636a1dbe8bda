"""Euclidean projection onto the probability simplex."""

import torch
from torch import Tensor

from lrtorch.ops.portable import running_sum


def project_simplex(x: Tensor) -> Tensor:
    """The nearest point to each row that is not negative and sums to one."""
    ordered = x.sort(-1, descending=True).values
    top = ordered[..., :1]  # taking it off first keeps the digits of large values
    counts = torch.arange(1, x.shape[-1] + 1, device=x.device)
    levels = (running_sum(ordered - top) - 1) / counts
    return (x - top).sub_(levels.amax(-1, keepdim=True)).relu_()
