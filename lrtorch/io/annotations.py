"""Truths that are lists of objects, and what COCO's and YOLO's have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from lrtorch.errors import InputError
from lrtorch.io.mask import Mask
from lrtorch.io.source import Array, Source

Pixels = tuple[Array, ...]  # an object's rows and columns
BOX_ALONE = "it gives an object as a box alone, and a mask needs its outline"


@dataclass(frozen=True)
class Annotation(Source, ABC):
    """One picture's objects."""

    @abstractmethod
    def mask(self, shape: tuple[int, ...] | None, max_pixels: float, same_size: bool) -> Mask:
        """`shape` is the picture's (H, W). With `same_size`, another size is refused undrawn."""


def are_shares(points: Array) -> bool:
    """Whether they may be shares of a picture's sides. Some tools let them run past its edge."""
    return bool((np.abs(points - 0.5) <= 1).all())


def mask_of(objects: dict[str, Pixels], shape: tuple[int, ...], kind: str) -> Mask:
    """From objects under what a message calls them. Where two overlap, the smaller is on top."""
    blank = [name for name, pixels in objects.items() if not len(pixels[0])]
    doubt = ""
    if blank:
        names = ", ".join(blank[:5])
        doubt = f"{len(blank)} of its {len(objects)} objects draw nothing in the picture: {names}"
        if len(blank) == len(objects):
            raise InputError(doubt)
    numbers = np.zeros(shape, np.int32)
    for number, pixels in enumerate(sorted(objects.values(), key=lambda x: -len(x[0])), 1):
        numbers[pixels] = number
    return Mask(numbers, kind, doubt=doubt)
