"""A folder that keeps what the describe stage made of each picture, for other jobs and runs."""

import os
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from lrtorch.files import write_atomically
from lrtorch.fingerprint import digest, fingerprint
from lrtorch.ops.device_reads import is_traced

Entry = dict[str, Tensor]
_SUFFIX = ".lrtorch-cache"
_SURVEYS = 20  # times that the folder is measured while it fills, since others may write to it too
_ABANDONED = 3600  # seconds, after which a half-written file is deleted
_thread = threading.local()


def seconds_saved() -> float:
    """How much longer this thread would have worked so far, had it no cache."""
    return getattr(_thread, "saved", 0.0)


class Cache:
    """Any number of processes may share the folder. Nothing that goes wrong in it fails a run.

    When it is full, entries that this run has not used make room, the oldest first.

    Args:
        folder: it is made if it is missing.
        most_bytes: a bound on its entries.
    """

    def __init__(self, folder: Path, most_bytes: float) -> None:
        self.folder = folder
        self.most_bytes = most_bytes
        self._begun = time.time()
        self._room = 0.0  # that may be filled before the next survey
        self._is_full = False

    def get(self, key: str, compute: Callable[[], Entry], device: torch.device) -> Entry:
        """What was stored under the key, on the device; or else what `compute` gives."""
        path = self.folder / f"{key}{_SUFFIX}"
        start, saved = time.perf_counter(), seconds_saved()
        if entry := _read(path):
            seconds = float(entry.pop("seconds"))
            entry = {name: x.to(device) for name, x in entry.items()}
        else:
            entry = compute()
            stored = {name: x.to("cpu", copy=True) for name, x in entry.items()}
            seconds = time.perf_counter() - start + seconds_saved() - saved
            with suppress(OSError):
                self._write(path, stored | {"seconds": torch.tensor(seconds, device="cpu")})
        _thread.saved = saved + seconds - (time.perf_counter() - start)
        return entry

    def _write(self, path: Path, entry: Entry) -> None:
        size = sum(x.nbytes for x in entry.values()) + 4096
        if size > self._room and not self._is_full:
            self._room = self._make_room(max(size, self.most_bytes / _SURVEYS))
            self._is_full = size > self._room
        if size <= self._room:
            self._room -= size
            data = safetensors.torch.save(entry)
            write_atomically(path, data + _checksum(path, data), synced=False)

    def _make_room(self, wanted: float) -> float:
        for partial in self.folder.glob(".*.partial"):
            if partial.stat().st_mtime < self._begun - _ABANDONED:
                partial.unlink(missing_ok=True)
        entries = []
        for path in self.folder.glob(f"*{_SUFFIX}"):
            with suppress(FileNotFoundError):
                status = path.stat()
                entries.append((status.st_mtime, status.st_size, path))
        free = self.most_bytes - sum(size for _, size, _ in entries)
        for used, size, path in sorted(entries):
            if free >= wanted or used >= self._begun - 1:
                break
            path.unlink(missing_ok=True)
            free += size
        return min(free, wanted)


def cached(
    cache: Cache | None, settings: Any, compute: Callable[..., Entry], *inputs: Any
) -> Entry:
    """compute(*inputs), bit for bit, whether it comes from the cache or not.

    Args:
        cache: or None.
        settings: all that bears on the result beside the inputs, weights included.
        compute: gives tensors on the device of the first input.
        inputs: tensors of one picture, or None.
    """

    def contiguous() -> Entry:  # a tensor's layout decides how later products round
        return {name: x.contiguous() for name, x in compute(*inputs).items()}

    if cache is None or is_traced(inputs[0]):
        return contiguous()
    device = inputs[0].device
    pictures = [None if x is None else digest(x) for x in inputs]
    key = fingerprint(settings, torch.__version__, device.type, pictures, length=32)
    return cache.get(key, contiguous, device)


def _checksum(path: Path, data: bytes) -> bytes:
    return zlib.crc32(data, zlib.crc32(path.name.encode())).to_bytes(4)


def _read(path: Path) -> Entry | None:
    with suppress(OSError, safetensors.SafetensorError):
        stored = path.read_bytes()
        data = stored[:-4]
        if data and stored[-4:] == _checksum(path, data):
            with suppress(OSError):
                os.utime(path)
            return {name: x.clone() for name, x in safetensors.torch.load(data).items()}
    return None
