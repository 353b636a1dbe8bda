"""Following a camera, in bounded memory."""

from itertools import pairwise

import torch
from torch import Tensor

from lrtorch.foreground.background import Separation
from lrtorch.foreground.scene import Foreground, Scene
from lrtorch.foreground.working import cuts, white_of, working
from lrtorch.imaging.clips import Blocks
from lrtorch.ops.precision import full_precision
from lrtorch.solvers import Status

_BLOCK = 24
_WIDEST_SPACING = 8  # between the frames that are remembered
_AFRESH = 8  # blocks between fits from nothing, which undo any mistake


class Stream:
    """Each block is judged by a background that follows it and a bounded bank of earlier frames.

    A cut, or a light that is switched, empties the bank.
    """

    delay = _BLOCK - 1  # the most frames that a result waits for

    def __init__(self, separation: Separation, samples: int, device: torch.device | None) -> None:
        self._separation, self._samples, self._device = separation, samples, device
        self._input = Blocks(_BLOCK)
        self._scene: Scene | None = None
        self._last: Tensor | None = None
        self._bank: list[Tensor] = []
        self._age = self._blocks = self._spacing = 0

    def push(self, frames: Tensor) -> Foreground:
        """Take (T, C, H, W), or one (C, H, W). Returns the results that are ready, maybe none."""
        return self._result([x for block in self._input.push(frames) for x in self._solve(block)])

    def flush(self) -> Foreground:
        """The results that were still waiting."""
        return self._result([x for block in self._input.flush() for x in self._solve(block)])

    def _result(self, maps: list[Tensor]) -> Foreground:
        none = self._input.none
        soft = maps[0] if len(maps) == 1 else torch.cat([none[:, :1].float(), *maps])
        if self._scene is None:
            return Foreground.of(
                soft, None, Status(*(x[0] for x in Status.at_once(soft.new_ones(1))))
            )
        self._picture = self._scene.picture(none) if maps else self._picture  # type: Tensor
        return Foreground.of(soft, self._picture, self._scene.status)

    def _solve(self, frames: Tensor) -> list[Tensor]:
        device, maps = self._device or frames.device, []
        white = white_of(frames) if self._scene is None else self._scene.white
        with torch.no_grad(), full_precision(device):
            small = working(frames, white, device)
            before = small[:1] if self._last is None else self._last
            starts = [at - 1 for at in cuts(torch.cat([before, small]))]
            self._last = small[-1:].clone()
            for first, end in pairwise(sorted({0, *starts, len(frames)})):
                if first in starts or self._scene is None:
                    self._scene = Scene(self._separation, white)
                    self._bank, self._age, self._blocks, self._spacing = [], 0, 0, 1
                self._follow(self._scene, small[first:end])
                maps.append(self._scene.maps(frames[first:end], small[first:end]).to(frames.device))
        return maps

    def _follow(self, scene: Scene, small: Tensor) -> None:
        self._bank += [
            frame.clone() for frame in small[-self._age % self._spacing :: self._spacing]
        ]
        self._age += len(small)
        while len(self._bank) > self._samples and self._spacing < _WIDEST_SPACING:
            self._bank, self._spacing = self._bank[::2], 2 * self._spacing
        self._bank = self._bank[-self._samples :]
        young = self._blocks < _AFRESH  # its median is still finding the background
        scene.fit(torch.stack(self._bank), warm=not young and self._blocks % _AFRESH > 0)
        self._blocks += 1
