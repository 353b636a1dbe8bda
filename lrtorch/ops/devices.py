"""What differs between devices and modes: reading a value, precision, and memory.

On a GPU, the host waits whenever it reads a value. While a graph is traced there are no values.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

# An accelerator's residuals are read after every fourth iteration, since a read stalls its queue.
CHECK_EVERY = 4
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


def in_double(x: Tensor) -> Tensor:
    """In double precision, where there is such a type."""
    if has_double(x):
        return x.to(torch.promote_types(x.dtype, torch.float64))
    return x


def has_double(x: Tensor) -> bool:
    """False in double precision, and where there is none: on MPS, and in most graphs' runtimes."""
    is_double = x.dtype in (torch.float64, torch.complex128)
    return not (is_double or x.is_mps or in_graph())


def _read(setting: Callable[[], Any], default: Any) -> Any:
    try:
        return setting()
    except RuntimeError:  # the older switches cannot be read once the newer ones disagree
        return default


def _allow_tf32_convolutions(allowed: bool) -> None:
    """By the public switch, since the compiler of torch 2.6 drops a call of the private one."""
    with torch.backends.__allow_nonbracketed_mutation():  # a test suite may have frozen it
        torch.backends.cudnn.allow_tf32 = allowed


def _forbid_rounding() -> Callable[[], None]:
    """Turn off TF32 and bfloat16 in float32 products, and return the way back."""
    backends: Any = torch.backends
    newer = [backends.cuda.matmul]
    newer += [getattr(backends.cudnn, name, None) for name in ("conv", "rnn")]
    newer += [getattr(backends.mkldnn, name, None) for name in ("matmul", "conv")]
    chosen = [(op, op.fp32_precision) for op in newer if hasattr(op, "fp32_precision")]
    matmul = _read(torch.get_float32_matmul_precision, "highest")
    convolution = _read(lambda: backends.cudnn.allow_tf32, True)
    torch.set_float32_matmul_precision("highest")
    _allow_tf32_convolutions(False)
    for op, _ in chosen:
        op.fp32_precision = "ieee"

    def restore() -> None:
        torch.set_float32_matmul_precision(matmul)
        _allow_tf32_convolutions(convolution)
        for op, precision in chosen:
            op.fp32_precision = "none"  # so that one which followed its backend still does
            if op.fp32_precision != precision:
                op.fp32_precision = precision

    return restore


_lock = threading.Lock()
_ways_back: list[Callable[[], None]] = []


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast and no TF32 within.

    torch keeps the latter for the whole process, so the last thread to leave restores it.
    """
    if in_graph():
        yield
        return
    if torch.compiler.is_compiling():  # a graph takes the setting of whoever runs it
        with torch.autocast(device.type, enabled=False):
            yield
        return
    with _lock:
        _ways_back.append((lambda: None) if _ways_back else _forbid_rounding())
    try:
        is_casting = torch.is_autocast_enabled(device.type)
        with torch.autocast(device.type, enabled=False) if is_casting else nullcontext():
            yield
    finally:
        with _lock:
            _ways_back.pop()()


@cache
def keep_freed_memory() -> None:
    """Spare the temporaries of all later steps their page faults.

    glibc hands freed memory back to the system until it has seen one large block freed. This
    block is never touched, so it takes no memory. Other allocators ignore it.
    """
    np.empty(30 * 2**20, np.uint8)


def huge_pages_like(like: Tensor) -> Tensor | None:
    """An `out=` for a result shaped like this, or None where torch's own memory does as well.

    On the CPU torch takes fresh small pages for each large tensor, and the faults on them cost
    several times an elementwise step. NumPy asks the system for huge pages, from 4 MB upwards.
    """
    if not like.is_cpu or torch.is_grad_enabled() or is_traced(like) or like.nbytes < 2**22:
        return None
    return torch.from_numpy(np.empty(like.nbytes, np.uint8)).view(like.dtype).view(like.shape)


def large(operation: Callable[..., Tensor], first: Tensor, *rest: Any) -> Tensor:
    """operation(first, *rest), in huge pages. The result must have the shape of `first`."""
    return operation(first, *rest, out=huge_pages_like(first))


def product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b of (B, n, c) and (B, c, k), in huge pages."""
    return torch.bmm(a, b, out=huge_pages_like(a.new_empty(()).expand(*a.shape[:2], b.shape[2])))


def difference(a: Tensor, b: Tensor) -> Tensor:
    """a - b, in huge pages. It has the shape of a."""
    return large(torch.sub, a, b)
