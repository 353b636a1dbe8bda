"""Balancing a matrix, so that one threshold suits all of its entries:

    balanced = clip((X - centre) / (rows * columns), limit)

A low-rank part stays of low rank under this, and an outlier stays an outlier.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.ops.devices import (
    difference,
    known_true,
    known_without_waiting,
    large,
)
from lrtorch.ops.robust import (
    GOLDEN_RATIO,
    evenly_spread,
    masked_median,
    rough_quantiles,
    sample_of_rows,
)
from lrtorch.ops.spectral import numerical_rank
from lrtorch.penalties import Problem

# An entry is gross if it is so many times the 0.9 quantile of the entries' sizes.
GROSS = 30
# A quantile is taken from so many values.
_SAMPLE = 128


class Balance(NamedTuple):
    """What brings each matrix's entries to a median size of one."""

    centre: Tensor  # (B, 1, n)
    rows: Tensor  # (B, m, 1)
    columns: Tensor  # (B, 1, n)
    limit: Tensor  # (B, 1, 1)

    @classmethod
    def of(cls, problem: Problem, centred: bool = True, noise: Tensor | None = None) -> "Balance":
        """From a few passes over the data.

        Args:
            problem: its matrices must be real.
            centred: take large offsets away. That can add one to the rank.
            noise: (B, 1, n), its standard deviation. If that is known, it is each column's unit.
        """
        data = problem.without_gaps()
        observed = problem.observed
        medians = rough_quantiles(data, observed)[:, :1]
        spreads = rough_quantiles(difference(data, medians).abs_(), observed)

        # All columns are centred, or none. A lone column's median would be a component of its own.
        # An offset under ten spreads is fitted better as one more component.
        has_offset = (medians.abs() > 10 * spreads[:, :1]).any(2, keepdim=True) & centred
        if centred and not known_true(~has_offset.any()):
            chosen = sample_of_rows(data, 2 * _SAMPLE)
            exact = masked_median(data[:, chosen].mT, problem.present()[:, chosen].mT)
            medians = torch.where(has_offset, exact.mT.nan_to_num(0), medians)
        centre = medians * has_offset

        ratios = _ratios(spreads.maximum((medians - centre).abs()), 0.5)
        # Lines within a factor of two of the typical one differ by chance, and are left alone.
        alike = 2
        columns = ratios / ratios.clamp(1 / alike, alike)
        if noise is not None:
            columns = noise

        # A row is only ever scaled down, since a weak one may hold nothing but noise.
        entries = difference(data, centre).div_(columns).abs_()
        sizes = rough_quantiles(entries.mT, None if observed is None else observed.mT)
        ratios = _ratios(sizes, 0.85).mT
        rows = torch.where(ratios > alike, ratios, 1)

        sample = _sampled(entries) / _sampled(rows.expand_as(data))
        sample = sample * _sampled(problem.present()) * ~_is_peak(_sampled(data))
        unit = quantile(sample, 0.5, otherwise=entries)
        limit = GROSS * quantile(sample, 0.9, otherwise=entries) / unit
        return cls(centre, rows * unit, columns, limit)

    @classmethod
    def by_means(cls, problem: Problem) -> "Balance":
        """For a first start of gradient steps on exact data: each line's clipped mean size.

        It takes a quarter of the time, and saves a fifth of the steps. `UnrolledGradient` learns
        its thresholds under these scales, so stored layers need them to stay as they are.
        """
        data = problem.without_gaps()
        _, height, width = data.shape
        places = torch.arange(min(_SAMPLE, height * width), device=data.device)
        places = places * (int(GOLDEN_RATIO * height * width) | 1) % (height * width)
        sample = data[:, places // width, places % width].abs()
        typical = masked_median(sample, sample > 0)[..., None]
        if not known_without_waiting(~typical.isnan().any()):  # nearly all are zero
            peak = data.abs().amax((1, 2), keepdim=True)
            typical = torch.where(typical > 0, typical, torch.where(peak > 0, peak, 1))
        sizes = large(torch.div, data, typical).abs_().clamp_max_(10)
        present = problem.observed
        in_row = width if present is None else present.sum(2, keepdim=True).clamp_min(1)
        in_column = height if present is None else present.sum(1, keepdim=True).clamp_min(1)
        # A small addition keeps a line of zeros from being blown up.
        rows = sizes.sum(2, keepdim=True) / in_row + 0.01
        columns = sizes.sum(1, keepdim=True) / in_column + 0.01
        columns = columns / (1.4 * columns.mean(2, keepdim=True))
        return cls(0 * columns, rows * typical, columns, torch.full_like(typical, torch.inf))

    def apply(self, problem: Problem) -> Problem:
        """The balanced problem, with zeros in its gaps."""
        data = difference(problem.data, self.centre).div_(self.rows).div_(self.columns)
        data = problem._replace(data=data).without_gaps()
        data = data.clamp_min_(-self.limit).clamp_max_(self.limit)
        if problem.guess is None:
            return problem._replace(data=data)
        return problem._replace(data=data, guess=(problem.guess - self.centre) / self.units)

    def clips(self, problem: Problem) -> bool:
        """Whether any entry of the batch is gross."""
        sizes = difference(problem.without_gaps().detach(), self.centre).abs_().div_(self.columns)
        return bool((sizes.amax(2, keepdim=True) > self.limit * self.rows).any())

    def clip(self, problem: Problem) -> Problem:
        """The problem in its own units, with its gross entries clipped and zeros in its gaps."""
        limits = self.units.mul_(self.limit)
        data = problem.data.clamp_min(self.centre - limits).clamp_max_(limits.add_(self.centre))
        return problem._replace(data=problem._replace(data=data).without_gaps())

    def restore(self, low_rank: Tensor) -> Tensor:
        """A balanced low-rank part (B, m, n), in the data's own units."""
        return torch.addcmul(self.centre, low_rank * self.rows, self.columns)

    def restored_rank(self, low_rank: Tensor, rank: Tensor, error: Tensor) -> Tensor:
        """(B,), of a restored `low_rank` whose entries are off by `error` (B, 1, 1) when balanced.

        The centre may add a direction to the balanced `rank`, or cancel one.
        """
        is_centred = self.centre.any(2)[:, 0]
        if known_true(~is_centred.any()):
            return rank
        rows, columns = low_rank.shape[1:]
        floor = error * (rows**0.5 + columns**0.5)
        whole = numerical_rank((low_rank / self.units).detach(), floor.detach())
        return torch.where(is_centred, whole.minimum(rank + 1), rank)

    @property
    def units(self) -> Tensor:
        """(B, m, n), what each entry is divided by."""
        return self.rows * self.columns


def _ratios(sizes: Tensor, share: float) -> Tensor:
    """(B, 1, n), each line's size over that quantile of the lines, from its two `sizes` (B, 2, n).

    The two must agree. Where about half of the entries are idle, a median alone is a toss-up.
    """
    typical = torch.cat([quantile(each, share) for each in sizes.split(1, 1)], 1)
    ratios = torch.where(sizes > 0, sizes / typical, 1)
    return ratios.amin(1, keepdim=True).clamp_min(1) * ratios.amax(1, keepdim=True).clamp_max(1)


def _sampled(values: Tensor) -> Tensor:
    """The same few entries of each (m, n): (B, 1, k)."""
    rows, columns = values.shape[1:]
    places = evenly_spread(rows * columns, min(rows * columns, _SAMPLE), values)
    return values[:, None, places // columns, places % columns]


def _is_peak(sample: Tensor) -> Tensor:
    """The largest size says nothing of the scale, however often it occurs: it may mean no data."""
    return sample.abs() == sample.abs().amax(2, keepdim=True)


def quantile(sizes: Tensor, share: float, otherwise: Tensor | None = None) -> Tensor:
    """(B, 1, 1), of the sizes that are not zero. If a sample has none, the largest of all."""
    ordered = _sampled(sizes).abs().sort().values
    count = ordered.shape[2]
    zeros = (ordered == 0).sum(2, keepdim=True)
    place = zeros + (share * (count - zeros)).long()
    found = ordered.gather(2, place.clamp_max(count - 1))
    if known_without_waiting((found > 0).all()):
        return found
    peak = (sizes if otherwise is None else otherwise).abs().amax((1, 2), keepdim=True)
    return torch.where(found > 0, found, torch.where(peak > 0, peak, 1))
