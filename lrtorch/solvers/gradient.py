"""Robust PCA by gradient steps on the factors of L, which cost one pass over X each."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_flag, check_number
from lrtorch.ops.devices import in_double, known_without_waiting, on_host
from lrtorch.ops.spectral import WIDENING, Subspace, numerical_rank, thin_product
from lrtorch.penalties import Problem
from lrtorch.solvers.loop import (
    UNWATCHED,
    Monitor,
    Status,
    Step,
    Trace,
    is_crowded,
    iterate,
    resume_crowded,
)

# An entry's pull falls from the threshold on, and is a fifth at so many times the threshold.
TAIL = 5

Given = tuple[Problem, Tensor | float]  # the problem, and the share of it that is observed


class GradientState(NamedTuple):
    """L = left @ right."""

    left: Tensor  # (B, m, k), with a column of zeros for each direction that is not in use
    right: Tensor  # (B, k, n), orthonormal
    threshold: Tensor  # (B, 1, 1), z for the next step
    residual: Tensor  # (B,)
    trace: Trace | None = None

    @property
    def rank(self) -> Tensor:
        """The number of each left factor's columns that are in use: (B,)."""
        return self.left.any(1).sum(-1)


@dataclass(frozen=True)
class GradientSolver:
    """X = L + S, where L = U V has a low rank. With R = clip(X - L, z), each step takes

        U = U + length R V^T (V V^T)^-1
        V = V + length (U^T U)^-1 U^T R,  less what the first line has taken of R
        z = max(the size of R / fullness,  min(z, patience * the largest change of a line))

    This is scaled gradient descent under a shrinking threshold. Here z follows the residual, and
    entries far past it pull less. A direction joins L only once it stands out of R, which finds
    the rank.

    Args:
        tol: stop once z changes by this share of L's spread. 0 runs `max_iter` steps.
        max_iter: the most steps.
        rank: a bound on the rank. None finds it, up to half of the shorter side.
        noisy: X has noise too. Then z settles at its level, and `tol` is a share of z.
        length: the length of a step. Above one, it makes up for the entries that are clipped.
        fullness: z falls while the root mean square of R is less than this share of it.
        patience: z waits for a row or a column that is still on its way.
        margin: a direction joins L at so many times the largest singular value of noise like R.

    References:
        Tong, Ma and Chi, Accelerating Ill-Conditioned Low-Rank Matrix Estimation via Scaled
        Gradient Descent, 2021.
        Cai, Liu and Yin, Learned Robust PCA: A Scalable Deep Unfolding Approach for High-
        Dimensional Outlier Detection, 2021.
    """

    tol: float = 1e-3
    max_iter: int = 100
    _: KW_ONLY
    rank: int | None = None
    noisy: bool = False
    length: float = 1.15
    fullness: float = 0.7
    patience: float = 3.0
    margin: float = 1.5

    def __post_init__(self) -> None:
        check_number("tol", self.tol, least=0)
        check_number("max_iter", self.max_iter, least=1, whole=True)
        if self.rank is not None:
            check_number("rank", self.rank, least=1, whole=True)
        check_flag("noisy", self.noisy)
        check_number("length", self.length, above=0, most=2)
        check_number("fullness", self.fullness, above=0, most=1)
        check_number("patience", self.patience, least=0)
        check_number("margin", self.margin, least=0)

    def run(self, problem: Problem, monitor: Monitor = UNWATCHED) -> tuple[GradientState, Status]:
        """Solve a problem that `Balance` has prepared. It gives no warning."""
        given = with_share(problem)
        shorter = min(problem.data.shape[1:])
        most = width = self.most_directions(problem)
        if self.rank is None and self.tol:
            width = min(most, 8 if shorter < 128 else 16)
        return self._widening(given, self.start(given, width), most, monitor)

    def run_from(
        self, problem: Problem, fit: Tensor, level: Tensor, monitor: Monitor = UNWATCHED
    ) -> tuple[GradientState, Status]:
        """Polish a `fit` (B, m, n) that was found in another way. No direction is added to it.

        Args:
            problem: as in `run`.
            fit: (B, m, n).
            level: (B, 1, 1), the standard deviation of its residuals, but for outliers.
            monitor: as in `run`.
        """
        rows, columns = fit.shape[1:]
        most = min(self.rank or rows, rows, columns)
        rank = numerical_rank(fit, self.margin * level * (rows**0.5 + columns**0.5)).clamp_max(most)
        space = Subspace.of(fit, max(1, int(rank.max())))
        numbers = torch.arange(space.rows.shape[1], device=fit.device)
        right = space.directions * (numbers[:, None] < rank[:, None, None])
        state = GradientState(fit @ right.mT, right, 1.5 * level, level.new_ones(len(fit)))
        step = monitor.watching(self._polishing_step, absolute_error, self.max_iter)
        return iterate(step, with_share(problem), state, self.tol, self.max_iter)

    def most_directions(self, problem: Problem) -> int:
        """The bound on the rank."""
        shorter = min(problem.data.shape[1:])
        return max(1, shorter // 2) if self.rank is None else min(self.rank, shorter)

    def start(self, given: Given, width: int) -> GradientState:
        """The leading directions of X, clipped at three times its median size."""
        data = given[0].data
        batch, rows, columns = data.shape
        nothing = data.new_zeros(batch, rows, width)
        right = _random_directions(width, columns, data).expand(batch, -1, -1)
        state = GradientState(nothing, right, data.new_full((batch, 1, 1), 3), data.new_ones(batch))
        state = state._replace(right=move_factors(*given, state, 1.0, self.margin).right)
        moved = move_factors(*given, state, 1.0, self.margin)
        return state._replace(left=moved.left, right=moved.right, threshold=0.6 * state.threshold)

    def step(
        self, given: Given, state: GradientState, length: Tensor | float | None = None
    ) -> GradientState:
        """One step, at the state's threshold. A `length` replaces the solver's own."""
        length = self.length if length is None else length
        return self._next(state, move_factors(*given, state, length, self.margin))

    def _polishing_step(self, given: Given, state: GradientState) -> GradientState:
        return self._next(
            state, move_factors(*given, state, self.length, self.margin, keep_narrow=True)
        )

    def _next(self, state: GradientState, moved: "FactorStep") -> GradientState:
        """The threshold follows what the move measured."""
        waiting = torch.minimum(self.patience * moved.fastest, state.threshold)
        fullness = 0.8 * self.fullness if self.noisy else self.fullness  # z at 1.5 deviations
        threshold = torch.maximum(moved.clipped_size / fullness, waiting)
        # Rounding leaves this much of X, and a threshold under it would call all of X outliers.
        rounding = 30 * torch.finfo(threshold.dtype).eps * moved.size
        threshold = threshold.maximum(rounding)
        change = torch.maximum((state.threshold - threshold).abs() / TAIL, moved.fastest)
        change = (change - rounding / TAIL).relu()
        scale = threshold if self.noisy else _spread(moved.left, moved.right).maximum(threshold)
        scale = scale.clamp_min(1e-6)  # L may be nothing
        return GradientState(moved.left, moved.right, threshold, (change / scale).flatten())

    def _widening(
        self, given: Given, state: GradientState, most: int, monitor: Monitor
    ) -> tuple[GradientState, Status]:
        """A matrix whose rank outgrows the carried directions goes on with three times as many."""
        width = state.right.shape[1]
        step: Step = self.step if width == most else partial(self._step_unless_crowded, width)
        step = monitor.watching(step, absolute_error, self.max_iter)
        state, status = iterate(step, given, state, self.tol, self.max_iter)
        if width == most or not is_crowded(status):
            return state, status
        wider = min(WIDENING * width, most)

        def go_on(given: Given, state: GradientState, _: Status) -> tuple[GradientState, Status]:
            fresh = _random_directions(wider, state.right.shape[2], state.right)[:, width:]
            fresh = fresh - fresh @ state.right.mT @ state.right
            right = torch.cat([state.right[:, :width], fresh], 1)
            state = state._replace(left=state.left[..., :wider], right=right)
            state, later = self._widening(given, state, most, monitor)
            return _padded(state, most), later

        return resume_crowded(go_on, given, _padded(state, most), status)

    def _step_unless_crowded(self, width: int, given: Given, state: GradientState) -> GradientState:
        state = self.step(given, state)
        # Unless two directions are unused, more may lie outside those that are carried.
        crowded = state.rank > width - 2
        return state._replace(residual=state.residual.masked_fill(crowded, torch.inf))


class FactorStep(NamedTuple):
    """The factors after a step, and what it measured on the way. The rest are (B, 1, 1)."""

    left: Tensor
    right: Tensor
    size: Tensor  # the root mean square of L
    clipped_size: Tensor  # that of R, over the observed entries
    fastest: Tensor  # that of the change of the row or column that changed most


def move_factors(
    problem: Problem,
    share: Tensor | float,
    state: GradientState,
    length: Tensor | float,
    margin: float,
    keep_narrow: bool = False,
) -> FactorStep:
    """One power step on  Z = L + length R,  where  R = clip(X - L, z):

        Y = Z V^T;   Q = orth(Y);   Q^T Z = T V';   U' = Q T

    To first order that is a scaled gradient step on U and on V. A direction is left out of U'
    unless it is spread over many rows and columns, and is `margin` times the largest singular
    value that R would have if it were noise.

    `share` is that of the entries that are observed.
    """
    _, rows, columns = problem.data.shape
    gain = length / share**0.7  # 1 / share suits the mean row, and overshoots in fuller ones
    sketch, pull, squares = _products(problem, state, gain)
    clipped_size = (squares / (rows * columns * share) + 1e-36).sqrt()

    precision = torch.finfo(sketch.dtype).eps
    wide_sketch = in_double(sketch)
    left = in_double(state.left)
    right = in_double(state.right)
    whitener = _whitener(wide_sketch.mT, precision)
    within = whitener @ (wide_sketch.mT @ left)  # Q^T U
    pulled = (whitener * gain) @ in_double(pull)  # Q^T (Z - L)
    projected = torch.baddbmm(pulled, within, right)
    new_right = _whitener(projected, precision) @ projected
    core = projected @ new_right.mT

    strengths = core.square().sum(1, keepdim=True)
    # A few rows on their way fill the threshold while R is small elsewhere, and are no direction.
    level = clipped_size.maximum(state.threshold / TAIL)
    noise = level * gain * share**0.5 * (rows**0.5 + columns**0.5)
    new_left = thin_product(sketch, (core.mT @ whitener).to(sketch.dtype))
    in_use = strengths > (margin * noise).square()
    if not keep_narrow:
        # Convex robust PCA too takes a narrow direction for outliers: it costs less in l1.
        breadth = new_left.abs().sum(1, keepdim=True) * new_right.abs().sum(2)[:, None]
        least = max(rows, columns) ** 0.5 * min(3, min(rows, columns) ** 0.5 / 8)
        in_use &= breadth.square() > least**2 * strengths
    new_left = new_left * in_use
    # A direction that only rounding made would give a gradient of any size.
    rounding = (100 * precision) ** 2 * strengths.amax(2, keepdim=True)
    if new_right.requires_grad:
        new_right = new_right.where(strengths.mT > rounding, new_right.detach())

    used = in_use.to(sketch.dtype)
    of_rows = (used @ (sketch - state.left).square().mT).amax(2, keepdim=True) / columns
    of_columns = (used @ pulled.to(used).square()).amax(2, keepdim=True) / rows
    fastest = (of_rows.maximum(of_columns) + 1e-36).sqrt()
    size = ((strengths * in_use).sum(2, keepdim=True) / (rows * columns) + 1e-36).sqrt()
    return FactorStep(
        new_left, new_right.to(sketch.dtype), size.to(sketch.dtype), clipped_size, fastest
    )


def _products(
    problem: Problem, state: GradientState, gain: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    """Y = U + gain R V^T, Y^T R and |R|^2, in one pass over X."""
    data = problem.data
    observed = problem.observed
    batch, rows, columns = data.shape
    if on_host(data) and not torch.is_grad_enabled():
        # A block of 2^20 entries stays in a CPU's cache.
        rows = max(64, 2**20 // (batch * columns))
    inverse = 1 / state.threshold
    sketches = []
    pull = squares = data.new_zeros(())
    for top in range(0, data.shape[1], rows):
        block = slice(top, top + rows)
        left = state.left[:, block]
        residual = (data[:, block] * inverse).baddbmm_(left * inverse, state.right, alpha=-1)
        if observed is not None:
            residual = residual.mul_(observed[:, block])
        clipped, more_squares = _clipped(residual)
        sketches.append(
            torch.addcmul(left, gain * state.threshold, thin_product(clipped, state.right))
        )
        pull = pull + sketches[-1].mT @ clipped
        squares = squares + more_squares
    sketch = sketches[0] if len(sketches) == 1 else torch.cat(sketches, 1)
    return sketch, pull * state.threshold, squares * state.threshold.square()


def _clipped(x: Tensor) -> tuple[Tensor, Tensor]:
    """x, in thresholds, up to one, and beyond that less and less, down to a fifth at `TAIL`.

    Plain clipping lets every outlier pull at full strength, which takes half as many steps again.
    Also gives the sum of the squares of the plainly clipped x.
    """
    in_place = not torch.is_grad_enabled()
    wide = x.clamp_(-TAIL, TAIL) if in_place else x.clamp(-TAIL, TAIL)
    plain = wide.clamp(-1, 1)
    squares = torch.linalg.vector_norm(plain, dim=2, keepdim=True).square().sum(1, keepdim=True)
    return plain.lerp_(wide, -1 / TAIL) if in_place else plain.lerp(wide, -1 / TAIL), squares


def _whitener(rows: Tensor, precision: float) -> Tensor:
    """(B, k, k), which makes the rows orthonormal: the inverse of their Gram's Cholesky factor.

    Unlike eigenvectors, it has a finite gradient at repeated and zero singular values. It is
    steadied at the data's `precision`, or it would magnify rounding where directions repeat.
    """
    gram = rows @ rows.mT
    rounding = torch.finfo(gram.dtype).eps
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    floor = 1e-30 + precision**2 * gram.detach().amax((1, 2), keepdim=True)
    share = max(precision, 64 * rounding)
    steadied = torch.addcmul(gram + floor * identity, gram, identity, value=share)
    factor, failed = torch.linalg.cholesky_ex(steadied)
    if precision == rounding and not known_without_waiting((failed == 0).all()):
        # With no digits to spare, rounding can leave the Gram matrix indefinite. The shift that
        # always mends that costs accuracy, so only a matrix that has failed gets it.
        shift = (failed > 0)[:, None, None] * identity * (rows[0].numel() * rounding)
        factor = torch.linalg.cholesky_ex(steadied + shift * gram).L
    return torch.linalg.solve_triangular(factor, identity.expand_as(gram), upper=False)


def with_share(problem: Problem) -> Given:
    """The problem, and the share of its entries that are observed."""
    if problem.observed is None:
        return problem, 1.0
    return problem, problem.observed_share().clamp_min(1e-6)


def absolute_error(given: Given, state: GradientState) -> Tensor:
    """|X - L|_1 on the balanced problem's observed entries: (B,)."""
    problem = given[0]
    errors = torch.baddbmm(problem.data, state.left, state.right, alpha=-1).abs_()
    return (errors if problem.observed is None else errors * problem.observed).sum((1, 2))


def _spread(left: Tensor, right: Tensor) -> Tensor:
    """The root mean square of L without its columns' means, which an offset does not raise."""
    centred = left.detach() - left.detach().mean(1, keepdim=True)
    entries = left.shape[1] * right.shape[2]
    return torch.linalg.vector_norm(centred, dim=(1, 2), keepdim=True) / entries**0.5


def _padded(state: GradientState, width: int) -> GradientState:
    more = width - state.right.shape[1]
    return state._replace(
        left=F.pad(state.left, (0, more)), right=F.pad(state.right, (0, 0, 0, more))
    )


def _random_directions(rows: int, columns: int, like: Tensor) -> Tensor:
    """(1, rows, columns) of about unit length, as if at random. A hash needs no seed."""
    bits = torch.arange(1, rows * columns + 1, device=like.device)
    for _ in range(3):
        bits = (bits ^ bits >> 15) * 0x2C1B3C6D & 0x7FFFFFFF
    uniform = (bits.to(like.dtype) / 2**30 - 1).view(1, rows, columns)
    return uniform * (3 / columns) ** 0.5
