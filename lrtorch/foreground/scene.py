"""One view of a clip: its background, and results at the frames' own size."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lrtorch.foreground.background import Background, BackgroundFit, clear_of
from lrtorch.foreground.camera import MARGIN, View
from lrtorch.foreground.planes import planes_of
from lrtorch.foreground.working import as_colour
from lrtorch.imaging.batch import FULL_SCALE, resize
from lrtorch.imaging.model import Prediction
from lrtorch.imaging.objects import Objects, WithObjects, moving_objects
from lrtorch.nn import MaskHead
from lrtorch.solvers import Status

_SETTLED = 0.25  # the mean relative change of the noise in the last round
_MEMORY = 0.9  # what the picture of the background keeps of itself, at each frame that it takes in


@dataclass(frozen=True)
class Foreground(Prediction, WithObjects):
    """What `ForegroundModel.predict` returns. Its status is that of the background's fit.

    Attributes:
        map: (T, 1, H, W) in [0, 1].
        mask: booleans, the map above 0.5.
        background: (C, H, W), the scene with nothing moving in it.
        objects: each frame's masks, boxes and scores, one for each piece of its mask.
    """

    mask: Any  # booleans, the map above 0.5
    background: Any  # (C, H, W), the scene with nothing moving in it; for integers, over white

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
        self._sums: Tensor | None = None  # of clear pixels at full size, and last of their weights

    @property
    def status(self) -> Status:
        """How the background's fit ended."""
        change = self.background.change
        assert change is not None
        rounds = torch.full_like(change, self.background.rounds).long()
        return Status(change < _SETTLED, rounds, change)

    def take_in(self, frame: Tensor, soft: Tensor, view: View) -> None:
        """Add a frame (1, C, H, W) to the picture, but for what its small map `soft` marks."""
        if self.travelling:
            return
        weight = resize(clear_of(2 * soft), frame.shape[2:])
        sums, seen = view.laid(torch.cat([frame.to(soft) * weight, weight], 1), None)
        sums = sums[0] if seen is None else (sums * seen)[0]
        self._sums = sums if self._sums is None else sums.add_(self._sums, alpha=_MEMORY)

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
