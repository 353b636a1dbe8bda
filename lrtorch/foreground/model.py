"""What moves in a clip: its frames are of low rank, and objects are sparse and smooth."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from lrtorch.errors import InputError, check_number
from lrtorch.foreground.background import Separation
from lrtorch.foreground.evidence import Evidence
from lrtorch.foreground.scene import Foreground, Scene
from lrtorch.foreground.stream import Stream
from lrtorch.foreground.working import cuts, white_of, working
from lrtorch.imaging.clips import each_clip
from lrtorch.imaging.model import ImageModel
from lrtorch.ops.memory import room_for
from lrtorch.ops.precision import full_precision
from lrtorch.penalties import Term
from lrtorch.solvers import Status

_CHUNK = 32  # frames at a time
_PICTURES = 12  # frames of a scene that its background's picture is made from


class ForegroundModel(ImageModel):
    """X = L + S + N, with the frames as columns. `Separation` has the equations.

    The background of each scene is fitted to `samples` of its frames, in `rounds`.
    """

    task = "foreground"
    solver = None  # it takes its terms' steps itself

    def __init__(
        self,
        low_rank: Any,
        sparse: Term,
        graph: Term | None,
        evidence: Evidence,
        rounds: int,
        samples: int,
    ) -> None:
        super().__init__()
        check_number("samples", samples, least=8, whole=True)
        self.low_rank, self.sparse, self.graph = low_rank, sparse, graph
        self.evidence, self.rounds, self.samples = evidence, rounds, samples
        self._separation()  # checks its settings

    def forward(self, clips: Tensor | Sequence[Tensor]) -> Any:
        return self.predict(clips).map

    def predict(self, clips: Tensor | Sequence[Tensor]) -> Foreground:
        """Of a clip (T, C, H, W), a batch (B, T, C, H, W), or a list of clips."""
        return each_clip(self._whole, clips)

    def stream(self) -> Stream:
        """For a camera, or a clip too long to hold."""
        return Stream(
            self._separation(), self.samples, None if self._place.is_cpu else self._place.device
        )

    def _separation(self) -> Separation:
        return Separation(self.low_rank, self.sparse, self.graph, self.evidence, self.rounds)

    def _whole(self, clip: Tensor) -> Foreground:
        shaped = torch.zeros((), device=clip.device).expand(len(clip), 1, *clip.shape[2:])
        with torch.no_grad():
            soft = room if (room := room_for(shaped)) is not None else shaped.contiguous()
        done, scenes = 0, {}
        for maps, scene, length in self.pieces(clip):
            soft[done : done + len(maps)], done, scenes[length] = maps, done + len(maps), scene
        main = scenes[max(scenes)]
        return Foreground.of(
            soft, main.picture(clip), Status(*(x.to(clip.device) for x in main.status))
        )

    def pieces(self, clip: Tensor) -> Iterator[tuple[Tensor, Scene, int]]:
        """Maps of a few frames at a time, with their scene and its length."""
        if len(clip) < 2:
            raise InputError("a clip needs two frames or more; for one picture, use model=bfmn")
        device, white = clip.device if self._place.is_cpu else self._place.device, white_of(clip)
        with torch.no_grad(), full_precision(device):
            small = working(clip, white, device)
        starts = [0, *cuts(small), len(clip)]
        if len(starts) - 2 > (len(clip) - 1) / 2:
            raise InputError("this is no clip: most of its pictures are unlike the one before")
        for first, end in pairwise(starts):
            scene, count = Scene(self._separation(), white), end - first
            spread = torch.linspace(first, end - 1, min(count, self.samples), device=device).long()
            with torch.no_grad(), full_precision(device):
                scene.fit(small[spread])
            size = min(_CHUNK, max(2, count // 4))
            for number, top in enumerate(range(first, end, size)):
                some = slice(top, min(top + size, end))
                pictured = number % (1 + count // (size * _PICTURES)) == 0
                with torch.no_grad(), full_precision(device):
                    maps = scene.maps(clip[some], small[some], pictured)
                yield maps.to(clip.device), scene, count
