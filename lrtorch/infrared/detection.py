"""From a target image to verified, outlined detections."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.errors import check_choice, check_number
from lrtorch.imaging.filters import top_hat
from lrtorch.imaging.objects import Array, Objects, boxed_objects
from lrtorch.infrared.windows import (
    FINE_DETAIL,
    NOISE_FLOOR,
    REACH,
    Windows,
    block_peaks,
    coarse_mean,
    highest_and_clutter,
    leaks,
    local_mean,
    mean_and_spread,
    median,
    peaks,
)
from lrtorch.ops.batches import join
from lrtorch.ops.devices import is_traced, known_true
from lrtorch.ops.portable import sample_bilinear
from lrtorch.ops.segments import segment_min, take
from lrtorch.parts import Unused

# A peak within so many pixels of the frame's edge scores half.
EDGE_MARGIN = 3


class Candidates(NamedTuple):
    """K peaks in each of B frames, and all that is measured on the frame as a whole."""

    peak: Tensor  # (B, K), into the flattened frame
    real: Tensor  # (B, K), false where the frame has too few
    detail: Tensor  # (B, K), the mean of the fine detail round each
    crowd: Tensor  # (B, 2), the frame's highest peak, and the height of its clutter
    mean: Tensor  # (B, 1), of the target image
    level: Tensor  # (B, 1), which a peak must pass

    @classmethod
    def of(cls, frames: Tensor, target: Tensor, level: Tensor, count: int) -> "Candidates":
        """The best `count` peaks over `level` (B, 1), of frames and target images (B, H, W)."""
        fine = top_hat(frames, FINE_DETAIL)
        strength = torch.minimum(target, fine)  # edges leak into the one, texture into the other
        clutter = coarse_mean(fine, blocks=9)
        # A faint point in a quiet sky ranks above a bright one among rooftops.
        rank = torch.div(strength, local_mean(strength, blocks=5).add_(0.015), out=fine)
        rank *= torch.gt(target, level[..., None], out=torch.empty_like(target))
        peak, real = peaks(strength, rank, count)
        height, width = frames.shape[1:]
        grid = torch.stack([(peak % width + 0.5) / width, (peak // width + 0.5) / height], 2)
        grid = grid.to(frames.dtype).mul_(2).sub_(1)[:, None]
        detail = sample_bilinear(clutter, grid)[:, 0, 0]
        crowd = highest_and_clutter(block_peaks(strength))
        return cls(peak, real, detail, crowd, target.mean((1, 2))[:, None], level)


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
    # The fourth best score stands for the frame's rivals.
    best = scores.topk(min(4, scores.shape[1])).values
    rival = best[:, -1:].clamp(0.5, 3.0)
    # A blob counts for less beside a much better one.
    rival = rival * ((best[:, :1] + 1e-6) / (scores + 1e-6)) ** 0.6
    tail = (found.crowd[:, 1:] + NOISE_FLOOR) / (found.mean + NOISE_FLOOR)
    # The factor of 60 lets one min_score serve with and without distinctness.
    return (wide + tall - gap) / (wide + tall + gap) * 60 / (rival * tail.clamp_min(1))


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
    (ring,) = windows.rings(blob, (1, 3))  # three pixels wide, beyond a gap of one
    best, crowd = (found.crowd + NOISE_FLOOR).split(1, 1)
    lesser = (mean_and_spread(values, ring)[1] + NOISE_FLOOR) * best
    greater = (found.detail + NOISE_FLOOR) * crowd
    # The powers of the four clutters sum to one.
    clutter = lesser**0.15 * greater**0.35
    # A bright stretch of the ring means a line or a corner, and so may the frame's edge.
    clearance = ground + contrast - (values * ring).amax((2, 3))
    isolation = (clearance / contrast.clamp_min(1e-6)).clamp(0.02, 1)
    inland = (1 + windows.clear_of_edge(EDGE_MARGIN)) / 2
    return contrast / clutter * isolation**0.1 * inland


LEAST_SPREAD = 1 / 255 / 12**0.5  # the noise of rounding to 8 bits


@dataclass(frozen=True)
class Detections:
    """One frame's k targets, best first.

    Attributes:
        centroid: (k, 2), x and y.
        box: (k, 4), left, top, right and bottom. The last two are one past the end.
        area: (k,), in pixels.
        score: (k,), a probability in `small_targets`, and otherwise contrast over clutter.
        scr: (k,), the signal-to-clutter ratio in the frame.
    """

    centroid: Tensor
    box: Tensor
    area: Tensor
    score: Tensor
    scr: Tensor

    def first(self, frame: int, count: int) -> "Detections":
        """From a table with a batch axis, one frame's first `count` rows."""
        return Detections(*(column[frame, :count] for column in vars(self).values()))


