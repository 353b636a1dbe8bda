"""Checks of an answer. A solver can meet its tolerance far from the low-rank part that is there."""

from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.ops.robust import MAD_TO_DEVIATION, masked_median
from lrtorch.ops.spectral import Subspace, spectral_norm
from lrtorch.penalties import Problem
from lrtorch.solvers.columns import sample_of_rows
from lrtorch.solvers.noisy_settings import NoisySettings

_SAMPLE = 400  # rows and columns, which bounds the cost of a check
_CUT = NoisySettings.cut
_TOLERATED = 0.03  # an error, over the size of L without its columns' means
_WIDEST = 24  # directions that are examined
_BEYOND_CHANCE = 1.15  # times the largest singular value that chance gives
_STRONG = 0.02  # the share of what is left over that one direction holds, beyond chance
_UNCONFIRMED = 0.006  # of L's variance. The measure overstates an error about twofold.
_MANY = 0.1  # of the entries
_LEAST_SLACK = 0.05  # one less the leverage, for an entry to bear its fit out
_APART = 0.04  # of L's size: two fits that differ by more are different answers
_AS_GOOD = 1.0  # of the cost, by which a rough fit may trail a polished one
_FEW = 40  # observed entries in a line, among which a component can hide


class _Directions(NamedTuple):
    left: Tensor  # (B, m, k)
    right: Tensor  # (B, n, k)
    shares: Tensor  # (B, 1, k), of L's variance


