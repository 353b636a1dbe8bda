"""Dividing a clip into pieces, each with the background that suits it, and their maps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.foreground import camera
from lrtorch.foreground.background import Background, BackgroundFit, clear_of
from lrtorch.foreground.camera import MARGIN, View
from lrtorch.foreground.working import as_colour, cuts
from lrtorch.imaging.batch import FULL_SCALE, resize
from lrtorch.imaging.model import Prediction
from lrtorch.imaging.objects import Objects, WithObjects, moving_objects
from lrtorch.nn import MaskHead
from lrtorch.solvers import Status


@dataclass(frozen=True)
class Foreground(Prediction, WithObjects):
    """What `ForegroundModel.predict` returns. Its status is that of the background's fit.

    Attributes:
        map: (T, 1, H, W) in [0, 1].
        mask: booleans, the map above 0.5.
        background: (C, H, W), the scene with nothing moving in it.
        objects: each frame's masks, boxes and scores, one for each piece of its mask.
    """

    mask: Any
    background: Any

    @classmethod
    def of(cls, soft: Tensor, background: Any, status: Status) -> "Foreground":
        """The result for probabilities (T, 1, H, W), with the mask cut at 0.5."""
        return cls(soft, **status._asdict(), mask=soft > 0.5, background=background)

    def objects_of(self, at: int) -> Objects:
        """The objects of the frame at this place, as a plane of numbers."""
        return moving_objects(self._plane(self.map, at))


class Shot:
    """A background, and its picture at full size, which builds up from frames in clear view."""

    def __init__(self, background: Background, white: float, travelling: bool = False) -> None:
        self.background = background
        self.white = white
        self.travelling = travelling
        # The sums of the clear pixels at full size. The last plane sums their weights.
        self._sums: Tensor | None = None

    @property
    def status(self) -> Status:
        """How the background's fit ended."""
        change = self.background.change
        assert change is not None
        rounds = torch.full_like(change, self.background.rounds).long()
        # The fit has settled if its last round changed the noise by under a quarter.
        return Status(change < 0.25, rounds, change)

    def take_in(self, frame: Tensor, soft: Tensor, view: View) -> None:
        """Add a frame (1, C, H, W) to the picture, but for what its small map `soft` marks."""
        if self.travelling:
            return
        weight = resize(clear_of(2 * soft), frame.shape[2:])
        sums, seen = view.laid(torch.cat([frame.to(soft) * weight, weight], 1), None)
        sums = sums[0] if seen is None else (sums * seen)[0]
        # Earlier frames fade by a tenth with each new one.
        self._sums = sums if self._sums is None else sums.add_(self._sums, alpha=0.9)

    def picture(self, like: Tensor) -> Tensor:
        """Where the background was never in clear view, it is the small one, enlarged."""
        small = self.background.mean
        if self.travelling:
            top, left = (round(side * (1 - 1 / MARGIN) / 2) for side in small.shape[1:])
            small = small[:, top:-top, left:-left].contiguous()
        rough = resize(as_colour(small)[None], like.shape[2:])[0] * self.white
        if self._sums is not None:
            rough = (self._sums[:-1] + 1e-3 * rough) / (self._sums[-1:] + 1e-3)
        return rough.div_(FULL_SCALE.get(like.dtype, 1)).to(like.device)


class Piece(NamedTuple):
    """A few frames in a row, ready to be judged."""

    first: int  # the number of the first
    small: Tensor  # (T, C, h, w), the working frames
    live: Tensor | None  # (1, 1, h, w), zero at pixels that are left out
    view: View
    scene: Shot

    @property
    def span(self) -> slice:
        """Where these frames lie in the clip."""
        return slice(self.first, self.first + len(self.small))

    def planes(self) -> Tensor:
        """What a head reads. They lie on the background."""
        background = self.scene.background
        frames, seen = self.view.laid(self.small, self.live)
        fit = background.fit_of(frames, seen)
        return planes_of(frames, fit, background, seen, self.view.travelling)

    def parts(self, separation: BackgroundFit) -> tuple[Tensor, ...]:
        """X, L and S, in the frames' own coordinates and colours."""
        frames, seen = self.view.laid(self.small, self.live)
        planes = separation.separate(self.scene.background, frames, seen, in_time=True)
        strength, fit = (self.view.back(x, *self.small.shape[2:]) for x in planes)
        if self.live is not None:
            fit = fit * self.live
        parts = self.small, fit, (self.small - fit) * (strength > 1)
        return tuple(as_colour(x.transpose(0, 1).contiguous()).transpose(0, 1) for x in parts)