def objects_in(mask: Array, found: Detections, are_probabilities: bool) -> Objects:
    """A frame's detections within its mask (H, W). A score s with no bound becomes s / (1 + s)."""
    scores = found.score.double().cpu().numpy()
    if not are_probabilities:
        scores = 1 - 1 / (1 + scores.clip(0))
    return boxed_objects(mask, found.box.cpu().numpy(), scores)


@dataclass(frozen=True)
class Detector:
    """Outlines the peaks of a target image, and keeps those that stand out of the clutter.

    The papers' adaptive threshold is  max(floor, mean + deviations * std).

    Args:
        outline: "grown" takes the frame's pixels from `share` of the way between background and
            peak. "threshold" takes the target image's pixels above the paper's adaptive threshold,
            max(floor, share * the frame's peak, mean + deviations * std).
        share: see `outline`.
        floor: the least height of a peak, as a share of the frame's range.
        deviations: see `outline`.
        min_score: the least ratio of a target's contrast to the clutter.
        candidates: the peaks to examine in a frame. Large frames get more.
        noise: a grown outline's level rises by so many standard deviations of the surroundings.
        distinct: how much the score falls for a blob that is not round, or has rivals.

    References:
        Zhou, Wu, Dai and Wang, Detection of Small Target Using Schatten 1/2 Quasi-Norm
        Regularization with Reweighted Sparse Enhancement in Complex Infrared Scenes, 2019, equation
        (26).
    """

    outline: str
    share: float
    floor: float
    deviations: float
    min_score: float
    candidates: int
    noise: float = 0.0
    distinct: float = 0.0

    def __post_init__(self) -> None:
        check_choice("outline", self.outline, ("grown", "threshold"))
        check_number("share", self.share, least=0, most=1)
        check_number("floor", self.floor, least=0, most=1)
        check_number("deviations", self.deviations, least=0)
        check_number("min_score", self.min_score, least=0)
        check_number("candidates", self.candidates, least=1, whole=True)
        check_number("noise", self.noise, least=0)
        check_number("distinct", self.distinct, least=0)

    def unused_settings(self) -> Iterator[Unused]:
        """The settings that have no effect under the others."""
        if self.outline == "grown":
            instead = "use min_score, or set outline=threshold"
            yield Unused("deviations", "with outline=grown", instead)

    def __call__(
        self, frames: Tensor, target: Tensor, home: torch.device
    ) -> tuple[Tensor, list[Detections]]:
        """Masks (B, H, W) and detections, for frames and target images in [0, 1].

        Args:
            frames: (B, H, W) in [0, 1].
            target: their target images, (B, H, W).
            home: the device of the detections.
        """
        return self.detect_all([frames], [target], home)[0]

    def detect_all(
        self, stacks: list[Tensor], targets: list[Tensor], home: torch.device
    ) -> list[tuple[Tensor, list[Detections]]]:
        """Windows are all of one size, so those of many stacks are verified as one batch.

        Args:
            stacks: frames (b, H, W) in [0, 1], of any sizes.
            targets: their target images.
            home: the device of the detections.
        """
        alike: dict[tuple[int, torch.dtype], list[int]] = {}
        for at, frames in enumerate(stacks):
            pixels = math.prod(frames.shape[1:])
            # A large frame gets a peak for every 8,192 pixels.
            count = min(max(self.candidates, pixels // 8192), pixels)
            alike.setdefault((count, frames.dtype), []).append(at)
        results: dict[int, tuple[Tensor, list[Detections]]] = {}
        for (count, _), places in alike.items():
            group = [stacks[at] for at in places], [targets[at] for at in places]
            results |= dict(zip(places, self._detect(*group, count, home), strict=True))
        return [results[at] for at in range(len(stacks))]

    def _detect(
        self, stacks: list[Tensor], targets: list[Tensor], count: int, home: torch.device
    ) -> Iterator[tuple[Tensor, list[Detections]]]:
        pairs = zip(stacks, targets, strict=True)
        found = join([Candidates.of(x, target, self._level(target), count) for x, target in pairs])
        sizes = [x.shape[1:] for x in stacks for _ in range(len(x))]
        lengths = [*map(len, stacks)]
        windows = Windows.around(found.peak, sizes, stacks[0].dtype)
        own = [Windows(*parts) for parts in zip(*(x.split(lengths) for x in windows), strict=True)]
        values, raised = (join([*map(Windows.cut, own, planes)]) for planes in (stacks, targets))
        blob, scores = self._outlined(windows, found, values, raised)
        passed = (scores >= self.min_score) & found.real
        kept = _unique(windows, blob, scores, passed, max(map(math.prod, sizes)))
        order = torch.where(kept, scores, -1).argsort(dim=1, descending=True, stable=True)
        rows = torch.arange(len(sizes), device=order.device)[:, None]
        columns = describe(windows, values, blob, scores)
        table = Detections(*(column[rows, order].to(home) for column in columns))
        counts = kept.sum(1).tolist() if not is_traced(kept) else [count] * len(sizes)
        if known_true(passed.all(1).any()) and count > 1:
            message = f"all {count} peaks that were examined are targets, so there may be more"
            warnings.warn(f"{message}; raise detector.candidates", stacklevel=2)
        each = (table.first(*x) for x in enumerate(counts))
        blobs = blob.mul_(kept[..., None, None]).split(lengths)
        for its_windows, shown, frames in zip(own, blobs, stacks, strict=True):
            yield its_windows.paint(shown, frames), list(islice(each, len(frames)))

    def _outlined(
        self, windows: Windows, found: Candidates, values: Tensor, raised: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each candidate's blob and score, from its windows of the frame and the target image."""
        # A blob is first outlined at 35% of its peak in the target image.
        levels = [0.35 * raised[..., REACH, REACH]]
        if self.outline == "threshold":
            levels.append(found.level.expand_as(levels[0]))
        seed, *over_threshold = windows.blob(raised, torch.stack(levels))
        near, far = windows.rings(seed, (0, 2), (2, 3))
        ground = median(values, near)
        core = slice(REACH - 1, REACH + 2)
        contrast = (values[..., core, core].amax((2, 3)) - ground).clamp_min(0)
        # The outline lies at `share` of the contrast, and higher in noisy surroundings.
        rise = self.share * contrast
        if self.noise:
            spread = mean_and_spread(values, far)[1] + 0.03
            rise = torch.minimum(rise + self.noise * spread, (1 + self.share) / 2 * contrast)
        blob = windows.blob(values, ground + rise)
        blob = torch.lerp(blob, seed, leaks(blob)[..., None, None])
        scores = score(windows, values, blob, ground, contrast, found)
        scores *= (1 - leaks(blob)) * found.real
        lift = 1.4  # the most by which being distinct raises a score
        if self.distinct:
            mass = (values - ground[..., None, None]).clamp_min_(1e-4).mul_(blob)
            # A blob of over 70 pixels is raised less, or a quiet sky's clouds would pass.
            most = lift * (70 / blob.sum((2, 3))).clamp_max(1).sqrt()
            inland = windows.clear_of_edge(EDGE_MARGIN + 1)  # at the edge, half is unseen
            most = most.minimum(inland * lift + 1)
            scores *= (distinctness(mass, scores, found) ** self.distinct).minimum(most)
        return over_threshold[0] if over_threshold else blob, scores

    def _level(self, target: Tensor) -> Tensor:
        flat = target.flatten(1)
        if self.outline == "grown":
            return flat.new_full((len(flat), 1), self.floor)
        spread, mean = torch.std_mean(flat, 1, correction=0, keepdim=True)
        level = mean.add(spread, alpha=self.deviations).maximum(self.share * flat.amax(1, True))
        return level.clamp_min(self.floor)


def _unique(windows: Windows, blob: Tensor, scores: Tensor, passed: Tensor, pixels: int) -> Tensor:
    """Where blobs overlap, keep the one with the best score."""
    count = scores.shape[1]
    place = scores.argsort(dim=1, descending=True, stable=True).argsort(1).to(blob.dtype)
    claim = count + blob * (passed * (place - count))[..., None, None]
    owner = segment_min(claim.flatten(1), windows.pixels.flatten(1), pixels, count)
    best = (count + blob * (take(owner, windows.pixels) - count)).amin((2, 3))
    return passed & (best == place)


def describe(windows: Windows, values: Tensor, blob: Tensor, scores: Tensor) -> list[Tensor]:
    """The columns of `Detections`, each (B, K, ...), for one blob in each window."""
    offsets = torch.arange(-REACH, REACH + 1, device=blob.device)
    peak = windows.place
    profiles = torch.stack([blob.sum(2), blob.sum(3)], 2)  # along x, and along y
    area = blob.sum((2, 3))
    centroid = peak + (profiles * offsets).sum(-1) / area[..., None]
    first = torch.where(profiles > 0, offsets, REACH).amin(-1)
    last = torch.where(profiles > 0, offsets, -REACH).amax(-1)
    ground, spread = mean_and_spread(values, windows.inside - blob)
    scr = (mean_and_spread(values, blob)[0] - ground).abs() / spread.clamp_min(LEAST_SPREAD)
    return [centroid, torch.cat([peak + first, peak + last + 1], -1), area.long(), scores, scr]
