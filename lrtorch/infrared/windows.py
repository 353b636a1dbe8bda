"""Small windows round places in frames, and blobs grown within them."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.ops.devices import is_traced
from lrtorch.ops.robust import masked_median
from lrtorch.ops.segments import take

REACH = 15  # a window's radius, and so the largest target's. A line of it fits an int32.
_SIDE = 2 * REACH + 1  # of a window


class Windows(NamedTuple):
    """K windows in each of B frames. Beyond the frame, its edge is repeated."""

    place: Tensor  # (B, K, 2), the centre's x and y
    pixels: Tensor  # (B, K, S, S), into the flattened frame
    inside: Tensor  # (B, K, S, S), 1 within the frame

    @classmethod
    def around(cls, peak: Tensor, sizes: list[torch.Size], dtype: torch.dtype) -> "Windows":
        """For (B, K) flat places. `sizes` are each frame's height and width, or one for all."""
        size = torch.tensor([x[::-1] for x in sizes], device=peak.device)[:, None, :, None]
        width = size[:, :, 0]
        place = torch.cat([peak[..., None] % width, peak[..., None] // width], 2)
        lines = place[..., None] + torch.arange(-REACH, REACH + 1, device=peak.device)
        held = lines.clamp_min(0).minimum(size - 1)
        (columns, rows) = held.unbind(2)
        (across, down) = (held == lines).to(dtype).unbind(2)
        pixels = (rows * width)[..., None] + columns[..., None, :]
        return cls(place, pixels, down[..., None] * across[..., None, :])

    def cut(self, frames: Tensor) -> Tensor:
        """The windows' values (B, K, S, S), from frames (B, H, W)."""
        return take(frames.flatten(1), self.pixels)

    def clear_of_edge(self, margin: int) -> Tensor:
        """(B, K): 1 where the centre is at least `margin` pixels inside the frame."""
        near = slice(REACH - margin, REACH + margin + 1)
        return self.inside[..., near, near].amin((2, 3))

    def paint(self, blob: Tensor, like: Tensor) -> Tensor:
        """The mask (B, H, W) of the blobs."""
        mask = torch.zeros_like(like, dtype=torch.uint8).flatten(1)
        mask.scatter_reduce_(1, self.pixels.flatten(1), blob.flatten(1).byte(), "amax")
        return mask.view_as(like).bool()

    def blob(self, values: Tensor, level: Tensor) -> Tensor:
        """1 on the pixels above (..., B, K) `level` that connect to the window's centre."""
        bits = _bits(values)
        allowed = _packed((values - level[..., None, None]).gt_(0).mul_(self.inside), bits)
        blob = torch.zeros_like(allowed)
        blob[..., REACH].fill_(1 << REACH)
        allowed |= blob
        for step in range(1, REACH + 1):
            last = blob
            blob = _grown(blob).bitwise_and_(allowed)
            if step % 4 == 0 and not is_traced(blob) and torch.equal(blob, last):
                break
        return _unpacked(blob, bits, values)

    def rings(self, blob: Tensor, *spans: tuple[int, int]) -> list[Tensor]:
        """For each (gap, width), the pixels that lie so far round the blob."""
        bits = _bits(blob)
        grown = [_packed(blob, bits)]
        for _ in range(max(map(sum, spans))):
            grown.append(_grown(grown[-1]).bitwise_and_(2**_SIDE - 1))
        return [
            _unpacked(grown[gap + width] ^ grown[gap], bits, blob).mul_(self.inside)
            for gap, width in spans
        ]


def _bits(like: Tensor) -> Tensor:
    return 2 ** torch.arange(_SIDE, dtype=torch.int32, device=like.device)


def _packed(region: Tensor, bits: Tensor) -> Tensor:
    """Each line of zeros and ones as the bits of one number, on which a dilation is a few steps."""
    return region.int().mul_(bits).sum(-1, dtype=torch.int32)


def _unpacked(lines: Tensor, bits: Tensor, like: Tensor) -> Tensor:
    return (lines[..., None] & bits).sign_().to(like.dtype)


def _grown(lines: Tensor) -> Tensor:
    """By one pixel in all eight directions. It may set the sign bit, which the caller clears."""
    lines = (lines >> 1).bitwise_or_(lines)
    lines |= lines << 1
    padded = F.pad(lines, (1, 1))
    return lines.bitwise_or_(padded[..., :-2]).bitwise_or_(padded[..., 2:])


def leaks(blob: Tensor) -> Tensor:
    """1 where a blob reaches its window's rim, and so is part of something large: (B, K)."""
    rims = blob[..., :: 2 * REACH, :], blob.mT[..., :: 2 * REACH, :]
    return torch.cat(rims, 2).amax((2, 3))


def mean_and_spread(values: Tensor, region: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation (B, K) of each window, where `region` is 1."""
    count = region.sum((2, 3)).clamp_min(1)
    mean = (values * region).sum((2, 3)) / count
    squares = (values - mean[..., None, None]).square_().mul_(region).sum((2, 3))
    return mean, (squares / count).sqrt()


def median(values: Tensor, region: Tensor) -> Tensor:
    """Over an empty region it is 1, above which nothing stands out."""
    return masked_median(values.flatten(2), region.flatten(2) > 0)[..., 0].nan_to_num(1)
