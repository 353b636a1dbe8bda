"""Estimates for the gaps. A few strong components describe a table, but weak ones fill it better.

There are three candidates: the low-rank fit, and a regression on the rest of the row, with the
outliers or without them. Each matrix takes the one that best predicts entries hidden for a trial.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from lrtorch.decomposition.regression import bridged, regressed
from lrtorch.ops.batches import redo
from lrtorch.ops.devices import is_traced
from lrtorch.ops.spectral import fixed_noise

_TRIAL_ROWS = 2048  # in a row, so that their order is kept
_SURE = 20  # values, which are all positive by chance once in a million columns

Refit = Callable[[Tensor, Tensor], Tensor]  # rows and their mask -> their low-rank fit


def estimates(
    data: Tensor, observed: Tensor, kept: Tensor, fit: Tensor, refit: Refit, ordered: bool
) -> Tensor:
    """The best guess at each gap: (B, m, n).

    Args:
        data: (B, m, n).
        observed: booleans, false in the gaps.
        kept: booleans, false in the gaps and at the outliers.
        fit: the low-rank fit to the kept entries.
        refit: that fit again, for the trial.
        ordered: neighbouring rows are alike.
    """
    data = torch.where(observed, data, fit)
    errors = _trial(data, observed, kept, refit, ordered)
    winner = errors.argmin(0)
    seen = torch.where((winner == 2)[:, None, None], observed, kept)

    def regress(data: Tensor, seen: Tensor, fit: Tensor) -> tuple[Tensor]:
        return (regressed(data, seen, ordered),)

    if is_traced(winner):
        fit = torch.where((winner > 0)[:, None, None], regressed(data, seen, ordered), fit)
    elif winner.any():
        (fit,) = redo(regress, winner > 0, (fit,), data, seen)
    if ordered:
        fit = bridged(fit, observed.any(-1, keepdim=True))
    return within_bounds(fit, data, observed)


def within_bounds(estimate: Tensor, data: Tensor, observed: Tensor) -> Tensor:
    """Where values pile up at a column's least or largest, that is a floor or a ceiling."""
    if data.is_complex():
        return estimate
    bounds = []
    for sign in (1, -1):
        values = torch.where(observed, sign * data, torch.inf)
        least = values.amin(1, keepdim=True)
        piled = ((values == least) & observed).sum(1, keepdim=True) > 1
        bounds.append(sign * torch.where(piled, least, -torch.inf))
    return estimate.clamp(*bounds)


def kept_positive(filled: Tensor, observed: Tensor, is_exact: Tensor) -> Tensor:
    """(B, m, n), with half of a positive column's least value in place of its negative estimates.

    A few positive values may be chance, so they count only if the whole matrix is positive. A
    matrix whose estimates are exact, (B,), keeps them.
    """
    least = filled.detach().masked_fill(~observed, torch.inf).amin(1, keepdim=True)
    is_sure = (observed.sum(1, keepdim=True) >= _SURE) | (least.amin(2, keepdim=True) >= 0)
    is_positive = is_sure & (least >= 0) & least.isfinite() & ~is_exact[:, None, None]
    return torch.where(is_positive & (filled <= 0), least / 2, filled)


def _trial(data: Tensor, observed: Tensor, kept: Tensor, refit: Refit, ordered: bool) -> Tensor:
    """Each candidate's mean absolute error, in the columns' own spreads: (3, B)."""
    # The trial's gaps are the real ones, moved, so that they are as many and as long.
    hidden = ~observed.roll((data.shape[1] // 3, 1), (1, 2))
    scattered = fixed_noise((min(data.shape[1], _TRIAL_ROWS), data.shape[2]), data.real) > 2
    data, observed, kept, hidden = (x[:, :_TRIAL_ROWS] for x in (data, observed, kept, hidden))
    hidden = (hidden | scattered) & observed  # the scattered 2% serve where real gaps are few
    guesses = [refit(data, kept & ~hidden)]
    guesses += [regressed(data, seen & ~hidden, ordered) for seen in (kept, observed)]

    count = kept.sum(1, keepdim=True).clamp_min(1)
    mean = (data * kept).sum(1, keepdim=True) / count
    spread = ((data - mean).abs() * kept).sum(1, keepdim=True) / count
    errors = (torch.stack(guesses) - data).abs() / spread
    # A gross outlier is missed by all alike, and would drown their differences in rounding.
    errors = errors.clamp_max(100).nan_to_num(100) * (hidden & (spread > 0))
    return errors.sum((2, 3))
