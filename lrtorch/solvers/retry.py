"""The retry. Where an answer is suspect, other starts are tried, and the cheapest answer is kept.

No one start finds every matrix, but they fail on different kinds:

    by_nonconvex_admm   on long runs of outliers, and where most entries are missing
    by_gradient_steps   on high ranks, and on outliers that linger, such as a slow object
    by_heavy_tails      on high ranks, and on patches of outliers
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lrtorch.ops.batches import choose, redo
from lrtorch.ops.devices import in_double, known_true
from lrtorch.ops.robust import masked_median
from lrtorch.ops.spectral import Subspace, at_unit_norm, eigenpairs
from lrtorch.penalties import L23, Problem, Schatten
from lrtorch.solvers.admm import FIRST_MU, GROWTH, Admm
from lrtorch.solvers.balance import GROSS, Balance
from lrtorch.solvers.check import TOLERATED, Doubt, Fit, Verdict, check, sampled
from lrtorch.solvers.gradient import GradientSolver
from lrtorch.solvers.loop import Status

# A start is tried on so many rows and columns before it gets the whole of a large matrix.
TRIAL = 256
# A start need only come near, so it stops at this residual, or after so many steps.
_ROUGH = 1e-3
_STEPS = 100
# A rival must lower the cost by so many times its roughness, as a real table has many rough fits.
_MARGIN = 3

Start = Callable[[Problem, Balance, int | None], Tensor]  # under a bound on the rank, it gives L


class Attempt(NamedTuple):
    """One solve of a batch."""

    answer: Fit
    status: Status
    details: Any = None  # whatever else the solver keeps, as tensors with the batch first


def by_nonconvex_admm(
    problem: Problem, balance: Balance, rank: int | None, times: float = 1
) -> Tensor:
    """With BFMN's terms: the Schatten-2/3 quasi-norm of L, and the l2/3 quasi-norm of S.

    The latter has so many `times` its usual weight.
    """
    data, scale = at_unit_norm(balance.apply(problem).data)
    low_rank = Schatten(1.0, 2 / 3, "auto" if rank is None else "subspace", rank)
    sparse = L23(times * L23(1.0).balanced_weight(*data.shape[1:]))
    scaled = Problem(data, problem.observed, weights_for_gaps(problem))
    state, _ = Admm(FIRST_MU, GROWTH, _ROUGH, _STEPS).run(scaled, low_rank, sparse)
    return balance.restore(state.low_rank * scale)


def weights_for_gaps(problem: Problem) -> Tensor | None:
    """(B, 1, 1), on the sparse term. The fewer entries it sums over, the more each must weigh."""
    if problem.observed is None:
        return None
    return 1 / problem.observed_share().clamp_min(1e-3)


def by_gradient_steps(problem: Problem, balance: Balance, rank: int | None) -> Tensor:
    """`GradientSolver`, whose threshold settles at the noise if there is any."""
    state, _ = GradientSolver(_ROUGH, _STEPS, rank=rank).run(balance.apply(problem))
    return balance.restore(state.left @ state.right)


def by_heavy_tails(problem: Problem, balance: Balance, rank: int | None) -> Tensor:
    """A fit under Cauchy noise. It loses short columns, so a wide matrix is transposed."""
    rows, columns = problem.data.shape[1:]
    # Its cost grows with the square of its directions.
    most = 12
    width = max(1, min(rank or most, most, rows // 2, columns // 2))
    problem = balance.clip(problem)
    if rows < columns:
        return fit_with_heavy_tails(problem.transposed(), width).mT
    return fit_with_heavy_tails(problem, width)


# A lighter weight on S finds flat patches of outliers, and a heavier one finds groups in L.
_LIGHTER = partial(by_nonconvex_admm, times=0.5)
_HEAVIER = partial(by_nonconvex_admm, times=1.6)
# The first start is the one that is least like the solver, since their agreement ends the search.
QUICK_STARTS = by_gradient_steps, by_nonconvex_admm, _LIGHTER  # after ADMM
STARTS = by_nonconvex_admm, by_gradient_steps, by_heavy_tails, _LIGHTER
MORE_STARTS = *STARTS, _HEAVIER  # for method="auto"


def guess_by(start: Start, problem: Problem, rank: int | None) -> Tensor:
    """The start's L, (B, m, n)."""
    balance = Balance.of(problem, centred=rank is None)
    return start(problem, balance, rank and min(rank, *problem.data.shape[1:]))


