"""Dividing a clip into pieces, each with the background that suits it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, pairwise

import torch
from torch import Tensor

from lrtorch.foreground import camera
from lrtorch.foreground.background import BackgroundFit
from lrtorch.foreground.scene import Piece, Shot
from lrtorch.foreground.working import cuts

_CHUNK = 16  # frames at a time
_NEIGHBOURS = 24  # frames before and after, from which a travelling camera's background is made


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
        near = slice(max(0, centre - _NEIGHBOURS), centre + _NEIGHBOURS, 2)
        frames, seen = view._replace(maps=view.maps[near]).laid(small[near], live)
        background = replace(separation, rounds=1).fit(frames, seen, find_ghosts=False)
        own_view = view._replace(maps=view.maps[first:end])
        yield Piece(first, small[first:end], live, own_view, Shot(background, white, True))


def _chunks(start: int, end: int) -> Iterator[tuple[int, int]]:
    """Of even lengths, so that none is left with a frame or two."""
    count = -(-(end - start) // _CHUNK)
    return pairwise(start + (end - start) * number // count for number in range(count + 1))
