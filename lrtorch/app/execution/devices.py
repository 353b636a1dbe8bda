"""Choosing a device, and spreading parallel work over the GPUs."""

import itertools
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from filelock import FileLock, Timeout

from lrtorch.errors import InputError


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
