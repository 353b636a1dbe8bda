"""Following a camera, in bounded memory."""

from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor

from lrtorch.foreground import camera
from lrtorch.foreground.background import Background, BackgroundFit
from lrtorch.foreground.scene import Foreground, MotionDetector, Piece, Shot, along_the_way
from lrtorch.foreground.working import cuts, live_pixels, white_of, working
from lrtorch.imaging.clips import Blocks, as_ignored
from lrtorch.nn import MaskHead
from lrtorch.ops.devices import full_precision, is_traced
from lrtorch.solvers import Status

# So many frames are taken in together.
_BLOCK = 24


class Stream:
    """Finds what moves in frames that arrive in order. `ForegroundModel.stream` makes one.

    Its background follows the newest frames and a bounded bank of earlier ones. A cut, a light
    that is switched, or a camera that travels empties the bank.

    Args:
        separation: how the background is fitted.
        samples: the frames that it is fitted to.
        device: where to work. None is the frames' own.
        head: as in `ForegroundModel`.
        sensitivity: as there.
        ignore: a mask (H, W), true where to leave the frames out.
    """

    delay = _BLOCK - 1  # the most frames that a result waits for

    def __init__(
        self,
        separation: BackgroundFit,
        samples: int,
        device: torch.device | None,
        head: MaskHead | None = None,
        sensitivity: float = 0.5,
        ignore: Tensor | None = None,
    ) -> None:
        self._detector = MotionDetector(separation, head, sensitivity)
        self._samples = samples
        self._device = device
        self._ignore = ignore
        self._input = Blocks(_BLOCK)
        self._scene: Shot | None = None
        self._picture: Tensor | None = None
        self._recent: Tensor | None = None  # the last working frames, since any cut
        self._empty_the_bank()

    def push(self, frames: Tensor) -> Foreground:
        """Add frames, and get the results that are ready.

        Args:
            frames: (T, C, H, W), or one frame (C, H, W).

        Returns:
            A `Foreground` of the next frames in order. It may hold none.

        Raises:
            InputError: if the frames' size or type has changed.
        """
        return self._result([x for block in self._input.push(frames) for x in self._solve(block)])

    def flush(self) -> Foreground:
        """A `Foreground` of the frames that were still waiting. Call it at the end."""
        return self._result([x for block in self._input.flush() for x in self._solve(block)])

    def _result(self, maps: list[Tensor]) -> Foreground:
        none = self._input.none
        soft = maps[0] if len(maps) == 1 else torch.cat([none[:, :1].float(), *maps])
        if self._scene is None:
            status = Status(*(x[0] for x in Status.at_once(soft.new_ones(1))))
            return Foreground.of(soft, None, status)
        if maps:
            self._picture = self._scene.picture(none)
        return Foreground.of(soft, self._picture, self._scene.status)

    def _solve(self, frames: Tensor) -> list[Tensor]:
        device = self._device or frames.device
        white = white_of(frames) if self._scene is None else self._scene.white
        ignore = as_ignored(self._ignore, frames)
        maps = []
        with torch.no_grad(), full_precision(device):
            small = working(frames, white, device)
            live = live_pixels(small, ignore)
            small = small if live is None else small.mul_(live)
            for piece in self._pieces(small, live, white):
                self._scene = piece.scene
                maps.append(self._detector.maps(piece, frames[piece.span], ignore, pictured=True))
        return maps

    def _pieces(self, small: Tensor, live: Tensor | None, white: float) -> Iterator[Piece]:
        earlier = small[:0] if self._recent is None else self._recent
        recent = earlier[-_BLOCK:]
        starts = [at - len(recent) for at in cuts(torch.cat([recent, small]), live)]
        for first, end in pairwise(sorted({0, *(at for at in starts if at > 0), len(small)})):
            if first in starts:
                earlier = recent = small[:0]
                self._empty_the_bank()
            frames = small[first:end]
            known = torch.cat([recent, frames])
            longer = torch.cat([earlier, frames])
            # Four blocks are enough to tell travel from a shake.
            self._recent = longer[-4 * _BLOCK :]
            # Over a short while, a slow shake looks like travel.
            if all(any(camera.travelling(x, live)[-len(frames) :]) for x in (known, longer)):
                self._empty_the_bank()
                way = along_the_way(known, live, white, self._detector.separation, len(recent))
                yield from (x._replace(first=x.first - len(recent) + first) for x in way)
            else:
                scene = self._followed(frames, live, white)
                view = camera.steadying(frames, live, scene.background.reference)
                yield Piece(first, frames, live, view, scene)

    def _empty_the_bank(self) -> None:
        self._bank: list[Tensor] = []
        self._age = 0
        self._blocks = 0
        self._spacing = 1

    def _followed(self, small: Tensor, live: Tensor | None, white: float) -> Shot:
        """The scene, with these frames in its bank."""
        chosen = small[-self._age % self._spacing :: self._spacing]
        self._bank += [frame.clone() for frame in chosen]
        self._age += len(small)
        # A full bank is thinned, down to every eighth frame.
        while len(self._bank) > self._samples and self._spacing < 8:
            self._bank = self._bank[::2]
            self._spacing *= 2
        self._bank = self._bank[-self._samples :]
        number = self._blocks
        self._blocks += 1
        separation = self._detector.separation
        if self._scene is None or number == 0:
            return Shot(separation.fit_in_place(torch.stack(self._bank), live), white)
        young = 4  # blocks, in which the median is still finding the background
        # After that, every third block is fitted.
        due = number < young or number % 3 == 0
        if due or _is_stale(self._scene.background, small[-2:], live):
            # At every twelfth block the fit starts from nothing, which undoes any mistake.
            afresh = number <= 2 * young or number % 12 == 0
            start = None if afresh else self._scene.background
            self._scene.background = separation.fit_in_place(torch.stack(self._bank), live, start)
        return self._scene


def _is_stale(background: Background, frames: Tensor, live: Tensor | None) -> bool:
    """Whether a fifth of the pixels lie beyond their noise, as when the light has changed."""
    if background.reference is not None or is_traced(frames):
        return False  # a shake leaves as much
    seen = None if live is None else live.expand(len(frames), -1, -1, -1)
    residual = frames - background.fit_of(frames, seen)
    return bool((residual[:, 0].abs() > background.noise[0]).float().mean() > 0.2)
