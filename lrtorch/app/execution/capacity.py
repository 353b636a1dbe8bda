"""How much a run takes on at once. It follows the machine's cores and the device's free memory."""

import os
from typing import NamedTuple

import torch

from lrtorch.app.options.settings import Settings
from lrtorch.app.tasks import Task

_USUAL_BATCH = 16  # pictures. On a CPU more are no quicker, until it has over eight cores.
_MOST_BATCH = 128
_MOST_WORKERS = 8  # they share Python's lock, so more would only wait
_MOST_PIXELS = 64_000_000  # the host holds three batches at once
_BYTES_A_PICTURE = 200e6  # a bound on a model's work at its own working size


class Capacity(NamedTuple):
    batch_size: int
    workers: int
    pixels: int  # in one batch

    @classmethod
    def of(cls, settings: Settings, task: Task, device: torch.device, usual: int) -> "Capacity":
        """A number in the settings stands. `usual` is the pixels in a batch on the CPU."""
        cores = _cores()
        free = _free_memory(device)
        if free is None:
            batch_size = _USUAL_BATCH * (2 if cores > 8 else 1)
            workers = cores // 4  # the model needs the rest
            pixels = usual
        else:
            room = free / 2  # the bounds are rough, and others may share the device
            batch_size = int(min(max(room / _BYTES_A_PICTURE, 1), _MOST_BATCH))
            workers = cores - 1
            pixels = int(min(room / task.bytes_a_pixel, _MOST_PIXELS))
        if task.clips or settings.fit is not None:
            # A clip gains nothing from more, and a fit should be the same on every machine.
            batch_size = _USUAL_BATCH
        workers = min(max(workers, 2), _MOST_WORKERS)
        return cls(
            settings.batch_size if isinstance(settings.batch_size, int) else batch_size,
            settings.workers if isinstance(settings.workers, int) else workers,
            pixels,
        )


def _cores() -> int:
    """Those that this process may use, shared out among torchrun's processes."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return max(1, cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1)))


def _free_memory(device: torch.device) -> int | None:
    """In bytes, with what torch holds in reserve. None unless it is a CUDA device that can tell."""
    if device.type != "cuda":
        return None
    try:
        free, _ = torch.cuda.mem_get_info(device)
        return free + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    except Exception:  # each driver that cannot tell fails in a way of its own
        return None
