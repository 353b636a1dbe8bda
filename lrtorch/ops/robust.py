"""Statistics that outliers and gaps do not sway."""

import torch
from torch import Tensor

from lrtorch.ops.device_reads import on_host

MAD_TO_DEVIATION = 1.4826  # a Gaussian's standard deviation over its median absolute deviation


def masked_median(values: Tensor, present: Tensor) -> Tensor:
    """The lower median of what is present along the last axis, which is kept. NaN if nothing is.

    torch's own medians also return an index, and so refuse deterministic mode on CUDA.
    """
    if on_host(values) and values.shape[-1]:
        return torch.where(present, values, torch.nan).nanmedian(-1, keepdim=True).values
    ordered = torch.where(present, values, torch.inf).sort(-1).values  # runtimes sort NaN anyhow
    count = present.sum(-1, keepdim=True)
    return ordered.gather(-1, (count - 1).clamp_min(0) // 2).masked_fill(count == 0, torch.nan)
