"""What a run works on: its device, its processes, and how much it takes on at once."""

import itertools
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from filelock import FileLock, Timeout

from lrtorch.app.options.settings import Settings
from lrtorch.app.tasks import Task
from lrtorch.errors import InputError, MissingExtraError


def pick_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"device cannot be '{name}'; use auto, cpu, cuda or cuda:N") from None
    if device.type == "cuda":
        count = torch.cuda.device_count()
        if (device.index or 0) >= count:
            raise InputError(f"device={name}, but torch finds {count} CUDA GPUs; use device=cpu")
        if device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % count)
    try:
        torch.zeros(1, device=device).item()
    except Exception:  # each backend that is absent fails in a way of its own
        raise InputError(f"device={name} is not available to torch here; use device=cpu") from None
    return device


@contextmanager
def least_used_gpu(name: str, job: int, shared: Path) -> Iterator[str]:
    """The device for one of a sweep's jobs, which hold their places by locks in `shared`."""
    count = torch.cuda.device_count() if name in ("auto", "cuda") else 0
    if count < 2:
        yield name
        return
    for turn in itertools.count():
        gpu = (job + turn) % count
        lock = FileLock(shared / f"gpu-{socket.gethostname()}-{gpu}-{turn // count}", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            continue
        try:
            yield f"cuda:{gpu}"
        finally:
            lock.release()
        return


class Capacity(NamedTuple):
    batch_size: int
    workers: int
    pixels: int  # in one batch

    @classmethod
    def of(cls, settings: Settings, task: Task, device: torch.device, usual: int) -> "Capacity":
        """A number in the settings stands. `usual` is the pixels in a batch on the CPU."""
        cores = _cores()
        free = _free_memory(device)
        usual_batch = 16  # on a CPU more pictures are no quicker, up to eight cores
        if free is None:
            batch_size = usual_batch * (2 if cores > 8 else 1)
            workers = cores // 4  # the model needs the rest
            pixels = usual
        else:
            room = free / 2  # the bounds are rough, and others may share the device
            # At its own working size, a model needs at most 200 MB for a picture.
            batch_size = int(min(max(room / 200e6, 1), 128))
            workers = cores - 1
            # The host holds three batches at once, which bounds their pixels too.
            pixels = int(min(room / task.bytes_a_pixel, 64_000_000))
        if task.clips or settings.fit is not None:
            # A clip gains nothing from more, and a fit should be the same on every machine.
            batch_size = usual_batch
        # Workers share Python's lock, so more than eight would only wait.
        workers = min(max(workers, 2), 8)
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


Result = TypeVar("Result")
_PATIENCE = timedelta(days=2)  # a process with no work waits for the slowest


@dataclass(frozen=True)
class Processes:
    rank: int = 0
    size: int = 1

    def on_rank_zero(self, work: Callable[[], Result]) -> Result:
        """The first process works once all have arrived; all get its result or its error."""
        if self.size == 1:
            return work()
        dist.barrier()
        outcome: list[Any] = [None]
        if self.rank == 0:
            try:
                outcome = [work()]
            except (InputError, MissingExtraError, OSError) as error:
                outcome = [error]
        dist.broadcast_object_list(outcome)
        if isinstance(outcome[0], Exception):
            raise outcome[0]
        result: Result = outcome[0]
        return result


def launched_in_parallel() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1


@contextmanager
def assemble() -> Iterator[Processes]:
    """Only small Python objects pass between processes, so gloo serves for any device."""
    if not launched_in_parallel():
        yield Processes()
        return
    dist.init_process_group("gloo", timeout=_PATIENCE)
    try:
        yield Processes(dist.get_rank(), dist.get_world_size())
    finally:
        # gloo's threads need Python's lock to free the last message. torch 2.6 would hold that
        # lock while it waits for them to end, and hang.
        time.sleep(0.2)
        dist.destroy_process_group()
