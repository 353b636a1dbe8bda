"""Repeated rows and columns. Their noise is repeated too, and would pass for signal."""

import torch
from torch import Tensor

from lrtorch.ops.devices import widest
from lrtorch.ops.robust import sample_of_rows
from lrtorch.solvers.columns import Columns

_SAMPLE = 256  # rows, on which columns are compared
_MOST_COLUMNS = 4096  # every pair is compared, so the cost grows with their square
_FAR = 5  # spreads. One such value in two columns would pass for a correlation.


def repeats_of_rows(data: Tensor) -> Tensor:
    """How often a row of (B, m, n) occurs on average: (B, 1, 1). Rows are told apart by a hash."""
    bits = data.resolve_conj().contiguous().view(torch.int32)
    generator = torch.Generator().manual_seed(0)
    multipliers = torch.randint(2**31, bits.shape[-1:], generator=generator, device="cpu")
    step = max(1, 2**20 // bits[:, 0].numel())
    hashes = [(rows * multipliers.to(data.device)).sum(-1) for rows in bits.split(step, 1)]
    distinct = 1 + torch.cat(hashes, 1).sort().values.diff().count_nonzero(-1)
    return data.shape[1] / distinct.to(data.real.dtype)[:, None, None]


def copies_of_columns(data: Tensor, observed: Tensor | None, columns: Columns) -> Tensor | None:
    """How many columns of (B, m, n) equal each one but for its unit and offset: (B, 1, n).

    None for a wide matrix, in whose noise a few copies do not stand out.
    """
    _, rows, count = data.shape
    if count > min(4 * rows, _MOST_COLUMNS) or data.is_complex():
        return None
    chosen = sample_of_rows(data, _SAMPLE)
    values = widest((data[:, chosen] - columns.centre) / columns.spread)
    present = values.abs() < _FAR
    if observed is not None:
        present = present & observed[:, chosen]
    same = _correlations(torch.where(present, values, 0), present.to(values.dtype)).abs() > 1 - 1e-6
    copies = same.sum(1, keepdim=True).clamp_min(1).to(data.dtype)
    # Under three distinct columns cannot tell signal from noise, so copies are taken for signal.
    distinct = (same.any(1, keepdim=True) / copies).sum(-1, keepdim=True)
    return torch.where(distinct > 2.5, copies, 1)


def _correlations(values: Tensor, present: Tensor) -> Tensor:
    """Of each pair of columns, over the rows that have both: (B, n, n). NaN under eight rows."""
    count = present.mT @ present
    sums = values.mT @ present
    variances = values.square().mT @ present - sums.square() / count
    covariances = values.mT @ values - sums * sums.mT / count
    return torch.where(count >= 8, covariances / (variances * variances.mT).sqrt(), torch.nan)
