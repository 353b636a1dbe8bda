"""The points at which the host reads a value from the device, and so waits for it."""

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

CHECK_EVERY = 4
HOST_TYPES: tuple[str, ...] = ("cpu",)


def on_host(tensor: Tensor) -> bool:
    """Where looking at values is free, and the cache favours small batches.

    Code that is being compiled takes the accelerator's path, whatever its device.
    """
    return tensor.device.type in HOST_TYPES and not torch.compiler.is_compiling()


def has_values(tensor: Tensor) -> bool:
    """False while a program is only traced, when checks are skipped and loops run in full."""
    if torch.compiler.is_compiling() or tensor.is_meta:
        return False
    return type(tensor) is Tensor or not is_fake(tensor)


def time_to_check(iteration: int, tensor: Tensor) -> bool:
    """Looking is free on the CPU. Elsewhere it stalls the queue, so it is done seldom."""
    return (on_host(tensor) or iteration % CHECK_EVERY == 0) and has_values(tensor)