class Retry(NamedTuple):
    """How a method checks its answers, and tries again.

    Attributes:
        solve: solve(problem, noise) goes on from the problem's guess.
        starts: they give that guess, and are tried in turn until no answer is suspect.
        rank: a bound on the rank.
        replaces: a cheaper attempt takes the first one's place. Otherwise it only disputes it.
    """

    solve: Callable[[Problem, Tensor | None], Attempt]
    starts: Sequence[Start]
    rank: int | None
    replaces: bool = True

    def __call__(
        self, problem: Problem, noise: Tensor | None, first: Attempt
    ) -> tuple[Attempt, Tensor]:
        """Each matrix's best attempt, and its `Doubt`. Only a suspect matrix takes more time."""
        best = first
        verdict = check(problem, first.answer)
        if self.replaces:
            suspect = verdict.suspect | ~first.status.converged
        else:  # no other fit could clear these
            suspect = verdict.suspect & (verdict.doubt != Doubt.NOT_LOW_RANK)
        verdict = verdict._replace(suspect=suspect)
        for start in self.starts:
            if not known_true(verdict.suspect.any()):
                break
            trial = partial(self._trial, start)
            best, verdict = redo(trial, verdict.suspect, (best, verdict), problem, noise)
        return best, verdict.doubt

    def attempt(self, start: Start, problem: Problem, noise: Tensor | None) -> Attempt:
        """One solve, from that start."""
        return self.solve(problem._replace(guess=guess_by(start, problem, self.rank)), noise)

    @torch.no_grad()
    def _trial(
        self, start: Start, problem: Problem, noise: Tensor | None, best: Attempt, verdict: Verdict
    ) -> tuple[Attempt, Verdict]:
        sample, answer = sampled(problem, best.answer, TRIAL)
        is_whole = sample is problem
        rival = self.attempt(start, sample, noise if is_whole else None)
        of_rival = check(sample, rival.answer)
        differs, is_far = _differences(answer, rival.answer)
        in_doubt = verdict.doubt > 0
        gain = _cost(sample, answer, verdict) - _cost(sample, rival.answer, of_rival)
        is_cheaper = gain > _MARGIN * of_rival.roughness
        has_low_rank = of_rival.doubt != Doubt.NOT_LOW_RANK
        is_better = is_cheaper & has_low_rank & (differs | in_doubt)
        is_better |= ~is_far & rival.status.converged & ~best.status.converged & is_whole

        # A reliable rival near the answer clears its doubt. A cheaper one far from it raises one.
        doubt = verdict.doubt.masked_fill(~is_far & (of_rival.doubt == 0) & is_whole, Doubt.NONE)
        if not self.replaces:
            doubt = doubt.masked_fill(is_far & is_cheaper & ~in_doubt, Doubt.DISPUTED)
        # The search ends once two starts agree, unless a patch or gaps may have misled both.
        goes_on = is_far | (doubt > 0) | verdict.is_confined
        if start is by_nonconvex_admm:  # which finds the highest ranks
            goes_on &= has_low_rank | (doubt != Doubt.NOT_LOW_RANK)
        if problem.observed is not None:
            goes_on |= ~problem.observed.all(2).all(1)
        verdict = verdict._replace(doubt=doubt, suspect=goes_on)
        if not self.replaces or not known_true(is_better.any()):
            return best, verdict
        if not is_whole:
            return redo(partial(self._in_full, start), is_better, (best, verdict), problem, noise)
        of_rival = of_rival._replace(suspect=of_rival.suspect | is_far)
        return choose(is_better, (rival, of_rival), (best, verdict))

    def _in_full(
        self, start: Start, problem: Problem, noise: Tensor | None, best: Attempt, verdict: Verdict
    ) -> tuple[Attempt, Verdict]:
        """A start that did better on a sample gets the whole matrix."""
        rival = self.attempt(start, problem, noise)
        of_rival = check(problem, rival.answer)
        old = _cost(*sampled(problem, best.answer, TRIAL), verdict)
        new = _cost(*sampled(problem, rival.answer, TRIAL), of_rival)
        return choose(old - new > _MARGIN * of_rival.roughness, (rival, of_rival), (best, verdict))


