"""Statistics that outliers and gaps do not sway."""

import math

import torch
from torch import Tensor

from lrtorch.ops.portable import is_restricted

MAD_TO_DEVIATION = 1.4826  # a Gaussian's standard deviation over its median absolute deviation

GOLDEN_RATIO = 0.618034  # its multiples, modulo one, spread evenly and have no period


def masked_median(values: Tensor, present: Tensor) -> Tensor:
    """The lower median of what is present along the last axis, which is kept; or NaN."""
    if values.shape[-1] and not is_restricted(values):
        return torch.where(present, values, torch.nan).nanmedian(-1, keepdim=True).values
    ordered = torch.where(present, values, torch.inf).sort(-1).values  # runtimes sort NaN anyhow
    count = present.sum(-1, keepdim=True)
    return ordered.gather(-1, (count - 1).clamp_min(0) // 2).masked_fill(count == 0, torch.nan)


def rough_quantiles(values: Tensor, present: Tensor | None) -> Tensor:
    """Near the median and the 0.8 quantile of each column of (B, m, n): (B, 2, n).

    They are remedians (Rousseeuw and Bassett, 1990): medians of three, and of three of those, in a
    twentieth of a true median's time. The second begins with the largest of three. With gaps they
    are the quantiles of a sample, and zero for an empty column.
    """
    rows = values.shape[1]
    if present is not None:
        chosen = evenly_spread(rows, min(rows, 3**5), values)
        present = present[:, chosen]
        ordered = values[:, chosen].masked_fill(~present, torch.inf).sort(1).values
        last = (present.sum(1, keepdim=True) - 1).clamp_min(0)
        found = ordered.gather(1, torch.cat([last // 2, 4 * last // 5], 1))
        return found.masked_fill(~present.any(1, keepdim=True), 0)
    chosen = evenly_spread(rows, 3**3 if rows < 3**4 else 3**4, values)
    thirds = values.index_select(1, chosen).chunk(3, 1)
    found = torch.stack([_median(*thirds), thirds[0].maximum(thirds[1]).maximum(thirds[2])], 1)
    while found.shape[2] > 1:
        found = _median(*found.chunk(3, 2))
    return found[:, :, 0]


def _median(first: Tensor, second: Tensor, third: Tensor) -> Tensor:
    return first.minimum(second).maximum(first.maximum(second).minimum(third))


def evenly_spread(length: int, count: int, like: Tensor) -> Tensor:
    """`count` places below `length`, which fall in with no period of the data."""
    stride = int(GOLDEN_RATIO * length)
    while math.gcd(stride, length) != 1:
        stride += 1
    return torch.arange(count, device=like.device) * stride % length


def sample_of_rows(data: Tensor, count: int) -> Tensor:
    """Up to `count` row numbers, in order. Even steps could fall in with a period of the data."""
    generator = torch.Generator().manual_seed(0)
    chosen = torch.randperm(data.shape[1], generator=generator, device="cpu")[:count]
    return chosen.sort().values.to(data.device)
