"""Low-rank terms: Schatten norms of the whole matrix, or norms of its two factors."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lrtorch.errors import InputError, check_choice, check_flag, check_number
from lrtorch.ops import threshold
from lrtorch.ops.spectral import Shrink, shrink_by_gram, shrink_by_svd
from lrtorch.penalties.base import Penalty, Term

_THRESHOLDS: dict[float, threshold.Threshold] = {
    1.0: threshold.soft_threshold,
    2 / 3: threshold.two_thirds_threshold,
    0.5: threshold.half_threshold,
}


def _exact_power(p: float) -> float:
    """Configs can only write 2/3 as a decimal."""
    check_number("p", p)
    for power in _THRESHOLDS:
        if abs(p - power) < 0.005:
            return power
    raise InputError(f"p must be 1, 0.667 or 0.5, got {p!r}")


@dataclass(frozen=True)
class Schatten(Penalty):
    """weight * sum of singular values^p, for p = 1 (the nuclear norm), 2/3 or 1/2.

    method: "svd"; "gram" (eigenvectors of the smaller Gram matrix); "subspace" (at most `rank`
    directions, carried between iterations); or "auto" (a carried subspace while it is wide
    enough, and "gram" otherwise).
    softened: for p = 1/2, RS1/2NIPI's continuous threshold in place of the proximal step.
    """

    p: float
    method: str = "svd"
    rank: int | None = None
    softened: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "p", _exact_power(self.p))
        check_choice("method", self.method, ("svd", "gram", "subspace", "auto"))
        check_flag("softened", self.softened)
        if self.rank is not None or self.method == "subspace":
            check_number("rank", self.rank, least=1, whole=True)
        if self.softened and self.p != 0.5:
            raise InputError(f"softened needs p=0.5, got p={self.p:.3g}")

    def value(self, x: Tensor) -> Tensor:
        return self.weight * torch.linalg.svdvals(x).pow(self.p).sum(-1)

    def shrinker(self, step: Tensor) -> Shrink:
        """The proximal step on the singular values alone."""
        rule = threshold.softened_half_threshold if self.softened else _THRESHOLDS[self.p]
        return lambda values: rule(values, self.weight * step)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        route = shrink_by_svd if self.method == "svd" else shrink_by_gram
        return route(x, self.shrinker(step))


@dataclass(frozen=True)
class FactoredSchatten(Term):
    """The Schatten-p term of L = U V^T, as its least value over the factors:

        p = 1     (|U|_F^2 + |V|_F^2) / 2
        p = 2/3   (2 |U|_* + |V|_F^2) / 3
        p = 1/2   (|U|_*   + |V|_*  ) / 2

    rank: the factors' width, or "auto" to estimate it for each matrix.
    method: "svd" or "gram", for the nuclear norms of the factors.
    split_product: keep L as a variable of its own, tied to U V^T, as BFMN does.
    """

    p: float
    rank: int | str
    method: str = "svd"
    split_product: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "p", _exact_power(self.p))
        check_choice("method", self.method, ("svd", "gram"))
        check_flag("split_product", self.split_product)
        if self.rank != "auto":
            check_number("rank", self.rank, least=1, whole=True)

    @property
    def factors(self) -> tuple[Penalty, Penalty]:
        """The terms on U and on V."""
        nuclear = Schatten(self.weight * self.p, 1, self.method)
        frobenius = SquaredFrobenius(self.weight * self.p / 2)
        return (frobenius if self.p == 1 else nuclear, nuclear if self.p == 0.5 else frobenius)

    def value(self, left: Tensor, right: Tensor) -> Tensor:
        on_left, on_right = self.factors
        return on_left.value(left) + on_right.value(right)


@dataclass(frozen=True)
class SquaredFrobenius(Penalty):
    """weight * sum x^2."""

    def value(self, x: Tensor) -> Tensor:
        return self.weight * x.square().sum((-2, -1))

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return x / (1 + 2 * self.weight * step)


def within_rank(term: Penalty | FactoredSchatten, most: int) -> Penalty | FactoredSchatten:
    """The term with any rank bound lowered to `most`."""
    if isinstance(term, Schatten | FactoredSchatten) and isinstance(term.rank, int):
        return replace(term, rank=min(term.rank, most))
    return term
