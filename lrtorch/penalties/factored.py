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

The paper takes T, Y2 and Y3 after S. Neither S nor V reads any of them. In the other papers L is
U V^T itself, so A is the target and there is no Y2. A factor with a nuclear norm is updated as U is
here, and one with a Frobenius norm as V is.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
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


@dataclass(frozen=True)
class FactoredSchatten(RankBounded, Term):
    """The Schatten-p term of L = U V^T, as its least value over the factors.

        p = 1     (|U|_F^2 + |V|_F^2) / 2
        p = 2/3   (2 |U|_* + |V|_F^2) / 3
        p = 1/2   (|U|_*   + |V|_*  ) / 2

    Args:
        weight: what the term is multiplied by.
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
        """The settings that have no effect under the others."""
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

    def why_not_proximal(self) -> str | None:
        """As in `Term`."""
        if self.p == 1:
            return None
        return "its factors and their copies meet only as mu grows"

    def block(self, problem: Problem) -> Block[Any]:
        """An update of both factors. Raises InputError if `rank` is past the matrix's size."""
        self.check_rank(problem)
        return _Factored(self, *self.factors)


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
    copy: Tensor | None = None  # T, if the factor has a nuclear norm
    dual: Tensor | None = None  # Y3
    of_copy: Any = None  # unused; the pickled states of earlier releases have this field


class _Factors(NamedTuple):
    left: _Factor
    right: _Factor
    product: Tensor | None  # L, when it is split from U V^T
    dual: Tensor | None  # Y2


def _fitted(old: _Factor, term: Penalty, fitted: Tensor, other: Tensor, step: Tensor) -> Tensor:
    """One factor, by least squares given the `other`."""
    if old.copy is None or old.dual is None:
        # V = A^T U (U^T U + 2 weight/mu I)^-1
        return least_squares(fitted.bmm(other), other, 2 * term.weight * step)
    # U = (A V + T + Y3/mu) (V^T V + I)^-1
    rhs = torch.addcmul(old.copy, old.dual, step).baddbmm_(fitted, other)
    return least_squares(rhs, other, 1.0)


def _shrunk(term: Penalty, targets: list[Tensor], step: Tensor) -> list[Tensor]:
    """Each target's proximal step. Two share one SVD, as rows of zeros change no singular value."""
    if len(targets) < 2:
        return [term.prox(target, step) for target in targets]
    rows = max(target.shape[1] for target in targets)
    padded = [x if x.shape[1] == rows else F.pad(x, (0, 0, 0, rows - x.shape[1])) for x in targets]
    both = term.prox(torch.stack(padded, 1).flatten(0, 1), step.repeat_interleave(2, 0))
    return [both[at::2, : target.shape[1]] for at, target in enumerate(targets)]


@dataclass(frozen=True)
class _Factored:
    term: FactoredSchatten
    on_left: Penalty
    on_right: Penalty

    def step(
        self, state: _Factors | None, target: Tensor, step: Tensor, problem: Problem
    ) -> Update[_Factors]:
        """The equations at the top of this file."""
        old = state or self._start(problem)
        split = old.product
        dual = old.dual

        # A = L + Y2/mu
        fitted = target if split is None or dual is None else torch.addcmul(split, dual, step)

        # U, and then V
        u = _fitted(old.left, self.on_left, fitted, old.right.value, step)
        v = _fitted(old.right, self.on_right, fitted.mH, u, step)
        low_rank = product = u.bmm(v.mH)
        factors = [old.left._replace(value=u), old.right._replace(value=v)]

        # T = SVT(U - Y3/mu, weight/mu), for U and at p = 1/2 for V too
        copied = [(x.value, x.dual) for x in factors if x.dual is not None]
        targets = [torch.addcmul(value, own_dual, step, value=-1) for value, own_dual in copied]
        copies = _shrunk(self.on_left, targets, step)

        # Y3 = Y3 + mu (T - U)
        violations = []
        for at, ((value, own_dual), copy) in enumerate(zip(copied, copies, strict=True)):
            apart = copy - value
            factors[at] = _Factor(value, copy, torch.addcdiv(own_dual, apart, step))
            violations.append(matrix_norm(apart.detach()))

        if dual is not None:
            # L = (U V^T - Y2/mu + target) / 2
            low_rank = split = torch.addcmul(product, dual, step, value=-1).lerp_(target, 0.5)

            # Y2 = Y2 + mu (L - U V^T)
            apart = low_rank - product
            dual = torch.addcdiv(dual, apart, step)
            violations.append(matrix_norm(apart.detach()))

        left, right = factors
        held = left._replace(dual=old.left.dual), right._replace(dual=old.right.dual)
        new = _Factors(left, right, split, dual)
        return Update(low_rank, new, tuple(violations), _Factors(*held, split, old.dual))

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
            used = used * (running_sum(energy) - energy <= 0.999 * whole)
        if term.rank == "qr":
            rank = rank_by_qr(near.detach(), width)
            used = used * (torch.arange(width, device=data.device) < rank[:, None, None])
        u, v = (start * used for start in starts)
        left = self._first(u, self.on_left)
        right = self._first(v, self.on_right)
        if term.split_product:
            return _Factors(left, right, near, torch.zeros_like(data))
        return _Factors(left, right, None, None)

    def _first(self, value: Tensor, term: Penalty) -> _Factor:
        if isinstance(term, SquaredFrobenius):
            return _Factor(value)
        zeros = torch.zeros_like(value)
        return _Factor(value, zeros if self.term.zero_copies else value, zeros)
