"""Estimates for the gaps. A few strong components describe a table, but weak ones fill it better.

There are three candidates: the low-rank fit, and a regression on the rest of the row, with the
outliers or without them. Each matrix takes the one that best predicts entries hidden for a trial.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.decomposition.containers import Container
from lrtorch.ops.batches import redo
from lrtorch.ops.devices import is_traced
from lrtorch.ops.linear import conjugate_gradient, solve_dense
from lrtorch.ops.robust import sample_of_rows
from lrtorch.ops.spectral import fixed_noise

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
        return (by_regression(data, seen, ordered),)

    if is_traced(winner):
        fit = torch.where((winner > 0)[:, None, None], by_regression(data, seen, ordered), fit)
    elif winner.any():
        (fit,) = redo(regress, winner > 0, (fit,), data, seen)
    if ordered:
        fit = interpolated(fit, observed.any(-1, keepdim=True))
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
    # Twenty values are all positive by chance once in a million columns.
    is_sure = (observed.sum(1, keepdim=True) >= 20) | (least.amin(2, keepdim=True) >= 0)
    is_positive = is_sure & (least >= 0) & least.isfinite() & ~is_exact[:, None, None]
    return torch.where(is_positive & (filled <= 0), least / 2, filled)


def _trial(data: Tensor, observed: Tensor, kept: Tensor, refit: Refit, ordered: bool) -> Tensor:
    """Each candidate's mean absolute error, in the columns' own spreads: (3, B)."""
    # The trial's gaps are the real ones, moved, so that they are as many and as long.
    hidden = ~observed.roll((data.shape[1] // 3, 1), (1, 2))
    rows = 2048  # the first ones, so that their order is kept
    scattered = fixed_noise((min(data.shape[1], rows), data.shape[2]), data.real) > 2
    data, observed, kept, hidden = (x[:, :rows] for x in (data, observed, kept, hidden))
    hidden = (hidden | scattered) & observed  # the scattered 2% serve where real gaps are few
    guesses = [refit(data, kept & ~hidden)]
    guesses += [by_regression(data, seen & ~hidden, ordered) for seen in (kept, observed)]

    count = kept.sum(1, keepdim=True).clamp_min(1)
    mean = (data * kept).sum(1, keepdim=True) / count
    spread = ((data - mean).abs() * kept).sum(1, keepdim=True) / count
    errors = (torch.stack(guesses) - data).abs() / spread
    # A gross outlier is missed by all alike, and would drown their differences in rounding.
    errors = errors.clamp_max(100).nan_to_num(100) * (hidden & (spread > 0))
    return errors.sum((2, 3))


# Each stage takes so many rounds of EM. Twice as many gain under 5%, for twice the time.
_ROUNDS = 3


def by_regression(data: Tensor, seen: Tensor, ordered: bool) -> Tensor:
    """(B, m, n), with each entry that is not `seen` replaced by its conditional mean.

    First the rows are taken for samples of one Gaussian. Then, if they are `ordered`, their
    changes from row to row are too. Otherwise each row's mean becomes that of its nearest rows.
    """
    if data.is_complex():
        real = torch.view_as_real(data.resolve_conj()).flatten(2)
        real = by_regression(real, seen.repeat_interleave(2, -1), ordered)
        return torch.view_as_complex(real.unflatten(2, (-1, 2)).contiguous())
    count = seen.sum(1, keepdim=True).clamp_min(1)
    mean = (data * seen).sum(1, keepdim=True) / count
    values = (data - mean) * seen
    peak = values.abs().amax(1, keepdim=True)
    peak = torch.where(peak > 0, peak, 1)  # dividing by it first keeps the squares within range
    spread = peak * ((values / peak).square().sum(1, keepdim=True) / count).sqrt()
    values = values / torch.where(spread > 0, spread, 1)
    gaps = (~seen).to(values.dtype)

    if ordered:
        values = _in_order(interpolated(values, seen), gaps)
    elif values.shape[1] >= values.shape[2]:
        values = _among_neighbours(values, gaps)
    else:  # the covariance is then taken between the rows, which are the fewer
        values = _among_neighbours(values.mT.contiguous(), gaps.mT.contiguous()).mT
    return torch.addcmul(mean, values, spread)


def interpolated(x: Tensor, there: Tensor) -> Tensor:
    """Straight lines over the rows that are not `there`, and level beyond the first and last."""
    rows = x.shape[1]
    at = torch.arange(rows, device=x.device)[:, None].expand_as(there)
    earlier = torch.where(there, at, -1).cummax(1).values
    later = torch.where(there, at, rows).flip(1).cummin(1).values.flip(1)
    before = torch.where(earlier < 0, later, earlier).clamp(0, rows - 1)
    after = torch.where(later == rows, earlier, later).clamp(0, rows - 1)
    share = (at - before).to(x.real.dtype) / (after - before).clamp_min(1) * (after > before)
    first = x.gather(1, before.expand_as(x))
    last = x.gather(1, after.expand_as(x))
    return torch.lerp(first, last, share.to(x.dtype))


def _among_neighbours(values: Tensor, gaps: Tensor) -> Tensor:
    values = _conditional_means(values, gaps)
    local = _mean_of_neighbours(values)
    return local + _conditional_means((values - local) * (1 - gaps), gaps)


def _conditional_means(values: Tensor, gaps: Tensor) -> Tensor:
    """EM: estimate the precision P, and choose each row's gaps to minimise z P z^T."""
    precision = None
    for _ in range(_ROUNDS):
        precision = _precision(values, gaps, precision)
        values = _minimised(
            values, gaps, partial(torch.matmul, other=precision), _diagonal(precision)
        )
    return values


