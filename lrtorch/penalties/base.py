"""The contract between a term of the objective and a solver."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from lrtorch.errors import InputError, check_number
from lrtorch.ops.devices import is_traced
from lrtorch.ops.graph import Graph

State = TypeVar("State")
USUAL: Any = None  # the weight of a sparse term that is given none


class Problem(NamedTuple):
    """What is given, and never changes during a solve.

    Attributes:
        data: (B, m, n).
        observed: (B, m, n) booleans.
        column_weights: (B, 1, n), on the sparse term.
        graph: over the n columns.
        groups: (B, levels, n), nested groups of columns.
        guess: (B, m, n), a low-rank part to start from.
    """

    data: Tensor
    observed: Tensor | None = None
    column_weights: Tensor | None = None
    graph: Graph | None = None
    groups: Tensor | None = None
    guess: Tensor | None = None

    def without_gaps(self) -> Tensor:
        """The data, with zeros where it was not observed."""
        if self.observed is None:
            return self.data
        return torch.where(self.observed, self.data, 0)

    def present(self) -> Tensor:
        """(B, m, n) booleans, true where the data was observed."""
        if self.observed is None:
            return self.data.new_ones(1, dtype=torch.bool).expand_as(self.data)
        return self.observed

    def observed_share(self) -> Tensor:
        """The share of each matrix's entries that are observed: (B, 1, 1)."""
        if self.observed is None:
            return self.data.real.new_ones(len(self.data), 1, 1)
        return self.observed.mean((1, 2), keepdim=True, dtype=self.data.real.dtype)

    def transposed(self) -> "Problem":
        """With its data and its mask turned, as views. Its graph and groups stay as they are."""
        observed = None if self.observed is None else self.observed.mT
        return self._replace(data=self.data.mT, observed=observed)

    def rows(self, chosen: slice | Tensor) -> "Problem":
        """With only these rows of its data and its mask."""
        observed = None if self.observed is None else self.observed[:, chosen].contiguous()
        return self._replace(data=self.data[:, chosen].contiguous(), observed=observed)


class Update(NamedTuple, Generic[State]):
    """What a block's step returns.

    Attributes:
        value: (B, m, n), the new variable.
        state: what the block wants back at its next step.
        gaps: the `violations`, under the name by which they are passed.
        held: the state with its multipliers as they were, if it has any.
    """

    value: Tensor
    state: State
    gaps: tuple[Tensor, ...] = ()
    held: State | None = None

    @property
    def violations(self) -> tuple[Tensor, ...]:
        """Norms (B,), by which the block's own constraints are unmet."""
        return self.gaps


class Block(Protocol[State]):
    """One variable's update. It changes no argument, and reads no value back from the device.

    Its state is a tensor or a NamedTuple of them, each with the batch first, so that a solver can
    drop finished samples. The first step gets None.
    """

    def step(
        self, state: State | None, target: Tensor, step: Tensor, problem: Problem
    ) -> Update[State]:
        """Move towards argmin_y |y - target|^2 / 2 + step * term(y).

        Args:
            state: what the last step returned, or None at first.
            target: (B, m, n).
            step: (B, 1, 1).
            problem: what the solver is given; its data is (B, m, n).
        """


@dataclass(frozen=True)
class OwnBlock:
    """The block of a term that takes its steps itself, in `_step`.

    That method is private, so that a user's subclass may have a field named `step`.
    """

    term: Any

    def step(self, state: Any, target: Tensor, step: Tensor, problem: Problem) -> Update[Any]:
        """As in `Block`."""
        return self.term._step(state, target, step, problem)


