"""The check of an answer. A solver can meet its tolerance far from the true low-rank part.

An entry is an inlier if L misses it by less than the noise, or by under 3% of L's spread. An answer
is reliable if its inliers determine L with some to spare, and its residual holds no more of L.
"""

import warnings
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.ops.devices import difference, known_true, large
from lrtorch.ops.robust import MAD_TO_DEVIATION, masked_median, sample_of_rows
from lrtorch.ops.spectral import Subspace, at_unit_norm, spectral_norm
from lrtorch.penalties import Problem
from lrtorch.penalties.three_way import ThreeWay
from lrtorch.solvers.balance import GROSS, quantile

# An entry is an outlier past so many standard deviations. Noise passes 3.3 once in 1,000 entries.
CUT = 3.3
# An error under this share of L's spread counts as none.
TOLERATED = 0.03
# As shares of the observed entries: the outliers, and those together with L's parameters.
_MOST_OUTLIERS = 0.4
_MOST_UNKNOWNS = 0.9


class Doubt(IntEnum):
    """Why an answer is not reliable. Of several reasons, the last is given."""

    NONE = 0
    DISPUTED = 1
    STRUCTURE = 2
    FEW_INLIERS = 3
    EMPTY = 4
    NOT_LOW_RANK = 5


_FAR = "L may be far from the true low-rank part of {}, since "
_WARNINGS = {
    Doubt.DISPUTED: _FAR + "a different fit needs fewer parameters and outliers",
    Doubt.STRUCTURE: _FAR + "what is left over has a pattern that may be one more component",
    Doubt.FEW_INLIERS: _FAR + "some rows or columns have too few inliers to determine it",
    Doubt.EMPTY: _FAR + "it has no component, beside outliers that are many or form a pattern",
    Doubt.NOT_LOW_RANK: "no low rank was found to explain {}, so L is only an approximation",
}


class Fit(NamedTuple):
    """A solver's answer, as far as the check reads it."""

    low_rank: Tensor  # (B, m, n)
    rank: Tensor  # (B,), at least that of low_rank
    level: Tensor | None = None  # (B, 1, n), the noise's standard deviation; None for exact data


class Verdict(NamedTuple):
    """What the check makes of each answer. All are (B,)."""

    doubt: Tensor  # a `Doubt`
    suspect: Tensor  # in doubt, or near enough to it that another start is worth its time
    is_confined: Tensor  # a component lies on few entries, which may be outliers
    roughness: Tensor  # the noise's share of the mean column, from 0 to 1


@torch.no_grad()
def check(problem: Problem, answer: Fit) -> Verdict:
    """Judge each answer. The thresholds were set on `benchmarks/recovery.py`."""
    # A large matrix is judged on 320 rows and columns, or more if its rank or its gaps need them.
    width = max(1, int(answer.rank.max()))
    observed = 1.0
    if problem.observed is not None:
        observed = max(int(problem.observed.count_nonzero()), 1) / problem.observed.numel()
    count = max(320, int(8 * width / observed))
    found = _measured(*sampled(problem, answer, count), width)
    rows, columns = found.shape
    many = 0.1  # as a share of the entries, or of the variance

    # The residual has a pattern if its largest squared singular value is 30% past that of chance.
    is_structured = found.explained > 1.3 * found.by_chance + 1
    # One more component costs a parameter for each line. Real noise always leaves some pattern.
    price = (rows + columns) * (1 + found.noise / many)

    # If all of 0.5% of L's variance is wrong, its error is 7%.
    is_undetermined = found.undetermined > (2 * found.noise).clamp_min(0.005)
    # With under 40 inliers in a line, a component that was missed looks like strong noise.
    inliers = found.observed * (1 - found.outliers)
    may_hide = (inliers < 0.6) & (inliers * min(rows, columns) < 40) & (found.noise > 0.01)
    has_none_to_spare = found.outliers + found.parameters > _MOST_UNKNOWNS

    doubts = {
        Doubt.STRUCTURE: is_structured & (found.explained > price),
        Doubt.FEW_INLIERS: is_undetermined | may_hide,
        Doubt.EMPTY: found.is_empty & (is_structured | (found.outliers > many)) & ~may_hide,
        Doubt.NOT_LOW_RANK: (found.outliers > _MOST_OUTLIERS)
        | (is_undetermined & has_none_to_spare),
    }
    doubt = torch.zeros_like(found.outliers, dtype=torch.long)
    for reason, holds in doubts.items():
        doubt = doubt.masked_fill(holds, reason)

    # An answer that comes near one of those limits is worth another start.
    suspect = (doubt > 0) | is_structured | (found.outliers > 0.2)
    suspect |= found.undetermined > 0.001
    # Outliers that were taken for L lie on few entries. A Gaussian component has a kurtosis of 9.
    is_confined = (found.kurtosis > 50) | found.has_gross_entries
    suspect |= is_confined
    if answer.level is not None:
        # Outliers that were taken for noise make it strong, or uneven between the columns.
        usual = masked_median(answer.level, answer.level >= 0)
        suspect |= (found.noise > many) | (answer.level.amax(2, keepdim=True) > 3 * usual)
    return Verdict(*(x.flatten() for x in (doubt, suspect, is_confined, found.roughness)))


