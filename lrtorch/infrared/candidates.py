"""Small windows round the peaks of a target image, and how well each peak stands out."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.imaging.batch import resize
from lrtorch.imaging.morphology import dilate
from lrtorch.ops.device_reads import time_to_check
from lrtorch.ops.robust import masked_median
from lrtorch.ops.segments import take

REACH = 15  # a window's radius, and so the largest target's
_BLOCK = 8  # pixels, for local means
_CROWD = 20  # the frame's clutter is its block of this rank, which a few targets cannot raise
_NOISE_FLOOR = 0.003  # of the frame's range: what 8 bits can resolve
_QUIET_SKY = 0.015  # the least local strength that a peak is ranked against
_TOPK_PIECE = 2**21  # values at a time
_RANKING_BLOCKS, _CLUTTER_BLOCKS = 5, 9  # the sides of the two neighbourhoods, in blocks
_RING_GAP, _RING_WIDTH = 1, 3  # pixels
_LESSER_POWER, _GREATER_POWER = 0.15, 0.35  # each of two clutters, so that the four sum to one
_ISOLATION_POWER, _LEAST_ISOLATION = 0.1, 0.02
_RIVAL, _RIVAL_RANGE = 4, (0.5, 3.0)  # the rank of the score that stands for rivals, and its bounds
_OUTSHONE = 0.6  # the power of the best score over a blob's own
_SCALE = 58  # so that one min_score serves with and without distinctness
_EDGE_MARGIN = 3  # a peak this near the frame's edge scores half


@dataclass(frozen=True)
class Windows:
    """K windows in each of B frames. Beyond the frame, its edge is repeated."""

    peak: Tensor  # (B, K), into the flattened frame
    index: Tensor  # (B, K, S, S)
    inside: Tensor  # (B, K, S, S), 1 within the frame

    @classmethod
    def at_peaks(cls, strength: Tensor, rank: Tensor, count: int) -> "Windows":
        return cls.around(peaks(strength, rank, count), rank)

    @classmethod
    def around(cls, peak: Tensor, like: Tensor) -> "Windows":
        height, width = like.shape[1:]
        offsets = torch.arange(-REACH, REACH + 1, device=peak.device)
        rows, columns = (peak // width)[..., None] + offsets, (peak % width)[..., None] + offsets
        held_rows, held_columns = rows.clamp(0, height - 1), columns.clamp(0, width - 1)
        index = (held_rows * width)[..., None] + held_columns[..., None, :]
        inside = (rows == held_rows).to(like)[..., None] * (columns == held_columns)[..., None, :]
        return cls(peak, index, inside)

    def cut(self, frames: Tensor) -> Tensor:
        return take(frames.flatten(1), self.index)

    def at(self, frames: Tensor) -> Tensor:
        return take(frames.flatten(1), self.peak)

    def clear_of_edge(self, margin: int = _EDGE_MARGIN + 1) -> Tensor:
        near = slice(REACH - margin, REACH + margin + 1)
        return self.inside[..., near, near].amin((2, 3))

    def paint(self, blob: Tensor, kept: Tensor, like: Tensor) -> Tensor:
        """The mask (B, H, W) of the blobs that are `kept`."""
        painted, mask = (blob * kept[..., None, None]).flatten(1), torch.zeros_like(like).flatten(1)
        return mask.scatter_reduce_(1, self.index.flatten(1), painted, "amax").view_as(like) > 0

    def blob(self, values: Tensor, level: Tensor) -> Tensor:
        """1 on the pixels above (B, K) `level` that connect to the window's centre."""
        allowed = (values - level[..., None, None]).sign_().relu_().mul_(self.inside)
        blob = torch.zeros_like(allowed)
        blob[..., REACH, REACH] = allowed[..., REACH, REACH] = 1
        shape, band = blob.shape, _band(1, blob)
        blob, allowed = blob.flatten(0, 1), allowed.flatten(0, 1)
        bands = band.expand_as(blob).contiguous()
        for step in range(1, REACH + 1):
            last, blob = blob, bands.bmm(blob.bmm(bands)).clamp_max_(allowed)
            if step % 4 == 0 and time_to_check(step, blob) and torch.equal(blob, last):
                break
        return blob.view(shape)

    def ring(self, blob: Tensor, gap: int, width: int) -> Tensor:
        bands = _band(gap, blob), _band(gap + width, blob)
        inner, outer = ((band @ (blob @ band)).sign_() for band in bands)
        return (outer - inner) * self.inside


def peaks(strength: Tensor, rank: Tensor, count: int) -> Tensor:
    """The local maxima of (B, H, W) `strength` that come first by `rank`: (B, K) flat places."""
    ranked = dilate(strength, 2).le_(strength).mul_(rank).flatten(1)
    return _largest(ranked, min(count, ranked.shape[1]))


def _largest(values: Tensor, count: int) -> Tensor:
    """topk's indices. It holds 16 bytes for every value, so long rows go piece by piece."""
    if values.shape[1] <= _TOPK_PIECE:
        return values.topk(count).indices
    pieces = enumerate(values.split(_TOPK_PIECE, 1))
    best = torch.cat(
        [x.topk(min(count, x.shape[1])).indices + n * _TOPK_PIECE for n, x in pieces], 1
    )
    return take(best, take(values, best).topk(count).indices)