def _cost(problem: Problem, answer: Fit, verdict: Verdict) -> Tensor:
    """(B,), the description length of a problem under an answer, for each entry.

    An entry costs the logarithm of its residual. A fit has rank (m + n - rank) parameters, and can
    pass through that many entries by force, so its closest ones cost as much as outliers do. On
    exact data, the cheapest fit is thus the one with the fewest parameters and outliers.
    """
    rows, columns = problem.data.shape[1:]
    rank = answer.rank.clamp_max(min(rows, columns))[:, None]
    is_forced = torch.arange(rows * columns, device=rank.device) < rank * (rows + columns - rank)
    balance = Balance.of(problem)
    large_entry = balance.units * balance.limit / GROSS
    sizes = ((problem.data - answer.low_rank).abs() / large_entry).flatten(1)
    present = problem.present().flatten(1)
    is_gross = (balance.clip(problem).data != problem.data).flatten(1)  # an outlier under any fit
    sizes = sizes.nan_to_num(1).clamp(TOLERATED / 10, 1).masked_fill(is_gross | ~present, 1)
    length = sizes.sort().values.log().masked_fill(is_forced, 0).sum(1)

    # That count overrates the parameters of groups and idle rows, most of which are zero.
    doubts = (verdict.doubt > Doubt.DISPUTED).int() + (verdict.doubt >= Doubt.EMPTY)
    # A doubt adds 0.25 to the cost, and finding no low rank adds as much again.
    return length / present.sum(1).clamp_min(1) + 0.25 * doubts


def _differences(one: Fit, other: Fit) -> tuple[Tensor, Tensor]:
    """(B,), whether two fits differ by more than the noise; and whether they are far apart too."""
    fit = in_double(one.low_rank)
    distance = _root_mean_square(fit - other.low_rank)
    noise = torch.zeros_like(distance)
    if one.level is not None and other.level is not None:
        noise = _root_mean_square(in_double(one.level.minimum(other.level)))
    # A still scene has no spread within its columns, so that between them counts a little.
    spread = _root_mean_square(fit - fit.mean(1, keepdim=True))
    spread = spread.maximum(
        TOLERATED / 10 * _root_mean_square(fit - fit.mean((1, 2), keepdim=True))
    )
    # Fits that differ by over 4% of L's spread are different answers.
    far = 0.04
    return distance > noise.maximum(_ROUGH * spread), distance > noise.maximum(far * spread)


def _root_mean_square(x: Tensor) -> Tensor:
    return x.square().mean((1, 2)).sqrt()


class _Posterior(NamedTuple):
    """The Gaussian posterior of each row of U, or of V."""

    mean: Tensor  # (B, m, k)
    covariance: Tensor  # (B, m, k, k)

    @property
    def moments(self) -> Tensor:
        return self.covariance + self.mean[..., None] * self.mean[..., None, :]

    def times(self, matrix: Tensor) -> "_Posterior":
        each = matrix[:, None]
        return _Posterior(self.mean @ matrix, each.mT @ self.covariance @ each)


