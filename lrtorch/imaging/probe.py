"""Trying out a backbone: the sizes that it takes, and whether its maps lie as the picture does."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.imaging.batch import resize

Size = tuple[int, int]


class Layout(NamedTuple):
    """What a probe found out about a network.

    Attributes:
        size: the one that it must be given, or None if it takes any.
        channels_last: whether its maps are (B, h, w, C).
    """

    size: Size | None = None
    channels_last: bool = False


def probe(network: Callable[[Tensor], Tensor], sizes: Sequence[Size]) -> Layout:
    """The layout under which a network passes two tests.

    The same picture must give the same maps, and a change in a corner must show most there.

    Args:
        network: from a picture (1, 3, H, W) in [0, 1], on the CPU, to maps with four axes.
        sizes: those to try in turn. If it takes the first, it is thought to take any.

    Raises:
        InputError: with the first cause, if it passes at no size.
    """
    faults: list[InputError] = []
    crashes = []
    for size in dict.fromkeys(sizes):
        try:
            return Layout(None if size == sizes[0] else size, _has_channels_last(network, size))
        except InputError as fault:
            faults.append(fault)
        except Exception as error:  # each library has its own way to refuse a size
            cause = (str(error).strip() or type(error).__name__).splitlines()[0]
            crashes.append(f"at {size[0]} x {size[1]} pixels with: {cause}")
    raise faults[0] if faults else InputError(f"it fails at each size tried, {crashes[0]}")


def _has_channels_last(network: Callable[[Tensor], Tensor], size: Size) -> bool:
    picture, *others = (resize(x, size) for x in _pictures())
    first, again, *changed = (network(x).double() for x in (picture, picture, *others))
    if not all(maps.isfinite().all() for maps in (first, *changed)):
        raise InputError("its maps hold NaN or infinite values")
    # Some kernels of a GPU sum in any order, so rounding may differ.
    if again.shape != first.shape or (again - first).norm() > 0.1 * (changed[0] - first).norm():
        raise InputError("the same picture gives other maps each time")
    for channels in (1, 3):
        if _show_in_their_corners(torch.cat([(x - first).norm(dim=channels) for x in changed])):
            return channels == 3
    raise InputError(
        f"its maps, of shape {tuple(first.shape)}, do not lie as the picture does: "
        "a change in one corner does not show most in that corner"
    )


def _corners(height: int, width: int) -> list[tuple[slice, slice]]:
    """The four, each of so many rows and columns."""
    rows = slice(height), slice(-height, None)
    columns = slice(width), slice(-width, None)
    return list(product(rows, columns))


def _pictures() -> list[Tensor]:
    """Blotches, and the same with each corner changed in turn."""
    generator = torch.Generator().manual_seed(0)
    first, second = torch.rand(2, 1, 3, 24, 24, generator=generator, device="cpu").float()
    pictures = [first]
    for rows, columns in _corners(8, 8):
        # A slight change leaves alone the statistics by which a network may normalise its maps.
        pictures.append(first.clone())
        pictures[-1][..., rows, columns].lerp_(second[..., rows, columns], 0.3)
    return pictures


def _show_in_their_corners(changes: Tensor) -> bool:
    """Whether each of four changes (4, h, w) is largest in its own quarter of the maps."""
    height, width = (side // 2 for side in changes.shape[1:])
    if not (height and width):
        return False
    # Some places answer more to any change, so each is judged by its share of the four.
    shares = changes / changes.sum(0).clamp_min(1e-300)
    quarters = torch.stack([shares[:, y, x].flatten(1) for y, x in _corners(height, width)], 1)
    means = quarters.mean(2)
    if means.argmax(1).tolist() != [0, 1, 2, 3]:
        return False
    # Shuffled maps may get that far by chance. A real lead is beyond its standard error, both
    # over the quarter beside a corner and over the one above or below it.
    beside = means[:, [1, 0, 3, 2]].diagonal().mean()
    across = means[:, [2, 3, 0, 1]].diagonal().mean()
    lead = means.diagonal().mean() - torch.maximum(beside, across)
    error = (quarters.var(2, correction=0).mean() / quarters[0].numel()).sqrt()
    return bool(lead > 4 * error)
