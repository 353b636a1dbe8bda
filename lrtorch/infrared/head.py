"""The head of `small_targets`: the windows that it reads, its detections, and its examples."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from lrtorch.imaging.filters import dilate, top_hat
from lrtorch.imaging.objects import connected
from lrtorch.infrared.detection import LEAST_SPREAD, Detections
from lrtorch.infrared.sensor import Frames
from lrtorch.infrared.windows import (
    FINE_DETAIL,
    NOISE_FLOOR,
    REACH,
    SIDE,
    Windows,
    block_peaks,
    highest_and_clutter,
    local_mean,
    mean_and_spread,
    peaks,
)
from lrtorch.nn import Example, MaskHead
from lrtorch.ops.batches import in_chunks, join, pick
from lrtorch.ops.devices import is_traced, known_true
from lrtorch.ops.robust import masked_median
from lrtorch.ops.segments import take

# The head reads so many planes. One from 0.2.0 reads the first 14.
PLANES = 17
_CORE = slice(SIDE // 2 - 1, SIDE // 2 + 2)


class Views(NamedTuple):
    """N windows, cut from frames of any sizes. All but the last are (N, SIDE, SIDE)."""

    values: Tensor
    fine: Tensor
    target: Tensor
    clutter: Tensor
    inside: Tensor
    wide: Tensor  # a view three times as wide, at every third pixel
    peaks: Tensor  # (N, 4), those of the window's frame, as in `Contrasts`

    def prominence(self) -> Tensor:
        """(N, 1, 1): each peak against its clutter and its frame's other peaks."""
        centre = (..., SIDE // 2, SIDE // 2)
        strength = torch.minimum(self.target[centre], self.fine[centre]) + NOISE_FLOOR
        best, crowd, *_ = (self.peaks + NOISE_FLOOR).unbind(1)
        ratio = strength.square() / (best * (self.clutter[centre] * crowd).sqrt())
        # At a ratio of 2.4, a peak is as often clutter as a target.
        return ratio[:, None, None] / 2.4

    def planes(self) -> Tensor:
        """(N, COUNT, SIDE, SIDE).

        Most are ratios, so a faint target in a quiet sky looks like a bright one over clutter.
        """
        values, fine, target, clutter, inside, wide, peaks = self
        best, crowd, high, usual = (peaks + NOISE_FLOOR)[..., None, None].unbind(1)
        clutter = clutter.clamp_min(NOISE_FLOOR)
        strength = torch.minimum(target, fine)
        distance = from_centre(values)
        peak = fine[:, _CORE, _CORE].amax((1, 2), keepdim=True) + 2 * NOISE_FLOOR
        ring = inside * ((distance > 5) & (distance < 9))
        ground, spread = (x[..., None] for x in mean_and_spread(values[:, None], ring[:, None]))
        padded = F.pad(values, (1, 1, 1, 1))
        sides = (
            padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:] + padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1]
        )
        corners = F.pad(inside, (1, 1, 1, 1))
        curvature = (4 * values - sides) * (corners[:, :-2, :-2] * corners[:, 2:, 2:])
        each = [
            _above_half(values, inside, 2.5, 4.5),
            _above_half(values, inside, 5, 9),
            fine / 0.05,
            (values - ground) * (5 / peak),
            fine * (5 / peak),
            curvature * (3 / peak),
            (values - ground) / (3 * (spread + NOISE_FLOOR)),
            target * (3 / peak),
            3 * fine / (dilate(fine, 4) + 4 * NOISE_FLOOR),
            fine / (3 * clutter),
            strength * (3 / best),
            strength / crowd,
            (peak / (4 * clutter * crowd).sqrt()).log() * 2,
            (3 - distance / 3).expand_as(fine),
            (peak / (2 * high)).log().expand_as(fine),
            (peak / (4 * usual)).log().expand_as(fine),
            (wide - ground) * (3 / peak),
        ]
        planes = torch.stack(each, 1).mul_(inside[:, None])
        return planes.mul_(planes.abs().add_(1).rsqrt_())  # large values grow as their square root


