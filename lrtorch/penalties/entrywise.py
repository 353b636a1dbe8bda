"""Sparsity of single entries."""

from dataclasses import dataclass

from torch import Tensor

from lrtorch.errors import check_flag, check_number
from lrtorch.ops.threshold import half_threshold, soft_threshold, two_thirds_threshold
from lrtorch.penalties.base import Penalty


@dataclass(frozen=True)
class L1(Penalty):
    """weight * sum |x|. With `nonnegative`, x is also held at or above zero."""

    nonnegative: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("nonnegative", self.nonnegative)

    def value(self, x: Tensor) -> Tensor:
        return self.weight * x.abs().sum((-2, -1))

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        cut = self.weight * step
        return (x - cut).relu_() if self.nonnegative else soft_threshold(x, cut)


@dataclass(frozen=True, kw_only=True)
class ReweightedL1(L1):
    """l1 with entry weights q / (|x|^(1 - q) + epsilon), taken from the last iterate."""

    q: float
    epsilon: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("q", self.q, above=0, most=1)
        check_number("epsilon", self.epsilon, above=0)

    def reweight(self, last: Tensor, step: Tensor) -> Tensor:
        """`step` times the entry weights. As in the paper, the weights carry no gradient."""
        size = last.detach() if self.nonnegative else last.detach().abs()
        # Roots of exact zeros take a slow path on the CPU.
        root = (size + 1e-30).pow_(1 - self.q)
        return step * self.q / root.add_(self.epsilon)


@dataclass(frozen=True)
class L23(Penalty):
    """weight * sum |x|^(2/3)."""

    def value(self, x: Tensor) -> Tensor:
        return self.weight * x.abs().pow(2 / 3).sum((-2, -1))

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return two_thirds_threshold(x, self.weight * step)

    def balanced_weight(self, rows: int, columns: int) -> float:
        return float(max(rows, columns) ** (-2 / 3))


@dataclass(frozen=True)
class L12(Penalty):
    """weight * sum |x|^(1/2)."""

    def value(self, x: Tensor) -> Tensor:
        return self.weight * x.abs().sqrt().sum((-2, -1))

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return half_threshold(x, self.weight * step)

    def balanced_weight(self, rows: int, columns: int) -> float:
        return float(max(rows, columns) ** -0.75)