@torch.no_grad()
def check_tensor(problem: Problem, low_rank: Tensor, term: ThreeWay) -> Tensor:
    """A `Doubt` (B,) for each three-way tensor, from a count alone.

    A wrong optimum has about as many parameters and outliers as there are entries.
    """
    low_rank, scale = at_unit_norm(low_rank)
    spread = low_rank.std((1, 2), correction=0, keepdim=True)
    present = problem.present()
    # A right optimum passes through its inliers, but for the solver's tolerance and for rounding.
    cut = 1e-3 * spread + 1e-5 * low_rank.abs()
    misses = (problem.data / scale - low_rank).abs() > cut
    entries = present.sum((1, 2)).clamp_min(1)
    outliers = (misses & present).sum((1, 2)) / entries
    parameters = term.degrees_of_freedom(low_rank) / entries
    fails = (outliers > _MOST_OUTLIERS) | (outliers + parameters > _MOST_UNKNOWNS)
    return fails * Doubt.NOT_LOW_RANK


def warn_of_doubts(doubt: Tensor | None, category: type[Warning], advice: str = "") -> None:
    """One sentence for each kind of doubt in the batch (B,)."""
    if doubt is None or not known_true(doubt.any()):
        return
    for reason, sentence in _WARNINGS.items():
        if (doubt == reason).any():
            warnings.warn(sentence.format(which(doubt == reason)) + advice, category, stacklevel=4)


def which(chosen: Tensor) -> str:
    """The chosen matrices of a batch (B,), in words."""
    return "the matrix" if len(chosen) == 1 else f"{int(chosen.sum())} of {len(chosen)} matrices"


class _Measures(NamedTuple):
    """What the check measures on an answer. All but the shape are (B, 1, 1)."""

    shape: tuple[int, int]
    observed: Tensor  # the share of the entries that are observed
    outliers: Tensor  # the share of the observed entries that L misses
    parameters: Tensor  # L's degrees of freedom, for each observed entry
    noise: Tensor  # the noise's share of the variance
    roughness: Tensor  # the same, where a column's mean counts a little, as in a still scene
    is_empty: Tensor  # L is one constant, but for the noise
    has_gross_entries: Tensor  # L itself has some
    undetermined: Tensor  # the share of L's variance that the inliers do not confirm
    kurtosis: Tensor  # the largest among L's components
    explained: Tensor  # about how many outliers one more component would explain
    by_chance: Tensor  # the same, if they were scattered


