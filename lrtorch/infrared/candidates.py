"""The peaks of a target image, and how well each stands out."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.imaging.batch import resize
from lrtorch.imaging.filters import dilate, top_hat
from lrtorch.infrared.windows import REACH, Windows, mean_and_spread
from lrtorch.ops.portable import sample_bilinear
from lrtorch.ops.segments import take

FINE_DETAIL = 13  # pixels, the side of the top-hat that a target must pass
_BLOCK = 8  # pixels, for local means
_CROWD = 20  # the frame's clutter is its block of this rank, which a few targets cannot raise
NOISE_FLOOR = 0.003  # of the frame's range: what 8 bits can resolve
_QUIET_SKY = 0.015  # the least local strength that a peak is ranked against
_RUN = 128  # values, whose maximum stands for them in a first pass
_RANKING_BLOCKS, _CLUTTER_BLOCKS = 5, 9  # the sides of the two neighbourhoods, in blocks
_RING = 1, 3  # pixels: the gap round a blob, and the width of the ring beyond it
_LESSER_POWER, _GREATER_POWER = 0.15, 0.35  # each of two clutters, so that the four sum to one
_ISOLATION_POWER = 0.1  # of the share of a peak that stands clear of its ring
_RIVAL, _RIVAL_RANGE = 4, (0.5, 3.0)  # the rank of the score that stands for rivals, and its bounds
_OUTSHONE = 0.6  # the power of the best score over a blob's own
_SCALE = 60  # so that one min_score serves with and without distinctness
EDGE_MARGIN = 3  # a peak this near the frame's edge scores half


class Candidates(NamedTuple):
    """K peaks in each of B frames, and all that is measured on the frame as a whole."""

    peak: Tensor  # (B, K), into the flattened frame
    real: Tensor  # (B, K), false where the frame has too few
    detail: Tensor  # (B, K), the mean of the fine detail round each
    crowd: Tensor  # (B, 2), the frame's highest peak, and the last of its crowd
    mean: Tensor  # (B, 1), of the target image
    level: Tensor  # (B, 1), which a peak must pass

    @classmethod
    def of(cls, frames: Tensor, target: Tensor, level: Tensor, count: int) -> "Candidates":
        """The best `count` peaks over `level` (B, 1), of frames and target images (B, H, W)."""
        fine = top_hat(frames, FINE_DETAIL)
        strength = torch.minimum(target, fine)  # edges leak into the one, texture into the other
        clutter = _coarse_mean(fine, _CLUTTER_BLOCKS)
        # A faint point in a quiet sky ranks above a bright one among rooftops.
        rank = torch.div(strength, local_mean(strength, _RANKING_BLOCKS).add_(_QUIET_SKY), out=fine)
        rank *= torch.gt(target, level[..., None], out=torch.empty_like(target))
        peak, real = peaks(strength, rank, count)
        height, width = frames.shape[1:]
        grid = torch.stack([(peak % width + 0.5) / width, (peak // width + 0.5) / height], 2)
        grid = grid.to(frames.dtype).mul_(2).sub_(1)[:, None]
        detail = sample_bilinear(clutter, grid)[:, 0, 0]
        crowd = crowd_of(block_peaks(strength))
        return cls(peak, real, detail, crowd, target.mean((1, 2))[:, None], level)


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
    runs = F.pad(values, (0, -values.shape[1] % _RUN), value=-torch.inf).unflatten(1, (-1, _RUN))
    best = runs.amax(2).topk(min(count, runs.shape[1])).indices
    places = torch.add(torch.arange(_RUN, device=values.device), best[..., None], alpha=_RUN)
    places = places.flatten(1)
    return take(places, take(runs.flatten(1), places).topk(count).indices)


def _coarse_mean(x: Tensor, blocks: int) -> Tensor:
    means = F.avg_pool2d(x[:, None], _BLOCK, ceil_mode=True)
    return F.avg_pool2d(F.pad(means, (blocks // 2,) * 4, mode="replicate"), blocks, 1)


def local_mean(x: Tensor, blocks: int) -> Tensor:
    """The mean of (B, H, W) over a square of so many blocks round each pixel."""
    return resize(_coarse_mean(x, blocks), x.shape[1:]).squeeze(1)


def block_peaks(strength: Tensor) -> Tensor:
    """The highest value in each block of (B, H, W), falling: (B, blocks)."""
    side = 2 * _BLOCK
    (height, width) = strength.shape[1:]
    bands = F.pad(strength, (0, -width % side, 0, -height % side)).unflatten(1, (-1, side))
    tops = bands.amax(2).flatten(1).unflatten(1, (-1, side)).amax(2)  # twice as fast as max_pool2d
    return tops.sort(descending=True).values


def crowd_of(tops: Tensor) -> Tensor:
    """(B, 2): of each frame's `block_peaks`, the highest, and the last of its crowd."""
    return torch.cat([tops[:, :1], tops[:, min(_CROWD, (tops.shape[1] + 1) // 2) - 1, None]], 1)


def distinctness(mass: Tensor, scores: Tensor, found: Candidates) -> Tensor:
    """A factor on the scores, (B, K). It falls for a blob whose `mass` is not round, beside
    rivals, and where the target image's own noise has a heavy tail.
    """
    offsets = torch.arange(-REACH, REACH + 1, dtype=mass.dtype, device=mass.device)
    powers = torch.stack([torch.ones_like(offsets), offsets, offsets.square()])
    moments = powers @ mass @ powers.T
    _, x, xx, y, xy, _, yy, *_ = (moments / moments[..., :1, :1]).flatten(2).unbind(2)
    wide = xx - x * x + 0.25
    tall = yy - y * y + 0.25
    gap = torch.hypot(wide - tall, 2 * (xy - x * y))
    best = scores.topk(min(_RIVAL, scores.shape[1])).values
    rival = best[:, -1:].clamp(*_RIVAL_RANGE)
    rival = rival * ((best[:, :1] + 1e-6) / (scores + 1e-6)) ** _OUTSHONE
    tail = (found.crowd[:, 1:] + NOISE_FLOOR) / (found.mean + NOISE_FLOOR)
    return (wide + tall - gap) / (wide + tall + gap) * _SCALE / (rival * tail.clamp_min(1))


def score(
    windows: Windows,
    values: Tensor,
    blob: Tensor,
    ground: Tensor,
    contrast: Tensor,
    found: Candidates,
) -> Tensor:
    """Contrast over a weighted geometric mean of the clutter at four ranges: (B, K).

    They are the ring round the blob, the fine detail of its neighbourhood, the frame's crowd of
    peaks and its strongest one. Since all are absolute, a frame's best blob can still fail.
    """
    (ring,) = windows.rings(blob, _RING)
    best, crowd = (found.crowd + NOISE_FLOOR).split(1, 1)
    lesser = (mean_and_spread(values, ring)[1] + NOISE_FLOOR) * best
    greater = (found.detail + NOISE_FLOOR) * crowd
    clutter = lesser**_LESSER_POWER * greater**_GREATER_POWER
    # A bright stretch of the ring means a line or a corner, and so may the frame's edge.
    clearance = ground + contrast - (values * ring).amax((2, 3))
    isolation = (clearance / contrast.clamp_min(1e-6)).clamp(0.02, 1)
    inland = (1 + windows.clear_of_edge(EDGE_MARGIN)) / 2
    return contrast / clutter * isolation**_ISOLATION_POWER * inland
