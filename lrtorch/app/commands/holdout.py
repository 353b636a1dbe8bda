"""Which labels a fit keeps back, to judge its heads on."""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from PIL import Image

from lrtorch.io.mask import Mask
from lrtorch.io.source import Array

Key = TypeVar("Key")
_SIDE = 16  # of a thumbnail


class Glance(NamedTuple):
    """A labelled picture as two thumbnails, each a unit vector or all zeros."""

    picture: Array
    label: Array

    @classmethod
    def at(cls, image: Array | None, label: Any) -> "Glance":
        """From (H, W, C), or None for a picture that is to be no other's copy."""
        picture = np.zeros(_SIDE**2)
        if image is not None:
            picture = _thumbnail(np.nan_to_num(image.mean(2, dtype=np.float32), posinf=0, neginf=0))
        # A segmentation has regions everywhere.
        objects = label.binary if isinstance(label, Mask) else np.ones((1, 1))
        return cls(_unit(picture - picture.mean()), _unit(_thumbnail(objects)))

    @property
    def is_empty(self) -> bool:
        return not self.label.any()


def _thumbnail(plane: Array) -> Array:
    image = Image.fromarray(plane.astype(np.float32))
    return np.asarray(image.resize((_SIDE, _SIDE), Image.Resampling.BILINEAR), float).ravel()


def _unit(vector: Array) -> Array:
    return (vector / (np.linalg.norm(vector) or 1)).astype(np.float32)


def kept_back(glances: dict[Key, Glance]) -> dict[Key, Glance]:
    """About a fifth of the labels that show an object, and a fifth of the empty ones.

    Empty labels alone would favour the head that finds least, so then none is kept back.
    """
    if len(glances) < 3:
        return {}
    shown = _last_fifth({key: x for key, x in glances.items() if not x.is_empty})
    empty = _last_fifth({key: x for key, x in glances.items() if x.is_empty})
    chosen = shown | empty if shown else set()
    return {key: glance for key, glance in glances.items() if key in chosen}


def _last_fifth(glances: dict[Key, Glance]) -> set[Key]:
    """The last, and not every fifth, whose neighbours in a clip would be just like it."""
    wanted = max(len(glances) // 5, 1)
    chosen: set[Key] = set()
    for group in reversed(_near_copies(glances)):
        if len(chosen) < wanted and 2 * (len(chosen) + len(group)) <= len(glances):
            chosen.update(group)
    return chosen


def _near_copies(glances: dict[Key, Glance]) -> list[list[Key]]:
    """Each picture is like the first of its group, and has its objects in like places."""
    groups: list[list[Key]] = []
    pictures = np.empty((len(glances), _SIDE**2), np.float32)  # those of each group's first
    labels = np.empty_like(pictures)
    for key, glance in glances.items():
        count = len(groups)
        # Compression, resizing and a change of exposure leave a correlation above 0.98.
        alike = pictures[:count] @ glance.picture > 0.98
        alike &= glance.is_empty | (labels[:count] @ glance.label > 0.8)
        if alike.any():
            groups[alike.argmax()].append(key)
        else:
            pictures[count], labels[count] = glance
            groups.append([key])
    return groups
