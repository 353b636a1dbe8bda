"""The points at which the host reads a value from the device, and so waits for it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

CHECK_EVERY = 4  # iterations, on an accelerator
Given = ParamSpec("Given")
Result = TypeVar("Result")


class _Thread(threading.local):
    in_graph = False


_thread = _Thread()


def on_host(tensor: Tensor) -> bool:
    """Where looking at values is free, and the cache favours small batches.

    Code that is being compiled takes the accelerator's path, whatever its device.
    """
    return tensor.is_cpu and not (torch.compiler.is_compiling() or in_graph())


def in_graph() -> bool:
    """Whether this thread is building one graph, which may hold only what ONNX has."""
    return not torch.compiler.is_dynamo_compiling() and _thread.in_graph


@contextmanager
def as_graph() -> Iterator[None]:
    """Within, no value is read from a tensor, and linear algebra is made of products."""
    before, _thread.in_graph = in_graph(), True
    try:
        yield
    finally:
        _thread.in_graph = before


def in_graphs(
    stand_in: Callable[..., Result],
) -> Callable[[Callable[Given, Result]], Callable[Given, Result]]:
    """Decorates a function that ONNX cannot hold. A graph calls `stand_in` in its place."""

    def decorate(eager: Callable[Given, Result]) -> Callable[Given, Result]:
        @wraps(eager)
        def either(*args: Given.args, **kwargs: Given.kwargs) -> Result:
            chosen = stand_in if in_graph() else eager
            return chosen(*args, **kwargs)

        return either

    return decorate


def is_traced(tensor: Tensor) -> bool:
    """Whether a program is only being traced, so that there are no values to read."""
    if torch.compiler.is_compiling() or in_graph() or tensor.is_meta:
        return True
    return type(tensor) is not Tensor and is_fake(tensor)


def known_true(condition: Tensor) -> bool:
    """Whether one boolean is true, which waits for its device. False while tracing."""
    return not is_traced(condition) and bool(condition)


def known_without_waiting(condition: Tensor) -> bool:
    """The same on the CPU, and False elsewhere. It guards shortcuts that change no result."""
    return on_host(condition) and known_true(condition)


def time_to_check(iteration: int, tensor: Tensor) -> bool:
    """Looking is free on the CPU. Elsewhere it stalls the queue, so it is done seldom."""
    return (on_host(tensor) or iteration % CHECK_EVERY == 0) and not is_traced(tensor)