@dataclass(frozen=True)
class MotionDetector:
    """From a piece to its maps: by the head, or with none by the sparse term's step."""

    separation: BackgroundFit
    head: MaskHead | None = None
    sensitivity: float = 0.5

    def maps(self, piece: Piece, frames: Tensor, ignore: Tensor | None, pictured: bool) -> Tensor:
        """(T, 1, H, W) for the piece's `frames`. If `pictured`, the last adds to the scene."""
        soft = piece.view.back(self._probabilities(piece), *piece.small.shape[2:])
        if pictured:
            maps = piece.view.maps
            piece.scene.take_in(frames[-1:], soft[-1:], View(None if maps is None else maps[-1:]))
        if self.sensitivity != 0.5:  # it multiplies the odds
            for_it = soft * self.sensitivity
            soft = for_it / (for_it + (1 - soft) * (1 - self.sensitivity))
        if piece.live is not None:
            soft = soft * piece.live
        soft = resize(soft, frames.shape[2:]).to(frames.device)
        return soft if ignore is None else soft.masked_fill_(ignore.to(frames.device), 0)

    def _probabilities(self, piece: Piece) -> Tensor:
        if self.head is not None:
            return self.head(piece.planes()).sigmoid_()
        frames, seen = piece.view.laid(piece.small, piece.live)
        strength, _ = self.separation.separate(piece.scene.background, frames, seen, in_time=True)
        return strength.mul_(0.5).clamp_max_(1)


# A piece has about so many frames.
_CHUNK = 16


def pieces_of(
    small: Tensor, live: Tensor | None, white: float, separation: BackgroundFit, samples: int
) -> Iterator[tuple[Piece, int]]:
    """The pieces of a whole clip in order, each with the length of its scene."""
    for first, end in pairwise([0, *cuts(small, live), len(small)]):
        for travels, run in groupby(camera.travelling(small[first:end], live)):
            count = len(list(run))
            frames = small[first : first + count]
            if travels:
                pieces = along_the_way(frames, live, white, separation)
            else:
                pieces = _in_one_place(frames, live, white, separation, samples)
            for piece in pieces:
                yield piece._replace(first=first + piece.first), _CHUNK if travels else count
            first += count


def _in_one_place(
    small: Tensor, live: Tensor | None, white: float, separation: BackgroundFit, samples: int
) -> Iterator[Piece]:
    count = len(small)
    spread = torch.linspace(0, count - 1, min(count, samples), device=small.device).long()
    scene = Shot(separation.fit_in_place(small[spread], live), white)
    for first, end in _chunks(0, count):
        frames = small[first:end]
        view = camera.steadying(frames, live, scene.background.reference)
        yield Piece(first, frames, live, view, scene)


def along_the_way(
    small: Tensor, live: Tensor | None, white: float, separation: BackgroundFit, start: int = 0
) -> Iterator[Piece]:
    """Each piece from `start` on gets its own background, from its neighbours laid on it."""
    path = camera.path(small, live)
    for first, end in _chunks(start, len(small)):
        centre = (first + end) // 2
        view = camera.view_from(path, centre)
        assert view.maps is not None
        reach = 24  # frames before and after a piece, from which its background is made
        near = slice(max(0, centre - reach), centre + reach, 2)
        frames, seen = view._replace(maps=view.maps[near]).laid(small[near], live)
        background = replace(separation, rounds=1).fit(frames, seen, find_ghosts=False)
        own_view = view._replace(maps=view.maps[first:end])
        yield Piece(first, small[first:end], live, own_view, Shot(background, white, True))


