"""Decode, solve and finish, each overlapping the others, within a bound on memory."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import Any, Protocol

import torch

from lrtorch.app.execution.clips import lead_up, solve_clip
from lrtorch.app.execution.lanes import in_lanes
from lrtorch.app.execution.work import Work
from lrtorch.app.inputs.items import Item
from lrtorch.app.options.settings import Settings
from lrtorch.app.tasks import Model, Outcome, Task
from lrtorch.errors import InputError
from lrtorch.imaging.cache import seconds_saved
from lrtorch.io.decoding import close_stacks, decode, pixel_count, reading
from lrtorch.io.pixels import read_map
from lrtorch.io.source import Source
from lrtorch.io.tensors import as_tensor

_BATCH_PIXELS = 12_000_000
_LONG_RUN = 4  # batches, from which the CPU solves two at once


class Sink(Protocol):
    def finish(self, batch: list[Work]) -> None: ...


class Pipeline:
    def __init__(self, task: Task, settings: Settings) -> None:
        self.task, self.settings = task, settings
        threads = settings.workers
        self._pool = ThreadPoolExecutor(threads) if threads else None
        # Going back in an animation or a video means decoding it again, so frames go in order.
        self._in_order = ThreadPoolExecutor(1) if threads else None

    def close(self) -> None:
        for pool in filter(None, (self._pool, self._in_order)):
            pool.shutdown(cancel_futures=True)
        close_stacks()

    def batches(self, groups: Iterable[list[Item]]) -> Iterator[list[Work]]:
        """Each group's images, in pieces of bounded size. The next piece is read meanwhile.

        A picture beyond that bound is held alone, and by this thread: each keeps a heap of its own.
        """
        loading: list[list[Future[Work]]] = []
        for group in groups:
            for items, pixels in _within_budget(group):
                if pixels > _BATCH_PIXELS:
                    if loading:
                        yield _results(loading.pop())
                    yield [self._load(item) for item in items]
                    continue
                loading.append([self._begin_loading(item) for item in items])
                if len(loading) > 1:
                    yield _results(loading.pop(0))
        if loading:
            yield _results(loading.pop())

    def run(
        self, model: Model, groups: Iterable[list[Item]], sink: Sink, inputs: int
    ) -> Iterator[int]:
        """Yields the number of inputs just solved. `inputs` counts the whole run's."""
        finishing: list[Future[None]] = []
        if self.task.clips and self.settings.maps is None:
            solved = self._clips(model, groups)
        else:
            solved = self._images(model, groups, inputs)
        for batch in solved:
            _results(finishing)
            shares = max(1, min(self.settings.workers, len(batch)))
            pool = None if any(_pixels(work) > _BATCH_PIXELS for work in batch) else self._pool
            finishing = [_submit(pool, sink.finish, batch[n::shares]) for n in range(shares)]
            count = len(batch)
            del batch
            yield count
        _results(finishing)

    def _images(
        self, model: Model, groups: Iterable[list[Item]], inputs: int
    ) -> Iterator[list[Work]]:
        def solved(batch: list[Work]) -> list[Work]:
            start = _clock()
            self._solve(model, [work for work in batch if not work.error])
            return _timed(batch, start)

        settings = self.settings
        is_long = inputs >= _LONG_RUN * settings.batch_size
        if is_long and settings.workers and model.placed_on.type == "cpu" and not settings.compile:
            return in_lanes(solved, self.batches(groups), _is_large)
        return map(solved, self.batches(groups))

    def _clips(self, model: Model, clips: Iterable[list[Item]]) -> Iterator[list[Work]]:
        size = self.settings.batch_size
        for clip in clips:
            held, items = lead_up(clip, self.task.remembers)
            batches = self.batches(
                items[start : start + size] for start in range(0, len(items), size)
            )
            works = solve_clip(self.task, model, batches, held)
            start = _clock()
            while batch := list(islice(works, size)):
                yield _timed(batch, start)
                start = _clock()

    def _begin_loading(self, item: Item) -> Future[Work]:
        return _submit(
            self._pool if item.source.frame is None else self._in_order, self._load, item
        )

    def _load(self, item: Item) -> Work:
        work, limit = Work(item, item.stamp()), self.settings.max_pixels
        try:
            if isinstance(item.given, str):
                raise InputError(f"{item.source}: {item.given}")
            if item.given is not None:
                work.given = self._read_given(item.given)
            if self.settings.input is not None:
                picture = decode(item.source, limit)
                with reading(item.source):
                    meant = self.task.runner.interpret(picture)
                work.image, work.notes = meant.colour, list(meant.notes)
                work.time = picture.time
                work.picture = picture if self.settings.cutouts else None
        except InputError as error:
            work.error = str(error)
        return work

    def _read_given(self, source: Source) -> Any:
        if self.settings.maps is None:
            return read_map(source, self.settings.max_pixels)
        return self.task.scorer.read_result(source)

    def _solve(self, model: Model, batch: list[Work]) -> None:
        """A batch that runs out of memory, or holds a bad image, is halved until it works."""
        try:
            for work, outcome in zip(batch, self._outcomes(model, batch), strict=True):
                if math.isfinite(outcome.row.get("residual", 0)):
                    work.outcome = outcome
                else:
                    work.error = f"{work.item.source}: the solve broke down"
            return
        except (InputError, MemoryError, RuntimeError) as error:
            cause = "out of memory" if _out_of_memory(error) else str(error).splitlines()[0]
        if len(batch) == 1:
            batch[0].error = f"{batch[0].item.source}: {cause}"
            return
        torch.cuda.empty_cache()
        self._solve(model, batch[: len(batch) // 2])
        self._solve(model, batch[len(batch) // 2 :])

    def _outcomes(self, model: Model, batch: list[Work]) -> list[Outcome]:
        if self.settings.maps is not None or not batch:
            return [work.given for work in batch]
        given = None if batch[0].given is None else [as_tensor(work.given) for work in batch]
        return list(
            self.task.runner.predict(model, [as_tensor(work.image) for work in batch], given)
        )


def _clock() -> float:
    """It runs on for work that a cache has saved, so that no job gains from an earlier one."""
    return time.perf_counter() + seconds_saved()


def _timed(batch: list[Work], start: float) -> list[Work]:
    share = (_clock() - start) / max(len(batch), 1)
    for work in batch:
        work.seconds = share
    return batch


def _submit(pool: ThreadPoolExecutor | None, work: Callable[..., Any], given: Any) -> Future[Any]:
    if pool is not None:
        return pool.submit(work, given)
    done: Future[Any] = Future()
    done.set_result(work(given))
    return done


def _results(futures: list[Future[Any]]) -> list[Any]:
    return [future.result() for future in futures]


def _pixels(work: Work) -> int:
    return 0 if work.image is None else work.image[..., 0].size


def _is_large(batch: list[Work]) -> bool:
    return sum(map(_pixels, batch)) > _BATCH_PIXELS // 3


def _within_budget(group: list[Item]) -> Iterator[tuple[list[Item], int]]:
    piece: list[Item] = []
    total = 0
    for item in group:
        try:
            pixels = pixel_count(item.source)
        except InputError:  # reported when it is loaded
            pixels = 0
        if piece and total + pixels > _BATCH_PIXELS:
            yield piece, total
            piece, total = [], 0
        piece.append(item)
        total += pixels
    if piece:
        yield piece, total


def _out_of_memory(error: Exception) -> bool:
    # The CPU's allocator raises a plain RuntimeError.
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "allocate" in str(error)
