"""Low-rank terms: an entrywise penalty on the singular values of the whole matrix."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from lrtorch.errors import InputError, check_choice, check_flag, check_number, check_part
from lrtorch.ops.devices import product
from lrtorch.ops.spectral import (
    WIDENING,
    Shrink,
    SoftThreshold,
    Subspace,
    shrink_by_gram,
    shrink_by_svd,
    significant_values,
)
from lrtorch.ops.threshold import power_step, power_threshold, softened_half_threshold
from lrtorch.parts import Unused
from lrtorch.penalties.base import Block, Penalty, Problem, RankBounded, Update
from lrtorch.penalties.entrywise import exact_power


class SpectralPenalty(RankBounded, Penalty):
    """The routes to U shrink(s) V^T, chosen by `method`:

    "svd"       torch.linalg.svd, as in the papers. Its gradient is always finite.
    "gram"      eigenvectors of the smaller Gram matrix.
    "subspace"  at most `rank` directions, carried between iterations.
    "auto"      a carried subspace that widens as needed, and then "gram".
    "matmul"    "gram", or with a `rank` "subspace".
    """

    method: str
    rank: int | None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("method", self.method, ("svd", "gram", "subspace", "auto", "matmul"))
        if self.rank is not None or self.method == "subspace":
            check_number("rank", self.rank, least=1, whole=True)

    def unused_settings(self) -> Iterator[Unused]:
        """The settings that have no effect under the others."""
        if self.method in ("svd", "gram"):
            yield Unused("rank", f"with method={self.method}", "set method=subspace")

    @abstractmethod
    def shrinker(self, step: Tensor) -> Shrink:
        """The proximal step on the singular values alone."""

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """x (B, m, n), with its singular values shrunk."""
        if self.method == "svd":
            return shrink_by_svd(x, self.shrinker(step))
        return shrink_by_gram(x, self.shrinker(step))

    def block(self, problem: Problem) -> Block[Any]:
        """The update for `method`. Raises InputError if `rank` is past the matrix's size."""
        self.check_rank(problem)
        if width := self._width(problem):
            return _CarriedSubspace(self, width)
        return super().block(problem)

    def widened(self, problem: Problem) -> Self | None:
        """Under "auto", the term with a wider subspace. Otherwise None."""
        width = self._width(problem)
        smaller = min(problem.data.shape[1:])
        if self.method != "auto" or not width:
            return None
        return replace(self, rank=min(WIDENING * width, smaller))  # type: ignore[call-arg]

    def _width(self, problem: Problem) -> int | None:
        if self.method != "auto":
            if self.method in ("subspace", "matmul"):
                return self.rank
            return None
        smaller = min(problem.data.shape[1:])
        width = self.rank or min(max(8, smaller // 16), 20)
        if 2 * width <= smaller:
            return width
        return None


@dataclass(frozen=True)
class _CarriedSubspace:
    penalty: SpectralPenalty
    width: int

    def step(
        self, state: Subspace | None, target: Tensor, step: Tensor, problem: Problem
    ) -> Update[Subspace]:
        """U = orth(target target^T U);  L = U prox(U^T target)."""
        term = self.penalty
        if state is None:
            space = Subspace.of(target, self.width, 2)
        else:
            space = state.follow(target, near=term.method == "auto")
        gain = space.gain(term.shrinker(step))
        low_rank = product(space.basis * gain, space.rows)
        if term.method != "auto":
            return Update(low_rank, space)
        last = gain[:, 0, -1].detach()  # if it survives, more may lie outside the subspace
        return Update(low_rank, space, (last.masked_fill(last > 0, torch.inf),))


@dataclass(frozen=True)
class Schatten(SpectralPenalty):
    """weight * the sum of the singular values to the power p. At p = 1 it is the nuclear norm.

    Args:
        weight: what the term is multiplied by. A tensor can be learnt.
        p: in (0, 1].
        method: "svd" is exact. "gram" takes the eigenvectors of the smaller Gram matrix.
            "subspace" carries `rank` directions between iterations, and "auto" widens them as
            needed. "matmul" is "gram", or with a `rank` "subspace".
        rank: a bound on the rank, for a carried subspace.
        softened: for p = 1/2, RS1/2NIPI's continuous threshold in place of the proximal step.

    Example:
        >>> Schatten(1.0, p=1).value(torch.eye(3)[None])
        tensor([3.])

    References:
        Cai, Candes and Shen, A Singular Value Thresholding Algorithm for Matrix Completion, 2010.
        Zhou, Wu, Dai and Wang, Detection of Small Target Using Schatten 1/2 Quasi-Norm
        Regularization with Reweighted Sparse Enhancement in Complex Infrared Scenes, 2019, section
        4.1.
    """

    p: float
    method: str = "svd"
    rank: int | None = None
    softened: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "p", exact_power(self.p))
        check_flag("softened", self.softened)
        if self.softened and self.p != 0.5:
            raise InputError(f"softened needs p=0.5, got p={self.p:.3g}")

    def value(self, x: Tensor) -> Tensor:
        """The term at x (B, m, n), weight included: (B,)."""
        # A power under one would magnify the values that rounding leaves.
        values = torch.linalg.svdvals(x) if self.p == 1 else significant_values(x)
        return self.weight * values.pow(self.p).sum(-1)

    def why_not_proximal(self) -> str | None:
        """As in `Term`."""
        return "it takes RS1/2NIPI's softened threshold" if self.softened else None

    def shrinker(self, step: Tensor) -> Shrink:
        """The proximal step on singular values (B, 1, k)."""
        if self.p == 1:
            return SoftThreshold(self.weight * step)
        if self.softened:
            return lambda values: softened_half_threshold(values, self.weight * step)
        return lambda values: power_threshold(values, self.weight * step, self.p)

    def step_that_cuts(self, size: Tensor) -> Tensor:
        """The least step at which a singular value of this size, (B, 1, 1), becomes zero."""
        return power_step(size, self.p) / self.weight


@dataclass(frozen=True)
class Lifted(SpectralPenalty):
    """weight * penalty(the singular values), for any entrywise penalty.

    Args:
        weight: what the term is multiplied by.
        penalty: such as `MCP` or `LogSum`.
        method: as in `Schatten`.
        rank: as in `Schatten`.
    """

    penalty: Penalty
    method: str = "svd"
    rank: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_part("penalty", self.penalty, Penalty)

    def unused_settings(self) -> Iterator[Unused]:
        """The settings that have no effect under the others."""
        yield from super().unused_settings()
        yield Unused(
            "penalty.nonnegative",
            "on singular values, which are never negative",
            "sparse.nonnegative keeps the sparse part positive",
        )

    def value(self, x: Tensor) -> Tensor:
        """The term at x (B, m, n), weight included: (B,)."""
        return self.weight * self.penalty.value(significant_values(x)[:, None])

    def why_not_proximal(self) -> str | None:
        """That of the penalty."""
        return self.penalty.why_not_proximal()

    def shrinker(self, step: Tensor) -> Shrink:
        """The proximal step on singular values (B, 1, k)."""
        return lambda values: self.penalty.prox(values, self.weight * step)

    def step_that_cuts(self, size: Tensor) -> Tensor:
        """The least step at which a singular value of this size, (B, 1, 1), becomes zero."""
        return self.penalty.step_that_cuts(size) / self.weight


@dataclass(frozen=True)
class PartialSum(SpectralPenalty):
    """weight * the sum of the singular values but the leading ones, as in NIPPS.

    Args:
        weight: what the term is multiplied by.
        ratio: a singular value leads if it is over this share of the Frobenius norm.
        method: as in `Schatten`.
        rank: as in `Schatten`.

    References:
        Dai, Wu, Song and Guo, Non-negative infrared patch-image model: Robust target-background
        separation via partial sum minimization of singular values, 2017.
    """

    ratio: float
    method: str = "svd"
    rank: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("ratio", self.ratio, above=0, most=1)

    def _trailing(self, values: Tensor) -> Tensor:
        return values <= self.ratio * values.norm(dim=-1, keepdim=True)

    def value(self, x: Tensor) -> Tensor:
        """The term at x (B, m, n), weight included: (B,)."""
        values = torch.linalg.svdvals(x)
        return self.weight * (values * self._trailing(values)).sum(-1)

    def why_not_proximal(self) -> str:
        """As in `Term`."""
        return "it takes the leading values from its target, as NIPPS does"

    def shrinker(self, step: Tensor) -> Shrink:
        """Soft thresholding of the trailing singular values, of (B, 1, k)."""
        return lambda values: (values - self.weight * step * self._trailing(values)).relu()

    def step_that_cuts(self, size: Tensor) -> Tensor:
        """The least step that cuts a trailing singular value. No step cuts a leading one."""
        return size / self.weight
