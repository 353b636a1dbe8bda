"""Watching a solve: each iteration's residual and objective, and a bar for its progress."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from lrtorch.ops.devices import is_traced

Array = TypeVar("Array")
Step = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class History(Generic[Array]):
    """Both are (..., iterations), with NaN once a matrix has stopped.

    Attributes:
        residual: (..., iterations).
        objective: (..., iterations).
    """

    residual: Array
    objective: Array


class Trace(NamedTuple):
    """A history as it grows. It is part of the state, so it stops when its sample does."""

    residual: Tensor  # (B, max_iter)
    objective: Tensor
    count: Tensor  # type: ignore[assignment]  # (B, 1)

    @classmethod
    def empty(cls, like: Tensor, max_iter: int) -> "Trace":
        """Room for `max_iter` iterations of the batch `like`."""
        blank = like.new_full((len(like), max_iter), torch.nan)
        return cls(blank, blank.clone(), torch.zeros_like(blank[:, :1], dtype=torch.long))

    def history(self) -> History[Tensor]:
        """Up to the last iteration that any sample took."""
        taken = int(self.count.max()) if not is_traced(self.count) else None
        return History(self.residual[:, :taken], self.objective[:, :taken])

    def extended(self, residual: Tensor, objective: Tensor) -> "Trace":
        """With one more iteration's residual and objective, both (B,)."""
        place = self.count.clamp_max(self.residual.shape[1] - 1)
        return Trace(
            self.residual.scatter(1, place, residual[:, None].to(self.residual)),
            self.objective.scatter(1, place, objective[:, None].to(self.objective)),
            self.count + 1,
        )


class Monitor(NamedTuple):
    """What the caller wants to see of a solve."""

    history: bool = False
    tick: Callable[[], Any] | None = None  # called after each iteration

    def watching(self, step: Step, objective: Callable[[Any, Any], Tensor], max_iter: int) -> Step:
        """The step, which then fills its state's `trace`. It reads nothing from the device."""
        if not self.history and self.tick is None:
            return step

        def watched(given: Any, state: Any) -> Any:
            new = step(given, state._replace(trace=None))
            if self.tick is not None:
                self.tick()
            if not self.history:
                return new
            trace = state.trace or Trace.empty(new.residual, max_iter)
            with torch.no_grad():
                return new._replace(trace=trace.extended(new.residual, objective(given, new)))

        return watched


UNWATCHED = Monitor()
