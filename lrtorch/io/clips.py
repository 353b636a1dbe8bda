"""A clip is a file of frames, or the pictures directly in one folder, in natural order."""

import re

from lrtorch.errors import InputError
from lrtorch.io.source import Source


def clip_name(source: Source) -> str:
    return source.name.rpartition("/")[0] or source.path.parent.name


def clips_of(sources: list[Source], part: slice) -> dict[str, list[Source]]:
    clips: dict[str, list[Source]] = {}
    for source in sources:
        if source.path.stem != "ROI":  # CDnet's map of the pixels that it scores
            clips.setdefault(clip_name(source), []).append(source)
    clips = {name: sorted(frames, key=_natural)[part] for name, frames in clips.items()}
    if not any(clips.values()):
        raise InputError("frames picks no frame of any clip")
    return clips


def _natural(source: Source) -> list[int | str]:
    pieces = re.split(r"(\d+)", source.name.casefold())
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)]
