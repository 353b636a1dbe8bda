"""What a table says of its own noise, before anything is fitted."""

from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.ops.devices import in_double, is_traced, known_true
from lrtorch.ops.robust import MAD_TO_DEVIATION, masked_median, sample_of_rows


class Columns(NamedTuple):
    """Statistics of each column, all (B, 1, n)."""

    centre: Tensor  # the median
    spread: Tensor  # a robust standard deviation, of the values that are not at the median
    floor: Tensor  # the noise that rounding alone leaves
    tied: Tensor  # the largest share of values that sit at the median, the least or the largest
    counts: Tensor  # booleans: the values are whole numbers, and none is negative

    @classmethod
    def of(cls, data: Tensor, observed: Tensor | None) -> "Columns":
        """Describe (B, m, n) data, from a sample of its rows where that is enough."""
        present = data.new_ones(1, dtype=torch.bool) if observed is None else observed
        present = present.expand_as(data)
        # 1,024 rows give a median to within 4% of the spread.
        rows = sample_of_rows(data, 1024)
        columns, untied = _described(data[:, rows].mT.contiguous(), present[:, rows].mT)
        if len(rows) < data.shape[1] and not is_traced(data):
            # A column with few values off its median is described from all of its rows.
            few = untied < 32
            again = few.any(0).flatten().nonzero()[:, 0]
            whole, _ = _described(data[..., again].mT.contiguous(), present[..., again].mT)
            for field, values in zip(columns, whole, strict=True):
                field[:, again] = torch.where(few[:, again], values, field[:, again])
        return cls(*(field.mT for field in columns))


def has_counts(columns: Columns | None) -> bool:
    """Whether any column holds counts. It reads from the device, so ask before the rounds."""
    if columns is None:
        return False
    return not known_true(~columns.counts.any())


def _described(columns: Tensor, present: Tensor) -> tuple[Columns, Tensor]:
    """The statistics of columns (B, n, m), and how many of their values are off the median."""
    count = present.sum(-1, keepdim=True)
    last = (count - 1).clamp_min(0)
    ordered = torch.where(present, columns.real, torch.nan).sort(-1).values
    least = ordered[..., :1]
    median = ordered.gather(-1, last // 2).nan_to_num(0)
    largest = ordered.gather(-1, last)
    centre = median
    if columns.is_complex():
        centre = torch.complex(median, masked_median(columns.imag, present).nan_to_num(0))

    deviations = torch.where(present, columns - centre, 0).abs()
    spread = masked_median(deviations, deviations > 0) * MAD_TO_DEVIATION
    own_size = torch.where(centre != 0, centre.abs(), 1)  # a constant column has no other scale
    spread = torch.where(spread > 0, spread, own_size)

    eps = torch.finfo(spread.dtype).eps
    precision = torch.maximum(eps ** (2 / 3) * spread, 4 * eps * centre.abs())
    floor = torch.maximum(precision, _rounding_noise(ordered, count))

    ties = torch.stack([(ordered == x).sum(-1, keepdim=True) for x in (least, median, largest)])
    tied = (ties.amax(0) - 1).clamp_min(0).to(spread.dtype) / count.clamp_min(1)
    tied = torch.where(deviations.any(-1, keepdim=True), tied, 0)

    whole = (ordered.frac().nan_to_num(0) == 0).all(-1, keepdim=True)
    counts = whole & (least >= 0) & (largest > 0) & (not columns.is_complex())
    untied = deviations.count_nonzero(-1)[..., None]
    return Columns(centre, spread, floor, tied, counts), untied


def _rounding_noise(ordered: Tensor, count: Tensor) -> Tensor:
    """Rounding to steps of d adds d / sqrt(12). A column is rounded if most values recur."""
    steps = ordered.diff(dim=-1, prepend=ordered[..., :1])
    least_step = torch.where(steps > 0, steps, torch.inf).amin(-1, keepdim=True)
    distinct = 1 + (steps > 0).sum(-1, keepdim=True)
    return least_step.nan_to_num(posinf=0) / 12**0.5 * (2 * distinct <= count)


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
    # Every pair of columns is compared, so the cost grows with their square.
    if count > min(4 * rows, 4096) or data.is_complex():
        return None
    chosen = sample_of_rows(data, 256)
    values = in_double((data[:, chosen] - columns.centre) / columns.spread)
    # One value past five spreads in two columns would pass for a correlation.
    present = values.abs() < 5
    if observed is not None:
        present = present & observed[:, chosen]
    same = _correlations(torch.where(present, values, 0), present.to(values.dtype)).abs() > 1 - 1e-6
    copies = same.sum(1, keepdim=True).clamp_min(1).to(data.dtype)
    # Under three distinct columns cannot tell signal from noise, so copies are taken for signal.
    distinct = (same.any(1, keepdim=True) / copies).sum(-1, keepdim=True)
    return torch.where(distinct > 2.5, copies, 1)


def _correlations(values: Tensor, present: Tensor) -> Tensor:
    """(B, n, n), over the rows that have both columns. NaN if those are under eight."""
    count = present.mT @ present
    sums = values.mT @ present
    variances = values.square().mT @ present - sums.square() / count
    covariances = values.mT @ values - sums * sums.mT / count
    return torch.where(count >= 8, covariances / (variances * variances.mT).sqrt(), torch.nan)
