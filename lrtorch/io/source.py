"""Where a picture is, and what a reader gives for it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from lrtorch.errors import InputError

Array = NDArray[Any]
CUT_SHORT = "the file is damaged or cut short"
ORIENTATION_TAG = 274


@dataclass(frozen=True)
class Source:
    """An image file, or one frame of a stack."""

    name: str
    path: Path
    frame: int | None = None

    def __str__(self) -> str:
        return str(self.path) if self.frame is None else f"{self.path}, frame {self.frame}"


@dataclass(frozen=True)
class Picture:
    """As a viewer shows it, in the file's own number type."""

    colour: Array  # (H, W, 1 or 3)
    alpha: Array | None = None  # (H, W, 1)
    present: Array | None = None  # (H, W, 1), false where the file declares no data
    indices: Array | None = None  # (H, W, 1), of a palette
    profile: bytes | None = None  # ICC
    lossy: bool = False
    thermal: Array | str | None = None  # the raw frame behind a preview, or why it is unread
    notes: tuple[str, ...] = ()
    time: float | None = None  # seconds into a video

    @classmethod
    def of(cls, array: Array, **more: Any) -> "Picture":
        """From (H, W), or (H, W, C) whose second or fourth channel is alpha."""
        array = np.atleast_3d(array)
        if array.dtype.kind not in "buif" or array.shape[2] > 4 or not array.size:
            raise InputError(f"an array of {array.dtype} and shape {array.shape} is not an image")
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        if array.shape[2] in (2, 4):
            return cls(array[..., :-1], array[..., -1:], **more)
        return cls(array, **more)

    def upright(self, orientation: int) -> "Picture":
        def turned(array: Array) -> Array:
            array = array.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else array
            array = array[:, ::-1] if orientation in (2, 3, 6, 7) else array
            return array[::-1] if orientation in (3, 4, 7, 8) else array

        planes = {name: turned(x) for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **planes)  # type: ignore[arg-type]


class Reader(ABC):
    """One open file. A new format is a subclass, listed in `readers`.

    It keeps the file's own number type. Any error that it raises is reported with the file's name.
    """

    suffixes: ClassVar[tuple[str, ...]]
    unmarked: ClassVar[tuple[str, ...]] = ()  # suffixes of formats that have no signature
    shared: ClassVar[tuple[str, ...]] = ()  # suffixes that files of other kinds have too
    frames: int | None = None  # None for a single picture

    @abstractmethod
    def __init__(self, path: Path) -> None: ...

    @staticmethod
    @abstractmethod
    def recognises(head: bytes) -> bool:
        """From a file's first 512 bytes."""

    @abstractmethod
    def pixels(self, frame: int) -> int:
        """From the header alone, so that a huge file is refused unread."""

    @abstractmethod
    def read(self, frame: int) -> Picture: ...

    def close(self) -> None:  # noqa: B027
        pass
