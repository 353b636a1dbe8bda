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
from lrtorch.ops.batches import pick
from lrtorch.ops.devices import is_traced

Entry = dict[str, Tensor]
_SUFFIX = ".lrtorch-cache"
_COMPRESSED = b"zlib"  # no safetensors file begins so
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

    def get(
        self, keys: list[str], compute: Callable[[list[int]], Entry], device: torch.device
    ) -> Entry:
        """The entries under the keys, joined as a batch on the device.

        `compute` is given the places of those that are missing, and makes them as one batch.
        """
        paths = [self.folder / f"{key}{_SUFFIX}" for key in keys]
        start, saved = time.perf_counter(), seconds_saved()
        found = {at: entry for at, path in enumerate(paths) if (entry := _read(path))}
        seconds = sum(float(entry.pop("seconds")) for entry in found.values())
        if missing := [at for at in range(len(keys)) if at not in found]:
            begun = time.perf_counter()
            computed = compute(missing)
            stored = {name: x.to("cpu", copy=True) for name, x in computed.items()}
            taken = time.perf_counter() - begun + seconds_saved() - saved
            seconds += taken
            share = {"seconds": torch.tensor(taken / len(missing), device="cpu")}
            pieces = (x.chunk(len(missing)) for x in stored.values())
            for at, own in zip(missing, zip(*pieces, strict=True), strict=True):
                found[at] = dict(zip(stored, own, strict=True))
                with suppress(OSError):
                    self._write(paths[at], found[at] | share)
        if len(missing) < len(keys):
            entries = [found[at] for at in range(len(keys))]
            computed = {name: torch.cat([x[name] for x in entries]).to(device) for name in found[0]}
        _thread.saved = saved + seconds - (time.perf_counter() - start)
        return computed

    def _write(self, path: Path, entry: Entry) -> None:
        data = _packed(entry)
        size = len(data) + 4096
        if size > self._room and not self._is_full:
            # Others may write to the folder too, so it is measured twenty times while it fills.
            self._room = self._make_room(max(size, self.most_bytes / 20))
            self._is_full = size > self._room
        if size <= self._room:
            self._room -= size
            write_atomically(path, data + _checksum(path, data), synced=False)

    def _make_room(self, wanted: float) -> float:
        for partial in self.folder.glob(".*.partial"):
            # A half-written file that is an hour old has been abandoned.
            if partial.stat().st_mtime < self._begun - 3600:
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
    """compute(*inputs). Each picture has its own entry, which serves it in any other batch.

    Args:
        cache: or None.
        settings: all that bears on the result beside the inputs, weights included.
        compute: gives tensors with the batch first, on the device of the first input.
        inputs: tensors (B, C, H, W), or None. A tensor of another shape counts as one picture.
    """
    first = inputs[0]

    def contiguous(*given: Any) -> Entry:  # a tensor's layout decides how later products round
        return {name: x.contiguous() for name, x in compute(*given).items()}

    if cache is None or is_traced(first):
        return contiguous(*inputs)
    count = len(first) if first.ndim == 4 else 1
    digests = [
        [None] * count if x is None else [*map(digest, x.cpu().chunk(count))] for x in inputs
    ]
    shared = fingerprint(settings, torch.__version__, first.device.type, length=32)
    keys = [fingerprint(shared, own, length=32) for own in zip(*digests, strict=True)]

    def of_missing(places: list[int]) -> Entry:
        if len(places) == count:
            return contiguous(*inputs)
        return contiguous(*pick(inputs, torch.tensor(places, device=first.device)))

    return cache.get(keys, of_missing, first.device)


def _packed(entry: Entry) -> bytes:
    """Compressed if that halves it. Labels shrink tenfold, and a backbone's features not at all."""
    data = safetensors.torch.save(entry)
    sample = b"".join(data[start : start + 1024] for start in range(0, len(data), 2**16))
    pays = 2 * len(zlib.compress(sample, 1)) < len(sample)
    return _COMPRESSED + zlib.compress(data, 1) if pays else data


def _checksum(path: Path, data: bytes) -> bytes:
    return zlib.crc32(data, zlib.crc32(path.name.encode())).to_bytes(4)


def _read(path: Path) -> Entry | None:
    with suppress(OSError, safetensors.SafetensorError, zlib.error):
        stored = path.read_bytes()
        data = stored[:-4]
        if data and stored[-4:] == _checksum(path, data):
            with suppress(OSError):
                os.utime(path)
            if data.startswith(_COMPRESSED):
                data = zlib.decompress(data.removeprefix(_COMPRESSED))
            return {name: x.clone() for name, x in safetensors.torch.load(data).items()}
    return None
