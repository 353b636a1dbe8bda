"""The inputs of a run, each with the files that belong to it."""

import hashlib
import os
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

from lrtorch.app.console import complain_of
from lrtorch.app.options.settings import Settings
from lrtorch.errors import InputError
from lrtorch.io import centres
from lrtorch.io.annotations import YoloAnnotation, coco_sources, yolo_sources
from lrtorch.io.discovery import find_sources
from lrtorch.io.pairing import Match, clip_name, clips_of, is_marked_as_truth, pair, pair_by_number
from lrtorch.io.source import Source


@dataclass(frozen=True)
class Item:
    source: Source
    truth: Match | None
    given: Match | None  # another tool's map, or the user's boundaries
    clip: str = ""  # the file of frames, or the folder, that it is in
    number: int = 0  # in its whole clip, from 1, whatever part of that is taken
    wanted: bool = True  # false if it is finished, and only leads up to others

    @property
    def files(self) -> list[Path]:
        return [x.path for x in (self.source, self.truth, self.given) if isinstance(x, Source)]

    def stamp(self) -> str:
        """Changes whenever the contents of any of its files do."""
        return "-".join(map(digest, self.files))


def _find(key: str, path: Path, also: tuple[str, ...] = ()) -> list[Source]:
    return find_sources(key, path, also, partial(complain_of, rest="and more"))


def find_truths(
    key: str, path: Path, inputs: Path | None, also: tuple[str, ...] = ()
) -> list[Source]:
    """Masks, or the pictures of a COCO file, or YOLO's label files."""
    if path.suffix.lower() == ".json" and os.path.isfile(path):
        return coco_sources(path)
    labels = [] if ".txt" in also else yolo_sources(path)
    if labels and (os.path.isfile(path) or (inputs and inputs.is_relative_to(path))):
        return labels  # any pictures beside them are the inputs
    try:
        return _find(key, path, also)
    except InputError:
        if not labels:
            raise
        return labels


def truths_of(items: list[Item]) -> list[Source]:
    return [item.truth for item in items if isinstance(item.truth, Source)]


def digest(path: Path) -> str:
    try:
        status = path.stat()
        return _digest(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:
        return "unreadable"


@lru_cache(maxsize=16)  # the frames of a stack share one file
def _digest(path: Path, *version: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]


def plan(
    settings: Settings,
    truth_suffixes: tuple[str, ...],
    in_clips: bool = False,
    truth_key: str = "truth",
) -> list[Item]:
    """`truth_key` is what errors call the settings' truth."""
    names = {"truth": truth_key}
    given_key = "maps" if settings.maps else "boundaries"
    beside = {
        key: find_truths(names.get(key, key), path, settings.input, truth_suffixes)
        for key, path in (
            ("truth", settings.truth),
            (given_key, settings.maps or settings.boundaries),
        )
        if path is not None
    }
    inputs = beside["maps"] if settings.input is None else _find("input", settings.input)
    if settings.input is not None:
        inputs = _set_apart(inputs, beside)
        inputs = [source for source in inputs if source.path != settings.ignore]
        if settings.labels is not None and truth_key == "truth":
            labels = find_truths("labels", settings.labels, settings.input, truth_suffixes)
            inputs = _set_apart(inputs, {"labels": labels})
    kinds = {x.path.suffix.lower() for x in beside.get("truth", [])}
    tabled = in_clips and kinds and kinds <= set(centres.SUFFIXES)
    in_tables = centres.pair_with_tables(inputs, beside["truth"]) if tabled else None
    whole = clips_of(inputs, slice(None)).values() if in_clips else []
    numbers = {source: number for clip in whole for number, source in enumerate(clip, 1)}
    clips = clips_of(inputs, settings.part) if in_clips or settings.frames else None
    inputs = inputs if clips is None else [source for clip in clips.values() for source in clip]
    matches: dict[str, list[Match]] = {}
    for key, others in beside.items():
        alone = len(inputs) == len(others) == 1 and os.path.isfile(getattr(settings, key))
        what = key.removesuffix("s") if key == "maps" else key
        if key == "truth" and in_tables:
            matches[key] = [in_tables[source] for source in inputs]
        else:
            matches[key] = [others[0]] if alone else pair(inputs, others, what)
            if not any(isinstance(match, Source) for match in matches[key]):
                matches[key] = pair_by_number(inputs, others) or matches[key]
        if not any(isinstance(match, Source) for match in matches[key]):
            named = names.get(key, key)
            raise InputError(
                f"no file in {named} '{getattr(settings, key)}' matches an input by name; "
                f"for '{inputs[0].name}': {matches[key][0]}"
            )
        if isinstance(others[0], YoloAnnotation):
            matches[key] = list(
                map(partial(_or_empty, others[0].path.parent), inputs, matches[key])
            )
    nothing = [None] * len(inputs)
    columns = inputs, matches.get("truth", nothing), matches.get(given_key, nothing)
    items = [
        Item(*row, clip_name(row[0]), numbers.get(row[0], 0)) for row in zip(*columns, strict=True)
    ]
    # A clip seldom has a truth for every frame.
    return [
        replace(x, truth=None) if in_clips and str(x.truth).startswith("no ") else x for x in items
    ]


def _or_empty(folder: Path, source: Source, match: Match) -> Match:
    """In YOLO's data sets, a picture with no label file holds no object."""
    if isinstance(match, str) and match.startswith("no "):
        return YoloAnnotation(source.name, folder / f"{source.name}.txt")
    return match


def _set_apart(inputs: list[Source], beside: dict[str, list[Source]]) -> list[Source]:
    """Truths that lie inside the input's folder are not inputs, nor inputs truths."""
    for key, others in beside.items():
        paths = {other.path for other in others}
        if all(source.path in paths for source in inputs):  # side by side in one folder
            rest = [source for source in inputs if not is_marked_as_truth(source)]
            paths -= {source.path for source in rest}
            if not paths or not rest:
                raise InputError(f"{key} holds the inputs themselves, and no names like a_mask")
        beside[key] = [other for other in others if other.path in paths]
        inputs = [source for source in inputs if source.path not in paths]
    return inputs


def by_clip(items: list[Item]) -> dict[str, list[Item]]:
    clips: dict[str, list[Item]] = {}
    for item in items:
        clips.setdefault(item.clip, []).append(item)
    return clips