def _measured(problem: Problem, answer: Fit, width: int) -> _Measures:
    """Measure an answer, in about twenty passes and with two copies of the matrix."""
    low_rank = answer.low_rank
    _, rows, columns = low_rank.shape
    # Dividing by the peak keeps squares within range.
    peak = low_rank.amax((1, 2), keepdim=True).maximum(-low_rank.amin((1, 2), keepdim=True))
    peak = torch.where(peak > 0, peak, 1)
    fit = large(torch.div, low_rank, peak)
    has_gross_entries = quantile(fit, 0.9) < 2 / GROSS
    scales = _Scales.of(fit, None if answer.level is None else answer.level / peak)
    left, right, shares = _components(fit.div_(scales.cuts).div_(scales.strengths), width)
    kurtosis = rows * columns * left.square().sum(2, True) * right.square().sum(2, True)

    # The residual, in cuts. A patch of no-data values is a pattern, but far too large to be in L.
    residual = problem._replace(data=difference(problem.data, low_rank)).without_gaps()
    residual = residual.div_((scales.cuts * peak).clamp_min(1e-37)).div_(scales.strengths)
    sizes = torch.abs(residual, out=fit)
    residual = residual.clamp_(-1, 1)
    gross = torch.where(scales.is_empty, torch.inf, GROSS * scales.size / scales.cuts)
    if known_true((sizes.amax(1, keepdim=True) > gross).any()):
        residual *= sizes <= gross
    inliers = sizes.lt_(1)
    seen = None if problem.observed is None else problem.observed.to(fit.dtype)
    if seen is not None:
        inliers *= seen

    seen_by_rows = None if seen is None else seen.mT
    by_rows = _Lines.of(inliers.mT, seen_by_rows, left, right, scales.column_activity)
    by_columns = _Lines.of(inliers, seen, right, left, scales.row_activity)
    undetermined = by_rows.undetermined(by_columns, scales.row_variances, shares)
    undetermined += by_columns.undetermined(by_rows, scales.column_variances, shares)

    # Outliers of one sign are no pattern, so each column's mean is taken away.
    counts = torch.full_like(scales.cuts, rows) if seen is None else seen.sum(1, keepdim=True)
    shift = residual.sum(1, keepdim=True) / counts.clamp_min(1)
    residual -= shift if seen is None else shift * seen
    energy = torch.linalg.vector_norm(residual, dim=(1, 2), keepdim=True).square()

    entries = counts.sum(2, keepdim=True).clamp_min(1)
    rank = by_rows.rank
    return _Measures(
        shape=(rows, columns),
        observed=entries / (rows * columns),
        outliers=1 - inliers.sum((1, 2), keepdim=True) / entries,
        parameters=rank * (rows + columns - rank) / entries,
        noise=scales.noise,
        roughness=scales.roughness,
        is_empty=scales.is_empty,
        has_gross_entries=has_gross_entries,
        undetermined=undetermined,
        kurtosis=kurtosis.amax(1, keepdim=True),
        explained=spectral_norm(residual, 3).square(),
        by_chance=energy * (rows**-0.5 + columns**-0.5) ** 2,
    )