def fit_with_heavy_tails(problem: Problem, width: int) -> Tensor:
    """Fit real matrices (B, m, n) by up to `width` directions, under Cauchy noise.

        X = mean + U V^T + noise

    This is variational Bayes with a weight on each entry, while the noise's scale falls by degrees.
    No entry is ever given up for an outlier, gaps are left out, and an unneeded direction fades.

    References:
        Lim and Teh, Variational Bayesian Approach to Movie Rating Prediction, 2007.
    """
    present = problem.present()
    centre = masked_median(problem.data.mT, present.mT).mT.nan_to_num(0)
    seen = in_double(present.to(problem.data))
    data = in_double(torch.where(present, problem.data - centre, 0))
    unit = _mean_deviation(data, seen)
    data = data / unit

    # The first directions come from the data, clipped at four mean deviations.
    clip = 4
    space = Subspace.of(data.clamp(-clip, clip), width)
    loadings = space.rows.mT / seen.mean((1, 2), keepdim=True) / data.shape[1] ** 0.5
    right = _Posterior(loadings, loadings.new_zeros(*loadings.shape, width))
    offset = torch.zeros_like(unit)
    # From a lower scale the fit loses strong rows, and from a higher one weak directions.
    scale = data.new_full((len(data), 1, 1), 0.3)
    squares = (data - space.basis @ space.rows).square()
    for _ in range(45):
        weights = 2 * seen / (scale.square() + squares)
        left = _fitted(data - offset, weights, right, torch.ones_like(right.mean[:, 0]))
        left = left._replace(mean=left.mean - left.mean.mean(1, keepdim=True))
        rest = (weights * (data - left.mean @ right.mean.mT)).sum(1, keepdim=True)
        offset = rest / (weights.sum(1, keepdim=True) + 1e-9)
        prior = right.moments.mean(1).diagonal(dim1=1, dim2=2) + 1e-8
        right = _fitted((data - offset).mT, weights.mT, left, prior)
        left, right = _aligned(left, right)

        fit = left.mean @ right.mean.mT
        variance = (left.moments.flatten(2) @ right.moments.flatten(2).mT - fit.square()).relu()
        squares = (data - offset - fit).square() + variance
        pulls = 2 * seen * squares / (scale.square() + squares)
        change = (pulls.sum((1, 2), keepdim=True) / seen.sum((1, 2), keepdim=True)).sqrt()
        # The scale falls by at most 15% in a step.
        scale = (scale * change.clamp_min(0.85)).clamp_min(1e-5)
    return ((fit + offset) * unit + centre).to(problem.data.dtype)


def _mean_deviation(data: Tensor, seen: Tensor) -> Tensor:
    """Each column's, (B, 1, n). A median would be that of the noise, where most rows are idle."""
    deviation = data.abs().sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp_min(1)
    return torch.where(deviation > 0, deviation, 1)


def _fitted(data: Tensor, weights: Tensor, other: _Posterior, prior: Tensor) -> _Posterior:
    """Each row's weighted ridge regression on `other`. `prior` (B, k) holds its variances."""
    width = prior.shape[1]
    precision = (weights @ other.moments.flatten(2)).unflatten(2, (width, width))
    covariance = torch.linalg.inv_ex(precision + torch.diag_embed(1 / prior)[:, None]).inverse
    return _Posterior((covariance @ ((weights * data) @ other.mean)[..., None])[..., 0], covariance)


def _aligned(left: _Posterior, right: _Posterior) -> tuple[_Posterior, _Posterior]:
    """The same product, with U white and V orthogonal. It saves hundreds of steps."""
    root = torch.linalg.cholesky_ex(left.moments.mean(1)).L
    turn = root @ eigenpairs(root.mT @ right.moments.mean(1) @ root)[1]
    return left.times(torch.linalg.inv_ex(turn).inverse.mT), right.times(turn)
