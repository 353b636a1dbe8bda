"""What the models of clips share: checking frames, and gathering a camera's into blocks."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.ops.devices import known_true

Result = TypeVar("Result")


def check_frames(frames: Any, name: str) -> None:
    """Raise InputError unless `frames` is a real (T, C, H, W) tensor of a usable size."""
    if not isinstance(frames, Tensor) or frames.ndim != 4 or frames.shape[1] not in (1, 3):
        found = tuple(frames.shape) if isinstance(frames, Tensor) else type(frames).__name__
        raise InputError(f"{name} must be a (T, C, H, W) tensor with 1 or 3 channels, got {found}")
    if min(frames.shape[2:]) < 8 or frames.is_complex():
        raise InputError(f"{name} must be real, with sides of 8 pixels or more")


def as_ignored(mask: Any, frames: Tensor) -> Tensor | None:
    """The caller's `ignore` as booleans (H, W), true where a pixel is left out."""
    if mask is None:
        return None
    try:
        ignored = mask if isinstance(mask, Tensor) else torch.from_numpy(np.array(mask) != 0)
    except (TypeError, ValueError):
        raise InputError(f"ignore must be a mask, got {type(mask).__name__}") from None
    ignored = ignored.squeeze() != 0
    if ignored.shape != frames.shape[2:]:
        wanted = tuple(frames.shape[2:])
        raise InputError(
            f"ignore must be a mask of the frames' {wanted}, got {tuple(ignored.shape)}"
        )
    if known_true(ignored.all()):
        raise InputError("ignore covers the whole frame; it should be white only where to ignore")
    return ignored


def each_clip(solve: Callable[[Tensor], Result], clips: Any) -> Result:
    """The result of a clip (T, C, H, W), of a batch (B, T, C, H, W), or of a list of clips."""
    listed = isinstance(clips, list | tuple)
    if not listed and getattr(clips, "ndim", 0) != 5:
        check_frames(clips, "clip")
        return solve(clips)
    if not len(clips):
        raise InputError("clips is empty")
    for number, clip in enumerate(clips):
        check_frames(clip, f"clips[{number}]")
    results = [solve(clip) for clip in clips]
    fields = {}
    for name, first in vars(results[0]).items():
        column = [getattr(result, name) for result in results]
        stacks = isinstance(first, Tensor) and (not listed or first.ndim == 0)
        fields[name] = torch.stack(column) if stacks else column
    return type(results[0])(**fields)


class Blocks:
    """Frames go on in blocks of one size, so how they were pushed changes no result."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._waiting: list[Tensor] = []
        self._none: Tensor | None = None

    @property
    def none(self) -> Tensor:
        """No frames, of the stream's shape and type."""
        if self._none is None:
            return torch.empty(0, 1, 0, 0)
        return self._none

    def push(self, frames: Tensor) -> Iterator[Tensor]:
        """Add frames, and yield each block that they complete."""
        if getattr(frames, "ndim", 0) == 3:
            frames = frames[None]
        check_frames(frames, "frames")
        none = frames.new_empty(0, *frames.shape[1:]) if self._none is None else self._none
        if (frames.shape[1:], frames.dtype) != (none.shape[1:], none.dtype):
            before, now = (f"{tuple(x.shape[1:])} of {x.dtype}" for x in (none, frames))
            raise InputError(f"frames were {before}, and are now {now}; start another stream")
        self._none = none
        for frame in frames:
            self._waiting.append(frame.detach().clone())  # a camera may use its buffer again
            if len(self._waiting) == self._size:
                yield from self.flush()

    def flush(self) -> Iterator[Tensor]:
        """Yield the last, shorter block, if there is one."""
        waiting = self._waiting
        self._waiting = []
        if waiting:
            yield torch.stack(waiting)