class Contrasts(NamedTuple):
    """How each pixel of (B, H, W) frames stands out, and the clutter that it stands in."""

    frames: Tensor
    fine: Tensor  # the top-hat
    target: Tensor  # the decomposition's target image
    clutter: Tensor  # the top-hat's mean nearby
    strength: Tensor  # the lesser of `fine` and `target`
    # (B, 4), of the strength in blocks: the highest, the twentieth, and those that a tenth and
    # half of the blocks reach. Many targets raise the second, but not the last two.
    peaks: Tensor

    @classmethod
    def of(cls, frames: Tensor, target: Tensor) -> "Contrasts":
        """From frames and their target images, in [0, 1]."""
        fine = top_hat(frames, FINE_DETAIL)
        strength = torch.minimum(target, fine)  # edges leak into the one, texture into the other
        tops = block_peaks(strength)
        count = tops.shape[1]
        peaks = torch.cat(
            [highest_and_clutter(tops), tops[:, count // 10, None], tops[:, count // 2, None]], 1
        )
        return cls(frames, fine, target, local_mean(fine, 7).add_(NOISE_FLOOR), strength, peaks)

    def views(self, frame: Tensor, place: Tensor) -> tuple[Windows, Views]:
        """Windows round flat places (N,), each in its own `frame`, and what they show."""
        size = self.frames.shape[1:]
        # The frames have different numbers of peaks, so their stack counts as a batch of one.
        windows = Windows.around(place[None], [size], self.frames.dtype)
        windows.pixels.add_(frame[:, None, None], alpha=size[0] * size[1])
        planes = self.frames, self.fine, self.target, self.clutter
        values, fine, target, clutter = (_cut(windows, plane) for plane in planes)
        wide = self._wide_view(frame, windows.place[0])
        views = Views(values, fine, target, clutter, windows.inside[0], wide, self.peaks[frame])
        return windows, views

    def _wide_view(self, frame: Tensor, centre: Tensor) -> Tensor:
        """(N, SIDE, SIDE): every third pixel round centres (N, 2), with the edge repeated."""
        height, width = self.frames.shape[1:]
        offsets = torch.arange(-3 * REACH, 3 * REACH + 1, 3, device=centre.device)
        x, y = (centre[..., None] + offsets).unbind(1)
        rows = y.clamp(0, height - 1).add(frame[:, None], alpha=height)
        pixels = x.clamp(0, width - 1)[:, None].add(rows[..., None], alpha=width)
        return take(self.frames.reshape(1, -1), pixels[None])[0]


def _cut(windows: Windows, stack: Tensor) -> Tensor:
    """The windows' values (N, SIDE, SIDE) in a stack (B, H, W), with zeros beyond the frames."""
    return (windows.cut(stack[None]) * windows.inside)[0]


def _painted(windows: Windows, values: Tensor, like: Tensor) -> Tensor:
    """(B, H, W): the largest of the windows' values at each pixel, and zero elsewhere."""
    # At a window's very edge the head sees too little to be believed.
    values = (values * windows.inside)[..., 1:-1, 1:-1].flatten()
    pixels = windows.pixels[..., 1:-1, 1:-1].flatten()
    painted = torch.zeros_like(like).flatten()
    return painted.scatter_reduce_(0, pixels, values, "amax").view_as(like)


def from_centre(like: Tensor) -> Tensor:
    """(SIDE, SIDE), each pixel's distance from its window's centre."""
    offsets = torch.arange(SIDE, dtype=like.dtype, device=like.device) - SIDE // 2
    return (offsets.square() + offsets[:, None].square()).sqrt()


def _above_half(values: Tensor, inside: Tensor, near: float, far: float) -> Tensor:
    """A soft outline of each window's peak, at about half of its height over a ring's median."""
    offsets = np.arange(SIDE) - SIDE // 2
    distance = np.hypot(offsets, offsets[:, None]).ravel()
    ring = torch.tensor(np.flatnonzero((distance > near) & (distance < far)), device=values.device)
    around, seen = (x.flatten(1).index_select(1, ring) for x in (values, inside))
    ground = masked_median(around, seen > 0).nan_to_num(1)[..., None]
    height = (values[:, _CORE, _CORE].amax((1, 2), keepdim=True) - ground).clamp_min(NOISE_FLOOR)
    return 4 * torch.tanh(4 * ((values - ground) / height - 0.4)) + 3


# At most so many peaks of a frame are examined.
MOST_PEAKS = 1024


@dataclass(frozen=True)
class PeakSearch:
    """Takes every clear peak, and the best of the others."""

    count: int = 16  # the best peaks that are taken in a small frame
    faintest: float = 0.2  # under this share of the best peak's rank, only a clear peak is taken

    def count_in(self, frames: Tensor) -> int:
        """The number of best peaks that are taken in frames (B, H, W)."""
        # A frame of over 163,840 pixels has more of its peaks examined, in proportion.
        return max(self.count, self.count * frames.shape[1] * frames.shape[2] // 163_840)

    def __call__(self, contrasts: Contrasts) -> tuple[Tensor, Tensor, Tensor]:
        """Peaks (B, K), best first; which of them are wanted; and which frames may have more."""
        strength = contrasts.strength
        rank = strength * contrasts.clutter.rsqrt().clamp_max_(10)
        usual = self.count_in(strength)
        # A graph cannot ask for more peaks later, so begin with 32 or more.
        count = max(32, usual + 1)
        most = max(MOST_PEAKS, 2 * usual)
        while True:
            places, real = peaks(strength, rank, count)
            ranks, heights, clutter = (
                take(x.flatten(1), places) for x in (rank, strength, contrasts.clutter)
            )
            is_early = torch.arange(places.shape[1], device=places.device) < usual
            # A peak of eight times the clutter round it is examined, however many there are.
            is_clear = heights > 8 * clutter
            wanted = real & (is_clear | (is_early & (ranks > self.faintest * ranks[:, :1])))
            crowded = wanted[:, -1] & (places.shape[1] == count)
            if count >= most or not known_true(crowded.any()):
                return places, wanted, crowded
            count = min(4 * count, most)


def search_for(head: MaskHead) -> PeakSearch:
    """A head of an earlier release keeps the peaks on which it was fitted."""
    if head.planes < PLANES:
        return PeakSearch(count=10, faintest=0)
    return PeakSearch()


def listed_peaks(places: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The frame and the place (N,) of each peak, and whether it is wanted.

    Only a graph lists the others, which cost it as much. The list is never empty.
    """
    frames = torch.arange(places.shape[0], device=places.device)[:, None].expand_as(places)
    every = frames.flatten(), places.flatten(), wanted.flatten()
    if is_traced(places):
        return every
    chosen = every[2].nonzero()[:, 0]
    return pick(every, chosen if len(chosen) else chosen.new_zeros(1))


def head_maps(
    head: MaskHead, stacks: list[Frames], targets: list[Tensor]
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each stack, the chance that each pixel is part of a target, and its crowded frames."""
    search = search_for(head)
    pairs = zip(stacks, targets, strict=True)
    found = [_windows(frames.values, target, search) for frames, target in pairs]
    # All windows make one batch. On the CPU, 64 at a time fit the cache.
    views = join([views for _, views, _, _ in found])
    logits = in_chunks(lambda _, some: _logits(head, some), 64, views.values, views)
    counts = [wanted.shape[0] for _, _, wanted, _ in found]
    for frames, own, (windows, _, wanted, crowded) in zip(
        stacks, logits.split(counts), found, strict=True
    ):
        # A large frame has more peaks that could be false, so it divides the odds, by up to 16.
        own = own - math.log(min(search.count_in(frames.values) / search.count, 16))
        soft = _painted(windows, own.sigmoid_() * wanted[:, None, None], frames.values)
        yield soft if frames.present is None else soft * frames.present, crowded


def _logits(head: MaskHead, views: Views) -> Tensor:
    logits = head(views.planes()[:, : head.planes])[:, 0]
    if head.planes < PLANES:  # an earlier release fitted it to stand alone
        return logits
    # The prior is bounded, so that the head can always overrule it.
    return _with_prior(logits, 4 * views.prominence().log().clamp(-1.4, 1.1))


def head_detections(
    soft: Tensor, frame: Tensor, min_probability: float
) -> tuple[Tensor, Detections]:
    """A frame's mask and its detections, from its map (H, W). Blobs are labelled on the host."""
    mask = np.zeros(soft.shape, bool)
    rows = []
    if not is_traced(soft):
        chances = soft.cpu().numpy()
        values = frame.cpu().numpy()
        outlines = chances >= min(0.5, min_probability)
        labels = np.zeros(outlines.shape, np.int32)
        lit = np.flatnonzero(outlines.any(1))  # labelling every row would take a tenth of all time
        lit = np.union1d(lit, lit + 1)[:-1]
        labels[lit] = connected(outlines[lit])
        for number, box in enumerate(ndimage.find_objects(labels), 1):
            near = tuple(slice(max(0, s.start - REACH), s.stop + REACH) for s in box)
            blob = labels[near] == number
            score = chances[near][blob].max()
            if score >= min_probability and not _is_a_fragment(blob, labels[near]):
                mask[near] |= blob
                rows.append(_described(blob, values[near], near, score))
    table = soft.new_tensor(sorted(rows, key=lambda row: -row[7])).view(-1, 9)
    centroid, corners, area, scores, scr = table.split([2, 4, 1, 1, 1], 1)
    found = Detections(centroid, corners.long(), area[:, 0].long(), scores[:, 0], scr[:, 0])
    return torch.as_tensor(mask, device=soft.device), found


def _with_prior(logits: Tensor, prior: Tensor) -> Tensor:
    """Add a prior (N, 1, 1) to each window's peak, and leave a sure target's outline as it is.

    So a strong peak of the decomposition needs strong evidence to be dropped.
    """
    distance = from_centre(logits)
    own = logits.masked_fill(distance > 3, -torch.inf).amax((1, 2), keepdim=True)
    believed = own + prior
    sure = 2  # the logit from which an outline is the head's own
    shift = believed.clamp_max(sure) - own.clamp_max(sure)
    logits = logits + torch.where(distance < SIDE / 4, shift, shift.clamp_max(0))
    stretch = believed.clamp_min(sure) / own.clamp_min(sure)
    return torch.where(logits > 0, logits * stretch, logits)


def _windows(
    frames: Tensor, target: Tensor, search: PeakSearch
) -> tuple[Windows, Views, Tensor, Tensor]:
    """A stack's windows, what they show, which of them count, and which frames are crowded."""
    contrasts = Contrasts.of(frames, target)
    places, wanted, crowded = search(contrasts)
    frame, place, wanted = listed_peaks(places, wanted)
    return *contrasts.views(frame, place), wanted, crowded


def _is_a_fragment(blob: Any, labels: Any) -> bool:
    """Whether a much larger blob lies within a few pixels of this one."""
    if np.count_nonzero(labels) <= 3 * blob.sum():
        return False
    gap = 4  # pixels
    close = np.unique(labels[ndimage.maximum_filter(blob, 2 * gap + 1) & (labels > 0)])
    return bool(np.bincount(labels.ravel())[close].max() > 2 * blob.sum())


def _described(blob: Any, values: Any, near: tuple[slice, ...], score: float) -> list[float]:
    """The columns of `Detections`, in order."""
    y, x = np.nonzero(blob)
    y = y + near[0].start
    x = x + near[1].start
    around = values if blob.all() else values[~blob]
    scr = abs(values[blob].mean() - around.mean()) / max(around.std(), LEAST_SPREAD)
    row = x.mean(), y.mean(), x.min(), y.min(), x.max() + 1, y.max() + 1, len(x), score, scr
    return [float(value) for value in row]


def labelled_windows(
    frames: Tensor, target: Tensor, label: Tensor
) -> tuple[list[Example], list[Example]]:
    """Windows round a frame's targets, and those round its other peaks. All are (1, H, W)."""
    contrasts = Contrasts.of(frames, target)
    mask = label.nan_to_num(0)
    known = label.isfinite().to(frames)

    def cut(places: Tensor, wanted: Tensor) -> list[Example]:
        windows, views = contrasts.views(*listed_peaks(places, wanted)[:2])
        labelled = (_cut(windows, x)[:, None] for x in (mask, known))
        every = map(Example, views.planes(), *labelled)
        return [each for each in every if each.weight.any() and wanted.any()]

    lit = contrasts.strength * (mask > 0.5)
    targets = cut(*peaks(lit, lit * (lit == dilate(lit, 6)), count=32))
    return targets, [each for each in cut(*PeakSearch()(contrasts)[:2]) if not each.target.any()]


def false_alarms(head: MaskHead, empty: list[Example]) -> list[Example]:
    """Those of the windows with no target in which the head finds one."""
    if not empty:
        return []
    soft = head(torch.stack([each.planes[: head.planes] for each in empty]).float()).sigmoid()
    pairs = zip(empty, soft, strict=True)
    # A false alarm is worth learning from at a probability of 0.1.
    return [each for each, found in pairs if (found * each.weight).max() > 0.1]


def without_targets(frame: Tensor, label: Tensor) -> list[tuple[Tensor, Tensor]]:
    """A frame (C, H, W) with its targets missing, and inverted; each with an empty label (H, W)."""
    values = frame.float()
    # A target's glow reaches three pixels past its mask, and is erased with it.
    near = dilate(label.nan_to_num(0), 3).to(frame.device) > 0.5
    return [(values.masked_fill(near, torch.nan), 0 * label), (-values, 0 * label)]
