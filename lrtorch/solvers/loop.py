"""The loop in which every solver runs: stopping, history, and compiled steps.

It alone talks to the host. Each sample stops by its own residual.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import ConvergenceWarning
from lrtorch.ops.batches import choose, join, map_tensors, pick, redo
from lrtorch.ops.devices import (
    in_graph,
    is_traced,
    keep_freed_memory,
    known_true,
    on_host,
    time_to_check,
)
from lrtorch.ops.repeats import repeated


class Iterate(Protocol):
    """A NamedTuple of tensors, each with the batch first."""

    @property
    def residual(self) -> Tensor:
        """(B,), which the loop compares with the tolerance."""


Given = TypeVar("Given")
State = TypeVar("State", bound=Iterate)


class Status(NamedTuple):
    """How each solve ended, all (B,). A residual that is not finite marks a breakdown.

    Attributes:
        converged: (B,), whether each solve met its tolerance.
        iterations: (B,), how many it took.
        residual: (B,), its last.
    """

    converged: Tensor
    iterations: Tensor
    residual: Tensor

    @classmethod
    def at_once(cls, like: Tensor) -> "Status":
        """For a batch that needed no solve."""
        zeros = like.new_zeros(len(like))
        return cls(zeros == 0, zeros.long(), zeros)

    def failed_where(self, failed: Tensor) -> "Status":
        """The same, but not converged where `failed` (B,) is true."""
        return self._replace(converged=self.converged & ~failed)

    def unless(self, unsound: Tensor) -> "Status":
        """The released name of `failed_where`."""
        return self.failed_where(unsound)

    def worst_of(self, count: int) -> "Status":
        """One status for every `count` solves in a row."""
        converged, iterations, residual = (x.view(-1, count) for x in self)
        return Status(converged.all(1), iterations.amax(1), residual.amax(1))


class Solved:
    """A result that holds the fields of a Status."""

    @property
    def status(self) -> Status:
        """`converged`, `iterations` and `residual` together."""
        return Status(*(getattr(self, name) for name in Status._fields))


def _residual(state: Iterate) -> Tensor:
    return state.residual


def iterate(
    step: Callable[[Given, State], State],
    given: Given,
    state: State,
    tol: float,
    max_iter: int,
    criterion: Callable[[State], Tensor] = _residual,
) -> tuple[State, Status]:
    """Step until each sample's `criterion` is at most `tol`, and return its state just then.

    States never change, so the few since the host last looked are simply kept. tol=0 runs
    exactly `max_iter` steps, and never looks.
    """
    if in_graph():
        return _iterate_in_graph(step, given, state, tol, max_iter, criterion)
    if on_host(state.residual):
        keep_freed_memory()
    on_device = partial(torch.tensor, device=state.residual.device)
    active = list(range(len(state.residual)))
    counts = [max_iter] * len(active)
    order = []
    finished = []
    recent: list[State] = []
    expected: float = max_iter  # when the last sample should end, at its present rate
    for iteration in range(1, max_iter + 1):
        state = step(given, state)
        if not tol or is_traced(state.residual):
            continue
        recent.append(state)
        due = iteration in (expected, max_iter) or time_to_check(iteration, state.residual)
        # A state of over 2^24 entries is read at once, which costs less than holding on to it.
        if not due and _largest(state) < 2**24:
            continue
        running = list(range(len(active)))
        history = torch.stack([criterion(each) for each in recent]).tolist()
        for back, residuals in enumerate(history, 1 - len(recent)):
            if ended := [at for at in running if not tol < residuals[at] < math.inf]:
                then = recent[back - 1]
                finished.append(then if len(ended) == len(active) else pick(then, on_device(ended)))
                running = sorted({*running} - {*ended})
                for at in ended:
                    order.append(active[at])
                    counts[active[at]] = iteration + back
                del then
        recent.clear()
        if running and len(history) > 1:
            expected = iteration + max(
                _remaining(history[-2][at], history[-1][at], tol) for at in running
            )
        if running and len(running) < len(active):
            given, state = pick((given, state), on_device(running))
        if not (active := [active[at] for at in running]):
            break
    state = join([*finished, state] if active else finished)
    order = order + active
    if order != sorted(order):
        state = pick(state, on_device(sorted(range(len(order)), key=order.__getitem__)))
    return state, Status(criterion(state) <= tol, on_device(counts), state.residual)


def is_crowded(status: Status) -> bool:
    """Whether the rank of any sample outgrew the directions that its solver carries.

    A step reports that by an infinite residual, which stops the sample.
    """
    return known_true(status.residual.isposinf().any())


def resume_crowded(
    wider: Callable[[Given, State, Status], tuple[State, Status]],
    given: Given,
    state: State,
    status: Status,
) -> tuple[State, Status]:
    """The crowded samples go on under the solve `wider`. The others keep their results."""

    def go_on(given: Given, state: State, status: Status) -> tuple[State, Status]:
        state, later = wider(given, state, status)
        return state, later._replace(iterations=later.iterations + status.iterations)

    return redo(go_on, status.residual.isposinf(), (state, status), given)


def _iterate_in_graph(
    step: Callable[[Given, State], State],
    given: Given,
    state: State,
    tol: float,
    steps: int,
    criterion: Callable[[State], Tensor],
) -> tuple[State, Status]:
    """Every sample takes all steps, and keeps the state at which it would have stopped."""

    def advance(carried: tuple[State, State, Tensor]) -> tuple[State, State, Tensor]:
        state, kept, counts = carried
        state = step(given, state)
        running = criterion(kept) > tol
        return state, choose(running, state, kept), counts + running

    first = step(given, state)
    counts = torch.ones_like(first.residual, dtype=torch.long)
    _, kept, counts = repeated(advance, (first, first, counts), steps - 1)
    return kept, Status(criterion(kept) <= tol, counts, kept.residual)


def _remaining(before: float, now: float, tol: float) -> float:
    if now < before:
        return math.ceil(math.log(tol / now) / math.log(now / before))
    return math.inf


def _largest(state: object) -> int:
    if isinstance(state, tuple):
        return max(map(_largest, state), default=0)
    if isinstance(state, Tensor):
        return state.numel()
    return 0


def warn_if_unconverged(status: Status, tol: float, max_iter: int, grows: bool = True) -> None:
    """tol=0 asks for a fixed number of iterations, so it never warns."""
    if tol == 0 or is_traced(status.converged) or status.converged.all():
        return
    unmet = ~(status.converged | (status.residual <= tol))
    if not unmet.any():
        return
    residuals = status.residual[unmet]
    if residuals.isfinite().all():
        cause = f"reached max_iter={max_iter} with a residual of up to {residuals.max():.2g}"
        advice = f"raise max_iter{' or growth' * grows}, or loosen tol={tol:g}"
    else:
        cause = "broke down or ran out of iterations"
        advice = "rescale the data or lower growth"
    message = f"{len(residuals)} of {len(status.converged)} solves {cause}; {advice}"
    warnings.warn(message, ConvergenceWarning, stacklevel=4)


Array = TypeVar("Array")
Step = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class History(Generic[Array]):
    """A value for each iteration, with NaN once a matrix has stopped.

    Attributes:
        residual: (..., iterations), what the tolerance bounds. In ADMM it is the primal residual.
        objective: (..., iterations).
        dual_residual: (..., iterations), ADMM's mu |S - the last S| / |Y|, where Y is the
            multiplier, as in sporco. Both residuals are zero at an optimum. Other solvers: None.
    """

    residual: Array
    objective: Array
    dual_residual: Array | None = None

    def map(self, work: Callable[[Array], Any]) -> "History[Any]":
        """With `work` done on each of its arrays."""
        return History(*(None if x is None else work(x) for x in vars(self).values()))

    @staticmethod
    def joined(histories: "Sequence[History[Tensor]]") -> "History[Tensor]":
        """Several batches as one, however many iterations each took."""
        longest = max(each.residual.shape[1] for each in histories)

        def padded(x: Tensor) -> Tensor:
            return F.pad(x, (0, longest - x.shape[1]), value=torch.nan)

        return History(*join([tuple(vars(each.map(padded)).values()) for each in histories]))


class Trace(NamedTuple):
    """A history as it grows. It is part of the state, so it stops when its sample does."""

    residual: Tensor  # (B, max_iter)
    objective: Tensor
    count: Tensor  # type: ignore[assignment]  # (B, 1)
    dual_residual: Any = None  # all NaN, if the solver has no multiplier

    @classmethod
    def empty(cls, like: Tensor, max_iter: int) -> "Trace":
        """Room for `max_iter` iterations of the batch `like`."""
        blank = like.new_full((len(like), max_iter), torch.nan)
        count = torch.zeros_like(blank[:, :1], dtype=torch.long)
        return cls(blank, blank.clone(), count, blank.clone())

    def history(self) -> History[Tensor]:
        """Up to the last iteration that any sample took."""
        taken = int(self.count.max()) if not is_traced(self.count) else None
        dual = self.dual_residual
        if dual is not None and known_true(dual.isnan().all()):
            dual = None
        return History(self.residual, self.objective, dual).map(lambda x: x[:, :taken])

    def extended(self, residual: Tensor, objective: Tensor, dual_residual: Tensor) -> "Trace":
        """With one more iteration's values, all (B,)."""
        place = self.count.clamp_max(self.residual.shape[1] - 1)

        def with_next(values: Tensor, value: Tensor) -> Tensor:
            return values.scatter(1, place, value[:, None].to(values))

        return Trace(
            with_next(self.residual, residual),
            with_next(self.objective, objective),
            self.count + 1,
            with_next(self.dual_residual, dual_residual),
        )


