"""What every term has in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from lrtorch.errors import InputError, check_number
from lrtorch.ops.host import has_values


@dataclass(frozen=True)
class Term:
    """A weighted part of the objective. A tensor weight can be learnt."""

    weight: float | Tensor

    def __post_init__(self) -> None:
        if not isinstance(self.weight, Tensor):
            check_number("weight", self.weight, least=0)
        elif self.weight.ndim:
            raise InputError(f"weight must be a scalar, got shape {tuple(self.weight.shape)}")
        elif has_values(self.weight):
            check_number("weight", self.weight.item(), least=0)


@dataclass(frozen=True)
class Penalty(Term, ABC):
    """A term on (B, m, n) matrices. Subclass it to add a norm."""

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """The term at x, weight included: (B,)."""

    @abstractmethod
    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """argmin_y |y - x|^2 / 2 + step * value(y).

        `step` is (B, 1, 1), or (B, 1, n) where the columns are weighted.
        """

    def balanced_weight(self, rows: int, columns: int) -> float:
        """As a sparse term, the weight that matches a low-rank term at a spectral norm of one."""
        return float(max(rows, columns) ** -0.5)
