"""Decode, solve and finish, each overlapping the others, within a bound on memory."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from lrtorch.app.execution.devices import Capacity
from lrtorch.app.inputs import Item
from lrtorch.app.options.settings import Settings
from lrtorch.app.tasks import Model, Outcome, Task
from lrtorch.app.tasks.drawing import as_jpeg, preview
from lrtorch.errors import InputError
from lrtorch.imaging.cache import seconds_saved
from lrtorch.io.decoding import close_stacks, decode, pixel_count, reading
from lrtorch.io.pixels import as_tensor, read_map
from lrtorch.io.source import Array, Picture, Source


@dataclass
class Work:
    """One input, on its way."""

    item: Item
    stamp: str
    error: str = ""
    notes: list[str] = field(default_factory=list)
    image: Array | None = None
    picture: Picture | None = None  # as the file had it, for a cut-out
    glimpse: bytes = b""  # a JPEG of a frame, which a long clip has no room to keep whole
    given: Any = None
    outcome: Outcome | None = None
    time: float | None = None
    seconds: float = 0.0  # its share of its batch's solve, as if there were no cache


# A batch on the CPU has at most so many pixels.
_BATCH_PIXELS = 12_000_000
_CPU = torch.device("cpu")


class Sink(Protocol):
    def finish(self, batch: list[Work]) -> None: ...


class Pipeline:
    def __init__(self, task: Task, settings: Settings, device: torch.device = _CPU) -> None:
        self.task, self.settings, self.device = task, settings, device
        self.capacity = Capacity.of(settings, task, device, _BATCH_PIXELS)
        self._large = max(self.capacity.pixels, _BATCH_PIXELS)  # pixels, of a picture held alone
        threads = self.capacity.workers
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
            for items, pixels in _within_budget(group, self.capacity.pixels):
                if pixels > self._large:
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
        if self.task.clips and self.settings.maps is None:
            return self._finished(self._clips(model, groups), sink)

        def solved(batch: list[Work]) -> list[Work]:
            start = _clock()
            self._solve(model, [work for work in batch if not work.error])
            return _timed(batch, start)

        def solved_and_finished(batch: list[Work]) -> int:
            sink.finish(solved(batch))
            return len(batch)

        batches = self.batches(groups)
        threads = torch.get_num_threads()
        # From four batches, it pays to solve two at once on the CPU.
        is_long = inputs >= 4 * self.capacity.batch_size
        may_share = self.device.type == "cpu" and threads >= LANES and not self.settings.compile
        if not (is_long and may_share and self.capacity.workers):
            return self._finished(map(solved, batches), sink)
        if threads == LANES:  # the lanes fill every core, and more threads would only jostle them
            return in_lanes(solved_and_finished, batches, _is_large)
        return self._finished(in_lanes(solved, batches, _is_large), sink)

    def _finished(self, solved: Iterable[list[Work]], sink: Sink) -> Iterator[int]:
        """The workers finish each batch while the next is solved."""
        finishing: list[Future[None]] = []
        for batch in solved:
            _results(finishing)
            shares = max(1, min(self.capacity.workers, len(batch)))
            pool = None if any(_pixels(work) > self._large for work in batch) else self._pool
            finishing = [_submit(pool, sink.finish, batch[n::shares]) for n in range(shares)]
            count = len(batch)
            del batch
            yield count
        _results(finishing)

    def _clips(self, model: Model, clips: Iterable[list[Item]]) -> Iterator[list[Work]]:
        size = self.capacity.batch_size
        for clip in clips:
            held, items = frames_to_read(clip, self.task.remembers)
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
                    meant = self.task.interpret(picture)
                work.image, work.notes = meant.colour, list(meant.notes)
                if self.device.type == "cuda" and not self.task.clips:
                    work.image = _pinned(meant.colour, self.device)
                work.time = picture.time
                work.picture = picture if self.settings.cutouts else None
        except InputError as error:
            work.error = str(error)
        return work

    def _read_given(self, source: Source) -> Any:
        if self.settings.maps is None:
            return read_map(source, self.settings.max_pixels)
        return self.task.read_result(source)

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
        return list(self.task.predict(model, [as_tensor(work.image) for work in batch], given))


def _pinned(image: Array, device: torch.device) -> Array:
    """In page-locked memory, from which the GPU copies it while the host goes on."""
    try:
        with torch.cuda.device(device):  # or this thread would take memory on the first GPU
            return as_tensor(image).pin_memory().permute(1, 2, 0).numpy()
    except Exception:  # the system limits such memory, and a plain copy does as well
        return image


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


def _within_budget(group: list[Item], budget: int) -> Iterator[tuple[list[Item], int]]:
    piece: list[Item] = []
    total = 0
    for item in group:
        try:
            pixels = pixel_count(item.source)
        except InputError:  # reported when it is loaded
            pixels = 0
        if piece and total + pixels > budget:
            yield piece, total
            piece, total = [], 0
        piece.append(item)
        total += pixels
    if piece:
        yield piece, total


def _out_of_memory(error: Exception) -> bool:
    # The CPU's allocator raises a plain RuntimeError.
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "allocate" in str(error)


# A clip of up to so many pixels is held in memory. A longer one is streamed.
_HELD_PIXELS = 150_000_000


def stretches(clip: list[Item]) -> list[list[Item]]:
    """The clip in equal parts, each short enough to hold."""
    pixels = 0
    for item in clip:
        with suppress(InputError):
            pixels = pixel_count(item.source)
            break
    count = min(max(1, -(-pixels * len(clip) // _HELD_PIXELS)), max(1, len(clip) // 2))
    return [clip[len(clip) * n // count : len(clip) * (n + 1) // count] for n in range(count)]


def frames_to_read(clip: list[Item], remembered: int | None) -> tuple[bool, list[Item]]:
    """Whether the clip is short enough to hold, and the frames that must be read."""
    if len(stretches(clip)) == 1:
        return True, clip
    first = next(at for at, item in enumerate(clip) if item.wanted)
    return False, clip[max(0, first - (remembered or first)) :]


def solve_clip(
    task: Task, model: Model, batches: Iterator[list[Work]], held: bool
) -> Iterator[Work]:
    """A frame that is unreadable, or unlike the first in size, fails alone."""
    waiting: deque[Work] = deque()
    failed: deque[Work] = deque()

    def chunks() -> Iterator[Tensor]:
        first = None
        for batch in batches:
            frames = []
            for work in batch:
                if work.image is not None:
                    kind = "{1} x {0} x {2} of {3}".format(*work.image.shape, work.image.dtype)
                    work.glimpse = as_jpeg(preview(work.image), 92)
                    if kind != (first := first or kind):
                        cause = f"it is {kind}, but its clip began as {first}"
                        work.error = f"{work.item.source}: {cause}"
                frames += [] if work.error else [as_tensor(work.image)]
                work.image = None
                (failed if work.error else waiting).append(work)
            yield from [torch.stack(frames)] if frames else []

    def drained(queue: deque[Work]) -> Iterator[Work]:
        return (queue.popleft() for _ in range(len(queue)))

    cause = "it gave no result"
    try:
        for outcome in task.follow(model, chunks(), held):
            waiting[0].outcome = outcome
            yield waiting.popleft()
            yield from drained(failed)
    except (InputError, MemoryError, torch.OutOfMemoryError) as error:
        cause = str(error) if isinstance(error, InputError) else "out of memory"
    yield from drained(failed)
    for work in (work for some in (drained(waiting), *batches) for work in some):
        work.error = work.error or f"{work.item.source}: {cause}"
        yield work


Batch = TypeVar("Batch")
Result = TypeVar("Result")
LANES = 2


def in_lanes(
    solve: Callable[[Batch], Result], batches: Iterable[Batch], is_large: Callable[[Batch], bool]
) -> Iterator[Result]:
    """Each batch's result, in order, with two solved at once on half of torch's threads each.

    A model's steps are too small to keep every core busy. They also wait for their slowest thread,
    which is whichever shares a core with a thread that decodes or writes. A large batch is solved
    alone, to bound the memory.
    """
    threads = torch.get_num_threads()
    pool = ThreadPoolExecutor(
        LANES, initializer=torch.set_num_threads, initargs=(threads // LANES,)
    )
    running: deque[Future[Result]] = deque()
    try:
        for batch in batches:
            if is_large(batch):
                while running:
                    yield running.popleft().result()
                yield solve(batch)
            else:
                running.append(pool.submit(solve, batch))
            del batch  # or it would be held while the next is read
            if len(running) > LANES:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # the number that new threads start with