def _in_order(values: Tensor, gaps: Tensor) -> Tensor:
    """As `_conditional_means`, for  z P z^T / 2 + d Q d^T,  where d is the change from row to row.

    P counts half, since the changes say much of the same again.
    """
    if values.shape[1] < max(3, values.shape[2] // 4):  # too few rows for a covariance
        return values
    gaps_of_changes = gaps[:, 1:].maximum(gaps[:, :-1])
    of_levels = of_changes = None
    for _ in range(_ROUNDS):
        of_levels = _precision(values, gaps, of_levels)
        of_changes = _precision(values.diff(dim=1), gaps_of_changes / 2, of_changes)

        def gradient(x: Tensor, p: Tensor = of_levels, q: Tensor = of_changes) -> Tensor:
            return x @ p / 2 - F.pad(x.diff(dim=1) @ q, (0, 0, 1, 1)).diff(dim=1)

        diagonal = _diagonal(of_levels) / 2 + 2 * _diagonal(of_changes)
        values = _minimised(values, gaps, gradient, diagonal, jointly=True)
    return values


def _precision(values: Tensor, gaps: Tensor, last: Tensor | None) -> Tensor:
    """The inverse of the columns' covariance: (B, n, n)."""
    _, rows, columns = values.shape
    products = values.mT @ values
    squares = _diagonal(products)
    # A filled entry lacks its conditional variance, which the last round's precision gives.
    lacking = squares / rows if last is None else 1 / _diagonal(last)
    squares_added = gaps.sum(1, keepdim=True) * lacking
    # A prior of 0.15 rows for each column, in which they are independent, steadies a short table.
    prior = 0.15 * columns
    squares_added = squares_added + prior * ((squares + squares_added) / rows) + 1e-5 * rows
    covariance = (products + squares_added[:, 0].diag_embed()) / (rows + prior)
    identity = torch.eye(columns, dtype=values.dtype, device=values.device)
    return solve_dense(covariance, identity.expand_as(covariance))


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=1, dim2=2)[:, None]


def _minimised(
    values: Tensor,
    gaps: Tensor,
    gradient: Callable[[Tensor], Tensor],
    diagonal: Tensor,
    jointly: bool = False,
) -> Tensor:
    """Move the gaps towards a quadratic's minimum, for each row alone or for all `jointly`."""

    def as_systems(x: Tensor) -> Tensor:
        return x.reshape(len(x), -1, 1) if jointly else x.mT

    def as_rows(x: Tensor) -> Tensor:
        return x.view_as(values) if jointly else x.mT

    change = conjugate_gradient(
        lambda x: as_systems(gradient(as_rows(x)).mul_(gaps)),
        as_systems(gradient(values).mul_(gaps)),
        None,
        lambda residual: as_systems(as_rows(residual) / diagonal),
        steps=5,
    )
    return values - as_rows(change)


def _mean_of_neighbours(values: Tensor) -> Tensor:
    """For each row of (B, m, n), the mean of the nearest other rows."""
    batch, rows, _ = values.shape
    chosen = sample_of_rows(values, 4096)
    reference = values[:, chosen]
    # Half or twice as many neighbours cost 4% on a table of 178 rows.
    count = min(10, len(chosen) - 1)
    if count < 1:
        return torch.zeros_like(values)
    squares = reference.square().sum(-1)[:, None]
    means = []
    step = max(1, 2**22 // (batch * len(chosen)))
    for numbers in torch.arange(rows, device=values.device).split(step):
        distances = torch.baddbmm(squares, values[:, numbers], reference.mT, alpha=-2)
        distances.masked_fill_(numbers[:, None] == chosen, torch.inf)
        nearest = distances.topk(count, largest=False, sorted=False).indices
        each_matrix = torch.arange(batch, device=values.device)[:, None, None]
        means.append(reference[each_matrix, nearest].mean(2))
    return torch.cat(means, 1)


def with_empty_lines(
    low_rank: Tensor, filled: Tensor, observed: Tensor | None, container: Container, ordered: bool
) -> tuple[Tensor, Tensor]:
    """Both (B, m, n) matrices, with NaN in their empty lines. Rows in order are bridged instead.

    Under autograd L stays finite, since one NaN would spoil a loss, even where it is masked.
    """
    if observed is None:
        return low_rank, filled
    sizes = container.axes.sizes
    seen = observed.reshape(-1, *sizes)
    axes = range(1, seen.ndim)
    lines = [~seen.any([other for other in axes if other != axis], keepdim=True) for axis in axes]
    lines[0] &= not ordered
    if not is_traced(observed):
        if not any(each.any() for each in lines):
            return low_rank, filled
        for entry, kind in enumerate(("row", "column", "slice")[: len(sizes)]):
            warn_if_empty(kind, lines[entry].any(0).flatten().tolist(), container.labels(entry))
    empty = reduce(torch.logical_or, lines).flatten(2)
    if not torch.is_grad_enabled():
        low_rank = low_rank.masked_fill_(empty, torch.nan)
    return low_rank, filled.masked_fill_(empty, torch.nan)


def warn_if_empty(kind: str, empty: Sequence[bool], labels: Sequence[Any] | None) -> None:
    """Name the first few of the rows or columns that are `empty`."""
    places = [place for place, is_empty in enumerate(empty) if is_empty]
    if not places:
        return
    names = ", ".join(str(place if labels is None else labels[place]) for place in places[:5])
    if len(places) > 5:
        names += f" and {len(places) - 5} more"
    subject = f"{kind} {names} is" if len(places) == 1 else f"{kind}s {names} are"
    warnings.warn(f"{subject} empty: with no observed value, the result there is NaN", stacklevel=4)
