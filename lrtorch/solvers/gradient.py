"""Robust PCA by gradient steps on the factors of L, which cost one pass over X each."""

from dataclasses import KW_ONLY, dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_flag, check_number
from lrtorch.ops.batches import redo
from lrtorch.ops.device_reads import known_true
from lrtorch.ops.spectral import Subspace
from lrtorch.penalties import Problem
from lrtorch.solvers.gradient_step import TAIL, GradientState, move
from lrtorch.solvers.history import UNWATCHED, Monitor, Step
from lrtorch.solvers.loop import Status, iterate
from lrtorch.solvers.second_start import SECOND_WIDTH

_SPARE = 2  # directions that must be unused, or more may lie outside those that are carried

Given = tuple[Problem, Tensor | float]  # the problem, and the share of it that is observed


@dataclass(frozen=True)
class GradientSolver:
    """X = L + S, where L = U V has a low rank. With R = clip(X - L, z), each step takes

        U = U + length R V^T (V V^T)^-1
        V = V + length (U^T U)^-1 U^T R,  less what the first line has taken of R
        z = max(the size of R / fullness,  min(z, patience * the largest change of a line))

    This is scaled gradient descent (Tong, Ma and Chi, 2021) under a shrinking threshold (Cai, Liu
    and Yin, 2021). Here z follows the residual, and entries far past it pull less. A direction
    joins L only once it stands out of R, which finds the rank.

    Args:
        tol: stop once z changes by this share of L's spread. 0 runs `max_iter` steps.
        max_iter: the most steps.
        rank: a bound on the rank. None finds it, up to half of the shorter side.
        noisy: X has noise too. Then z settles at its level, and `tol` is a share of z.
        length: of a step. Above one, it makes up for the entries that are clipped.
        fullness: z falls while the root mean square of R is less than this share of it.
        patience: z waits for a row or a column that is still on its way.
        margin: a direction joins L at so many times the largest singular value of noise like R.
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
        """Solve a problem that `balanced` has prepared. It gives no warning."""
        given = with_share(problem)
        shorter = min(problem.data.shape[1:])
        most = width = self.most_directions(problem)
        if self.rank is None and self.tol:
            width = min(most, 8 if shorter < 128 else 16)
        return self._widening(given, self.start(given, width), most, monitor)

    def run_from(
        self, problem: Problem, fit: Tensor, level: Tensor
    ) -> tuple[GradientState, Status]:
        """As `run`, from a `fit` that was found in another way, and its noise's level (B, 1, 1)."""
        most = self.most_directions(problem)
        space = Subspace.of(fit, min(most, SECOND_WIDTH + _SPARE + 1))
        right = torch.linalg.qr(space.rows.mT).Q.mT
        state = GradientState(fit @ right.mT, right, 1.5 * level, level.new_ones(len(fit)))
        return self._widening(with_share(problem), state, most, UNWATCHED)

    def most_directions(self, problem: Problem) -> int:
        """The bound on the rank."""
        shorter = min(problem.data.shape[1:])
        return max(1, shorter // 2) if self.rank is None else min(self.rank, shorter)

    def start(self, given: Given, width: int) -> GradientState:
        """The leading directions of X, clipped at three times its median size."""
        data = given[0].data
        batch, rows, columns = data.shape
        nothing = data.new_zeros(batch, rows, width)
        right = _scattered(width, columns, data).expand(batch, -1, -1)
        state = GradientState(nothing, right, data.new_full((batch, 1, 1), 3), data.new_ones(batch))
        state = state._replace(right=move(*given, state, 1.0, self.margin).right)
        moved = move(*given, state, 1.0, self.margin)
        return state._replace(left=moved.left, right=moved.right, threshold=0.6 * state.threshold)

    def step(
        self, given: Given, state: GradientState, length: Tensor | float | None = None
    ) -> GradientState:
        """One step, at the state's threshold. A `length` replaces the solver's own."""
        moved = move(*given, state, self.length if length is None else length, self.margin)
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
        crowded = status.residual.isposinf()
        if width == most or not known_true(crowded.any()):
            return state, status
        wider = min(3 * width, most)

        def go_on(
            given: Given, state: GradientState, status: Status
        ) -> tuple[GradientState, Status]:
            fresh = _scattered(wider, state.right.shape[2], state.right)[:, width:]
            fresh = fresh - fresh @ state.right.mT @ state.right
            right = torch.cat([state.right[:, :width], fresh], 1)
            state = state._replace(left=state.left[..., :wider], right=right)
            state, later = self._widening(given, state, most, monitor)
            return _padded(state, most), later._replace(
                iterations=later.iterations + status.iterations
            )

        return redo(go_on, crowded, (_padded(state, most), status), given)

    def _step_unless_crowded(self, width: int, given: Given, state: GradientState) -> GradientState:
        state = self.step(given, state)
        return state._replace(
            residual=state.residual.masked_fill(state.rank > width - _SPARE, torch.inf)
        )


def with_share(problem: Problem) -> Given:
    """The problem, and the share of its entries that are observed."""
    if problem.observed is None:
        return problem, 1.0
    share = problem.observed.mean((1, 2), keepdim=True, dtype=problem.data.dtype)
    return problem, share.clamp_min(1e-6)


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


def _scattered(rows: int, columns: int, like: Tensor) -> Tensor:
    """(1, rows, columns) of about unit length, as if at random. A hash needs no seed."""
    bits = torch.arange(1, rows * columns + 1, device=like.device)
    for _ in range(3):
        bits = (bits ^ bits >> 15) * 0x2C1B3C6D & 0x7FFFFFFF
    uniform = (bits.to(like.dtype) / 2**30 - 1).view(1, rows, columns)
    return uniform * (3 / columns) ** 0.5
