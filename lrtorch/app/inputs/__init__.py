"""The inputs of a run, each with the files that belong to it."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

from lrtorch.app.console import complain_of
from lrtorch.app.options.settings import Settings
from lrtorch.errors import InputError
from lrtorch.io import centres, coco, yolo
from lrtorch.io.discovery import find_sources
from lrtorch.io.pairing import (
    Match,
    clip_name,
    clips_of,
    is_marked_as_truth,
    of_own_folders,
    pair,
    pair_by_number,
)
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
    """Masks, or the pictures of COCO files, or YOLO's label files."""
    if path.suffix.lower() == ".json" and os.path.isfile(path):
        return [*coco.coco_sources(path)]
    labels = [] if ".txt" in also else yolo.yolo_sources(path)
    if labels and (os.path.isfile(path) or (inputs and inputs.is_relative_to(path))):
        return labels  # any pictures beside them are the inputs
    listed = coco.coco_sources(path) if os.path.isdir(path) else []
    try:
        pictures = _find(key, path, also)
    except InputError:
        if not (labels or listed):
            raise
        return labels or [*listed]
    # Pictures that a COCO file lists are no masks, unless they are named as such.
    names = {source.file_name for source in listed}
    are_listed = any(picture.path.name in names for picture in pictures)
    are_masks = any(map(is_marked_as_truth, pictures)) and not any(
        is_marked_as_truth(Source(source.file_name, source.path)) for source in listed
    )
    return [*listed] if are_listed and not are_masks else pictures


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
    tell: Callable[[list[str]], None] | None = None,
) -> list[Item]:
    """`truth_key` is what errors call the settings' truth. `tell` is given what fits no input."""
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
    taken = inputs
    numbers: dict[Source, int] = {}
    if in_clips or settings.frames:
        whole = clips_of(inputs, slice(None)).values()
        inputs = [source for clip in whole for source in clip]
        taken = [source for clip in clips_of(inputs, settings.part).values() for source in clip]
        numbers = {x: n for clip in whole for n, x in enumerate(clip, 1)} if in_clips else {}
    matches: dict[str, list[Match]] = {}
    for key, others in beside.items():
        path = getattr(settings, key)
        kinds = {other.path.suffix.lower() for other in others}
        if key == "truth" and in_clips and kinds <= set(centres.SUFFIXES):
            found = centres.pair_with_tables(inputs, others)
        else:
            if isinstance(others[0], yolo.YoloAnnotation):
                others = yolo.of_own_split(inputs, others, path)
            others = of_own_folders(inputs, others)
            found = _paired(inputs, others, "map" if key == "maps" else key)
            if len(taken) == len(others) == 1 and os.path.isfile(path):
                found = {taken[0]: others[0]}
        matches[key] = [found[source] for source in taken]
        if not any(isinstance(match, Source) for match in matches[key]):
            raise InputError(
                f"no file in {names.get(key, key)} '{path}' matches an input by name; "
                f"for '{taken[0].name}': {matches[key][0]}"
            )
        unmatched = _unmatched(others, found) if key == "truth" else []
        if tell is not None:
            tell(unmatched)
        if isinstance(others[0], yolo.YoloAnnotation):
            matches[key] = list(map(partial(_or_empty, path, unmatched), taken, matches[key]))
    nothing = [None] * len(taken)
    columns = taken, matches.get("truth", nothing), matches.get(given_key, nothing)
    items = [
        Item(*row, clip_name(row[0]), numbers.get(row[0], 0)) for row in zip(*columns, strict=True)
    ]
    # A clip seldom has a truth for every frame.
    return [
        replace(x, truth=None) if in_clips and str(x.truth).startswith("no ") else x for x in items
    ]


def _paired(inputs: list[Source], others: list[Source], what: str) -> dict[Source, Match]:
    matches = pair(inputs, others, what)
    if not any(isinstance(match, Source) for match in matches):
        matches = pair_by_number(inputs, others) or matches
    return dict(zip(inputs, matches, strict=True))


def _unmatched(truths: list[Source], found: dict[Source, Match]) -> list[str]:
    """The truths that no input has, and the annotations of COCO files that no image has."""
    used = {match for match in found.values() if isinstance(match, Source)}
    tables = {match.path for match in used if match.path.suffix.lower() in centres.SUFFIXES}
    left = [x for x in truths if x not in used and x.path not in tables and x.path.stem != "ROI"]
    left = [x for x in left if not isinstance(x, yolo.YoloAnnotation) or yolo.has_objects(x.path)]
    files = dict.fromkeys(x.path for x in truths if isinstance(x, coco.CocoAnnotation))
    return [*(orphan for file in files for orphan in coco.orphans_in(file)), *map(str, left)]


def _or_empty(folder: Path, unmatched: list[str], source: Source, match: Match) -> Match:
    """In YOLO's data sets, a picture with no label file holds no object."""
    if not (isinstance(match, str) and match.startswith("no ")):
        return match
    doubt = "it has no label file, so it counts as empty, but some label files fit no picture"
    missing = folder / f"{source.name}.txt"
    return yolo.YoloAnnotation(source.name, missing, doubt=doubt if unmatched else "")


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