class _Scales(NamedTuple):
    """How large L and the noise are. An entry's cut is its column's, times its row's strength."""

    size: Tensor  # (B, 1, 1), the root mean square of L
    cuts: Tensor  # (B, 1, n), the residual from which an entry is an outlier
    strengths: Tensor  # (B, m, 1), above one for a very strong row
    row_variances: Tensor  # (B, 1, m), over the whole variance
    column_variances: Tensor  # (B, 1, n), likewise
    row_activity: Tensor  # (B, 1, m), near zero if L hardly varies there
    column_activity: Tensor  # (B, 1, n), likewise
    noise: Tensor  # these three are as in `_Measures`
    roughness: Tensor
    is_empty: Tensor

    @classmethod
    def of(cls, fit: Tensor, level: Tensor | None) -> "_Scales":
        """`level` is the noise's standard deviation, or None for exact data."""
        means = fit.mean(1, keepdim=True)
        squares = difference(fit, means).square_()
        variances = squares.mean(1, keepdim=True)
        variance = variances.mean(2, keepdim=True)
        size = (variance + means.square().mean(2, keepdim=True)).sqrt()
        # Where L has no spread, a solver's tolerance still leaves this share of its size.
        rounding = 1e-5 * size + 1e-15
        deviations = torch.zeros_like(means) if level is None else level
        noises = deviations.square()
        cuts = (TOLERATED * variances.sqrt()).maximum(CUT * deviations).maximum(rounding)

        # Under noise each column counts alike, whatever its unit. Exact data counts as it stands.
        least = noises + (rounding / TOLERATED).square()
        totals = least + (variance if level is None else variances)
        column_variances = variances / totals
        units = torch.cat([totals, variances + least, cuts.square()], 1)
        of_rows = units.reciprocal() @ squares.mT / fit.shape[2]
        row_variances, row_activity, in_cuts = of_rows.split(1, 1)

        has_no_component = column_variances.mean(2, keepdim=True) < 1 / 4
        scatter = 2 * noises.mean(2, keepdim=True) + rounding.square()
        return cls(
            size=size,
            cuts=cuts,
            strengths=(TOLERATED * in_cuts.mT.sqrt()).clamp_min(1),
            row_variances=row_variances,
            column_variances=column_variances,
            row_activity=row_activity,
            column_activity=variances / (variances + least),
            noise=(noises / totals).mean(2, keepdim=True),
            roughness=(noises / (totals + (TOLERATED * means).square())).mean(2, keepdim=True),
            is_empty=has_no_component & (means.var(2, correction=0, keepdim=True) <= scatter),
        )


def _components(fit: Tensor, width: int) -> tuple[Tensor, Tensor, Tensor]:
    """L's squared singular vectors (B, k, m) and (B, k, n), and their shares of it (B, k, 1).

    The fit is in cuts. A component that noise could make counts as none, and is zero.
    """
    rows, columns = fit.shape[1:]
    space = Subspace.of(fit, min(width, rows, columns), 1)
    used = space.values.mT > (rows**0.5 + columns**0.5) / CUT
    left = (space.basis.mT * used).contiguous()
    variances = space.values.mT.square() * left.var(2, correction=0, keepdim=True)
    shares = variances / (variances.sum(1, keepdim=True) + columns)
    return left.square(), (space.directions * used).square(), shares


class _Lines(NamedTuple):
    """The evidence for each column's scores. On the transposed matrix, for each row's."""

    is_inlier: Tensor  # (B, m, n)
    vectors: Tensor  # (B, k, n), the squared singular vectors that hold these scores
    entries: Tensor  # (B, 1, n), how many are observed
    inliers: Tensor  # (B, 1, n)
    observed: Tensor  # (B, k, n), the share of each component that lies on observed entries
    support: Tensor  # (B, k, n), and on inliers

    @classmethod
    def of(
        cls, inliers: Tensor, seen: Tensor | None, own: Tensor, across: Tensor, activity: Tensor
    ) -> "_Lines":
        """An entry in an idle row is an inlier under any scores, so it is hardly counted.

        `activity` (B, 1, m) is each row's variance, in the columns' own units.
        """
        activity = activity.clamp_max(1) + 1e-3
        counted = (activity / (0.1 * activity.mean(2, keepdim=True))).clamp_max(1).square()
        weights = torch.cat([counted, across], 1)
        on_inliers = weights @ inliers
        on_seen = weights.sum(2, keepdim=True) if seen is None else weights @ seen
        counts = on_seen[:, :1], on_inliers[:, :1]
        return cls(inliers, own, *counts, on_seen[:, 1:], on_inliers[:, 1:])

    @property
    def rank(self) -> Tensor:
        return self.vectors.sum((1, 2), keepdim=True).round()

    def undetermined(self, across: "_Lines", variances: Tensor, shares: Tensor) -> Tensor:
        """(B, 1, 1), the share of L's variance that these lines leave in doubt.

        A fit passes through some entries whatever their values: as many in a line as L has
        components, and those with a high leverage in the other direction. The rest confirm it.
        """
        leverages = self.vectors * ((across.support + 1e-9).reciprocal() @ self.is_inlier)
        leverage = leverages.sum(1, keepdim=True) / self.inliers.clamp_min(1)
        spare = (self.inliers - self.rank).relu() * (1 - leverage).relu()
        # A wrong fit comes close to some outliers by chance, but not to a quarter of them.
        is_unconfirmed = spare < ((self.entries - self.inliers) / 4).clamp_min(1)
        # In a confirmed line, one component may still lie on gaps and outliers alone.
        is_free = self.support < (0.1 * self.observed).clamp_min(1e-3)
        free = (is_free * shares).sum(1, keepdim=True)
        # A line that L has lost looks idle, so each counts as the mean one at least.
        doubtful = free.maximum(variances.maximum(variances.mean(2, keepdim=True)) * is_unconfirmed)
        return (doubtful * (self.entries > 0)).mean(2, keepdim=True)


