"""Low-rank terms on the two factors of L = U V^T, which spare the SVD of the whole matrix.

This is the step for L of `solvers/admm.py`, which hands it  target = X - S + Y1/mu.  BFMN's
Algorithm 1 has the term (2 |U|_* + |V|_F^2) / 3, puts the nuclear norm on T, a copy of U, and takes

    A  = L + Y2/mu
    U  = (A V + T + Y3/mu) (V^T V + I)^-1        (15), whose M means T
    T  = SVT(U - Y3/mu, 2/(3 mu))                (25)
    Y3 = Y3 + mu (T - U)
    V  = A^T U (U^T U + 2/(3 mu) I)^-1           (17)
    L  = (U V^T - Y2/mu + target) / 2            (19)
    Y2 = Y2 + mu (L - U V^T)

The paper takes T, Y2 and Y3 after S, which reads none of them. In the other papers L is U V^T
itself, so A is the target and there is no Y2. A factor with a nuclear norm is updated as U is here,
and one with a Frobenius norm as V is.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import matrix_norm

from lrtorch.errors import InputError, check_choice, check_flag, check_number
from lrtorch.ops.linear import least_squares
from lrtorch.ops.portable import running_sum
from lrtorch.ops.spectral import Subspace, rank_by_qr
from lrtorch.parts import Unused
from lrtorch.penalties.base import Block, Penalty, Problem, RankBounded, Term, Update
from lrtorch.penalties.entrywise import exact_power
from lrtorch.penalties.spectral import Schatten

_RANK_ENERGY = 0.999  # the share of the squared norm that an estimated rank holds


@dataclass(frozen=True)
class FactoredSchatten(RankBounded, Term):
    """The Schatten-p term of L = U V^T, as its least value over the factors.

        p = 1     (|U|_F^2 + |V|_F^2) / 2
        p = 2/3   (2 |U|_* + |V|_F^2) / 3
        p = 1/2   (|U|_*   + |V|_*  ) / 2

    Args:
        weight: of the term.
        p: one of those three.
        rank: the factors' width, or how to estimate it for each matrix, up to half of its shorter
            side. "auto" keeps 99.9% of the squared norm. "qr" is DNN-EMR's rank-revealing QR.
        method: "svd", "gram" or "matmul", for the nuclear norms of the factors.
        split_product: keep L as a variable of its own, tied to U V^T, as BFMN does.
        zero_copies: start the factors' copies at zero, as the papers do, and not at the factors.

    References:
        Li, Zhang, Xiao, Zhang and Sun, Unsupervised Learning for Salient Object Detection via
        Minimization of Bilinear Factor Matrix Norm, Algorithm 1.
        Liu, Zhou, Liu, Sun, Li and Fang, Saliency detection via double nuclear norm maximization
        and ensemble manifold regularization, Algorithm 1.
    """

    p: float
    rank: int | str
    method: str = "svd"
    split_product: bool = False
    zero_copies: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "p", exact_power(self.p))
        if self.p not in (1, 2 / 3, 1 / 2):
            raise InputError(f"p must be 1, 0.667 or 0.5 for factors, got {self.p!r}")
        check_choice("method", self.method, ("svd", "gram", "matmul"))
        check_flag("split_product", self.split_product)
        check_flag("zero_copies", self.zero_copies)
        if self.rank not in ("auto", "qr"):
            check_number("rank", self.rank, least=1, whole=True)

    def unused_settings(self) -> Iterator[Unused]:
        """Those that have no effect under the others."""
        if self.p == 1:
            condition = "at p=1, where neither factor has a nuclear norm"
            yield Unused("zero_copies method", condition, "set p to 0.667 or 0.5")

    @property
    def factors(self) -> tuple[Penalty, Penalty]:
        """The terms on U and on V."""
        nuclear = Schatten(self.weight * self.p, 1, self.method)
        frobenius = SquaredFrobenius(self.weight * self.p / 2)
        return (frobenius if self.p == 1 else nuclear, nuclear if self.p == 0.5 else frobenius)

    def value(self, left: Tensor, right: Tensor) -> Tensor:
        """The term at U (B, m, k) and V (B, n, k): (B,).

        Args:
            left: U, (B, m, k).
            right: V, (B, n, k).
        """
        on_left, on_right = self.factors
        return on_left.value(left) + on_right.value(right)

    def objective(self, x: Tensor, problem: Problem) -> Tensor:
        """The Schatten-p term of x (B, m, n), which is the least over its factors: (B,)."""
        return Schatten(self.weight, self.p).value(x)

    def block(self, problem: Problem) -> Block[Any]:
        """An update of both factors. Raises InputError if `rank` is past the matrix's size."""
        self.check_rank(problem)
        on_left, on_right = self.factors
        left = _Ridge(on_left.weight) if self.p == 1 else _Copied(on_left.block(problem))
        right = _Copied(on_right.block(problem)) if self.p == 0.5 else _Ridge(on_right.weight)
        return _Factored(self, left, right)