def _band(radius: int, like: Tensor) -> Tensor:
    """On windows this small, a product with it on each side is the quickest dilation."""
    side = 2 * REACH + 1
    return like.new_ones(side, side).triu_(-radius).tril_(radius)


def leaks(blob: Tensor) -> Tensor:
    """1 where a blob reaches its window's rim, and so is part of something large: (B, K)."""
    rims = blob[..., :: 2 * REACH, :], blob.mT[..., :: 2 * REACH, :]
    return torch.cat(rims, 2).amax((2, 3))


def mean_and_spread(values: Tensor, region: Tensor) -> tuple[Tensor, Tensor]:
    count = region.sum((2, 3)).clamp_min(1)
    mean = (values * region).sum((2, 3)) / count
    squares = ((values - mean[..., None, None]).square() * region).sum((2, 3))
    return mean, (squares / count).sqrt()


def median(values: Tensor, region: Tensor) -> Tensor:
    """Over an empty region it is 1, above which nothing stands out."""
    return masked_median(values.flatten(2), region.flatten(2) > 0)[..., 0].nan_to_num(1)


def _blocks(x: Tensor) -> Tensor:
    return F.avg_pool2d(x[:, None], _BLOCK, ceil_mode=True)


def local_mean(x: Tensor, blocks: int) -> Tensor:
    """The mean of (B, H, W) over a square of so many blocks round each pixel."""
    padded = F.pad(_blocks(x), (blocks // 2,) * 4, mode="replicate")
    return resize(F.avg_pool2d(padded, blocks, 1), x.shape[1:])[:, 0]


def prominence(strength: Tensor) -> Tensor:
    """Ranks a faint point in a quiet sky above a bright one among rooftops."""
    return strength / local_mean(strength, _RANKING_BLOCKS).add_(_QUIET_SKY)


def crowd_of(strength: Tensor) -> Tensor:
    """The frame's highest peaks, falling: (B, n)."""
    tops = F.max_pool2d(strength[:, None], 2 * _BLOCK, ceil_mode=True).flatten(1)
    return tops.topk(min(_CROWD, (tops.shape[1] + 1) // 2)).values


def distinctness(mass: Tensor, scores: Tensor, crowd: Tensor, target: Tensor) -> Tensor:
    """A factor on the scores, (B, K). It falls for a blob whose `mass` is not round, beside
    rivals, and where the target image's own noise has a heavy tail.
    """
    offsets = torch.arange(-REACH, REACH + 1, dtype=mass.dtype, device=mass.device)
    powers = torch.stack([torch.ones_like(offsets), offsets, offsets.square()])
    moments = powers @ mass @ powers.T
    _, x, xx, y, xy, _, yy, *_ = (moments / moments[..., :1, :1]).flatten(2).unbind(2)
    wide, tall = xx - x * x + 0.25, yy - y * y + 0.25
    gap = torch.hypot(wide - tall, 2 * (xy - x * y))
    best = scores.topk(min(_RIVAL, scores.shape[1])).values
    rival = (
        best[:, -1:].clamp(*_RIVAL_RANGE) * ((best[:, :1] + 1e-6) / (scores + 1e-6)) ** _OUTSHONE
    )
    tail = (crowd[:, -1:] + _NOISE_FLOOR) / (target.mean((1, 2))[:, None] + _NOISE_FLOOR)
    return (wide + tall - gap) / (wide + tall + gap) * _SCALE / (rival * tail.clamp_min(1))


def score(
    windows: Windows,
    values: Tensor,
    blob: Tensor,
    ground: Tensor,
    contrast: Tensor,
    fine: Tensor,
    crowd: Tensor,
) -> Tensor:
    """Contrast over a weighted geometric mean of the clutter at four ranges: (B, K).

    They are the ring round the blob, the `fine` detail of its neighbourhood, the frame's crowd of
    peaks and its strongest one. Since all are absolute, a frame's best blob can still fail.
    """
    ring = windows.ring(blob, _RING_GAP, _RING_WIDTH)
    lesser = (mean_and_spread(values, ring)[1] + _NOISE_FLOOR) * (crowd[:, :1] + _NOISE_FLOOR)
    greater = (windows.at(local_mean(fine, _CLUTTER_BLOCKS)) + _NOISE_FLOOR) * (
        crowd[:, -1:] + _NOISE_FLOOR
    )
    clutter = lesser**_LESSER_POWER * greater**_GREATER_POWER
    # A bright stretch of the ring means a line or a corner, and so may the frame's edge.
    clearance = ground + contrast - (values * ring).amax((2, 3))
    isolation = (clearance / contrast.clamp_min(1e-6)).clamp(
        _LEAST_ISOLATION, 1
    ) ** _ISOLATION_POWER
    return contrast / clutter * isolation * (1 + windows.clear_of_edge(_EDGE_MARGIN)) / 2
