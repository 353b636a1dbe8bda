"""The classic filters, which make a target image of (B, H, W) frames with no decomposition."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.imaging.filters import top_hat

_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))  # down and right


def max_median(frames: Tensor) -> Tensor:
    """The frame less the largest of its medians along four lines.

    References:
        Deshpande, Meng, Ronda and Chan, Max-mean and Max-median filters for detection of
        small-targets, 1999.
    """
    # Lines of five pixels, as in Table 4 of RS1/2NIPI.
    reach = 2
    padded = _padded(frames, reach)
    background = torch.zeros_like(frames)
    for down, right in _DIRECTIONS:
        line = [_shifted(padded, reach, at * down, at * right) for at in range(-reach, reach + 1)]
        background = background.maximum(torch.stack(line, -1).sort().values[..., reach])
    return (frames - background).relu()


def mpcm(frames: Tensor) -> Tensor:
    """The multiscale patch-based contrast measure, for bright targets.

    A cell's contrast is the least, over four directions, of the product of its differences from
    the two cells beside it. The result is its root, which has the frame's units.

    References:
        Wei, You and Li, Multiscale patch-based contrast measure for small infrared target
        detection, 2016.
    """
    best = torch.zeros_like(frames)
    # The cells' sides are those of Table 4 of RS1/2NIPI.
    for cell in (1, 3, 5, 7, 9):
        means = F.avg_pool2d(_padded(frames, cell + cell // 2), cell, 1)
        centre = _shifted(means, cell, 0, 0)
        least = torch.full_like(frames, torch.inf)
        for down, right in _DIRECTIONS:
            before = centre - _shifted(means, cell, -cell * down, -cell * right)
            after = centre - _shifted(means, cell, cell * down, cell * right)
            least = least.minimum(before.relu() * after.relu())
        best = best.maximum(least)
    return best.sqrt()


FILTERS = {
    "tophat": lambda frames: top_hat(frames, size=11),
    "max_median": max_median,
    "mpcm": mpcm,
}


def _padded(frames: Tensor, margin: int) -> Tensor:
    return F.pad(frames[:, None], (margin,) * 4, mode="replicate")[:, 0]


def _shifted(padded: Tensor, margin: int, down: int, right: int) -> Tensor:
    height, width = (side - 2 * margin for side in padded.shape[1:])
    return padded[:, margin + down :, margin + right :][:, :height, :width]