@dataclass(frozen=True)
class Term:
    """A weighted part of the objective. A tensor weight can be learnt.

    Args:
        weight: a number, or a scalar tensor. In a sparse term for `decompose`, None means the
            usual weight, which follows from the matrix's shape.
    """

    weight: float | Tensor
    needs: ClassVar[tuple[str, ...]] = ()  # "graph" or "groups", which a model then works out
    takes: ClassVar[tuple[str, ...]] = ()  # those that it uses only if they are given
    has_usual_weight: ClassVar[bool] = False  # whether its weight may be None

    def __post_init__(self) -> None:
        if self.weight is None and self.has_usual_weight:
            return
        if not isinstance(self.weight, Tensor):
            check_number("weight", self.weight, least=0)
        elif self.weight.ndim:
            raise InputError(f"weight must be a scalar, got shape {tuple(self.weight.shape)}")
        elif not is_traced(self.weight):
            check_number("weight", self.weight.item(), least=0)

    def block(self, problem: Problem) -> Block[Any]:
        """The update that suits this problem's shape.

        Args:
            problem: what the solver is given; its data is (B, m, n).
        """
        raise NotImplementedError

    def objective(self, x: Tensor, problem: Problem) -> Tensor:
        """The term at (B, m, n), for a solve's history: (B,). By default it warns, and is NaN.

        Args:
            x: (B, m, n).
            problem: what the solver is given; its data is (B, m, n).
        """
        warnings.warn(
            f"{type(self).__name__} has no value, so the history's objective is NaN; "
            "give it a method objective(self, x, problem) that returns (B,)",
            stacklevel=1,
        )
        return x.real.new_full((len(x),), torch.nan)

    def why_not_proximal(self) -> str | None:
        """For `check_term`: why the step is not meant to minimise the value, or None if it is."""
        return None

    def within_rank(self, most: int) -> Self:
        """The term, with any bound on the rank lowered to `most`.

        Args:
            most: the largest rank that the matrix allows.
        """
        return self

    def on_patches(self, height: int) -> Self:
        """The term, for a matrix whose rows are patches of so many lines.

        Args:
            height: a patch's height, in pixels.
        """
        return self

    def widened(self, problem: Problem) -> Self | None:
        """The term to go on with, for samples in which its block reported an infinite violation.

        Args:
            problem: what the solver is given; its data is (B, m, n).
        """
        return None

    def step_that_cuts(self, size: Tensor) -> Tensor:
        """The least step at which an entry of this size, or a singular value, becomes zero.

        The terms of lrtorch have it in closed form. For any other it is found by bisection.

        Args:
            size: (B, 1, 1), above zero.
        """
        problem = Problem(size)
        block = self.block(problem)
        exponent = torch.zeros_like(size)
        for halvings in range(22):
            kept = block.step(None, size, exponent.exp(), problem).value
            exponent += torch.where(kept == 0, -16, 16) / 2**halvings
        return exponent.exp()


@dataclass(frozen=True)
class Penalty(Term, ABC):
    """A term on (B, m, n) matrices. Subclass it to add a norm."""

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """The term at x, weight included: (B,).

        Args:
            x: (B, m, n).
        """

    @abstractmethod
    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """argmin_y |y - x|^2 / 2 + step * value(y).

        Args:
            x: (B, m, n).
            step: (B, 1, 1), or (B, 1, n) where the columns are weighted.
        """

    def block(self, problem: Problem) -> Block[Any]:
        """An update that calls `prox`, and has no state."""
        return OwnBlock(self)

    def _step(self, state: Any, target: Tensor, step: Tensor, problem: Problem) -> Update[Any]:
        return Update(self.prox(target, step), None)

    def objective(self, x: Tensor, problem: Problem) -> Tensor:
        """The term at x (B, m, n), for a solve's history: (B,)."""
        return self.value(x)

    def balanced_weight(self, rows: int, columns: int) -> float:
        """As a sparse term, the weight that matches a low-rank term at a spectral norm of one.

        Args:
            rows: the matrix's height.
            columns: its width.
        """
        return float(max(rows, columns) ** -0.5)


class RankBounded:
    """For terms with a `rank`, which bounds that of their value when it is a number."""

    rank: Any

    def within_rank(self, most: int) -> Self:
        """The term, with its `rank` lowered to `most`."""
        bounded: Any = self
        if self.rank is None or isinstance(self.rank, str):
            return self
        return replace(bounded, rank=min(self.rank, most))

    def check_rank(self, problem: Problem) -> None:
        """Raise InputError if `rank` is past the matrix's size."""
        rows, columns = problem.data.shape[1:]
        is_given = self.rank is not None and not isinstance(self.rank, str)
        if is_given and self.rank > min(rows, columns):
            raise InputError(f"rank={self.rank} is past the size of a {rows} x {columns} matrix")