def _no_dual_residual(before: Iterate, after: Iterate) -> Tensor:
    return torch.full_like(after.residual, torch.nan)


class Monitor(NamedTuple):
    """What the caller wants to see of a solve."""

    history: bool = False
    tick: Callable[[], Any] | None = None  # called after each iteration

    def watching(
        self,
        step: Step,
        objective: Callable[[Any, Any], Tensor],
        max_iter: int,
        dual_residual: Callable[[Any, Any], Tensor] = _no_dual_residual,
    ) -> Step:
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
                values = new.residual, objective(given, new), dual_residual(state, new)
                return new._replace(trace=trace.extended(*values))

        return watched


UNWATCHED = Monitor()


_failed: set[str] = set()  # the kinds of device that have no compiler


def _call(step: Step, given: Any, state: Any) -> Any:
    return step(given, state)


@cache
def _graph() -> Any:
    return torch.compile(_call, fullgraph=True, dynamic=True)


def compiled(step: Step) -> Step:
    """For one solve. Its first step runs eagerly, since blocks build their state in it."""
    started = untraceable = False

    def run(given: Any, state: Any) -> Any:
        nonlocal started, untraceable
        kind = state.residual.device.type
        if not started or untraceable or kind in _failed or is_traced(state.residual):
            started = True
            return step(given, state)
        try:
            return _run_graph(step, given, state)
        except (torch._dynamo.exc.BackendCompilerFailed, torch._dynamo.exc.Unsupported) as error:
            cause = str(getattr(error, "inner_exception", error)).strip().splitlines()[0]
            # A compiler that refuses complex numbers still serves other terms.
            untraceable = isinstance(error, torch._dynamo.exc.Unsupported) or "Complex" in cause
        if untraceable:
            message = f"this torch cannot compile these terms, so lrtorch runs eagerly: {cause}"
        else:
            _failed.add(kind)
            message = f"compile=true needs a compiler for {kind}, so lrtorch runs eagerly: {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return step(given, state)

    return run


def _run_graph(step: Step, given: Any, state: Any) -> Any:
    from torch._dynamo import config as dynamo
    from torch.fx.experimental import _config as shapes

    # The compiler would take a batch of one, or a change of strides, for a new case.
    alone = len(state.residual) == 1

    def regular(x: Tensor) -> Tensor:
        if alone:
            return torch.cat([x, x]).contiguous()
        return x.contiguous()

    with ExitStack() as stack:
        stack.enter_context(shapes.patch(use_duck_shape=False))  # type: ignore[attr-defined]
        most_graphs = 64  # one for each set of terms in the process
        stack.enter_context(dynamo.patch(cache_size_limit=most_graphs, specialize_float=True))
        state = _graph()(step, *map_tensors(regular, (given, state)))
    if alone:
        return map_tensors(lambda x: x[:1], state)
    return state
