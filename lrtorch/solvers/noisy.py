"""X = L + S + N, where the noise N says how many directions L has and which entries S takes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.ops.batches import redo
from lrtorch.ops.device_reads import has_values
from lrtorch.ops.memory import room_for
from lrtorch.ops.spectral import Subspace, spectral_norm
from lrtorch.penalties import Problem
from lrtorch.solvers.loop import Status, iterate
from lrtorch.solvers.outliers import CUT, Factors, Judge, measured_level

_MOST_RANK = 0.6  # of the shorter side; past that, a table's noise cannot be told from its signal
_ENTRY_MARGIN, _STAYING_MARGIN = 1.1, 1.06  # over the largest singular value of noise alone
_WIDTH, _SPARE, _WIDENING = 20, 4, 3  # directions that are carried
_MOST_LEVERAGE = 0.9  # a column that has a direction to itself holds noise, not structure
_RANK_CHANGE = 0.25  # a change of the rank, beside the same relative change of the noise
_GROWING = 16  # rounds, after which the rank may only fall; after twice that, the noise too
_PATTERNED = 2.0  # times the spectral norm of as many outliers at random
_MUTED = 0.01
_CLIPPED = 8  # rounds


class NoisyState(NamedTuple):
    factors: Factors
    fit: Tensor  # (B, m, n), each entry's expected value, given the row's kept ones
    kept: Tensor  # (B, m, n), 1 where an entry is observed and no outlier
    spread: Tensor  # (B, 1, n), of the residuals
    floor: Tensor  # (B, 1, n), under the noise's level
    rank: Tensor  # (B, 1, 1)
    rounds: Tensor  # (B, 1, 1)
    residual: Tensor  # (B,), the last round's relative change of the noise and the rank
    space: Subspace | None = None


class Given(NamedTuple):
    problem: Problem  # its data has a median of zero and a spread of one, and zeros in its gaps
    level: Tensor | None  # (B, 1, n), the noise's standard deviation if it is known


@dataclass(frozen=True)
class NoisySplitting:
    """rank: a bound, or with `exact` the rank itself. The columns' means come on top of it.

    shared: all columns have the same noise.
    clipped: the first rounds, in which outliers are clipped and not left out.
    """

    judge: Judge
    tol: float
    max_iter: int
    rank: int | None = None
    exact: bool = False
    shared: bool = False
    clipped: int = 0
    width: int = _WIDTH

    def solve(self, given: Given) -> tuple[NoisyState, Status, Tensor]:
        """Also says which samples' outliers fell in a pattern that many rows share, (B,).

        That is structure which the first round left out for good, as are jams in traffic. Such a
        sample is solved again, with its outliers only clipped at first.
        """
        state, status = self.run(given)
        patterned = _is_patterned(given.problem, state) & self.judge.by_entry
        if has_values(patterned) and patterned.any():
            again = replace(self, clipped=_CLIPPED)
            state, status = redo(
                lambda some, *_: again.run(some), patterned, (state, status), given
            )
        return state, status, patterned

    def run(self, given: Given, state: NoisyState | None = None) -> tuple[NoisyState, Status]:
        data = given.problem.data
        most, shorter = self._most_rank(data), min(data.shape[1:])
        width = most + _SPARE if self.rank else self.width
        sized = replace(self, width=shorter if 2 * width > shorter else width)
        state, status = iterate(
            sized, given, state or start(given.problem), self.tol, self.max_iter
        )
        # Widths may come to differ between samples, so the factors are padded to the most.
        state = state._replace(space=None, factors=state.factors.padded(most))
        crowded = status.residual.isposinf()
        if sized.width >= shorter or not has_values(crowded) or not crowded.any():
            return state, status

        def wider(given: Given, state: NoisyState, status: Status) -> tuple[NoisyState, Status]:
            state, later = replace(self, width=_WIDENING * width).run(given, state)
            return state, later._replace(iterations=later.iterations + status.iterations)

        return redo(wider, crowded, (state, status), given)

    def _most_rank(self, data: Tensor) -> int:
        most = max(1, int(_MOST_RANK * min(data.shape[1:])))
        return most if self.rank is None else self.rank if self.exact else min(self.rank, most)

    def __call__(self, given: Given, state: NoisyState) -> NoisyState:
        """t = (X - F) / its standard deviation;  S is where the sparse term keeps t
        Z = (X, with F on S and in the gaps, less its means) / noise = U s V^T
        F = V c,  c = argmin |V c - Z|^2 on the kept entries + sum_k c_k^2 m / (s_k^2 - m)

        V has the directions whose s is above that of noise alone.
        """
        problem, old, data = given.problem, state.factors, given.problem.data
        size, kept = self.judge(problem, old, state.fit, state.kept, state.space)
        taken = fitted = kept
        if self.shared:  # whole columns are outliers, which are fitted but have no say
            taken = fitted = start(problem).kept
        elif self.clipped:
            early = (state.rounds < self.clipped).to(kept.dtype)
            early = early if problem.observed is None else early * problem.observed
            taken, fitted = kept.maximum(early * CUT / size.clamp_min(CUT)), kept.maximum(early)
        whole = torch.lerp(state.fit, data, taken.to(data.dtype), out=room_for(data))
        spread = measured_level(
            size, kept, old.level, self.shared, data.is_complex(), self.clipped > 0
        )
        spread = torch.where(state.rounds < 2 * _GROWING, spread, spread.minimum(state.spread))
        # A row that is still astray has little say in the directions, or it would become one.
        say = (CUT / size.mul_(kept).amax(-1, keepdim=True)).clamp_max(1)
        if state.space:
            say = say * _modesty(state.space.basis.abs().square() @ old.gain.mT, 1)
        del size
        level, floor = self._level(given, state, spread)
        mean = say.mT.to(data.dtype) @ whole / say.sum(1, keepdim=True)
        target = torch.mul(whole.sub_(mean).div_(level), say, out=room_for(data))
        if self.shared:
            target.mul_(_modesty(old.leverage, 2) * kept.amax(1, keepdim=True).clamp_min(_MUTED))
        space = state.space.follow(target) if state.space else Subspace.of(target, self.width, 2)
        used, noise = self._directions(given, state, space.values, target, fitted)
        del target
        if self.shared:
            refitted = Subspace.within(whole, space.basis * used)
            space = space._replace(values=refitted.values, rows=refitted.rows)
        rank, values = used.sum(-1, keepdim=True), space.values.clamp_min(1e-10)
        gain = (1 - data.shape[1] * (noise / values).square()).clamp_min(0.05) * used
        factors = Factors(mean, level, space.rows / values.mT, gain)
        fit = factors.expected(whole, fitted, problem.observed is None)
        moved = (spread / state.spread).log().square().mean(-1, keepdim=True).sqrt()
        moved += (level / old.level).log().mean(-1, keepdim=True).abs()
        moved += _RANK_CHANGE * (rank - state.rank).abs() / rank.clamp_min(1)
        moved += state.rounds < self.clipped + 2
        if self.width < min(data.shape[1:]) and not self.rank:
            moved = moved.masked_fill(rank > self.width - _SPARE, torch.inf)
        rounds = state.rounds + 1
        return NoisyState(factors, fit, kept, spread, floor, rank, rounds, moved.flatten(), space)

    def _level(self, given: Given, state: NoisyState, spread: Tensor) -> tuple[Tensor, Tensor]:
        """A known level is come down to by degrees, or every entry would be an outlier."""
        old = state.factors
        if given.level is not None:
            return given.level.maximum(spread.minimum(0.7 * old.level)), state.floor
        if self.shared:
            return spread, state.floor
        leverage = (old.gain > 0).to(spread.dtype) @ old.components.abs().square()
        # With as many directions as columns, none can do without its own.
        excess = leverage - leverage.mean(-1, keepdim=True).clamp_min(_MOST_LEVERAGE)
        floor = torch.where(state.rounds < _GROWING, old.level * (1 + 8 * excess), state.floor)
        return spread.maximum(floor), floor

    def _directions(
        self, given: Given, state: NoisyState, values: Tensor, target: Tensor, kept: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Those up to the last that stands out of the noise that it leaves, and that noise.

        The rank grows by degrees: taken at once, it would count outliers as directions.
        """
        (_, rows, columns), most = target.shape, self._most_rank(target)
        ranks = torch.arange(1, self.width + 1, device=target.device)
        long, wide = (rows - 1 - ranks).clamp_min(0), (columns - ranks).clamp_min(0)
        energy = torch.linalg.vector_norm(target, dim=2, keepdim=True).square().sum(1, True)
        left = energy - values.square().cumsum(-1)
        free = (long * wide - (1 - kept.mean((1, 2), keepdim=True)) * rows * columns).clamp_min(1)
        # Far below one, what is left is lost in rounding, and the measured level is the guide.
        noise = (left.clamp_min(0) / free).sqrt().clamp_min(0.8)
        noise = noise if given.level is None else noise.clamp_max(1)
        margin = torch.where(ranks <= state.rank, _STAYING_MARGIN, _ENTRY_MARGIN)
        edge = margin * ((long + 1).sqrt() + (wide + 1).sqrt()) + 0.5
        growth = max(1, min(rows, columns) // 12) * (state.rounds < _GROWING)
        allowed = ranks <= (most if self.exact else (state.rank + growth).clamp_max(most))
        last = (ranks * (((values > edge * noise) | self.exact) & allowed)).amax(-1, keepdim=True)
        return ranks <= last, noise.gather(2, (last - 1).clamp_min(0)).clamp_max(1)


def _modesty(leverage: Tensor, axis: int) -> Tensor:
    """Next to no say, for a row or column that has a direction almost to itself, among many."""
    alone = (leverage > 0.5) & (leverage > 5 * leverage.mean(axis, keepdim=True))
    return torch.ones_like(leverage).masked_fill_(alone, _MUTED)


def start(problem: Problem) -> NoisyState:
    data, observed = problem.data, problem.observed
    ones = data.real.new_ones(len(data), 1, data.shape[2])
    zeros, count = 0 * ones.to(data.dtype), torch.zeros_like(ones[..., :1], dtype=torch.long)
    factors = Factors(zeros, ones, zeros, 0 * ones[..., :1])
    kept = ones.expand_as(data) if observed is None else observed.to(ones.dtype)
    fit = zeros.expand_as(data)
    return NoisyState(factors, fit, kept, 2 * ones, 0 * ones, count, count, ones[:, 0, 0])


def _is_patterned(problem: Problem, state: NoisyState) -> Tensor:
    signs = torch.sub(problem.data, state.fit, out=room_for(state.fit)).sgn_()
    signs = signs.addcmul_(signs, state.kept.to(signs.dtype), value=-1)
    signs = signs if problem.observed is None else signs.mul_(problem.observed)
    signs = signs.sub_(signs.mean(1, keepdim=True))
    # A few wild rows or columns are no pattern, so the bound is from the largest of each.
    rows, columns = (torch.linalg.vector_norm(signs, dim=axis).amax(1) for axis in (2, 1))
    return spectral_norm(signs, 4).flatten() > _PATTERNED * torch.maximum(rows, columns)
