"""Small windows round places in frames, and blobs grown within them."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.imaging.batch import resize
from lrtorch.imaging.filters import dilate
from lrtorch.ops.devices import is_traced
from lrtorch.ops.robust import masked_median
from lrtorch.ops.segments import take

# A window's radius in pixels, and so the largest target's. A line of a window fits an int32.
REACH = 15
SIDE = 2 * REACH + 1


# A target must pass a top-hat with a side of so many pixels.
FINE_DETAIL = 13


# Local means are taken over blocks with a side of so many pixels.
_BLOCK = 8


# This share of the frame's range is what 8 bits can resolve.
NOISE_FLOOR = 0.003


def peaks(strength: Tensor, rank: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The local maxima of (B, H, W) `strength` that come first by a positive `rank`.

    Gives (B, K) flat places, and which of them are such: a frame may have fewer than K.
    """
    ranked = dilate(strength, 2).le_(strength).mul_(rank).flatten(1)
    places = _largest(ranked, min(count, ranked.shape[1]))
    return places, take(ranked, places) > 0


def _largest(values: Tensor, count: int) -> Tensor:
    """topk's indices, from the runs with the highest maxima: topk is slow, and holds 16 bytes
    for every value.
    """
    run = 128  # values, whose maximum stands for them in a first pass
    runs = F.pad(values, (0, -values.shape[1] % run), value=-torch.inf).unflatten(1, (-1, run))
    best = runs.amax(2).topk(min(count, runs.shape[1])).indices
    places = torch.add(torch.arange(run, device=values.device), best[..., None], alpha=run)
    places = places.flatten(1)
    return take(places, take(runs.flatten(1), places).topk(count).indices)


def coarse_mean(x: Tensor, blocks: int) -> Tensor:
    """The means of (B, H, W) over squares of so many blocks, with a pixel for each block."""
    means = F.avg_pool2d(x[:, None], _BLOCK, ceil_mode=True)
    return F.avg_pool2d(F.pad(means, (blocks // 2,) * 4, mode="replicate"), blocks, 1)


def local_mean(x: Tensor, blocks: int) -> Tensor:
    """The mean of (B, H, W) over a square of so many blocks round each pixel."""
    return resize(coarse_mean(x, blocks), x.shape[1:]).squeeze(1)


def block_peaks(strength: Tensor) -> Tensor:
    """The highest value in each block of (B, H, W), falling: (B, blocks)."""
    side = 2 * _BLOCK
    height, width = strength.shape[1:]
    bands = F.pad(strength, (0, -width % side, 0, -height % side)).unflatten(1, (-1, side))
    tops = bands.amax(2).flatten(1).unflatten(1, (-1, side)).amax(2)  # twice as fast as max_pool2d
    return tops.sort(descending=True).values


def highest_and_clutter(tops: Tensor) -> Tensor:
    """(B, 2): the highest of each frame's `block_peaks`, and the height of its clutter."""
    # The twentieth stands for the frame's clutter, since a few targets cannot raise it.
    return torch.cat([tops[:, :1], tops[:, min(20, (tops.shape[1] + 1) // 2) - 1, None]], 1)


class Windows(NamedTuple):
    """K windows in each of B frames. Beyond the frame, its edge is repeated."""

    place: Tensor  # (B, K, 2), the centre's x and y
    pixels: Tensor  # (B, K, S, S), into the flattened frame
    inside: Tensor  # (B, K, S, S), 1 within the frame

    @classmethod
    def around(cls, peak: Tensor, sizes: list[torch.Size], dtype: torch.dtype) -> "Windows":
        """For (B, K) flat places. `sizes` are each frame's height and width, or one for all."""
        size = _widths_and_heights(sizes, peak)[:, None, :, None]
        width = size[:, :, 0]
        place = torch.cat([peak[..., None] % width, peak[..., None] // width], 2)
        lines = place[..., None] + torch.arange(-REACH, REACH + 1, device=peak.device)
        held = lines.clamp_min(0).minimum(size - 1)
        columns, rows = held.unbind(2)
        across, down = (held == lines).to(dtype).unbind(2)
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
            grown.append(_grown(grown[-1]).bitwise_and_(2**SIDE - 1))
        return [
            _unpacked(grown[gap + width] ^ grown[gap], bits, blob).mul_(self.inside)
            for gap, width in spans
        ]


def _widths_and_heights(sizes: list[torch.Size], like: Tensor) -> Tensor:
    """(B, 2). A single size is filled in on the device, since a copy from the host is a wait."""
    if len(sizes) > 1:
        return like.new_tensor([x[::-1] for x in sizes])
    height, width = sizes[0]
    return torch.cat([like.new_full((1, 1), width), like.new_full((1, 1), height)], 1)


def _bits(like: Tensor) -> Tensor:
    return 2 ** torch.arange(SIDE, dtype=torch.int32, device=like.device)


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
