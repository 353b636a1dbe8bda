"""Holding products to float32's full precision, whatever the caller has chosen for its own."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from lrtorch.ops.device_reads import in_graph


def widest(x: Tensor) -> Tensor:
    """In double precision, where there is such a type."""
    if has_wider_type(x):
        return x.to(torch.promote_types(x.dtype, torch.float64))
    return x


def has_wider_type(x: Tensor) -> bool:
    """False in double precision, and where there is none: on MPS, and in most graphs' runtimes."""
    is_double = x.dtype in (torch.float64, torch.complex128)
    return not (is_double or x.is_mps or in_graph())


def _read(setting: Callable[[], Any], default: Any) -> Any:
    try:
        return setting()
    except RuntimeError:  # the older switches cannot be read once the newer ones disagree
        return default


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
    torch._C._set_cudnn_allow_tf32(False)
    for op, _ in chosen:
        op.fp32_precision = "ieee"

    def restore() -> None:
        torch.set_float32_matmul_precision(matmul)
        torch._C._set_cudnn_allow_tf32(convolution)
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
