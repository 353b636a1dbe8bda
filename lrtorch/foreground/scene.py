"""One scene of a clip: its background, and results at the frames' own size."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lrtorch.foreground.background import Background, Separation, align, clear_of
from lrtorch.foreground.working import as_colour, reduction
from lrtorch.imaging.alignment import shifted
from lrtorch.imaging.batch import FULL_SCALE, resize
from lrtorch.imaging.model import Prediction
from lrtorch.solvers import Status

_SETTLED = 0.25  # the mean relative change of the noise in the last round
_MEMORY = 0.9  # what the picture of the background keeps of itself, at each frame that it takes in


@dataclass(frozen=True)
class Foreground(Prediction):
    """`map` is (T, 1, H, W) in [0, 1]. The status is of the background's fit."""

    mask: Any  # booleans, the map above 0.5
    background: Any  # (C, H, W), the scene with nothing moving in it; for integers, over white

    @classmethod
    def of(cls, soft: Tensor, background: Any, status: Status) -> "Foreground":
        return cls(soft, **status._asdict(), mask=soft > 0.5, background=background)


class Scene:
    def __init__(self, separation: Separation, white: float) -> None:
        self.separation, self.white = separation, white
        self._sums: Tensor | None = None  # of clear pixels at full size, and last of their weights

    def fit(self, small: Tensor, warm: bool = False) -> None:
        self.background: Background = self.separation.fit(small, self.background if warm else None)

    @property
    def status(self) -> Status:
        change = self.background.change
        assert change is not None
        return Status(
            change < _SETTLED, torch.full_like(change, self.separation.rounds).long(), change
        )

    def maps(self, frames: Tensor, small: Tensor, pictured: bool = True) -> Tensor:
        """(T, 1, H, W) for frames in a row. If `pictured`, the last adds to the background."""
        aligned, moves, seen = align(small, self.background.reference)
        strength, _ = self.separation.separate(self.background, aligned, seen, in_time=True)
        if pictured:
            frame, clear = frames[-1:].to(small), clear_of(strength[-1:])
            if moves is not None and seen is not None:
                frame = shifted(frame, moves[-1:] * reduction(*frames.shape[2:]))
                clear = clear * seen[-1:]
            weight = resize(clear, frames.shape[2:])
            sums = torch.cat([frame * weight, weight], 1)[0]
            self._sums = sums if self._sums is None else sums.add_(self._sums, alpha=_MEMORY)
        soft = strength.mul_(0.5).clamp_max_(1)
        return resize(soft if moves is None else shifted(soft, -moves), frames.shape[2:])

    def picture(self, like: Tensor) -> Tensor:
        """Where the background was never in clear view, it is the small one, enlarged."""
        rough = resize(as_colour(self.background.mean)[None], like.shape[2:])[0] * self.white
        if self._sums is not None:
            rough = (self._sums[:-1] + 1e-3 * rough) / (self._sums[-1:] + 1e-3)
        return rough.div_(FULL_SCALE.get(like.dtype, 1)).to(like.device)
