"""What a head learns from, and a store of bounded size for it."""

import random
from collections.abc import Iterable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

MOST_BYTES = 2**30  # of the examples that one fit holds


class Example(NamedTuple):
    """One picture, as a head sees it.

    Attributes:
        planes: (P, h, w).
        target: (1, h, w), the share of each pixel that is object.
        weight: (1, h, w), zero where the label is ignored.
    """

    planes: Tensor
    target: Tensor
    weight: Tensor

    @classmethod
    def of(cls, planes: Tensor, label: Tensor) -> "Example":
        """From a label (1, h, w) in [0, 1], with NaN where it is to be ignored.

        Args:
            planes: (P, h, w).
            label: (1, h, w) in [0, 1].
        """
        return cls(planes, label.nan_to_num(0), label.isfinite().to(planes.dtype))


def collect(examples: Iterable[Example], most_bytes: int = MOST_BYTES) -> list[Example]:
    """Store examples for `fit_head`, in half precision on the CPU.

    Args:
        examples: from a model's `examples`.
        most_bytes: a bound on their size. Of more than fit, an even sample is kept.

    Returns:
        Those that have a labelled pixel.
    """
    rng = random.Random(0)
    kept: list[Example] = []
    share = 1.0
    size = 0
    for example in examples:
        if rng.random() >= share or not example.weight.any():
            continue
        kept.append(Example(*(x.detach().to("cpu", torch.half, copy=True) for x in example)))
        size += _bytes(kept[-1])
        if size > most_bytes and len(kept) > 4:
            kept = rng.sample(kept, len(kept) * 3 // 4)
            share *= 3 / 4
            size = sum(map(_bytes, kept))
    return kept


def _bytes(example: Example) -> int:
    return sum(x.nbytes for x in example)


def random_crop(example: Example, side: int, upright: bool, rng: random.Random) -> Tensor:
    """Planes, target and weight as one (P + 2, side, side), mirrored or turned at random.

    Half of the crops hold a pixel of an object, however small the objects are.
    """
    height, width = example.target.shape[1:]
    top = rng.randint(0, max(height - side, 0))
    left = rng.randint(0, max(width - side, 0))
    if min(height, width) > side and rng.random() < 0.5:
        places = (example.target[0] > 0.25).nonzero()
        if len(places):
            row, column = rng.choice(places).tolist()
            top = min(max(row - rng.randrange(side), 0), height - side)
            left = min(max(column - rng.randrange(side), 0), width - side)
    crop = torch.cat([x[:, top : top + side, left : left + side] for x in example])
    if rng.random() < 0.5:
        crop = crop.flip(2)
    if not upright:
        crop = crop.rot90(rng.randrange(4), (1, 2))
    return F.pad(crop, (0, side - crop.shape[2], 0, side - crop.shape[1]))