@dataclass(frozen=True)
class SquaredFrobenius(Penalty):
    """weight * sum x^2."""

    def value(self, x: Tensor) -> Tensor:
        """The term at x (B, m, n), weight included: (B,)."""
        return self.weight * x.square().sum((-2, -1))

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """x (B, m, n), scaled down."""
        return x / (1 + 2 * self.weight * step)


class _Factor(NamedTuple):
    value: Tensor  # U or V
    copy: Tensor | None = None  # T
    dual: Tensor | None = None  # Y3
    of_copy: Any = None  # the state of the copy's own block

    def holding(self, old: "_Factor") -> "_Factor":
        """With the multiplier as it was."""
        return _Factor(self.value, self.copy, old.dual, self.of_copy)


@dataclass(frozen=True)
class _Ridge:
    """The update of a factor with a Frobenius norm."""

    weight: float | Tensor

    def update(
        self, state: _Factor, fitted: Tensor, other: Tensor, step: Tensor, problem: Problem
    ) -> tuple[_Factor, tuple[Tensor, ...]]:
        # V = A^T U (U^T U + 2 weight/mu I)^-1
        return _Factor(least_squares(fitted @ other, other, 2 * self.weight * step)), ()


@dataclass(frozen=True)
class _Copied:
    """The update of a factor with a nuclear norm, which acts on its copy."""

    copy: Block[Any]

    def update(
        self, state: _Factor, fitted: Tensor, other: Tensor, step: Tensor, problem: Problem
    ) -> tuple[_Factor, tuple[Tensor, ...]]:
        assert state.copy is not None and state.dual is not None
        # U = (A V + T + Y3/mu) (V^T V + I)^-1
        rhs = torch.addcmul(state.copy, state.dual, step).baddbmm_(fitted, other)
        factor = least_squares(rhs, other, 1.0)

        # T = SVT(U - Y3/mu, weight/mu)
        target = torch.addcmul(factor, state.dual, step, value=-1)
        copy = self.copy.step(state.of_copy, target, step, problem)

        # Y3 = Y3 + mu (T - U)
        apart = copy.value - factor
        dual = torch.addcdiv(state.dual, apart, step)
        return _Factor(factor, copy.value, dual, copy.state), (matrix_norm(apart.detach()),)


class _Factors(NamedTuple):
    left: _Factor
    right: _Factor
    product: Tensor | None  # L, when it is split from U V^T
    dual: Tensor | None  # Y2


@dataclass(frozen=True)
class _Factored:
    term: FactoredSchatten
    left: _Ridge | _Copied
    right: _Ridge | _Copied

    def step(
        self, state: _Factors | None, target: Tensor, step: Tensor, problem: Problem
    ) -> Update[_Factors]:
        """The equations at the top of this file."""
        old = state or self._start(problem)
        split = old.product
        dual = old.dual

        # A = L + Y2/mu
        fitted = target if split is None or dual is None else torch.addcmul(split, dual, step)

        # U with T and Y3, and then V
        left, left_gaps = self.left.update(old.left, fitted, old.right.value, step, problem)
        right, right_gaps = self.right.update(old.right, fitted.mH, left.value, step, problem)
        gaps = left_gaps + right_gaps
        low_rank = product = left.value @ right.value.mH

        if dual is not None:
            # L = (U V^T - Y2/mu + target) / 2
            low_rank = split = torch.addcmul(product, dual, step, value=-1).lerp_(target, 0.5)

            # Y2 = Y2 + mu (L - U V^T)
            apart = low_rank - product
            dual = torch.addcdiv(dual, apart, step)
            gaps = (*gaps, matrix_norm(apart.detach()))

        held = _Factors(left.holding(old.left), right.holding(old.right), split, old.dual)
        return Update(low_rank, _Factors(left, right, split, dual), gaps, held)

    def _start(self, problem: Problem) -> _Factors:
        term = self.term
        data = problem.data
        near = data if problem.guess is None else problem.guess
        width = (min(data.shape[1:]) + 1) // 2 if isinstance(term.rank, str) else int(term.rank)
        starts = [torch.eye(n, width, dtype=data.dtype, device=data.device) for n in data.shape[1:]]
        used = data.new_ones(data.shape[0], 1, width)
        if problem.guess is not None or term.rank == "auto":
            basis, values, rows = Subspace.of(near.detach(), width)
        if problem.guess is not None:
            share = values.clamp_min(1e-20) ** (2 / 3 if term.p == 2 / 3 else 1 / 2)
            starts = [basis * share, rows.mH / share]
        # U = V = 0 is a fixed point, column by column, so zero columns lower a sample's rank.
        if term.rank == "auto":
            energy = values.square()
            whole = matrix_norm(near.detach(), keepdim=True).square()
            used = used * (running_sum(energy) - energy <= _RANK_ENERGY * whole)
        if term.rank == "qr":
            rank = rank_by_qr(near.detach(), width)
            used = used * (torch.arange(width, device=data.device) < rank[:, None, None])
        factors = [(start * used, torch.zeros_like(start * used)) for start in starts]
        left, right = (_Factor(x, zero if term.zero_copies else x, zero) for x, zero in factors)
        if term.split_product:
            return _Factors(left, right, near, torch.zeros_like(data))
        return _Factors(left, right, None, None)
