"""Taking a clip's frames through a model that answers later, or only at the end."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress

import torch
from torch import Tensor

from lrtorch.app.execution.work import Work
from lrtorch.app.inputs.items import Item
from lrtorch.app.tasks import Model, Task
from lrtorch.app.tasks.drawing import as_jpeg, preview
from lrtorch.errors import InputError
from lrtorch.io.decoding import pixel_count
from lrtorch.io.pixels import as_tensor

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


def lead_up(clip: list[Item], remembered: int | None) -> tuple[bool, list[Item]]:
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
