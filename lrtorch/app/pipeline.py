"""Decode, solve and write, each overlapping the others, within a bound on memory."""

import errno
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from lrtorch.app.decoding import Array, Source, pixel_count
from lrtorch.app.encoding import encode_png
from lrtorch.app.journal import Record, write_record
from lrtorch.app.meaning import read_map
from lrtorch.app.plan import Item
from lrtorch.app.settings import Settings
from lrtorch.app.storage import OutputFolder
from lrtorch.app.tasks import Outcome, Task
from lrtorch.errors import InputError

_BATCH_PIXELS = 12_000_000
_BAD_NAME = (errno.ENAMETOOLONG, errno.EINVAL, errno.EILSEQ, errno.EISDIR, errno.EEXIST)


@dataclass
class Loaded:
    item: Item
    record: Record
    image: Array | None = None
    given: Any = None


class Pipeline:
    def __init__(self, task: Task, settings: Settings) -> None:
        self.task, self.settings = task, settings
        self._pool = ThreadPoolExecutor(settings.workers) if settings.workers else None

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def batches(self, groups: Iterable[list[Item]]) -> Iterator[list[Loaded]]:
        """Each group's images, in pieces of bounded size. The next piece is read meanwhile."""
        ahead: list[Future[Loaded]] = []
        for group in groups:
            for items in _within_budget(group):
                ready, ahead = ahead, [self._submit(self._load, item) for item in items]
                if ready:
                    yield [future.result() for future in ready]
        if ahead:
            yield [future.result() for future in ahead]

    def run(self, model: Any, groups: Iterable[list[Item]], folder: OutputFolder) -> Iterator[int]:
        """Yields the number of inputs just solved."""
        writing: list[Future[None]] = []
        for batch in self.batches(groups):
            good = [loaded for loaded in batch if not loaded.record.error]
            outcomes = dict(zip(map(id, good), self._solve(model, good), strict=True))
            _wait_for(writing)
            writing = [self._submit(self._finish, x, outcomes.get(id(x)), folder) for x in batch]
            count, large = len(batch), any(_pixels(loaded) > _BATCH_PIXELS for loaded in good)
            del batch, good, outcomes
            if large:
                _wait_for(writing)
            yield count
        _wait_for(writing)

    def _submit(self, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        if self._pool is not None:
            return self._pool.submit(work, *arguments)
        done: Future[Any] = Future()
        done.set_result(work(*arguments))
        return done

    def _load(self, item: Item) -> Loaded:
        loaded, limit = (
            Loaded(item, Record(item.source.name, item.stamp())),
            self.settings.max_pixels,
        )
        try:
            if isinstance(item.given, str):
                raise InputError(f"{item.source}: {item.given}")
            if item.given is not None:
                read = read_map if self.settings.maps is None else self.task.read_result
                loaded.given = read(item.given, limit)
            if self.settings.input is not None:
                loaded.image = self.task.read_image(item.source, limit)
            if self.settings.boundaries and loaded.image is not None:
                sizes = loaded.given.shape, loaded.image.shape[:2]
                if sizes[0] != sizes[1]:
                    raise InputError(f"{item.given}: it is {sizes[0]}, but its image is {sizes[1]}")
        except InputError as error:
            loaded.record.error = str(error)
        return loaded

    def _solve(self, model: Any, batch: list[Loaded]) -> list[Outcome | str]:
        """A batch that runs out of memory, or holds a bad image, is halved until it works."""
        if self.settings.maps is not None or not batch:
            return [loaded.given for loaded in batch]
        try:
            images = [as_tensor(loaded.image) for loaded in batch]
            given = (
                [as_tensor(loaded.given) for loaded in batch] if self.settings.boundaries else None
            )
            return list(self.task.predict(model, images, given))
        except (InputError, MemoryError, RuntimeError) as error:
            cause = "out of memory" if _out_of_memory(error) else str(error).splitlines()[0]
        if len(batch) == 1:
            return [cause]
        torch.cuda.empty_cache()
        half = len(batch) // 2
        return self._solve(model, batch[:half]) + self._solve(model, batch[half:])

    def _finish(self, loaded: Loaded, outcome: Outcome | str | None, folder: OutputFolder) -> None:
        item, record = loaded.item, loaded.record
        if isinstance(outcome, Outcome) and not math.isfinite(outcome.row.get("residual", 0)):
            outcome = "the solve broke down"
        if isinstance(outcome, str):
            record.error = f"{item.source}: {outcome}"
        elif outcome is not None:
            record.row, record.detections = outcome.row, outcome.detections
            try:
                self._write(loaded, outcome, folder)
            except OSError as error:
                if error.errno not in _BAD_NAME:
                    raise
                record.error, record.files = f"{item.source}: cannot write its result: {error}", []
            if isinstance(item.truth, Source) and not record.error:
                self._score(loaded, outcome, item.truth)
        write_record(folder, record)

    def _write(self, loaded: Loaded, outcome: Outcome, folder: OutputFolder) -> None:
        planes = dict(outcome.planes)
        image = loaded.image if self.settings.cutouts else None
        if image is not None and image.shape[:2] == planes["masks"].shape:
            planes["cutouts"] = _cut_out(image, planes["masks"])
        for kind, plane in planes.items():
            name = f"{kind}/{loaded.record.name}.png"
            folder.write(name, encode_png(plane))
            loaded.record.files.append(name)

    def _score(self, loaded: Loaded, outcome: Outcome, source: Source) -> None:
        record = loaded.record
        try:
            truth = self.task.read_truth(source, self.settings.max_pixels)
            try:
                record.sums = self.task.measure(outcome, loaded.image, truth)
            except (InputError, MemoryError) as error:
                raise InputError(f"{source}: {str(error) or 'out of memory'}") from None
        except InputError as error:
            record.unscored, record.bad_truth = str(error), True


def as_tensor(image: Any) -> torch.Tensor:
    """(H, W) or (H, W, C) -> (C, H, W)."""
    return torch.from_numpy(np.ascontiguousarray(np.atleast_3d(image))).permute(2, 0, 1)


def _pixels(loaded: Loaded) -> int:
    return 0 if loaded.image is None else loaded.image[..., 0].size


def _wait_for(futures: list[Future[None]]) -> None:
    for future in futures:
        future.result()


def _within_budget(group: list[Item]) -> Iterator[list[Item]]:
    piece: list[Item] = []
    total = 0
    for item in group:
        try:
            pixels = pixel_count(item.source)
        except InputError:  # reported when it is loaded
            pixels = 0
        if piece and total + pixels > _BATCH_PIXELS:
            yield piece
            piece, total = [], 0
        piece.append(item)
        total += pixels
    yield piece


def _out_of_memory(error: Exception) -> bool:
    # The CPU's allocator raises a plain RuntimeError.
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "allocate" in str(error)


def _cut_out(image: Array, mask: Array) -> Array:
    colour = image if image.dtype == np.uint8 else (image * 255).round().astype(np.uint8)
    return np.dstack([np.broadcast_to(colour, (*mask.shape, 3)), mask])
