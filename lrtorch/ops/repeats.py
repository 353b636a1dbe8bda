"""A loop of a fixed length, which an export to ONNX traces only once.

Tracing takes several milliseconds an operation, and most of a graph is the same few loops. So
the body is traced between two marks, and whoever writes the file copies the nodes between them.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor

State = TypeVar("State")
DOMAIN = "lrtorch"  # of the two marks, which no runtime knows
BEGIN, END = "BeginLoop", "EndLoop"


class _Thread(threading.local):
    marks_loops = False


_thread = _Thread()


@contextmanager
def marking_loops() -> Iterator[None]:
    """Within, `repeated` leaves marks. A graph that has them cannot run until it is unrolled."""
    _thread.marks_loops = hasattr(torch.onnx, "ops")  # from torch 2.8
    try:
        yield
    finally:
        _thread.marks_loops = False


def repeated(body: Callable[[State], State], state: State, times: int) -> State:
    """body(body(...(state))). The body is pure, and the state is a tensor or tuples of them."""
    for remaining in range(times, 0, -1):
        if torch.compiler.is_dynamo_compiling() or not _thread.marks_loops:
            state = body(state)
            continue
        before = _marked(BEGIN, state, {})
        state = body(before)
        # A first pass may fill in parts of the state, and then the next is the one to copy.
        if _form_of(state) == _form_of(before):
            return _marked(END, state, {"times": remaining}, _tensors_in(before))
    return state


def _marked(mark: str, state: Any, attributes: dict[str, Any], more: Any = ()) -> Any:
    """The state, after it has passed through a node. `more` are further inputs of that node."""
    tensors = _tensors_in(state)
    passed = torch.onnx.ops.symbolic_multi_out(
        f"{DOMAIN}::{mark}",
        [*tensors, *more],
        attributes,
        dtypes=[x.dtype for x in tensors],
        shapes=[x.shape for x in tensors],
        version=1,
    )
    return _filled(state, iter(passed))


def _tensors_in(state: Any) -> list[Tensor]:
    if isinstance(state, tuple):
        return [tensor for part in state for tensor in _tensors_in(part)]
    return [state] if isinstance(state, Tensor) else []


def _filled(state: Any, tensors: Iterator[Tensor]) -> Any:
    """Not `map_tensors`: a tensor that stands in two places at first must not stay shared."""
    if isinstance(state, tuple):
        parts = [_filled(part, tensors) for part in state]
        return type(state)(*parts) if hasattr(state, "_fields") else tuple(parts)
    return next(tensors) if isinstance(state, Tensor) else state


def _form_of(state: Any) -> Any:
    if isinstance(state, tuple):
        return [_form_of(part) for part in state]
    return (str(state.shape), state.dtype) if isinstance(state, Tensor) else id(state)
