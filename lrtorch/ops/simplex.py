"""Euclidean projection onto the probability simplex."""

import torch
from torch import Tensor

from lrtorch.ops.portable import running_sum


def project_simplex(x: Tensor) -> Tensor:
    """The nearest point to each row that is not negative and sums to one."""
    x = x - x.amax(-1, keepdim=True)
    counts = torch.arange(1, x.shape[-1] + 1, device=x.device)
    levels = (running_sum(x.sort(-1, descending=True).values) - 1) / counts
    return (x - levels.amax(-1, keepdim=True)).clamp_min(0)
