"""A mask, once it is known what its values mean."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrtorch.io.source import Array

# How a mask may have been read, in the words of a run's summary.
KINDS = {
    "binary": "binary masks",
    "soft": "soft mattes, cut half way",
    "numbered": "numbered objects, with 255 as void",
    "classes": "classes, each with its own colour or grey",
    "codes": "CDnet's codes",
    "coco": "COCO annotations",
    "yolo": "YOLO polygons",
    "unlisted": "empty, since they have no YOLO file",
}


@dataclass(frozen=True)
class Mask:
    """What `load_mask` returns. The metrics and a model's `examples` take it as it is.

    Attributes:
        numbers: (H, W). The background is 0, and each object or class has a number of its own.
        kind: how it was read, such as "binary", "soft", "numbered" or "classes".
        void: (H, W) booleans, true where nobody labelled; or None. Such pixels have the number 0.
        doubt: how else the file could be read, and the setting for that. It is empty if sure.
    """

    numbers: Array
    kind: str = "binary"
    void: Array | None = None
    doubt: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        """(H, W)."""
        return self.numbers.shape

    @property
    def binary(self) -> Array:
        """(H, W) booleans, true on any object."""
        return self.numbers.astype(bool, copy=False)

    @property
    def numbers_objects(self) -> bool:
        """Whether each object has a number of its own."""
        return self.kind in ("numbered", "coco", "yolo", "unlisted")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.binary, dtype)

    def label(self) -> Tensor:
        """(H, W) of 1 on objects, 0 on the background and NaN where it is void."""
        label = self.binary.astype(np.float32)
        if self.void is not None:
            label[self.void] = np.nan
        return torch.from_numpy(label)

    def without_void(self, plane: Array) -> Array:
        """A result (H, W), with zeros where this is void: nothing there counts as found."""
        if self.void is None:
            return plane
        return plane * ~self.void

    def voided(self, where: Array) -> "Mask":
        """With the pixels at `where` (H, W) void too."""
        if not where.any():
            return self
        void = where if self.void is None else where | self.void
        return replace(self, numbers=self.numbers * ~void, void=void)


def border_of(plane: Array) -> Array:
    """The outermost pixels of (H, W, ...), in one row."""
    return np.concatenate([plane[0], plane[-1], plane[:, 0], plane[:, -1]])


def commonest(values: Array) -> Any:
    levels, counts = np.unique(values, return_counts=True)
    return levels[counts.argmax()]


def in_flat_blocks(plane: Array) -> Array:
    """(H, W), true on pixels of a 2 x 2 block of one value. A blurred edge has few such."""
    corner = plane[:-1, :-1]
    flat = (corner == plane[1:, :-1]) & (corner == plane[:-1, 1:]) & (corner == plane[1:, 1:])
    flat = np.pad(flat, 1)
    return flat[:-1, :-1] | flat[1:, :-1] | flat[:-1, 1:] | flat[1:, 1:]