def _chunks(start: int, end: int) -> Iterator[tuple[int, int]]:
    """Spans of even lengths, so that none is left with a frame or two."""
    count = -(-(end - start) // _CHUNK)
    return pairwise(start + (end - start) * number // count for number in range(count + 1))


PLANES = 16  # that the head reads
LUMA_FROM_MEDIAN, CHROMA_FROM_MEDIAN, LUMA_FROM_FIT, TRAVELLING = 0, 1, 2, 15
# Differences are measured in units of this share of white.
_STEP = 0.04


def planes_of(
    frames: Tensor, fit: Tensor, background: Background, seen: Tensor | None, travelling: bool
) -> Tensor:
    """(T, 16, h, w), for frames in a row that lie on their background. `fit` is their L.

    No plane changes but for its own mirroring when the picture is mirrored.
    """
    count, _, height, width = frames.shape
    noise = background.noise
    luma = frames[:, 0]
    from_median = frames - background.median
    residual = frames - fit
    if seen is not None:
        residual *= seen
    relative = residual[:, 0] / (fit[:, 0].abs() + _STEP)
    # A shadow scales a colour, and leaves nothing here.
    beyond_shadow = torch.addcmul(residual[:, 1:], fit[:, 1:], relative[:, None], value=-1)

    planes = frames.new_empty(count, PLANES, height, width)
    planes[:, LUMA_FROM_MEDIAN] = from_median[:, 0] / _STEP
    planes[:, CHROMA_FROM_MEDIAN] = _size(from_median[:, 1:]) / _STEP
    planes[:, LUMA_FROM_FIT] = residual[:, 0] / _STEP
    planes[:, 3] = residual[:, 0].abs() / (2 * noise[0])
    planes[:, 4] = _size(residual[:, 1:] / noise[1:-2])
    planes[:, 5] = _slope(residual[:, 0]) / (noise[-2] + noise[-1])
    planes[:, 6] = 4 * relative
    planes[:, 7] = _size(beyond_shadow) * (2 / _STEP)
    planes[:, 8] = _change(residual[:, 0]) * (2 / _STEP)
    planes[:, 9] = _slope(luma) / (2 * _STEP)
    planes[:, 10] = (luma - background.median[0].mean()) / (3 * _STEP)
    planes[:, 11] = _nearest(luma, background.samples) * (2 / _STEP)
    planes[:, 12] = noise[0] / _STEP
    planes[:, 13] = _slope(background.median[:1]) / (2 * _STEP)
    planes[:, 14] = contrast(frames[:, :1], seen) if travelling and seen is not None else 0
    planes[:, TRAVELLING] = 1 if travelling else -1
    planes *= planes.abs().add_(1).rsqrt_()  # large values grow as their square root
    return planes if seen is None else planes.mul_(seen)


def contrast(luma: Tensor, seen: Tensor) -> Tensor:
    """How far each pixel is from its wide surroundings, over what is usual in its frame.

    An object that the camera follows is part of every background, and shows only here.
    """
    weights = seen
    for _ in range(2):  # the second time, what stands out is no part of its own surroundings
        sums = F.avg_pool2d(torch.cat([luma * weights, weights], 1), 8, ceil_mode=True)
        sums = F.avg_pool2d(F.avg_pool2d(sums, 3, 1, 1), (3, 7), 1, (1, 3))
        surroundings = sums[:, :1] / (sums[:, 1:] + 1e-6)
        surroundings = F.interpolate(surroundings, luma.shape[2:], mode="bilinear")
        distance = (luma - surroundings).abs() * seen
        usual = distance.sum((2, 3), keepdim=True) / seen.sum((2, 3), keepdim=True).clamp_min(1)
        distance = distance / (2 * usual + _STEP / 2)
        weights = seen / (1 + distance**4)
    return distance[:, 0]


def _size(chroma: Tensor) -> Tensor | float:
    return chroma[:, 0].abs().add_(chroma[:, 1].abs()) if chroma.shape[1] else 0.0


def _slope(x: Tensor) -> Tensor:
    slope = torch.zeros_like(x)
    torch.sub(x[:, 2:], x[:, :-2], out=slope[:, 1:-1]).abs_()
    slope[..., 1:-1] += (x[..., 2:] - x[..., :-2]).abs_()
    return slope


def _change(x: Tensor) -> Tensor:
    """The lesser change to the frames two before and two after, which leaves no trail."""
    if len(x) < 4:
        return (x - x.roll(1, 0)).abs_()
    steps = (x[2:] - x[:-2]).abs_()
    return torch.cat([steps[:2], steps[2:].minimum(steps[:-2]), steps[-2:]])


def _nearest(luma: Tensor, samples: Tensor) -> Tensor:
    """The distance to the second nearest sample, since the nearest may be the frame itself."""
    nearest = torch.ones_like(luma)
    second = torch.ones_like(luma)
    for sample in samples:
        distance = (luma - sample).abs_()
        torch.minimum(second, distance, out=second).clamp_min_(nearest)
        torch.minimum(nearest, distance, out=nearest)
    return second