class Answer(NamedTuple):
    """A sample of a solve's entries, all (B, m, n) but for the level."""

    data: Tensor
    observed: Tensor
    fit: Tensor
    level: Tensor  # (B, 1, n), the noise's standard deviation

    @classmethod
    def of(cls, problem: Problem, fit: Tensor, level: Tensor | None = None) -> "Answer":
        """With no `level` the data is exact, and only a small share of L's size is let pass."""
        data, observed, fit = (_sampled(x.detach()) for x in (problem.data, problem.present(), fit))
        data = torch.where(observed, data, fit)
        if level is None:
            level = (_TOLERATED / _CUT * _size(_centred(fit))).maximum(_rounding(data))
        level = _sampled(level.detach().expand(-1, 1, problem.data.shape[2]))
        return cls(data, observed, fit, level.clamp_min(1e-30))

    def with_shared_level(self) -> "Answer":
        """With one level for all columns, from the median size of the residuals."""
        sizes = (self.data - self.fit).abs().flatten(1)
        median = masked_median(sizes, self.observed.flatten(1))[..., None]
        level = (MAD_TO_DEVIATION * median).maximum(_rounding(self.data))
        return self._replace(level=level.expand_as(self.level))

    @property
    def residual(self) -> Tensor:
        """In standard deviations, and zero in the gaps."""
        return (self.data - self.fit) / self.level

    @property
    def kept(self) -> Tensor:
        """True on the observed entries that are no outliers."""
        return self.observed & (self.residual.abs() <= _CUT)

    def structure(self) -> Tensor:
        """(B,), the largest singular value of what is left over, over what chance would give."""
        seen = self.observed.to(self.fit)
        left = self.residual.clamp(-_CUT, _CUT)
        left = seen * (left - left.sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp_min(1))
        # A line with many outliers is no structure, so each is brought to one size.
        squares = left.square().maximum(seen * (left.abs() < 1) * (1 - _mean(left, seen)).relu())
        by_rows = squares.mean(2, keepdim=True) + 1e-9
        by_columns = (squares / by_rows).mean(1, keepdim=True) + 1e-9
        rows, columns = left.shape[1:]
        largest = spectral_norm(left * (by_rows * by_columns).rsqrt(), 12).flatten()
        return largest / (rows**0.5 + columns**0.5)

    def directions(self) -> _Directions:
        """Those of L that matter, with each column centred and brought to one size."""
        centred = _centred(self.fit)
        centred = centred / torch.hypot(centred.square().mean(1, keepdim=True).sqrt(), self.level)
        space = Subspace.of(centred, min(_WIDEST, *centred.shape[1:]), 2)
        shares = space.values.square() / (centred.square().sum((1, 2), True) + 1e-30)
        used = shares > (_TOLERATED / 3) ** 2
        width = max(1, int(used.sum(2).max()))
        return _Directions(
            *((x * used)[..., :width] for x in (space.basis, space.directions.mT, shares))
        )

    def unconfirmed(self, directions: _Directions, junk_rows: bool) -> Tensor:
        """(B,), the share of L's variance that the kept entries do not bear out.

        An entry bears nothing out if the fit would pass through it whatever its value.
        With `junk_rows`, a row that is outliers nearly throughout may truly be so.
        """
        left, right, strengths = directions
        kept = self.kept.to(left)
        slack = (1 - _leverage(kept, right)).relu() * (1 - _leverage(kept.mT, left).mT).relu()
        confirmed = kept * (slack > _LEAST_SLACK)
        of_rows = _free(confirmed, right, strengths) * self.observed.any(2)
        if junk_rows:
            of_rows = of_rows * (4 * kept.sum(2) > self.observed.sum(2))
        of_columns = _free(confirmed.mT, left, strengths) * self.observed.any(1)
        return of_rows.mean(1) + of_columns.mean(1)

    def outvoted(self, rank: Tensor) -> Tensor:
        """(B,), the share of L's variance in lines that have too many outliers to be trusted.

        Any fit passes through `rank` (B, 1) entries of a line, so only the others speak for it.
        A line that is outliers nearly throughout may truly be so.
        """
        squares = _centred(self.fit).square()
        total = torch.zeros_like(squares[:, 0, 0])
        for axis in (1, 2):
            kept = self.kept.sum(axis)
            outliers = self.observed.sum(axis) - kept
            is_outvoted = (outliers > 2 * (kept - rank).relu()) & (outliers < 4 * kept)
            total += (squares.sum(axis) * is_outvoted).sum(1)
        return total / (squares.sum((1, 2)) + 1e-30)

    def noise_share(self) -> Tensor:
        """(B,), the noise's variance over that of L and the noise together."""
        return 1 / (1 + (_centred(self.fit) / self.level).square().mean((1, 2)))

    def outlier_share(self) -> Tensor:
        """(B,), of the observed entries."""
        return 1 - self.kept.sum((1, 2)) / self.observed.sum((1, 2)).clamp_min(1)

    def betters(self, other: "Answer") -> Tensor:
        """(B,), whether it has the lower cost, and not only by chance."""
        return (self.cost() < other.cost()) & self.differs_for_the_better(other)

    def differs_for_the_better(self, other: "Answer") -> Tensor:
        """(B,), whether it has fewer outliers, or fits some column far more closely."""
        has_fewer = self.outlier_share() < other.outlier_share()
        return has_fewer | (5 * self.level < other.level).any(2)[:, 0]

    def is_disputed_by(self, rival: "Answer") -> Tensor:
        """(B,), whether another fit explains the data about as well, and lies far from this one."""
        allowed = (_APART * _size(_centred(self.fit))).maximum(_CUT * _size(self.level))
        is_far = (_size(self.fit - rival.fit) > allowed).flatten()
        return is_far & (rival.cost() < self.cost() + _AS_GOOD)

    def is_beyond_doubt(self) -> Tensor:
        """(B,), whether an exact answer is sound by a wide margin, and has few outliers."""
        has_few = self.outlier_share() <= 1.2 * _MANY
        return has_few & self.is_sound(noisy=False, unconfirmed=_UNCONFIRMED / 6)

    def is_sound(
        self, noisy: bool, repeats: Tensor | float = 1, unconfirmed: float = _UNCONFIRMED
    ) -> Tensor:
        """(B,), false where L is likely to be far off. A line occurs up to `repeats` times."""
        allowed = torch.full_like(self.fit[:, 0, 0], unconfirmed)
        rows, columns = self.fit.shape[1:]
        directions = self.directions()
        # What is left lies off L's directions, and so is crowded into the others.
        rank = directions.shares.count_nonzero(2)
        room = 1 - rank[:, 0] / min(rows, columns)
        structure = self.structure() * (room / repeats).sqrt()
        excess = (structure.square() - 1) * (rows**-0.5 + columns**-0.5) ** 2
        sound = (structure < _BEYOND_CHANCE) | (excess < _STRONG)
        # With no component at all, any structure, or many outliers, are likely to be L.
        is_bare = (structure < _BEYOND_CHANCE) & (self.outlier_share() < _MANY)
        sound &= is_bare | (self.noise_share() < 0.9)
        if noisy:
            allowed = allowed.maximum(self.noise_share())
            sound &= ~self._may_hide_components() & (self.outvoted(rank) < allowed / 2)
        return sound & (self.unconfirmed(directions, junk_rows=noisy) < allowed)

    def is_plain(self) -> Tensor:
        """(B,), whether it is sound, and shows no sign that another start would do better."""
        kept = self.kept
        sizes = self.residual.abs()
        typical = masked_median(sizes.flatten(1), kept.flatten(1))[:, 0] * MAD_TO_DEVIATION
        is_gaussian = typical > 0.85 * _mean(sizes, kept).flatten().sqrt()
        # A column's level can stay at the size of its outliers, which then pass for noise.
        levels = self.level[:, 0].sort().values
        is_even = levels[:, -1] < 3 * levels[:, levels.shape[1] // 2]
        is_clear = self.noise_share() < torch.where(self.observed.all(2).all(1), 0.5, 0.1)
        return is_gaussian & is_even & is_clear & ~self._has_lost_line() & self.is_sound(noisy=True)

    def cost(self, variance: Tensor | float = 0) -> Tensor:
        """(B,), the residuals' mean negative log-likelihood, under noise with heavy tails."""
        squares = self.residual.square() + variance / self.level.square()
        costs = squares.clamp_max(_CUT**2) / 2 + (squares / _CUT**2).clamp_min(1).log() / 2
        return ((costs + self.level.log()) * self.observed).sum((1, 2)) / self.observed.sum((1, 2))

    def _has_lost_line(self) -> Tensor:
        """Whether a row or a column has more outliers than chance would give it."""
        outliers = (self.observed & ~self.kept).to(self.fit)
        share = self.outlier_share()
        lost = torch.zeros_like(share, dtype=torch.bool)
        for axis in (1, 2):
            expected = share[:, None] * self.observed.sum(axis)
            lost |= (outliers.sum(axis) > expected + 3.5 * expected.sqrt() + 2).any(1)
        return lost

    def _may_hide_components(self) -> Tensor:
        """Where most entries are missing, a poor fit cannot be told from strong noise."""
        share = self.kept.float().mean((1, 2))
        are_few = (share < 0.6) & (share * min(self.fit.shape[1:]) < _FEW)
        # The typical column counts, since a few may be fitted exactly, with no noise left.
        signal = (_centred(self.fit) / self.level).square().mean(1).sort().values
        return are_few & (signal[:, signal.shape[1] // 2] < 100)


def _sampled(matrices: Tensor) -> Tensor:
    for _ in range(2):
        if matrices.shape[1] > _SAMPLE:
            matrices = matrices[:, sample_of_rows(matrices, _SAMPLE)]
        matrices = matrices.mT
    return matrices


def _centred(fit: Tensor) -> Tensor:
    return fit - fit.mean(1, keepdim=True)


def _size(x: Tensor) -> Tensor:
    return x.nan_to_num(0).square().mean((1, 2), keepdim=True).sqrt()


def _rounding(data: Tensor) -> Tensor:
    return 10 * torch.finfo(data.dtype).eps * _size(data) + 1e-30


def _mean(x: Tensor, chosen: Tensor) -> Tensor:
    """The mean square of the chosen entries, (B, 1, 1)."""
    return (x.square() * chosen).sum((1, 2), True) / chosen.sum((1, 2), True).clamp_min(1)


def _inverse_grams(kept: Tensor, basis: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """Each row's (B^T diag(kept) B + ridge)^-1, and the outer products of the basis B."""
    width = basis.shape[2]
    outer = (basis[..., None] * basis[..., None, :]).flatten(2)
    identity = torch.eye(width, dtype=basis.dtype, device=basis.device)
    grams = (kept @ outer).unflatten(2, (width, width)) + ridge * identity
    return torch.linalg.inv_ex(grams).inverse, outer


def _leverage(kept: Tensor, basis: Tensor) -> Tensor:
    """How far each kept entry pulls its own fit, by way of its row's scores: (B, m, n)."""
    inverses, outer = _inverse_grams(kept, basis, 1e-4)
    return inverses.flatten(2) @ outer.mT


def _free(kept: Tensor, basis: Tensor, strengths: Tensor) -> Tensor:
    """For each row, the strength of the directions that its kept entries leave free: (B, m)."""
    ridge = 1e-4
    inverses, _ = _inverse_grams(kept, basis, ridge)
    return (ridge * inverses.diagonal(dim1=2, dim2=3) * strengths).sum(2)