def sampled(problem: Problem, answer: Fit, count: int) -> tuple[Problem, Fit]:
    """Up to `count` rows and as many columns. A matrix that is hardly larger stays as it is."""
    if problem.data[0].numel() <= 2 * count**2:
        return problem, answer
    each = torch.arange(len(problem.data), device=problem.data.device)[:, None, None]
    rows = _some_rows(problem, count)[:, :, None]
    columns = _some_rows(problem.transposed(), count)[:, None]
    observed = None if problem.observed is None else problem.observed[each, rows, columns]
    level = None if answer.level is None else answer.level.gather(2, columns)
    part = Fit(answer.low_rank[each, rows, columns], answer.rank, level)
    return Problem(problem.data[each, rows, columns], observed), part


def _some_rows(problem: Problem, count: int) -> Tensor:
    """(B, count), a sample. It has the strongest row, which may hold much of L on its own."""
    chosen = sample_of_rows(problem.data, count).expand(len(problem.data), -1)
    some = slice(None, None, max(1, problem.data.shape[2] // 16))
    sizes = problem.data[..., some].abs()
    logarithms = sizes.log().where(problem.present()[..., some] & (sizes > 0), torch.nan)
    strongest = logarithms.nanmean(2).nan_to_num(-torch.inf).argmax(1, keepdim=True)
    last = torch.where((chosen == strongest).any(1, keepdim=True), chosen[:, -1:], strongest)
    return torch.cat([chosen[:, :-1], last], 1)


def noise_level(problem: Problem, low_rank: Tensor) -> Tensor:
    """(B, 1, n), the standard deviation of each column's residuals, but for its outliers.

    A column takes the typical level, unless its own differs by more than chance.
    """
    rows = sample_of_rows(low_rank, 256)
    present = problem.present()[:, rows].mT
    sizes = (problem.data[:, rows] - low_rank[:, rows]).detach().abs().mT
    own = masked_median(sizes, present).mT.nan_to_num(0)
    typical = masked_median(own, present.any(2)[:, None]).nan_to_num(0)
    # Three standard errors of the logarithm of a median size.
    chance = (3.5 / present.sum(2)[:, None].to(own.dtype).sqrt()).exp()
    is_alike = (own <= typical * chance) & (own * chance >= typical)
    return MAD_TO_DEVIATION * torch.where(is_alike | (own == 0), typical, own)


def level_of_guess(problem: Problem, guess: Tensor) -> Tensor:
    """As `noise_level`, but never very low: a guess may have fitted some of the noise."""
    spread = guess.std(1, correction=0, keepdim=True)
    return noise_level(problem, guess).maximum(TOLERATED * spread)
