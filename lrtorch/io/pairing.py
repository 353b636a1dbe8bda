"""Which files belong together: an input and its truth, and the frames of a clip."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path, PurePosixPath

from lrtorch.errors import InputError
from lrtorch.io.source import Source

Match = Source | str  # the file, or why there is none
_TRUTH = (
    r"masks?|gt|pixels0|labels?|seg|segmentations?|truths?|ground[_\- ]?truths?|sal|saliency|maps?"
    r"|mattes?|alpha|anno|ann|annotations?|pred|predictions?|bin|binary|1st_?ho|manual1"
)
_INPUT = r"in|inputs?|im|img|imgs|images?|frames?|photos?|rgb|orig|original|raw|sat|training|test"
_ENDING = re.compile(rf"[_\-. ]({_TRUTH})(?=/|$)")
_MARK = re.compile(rf"(?<![^\W\d_])({_TRUTH})(?![^\W\d_])")
_ROLE = re.compile(rf"(?<![^\W\d_])({_TRUTH}|{_INPUT})(?![^\W\d_])")
_ROLE_FOLDER = re.compile(rf"{_TRUTH}|imgs?|(jpeg)?images?|inputs?")


def _stem(source: Source) -> str:
    """The name, without the suffix that it may have kept."""
    folded = unicodedata.normalize("NFC", source.name).casefold()
    return folded.removesuffix(source.path.suffix.lower())


def is_marked_as_truth(source: Source) -> bool:
    """By a word in its own name or a folder's, such as a_mask, gt0001 or masks/a."""
    return bool(_MARK.search(_stem(source)))


def _leaf(source: Source, name: str) -> str:
    """The name without its folders. A frame keeps its stack's."""
    return "_".join(PurePosixPath(name).parts[-1 if source.frame is None else -2 :])


def _gist(name: str) -> str:
    """Less the words for a file's role, and its punctuation and leading zeros: in007 is 7."""
    words = re.findall(r"\d+|[^\W\d_]+", _ROLE.sub(" ", name))
    return " ".join(word.lstrip("0") or "0" for word in words)


def _unmarked(name: str) -> str:
    return re.sub(rf"(?<![^/])({_TRUTH})[_\-. ]", "", name)


def _folders(source: Source) -> tuple[str, ...]:
    """Those of its whole path, less any that is named for a role, as `images` and `masks` are."""
    own = PurePosixPath(source.name).parent.parts
    if source.frame is not None:
        own = own[:-1]  # the last is its stack
    above = source.path.parent.parts
    if above[len(above) - len(own) :] == own:
        own = ()  # only a COCO file gives folders that its own path does not
    folded = (unicodedata.normalize("NFC", name).casefold() for name in (*above, *own))
    return tuple(name for name in folded if not _ROLE_FOLDER.fullmatch(name))


def _by_folders(inputs: list[Source], others: list[Source]) -> dict[Source, list[Source]]:
    """Among files of one name, an input's are those whose folders end most like its own."""
    found: dict[Source, list[Source]] = {}
    ours = [(x, _leaf(x, _stem(x)), _folders(x)) for x in inputs]
    theirs = [(x, _leaf(x, _ENDING.sub("", _stem(x))), _folders(x)) for x in others]
    taken: set[Source] = set()
    for depth in range(max(len(folders) for _, _, folders in ours), 0, -1):
        table = defaultdict(list)
        for other, leaf, folders in theirs:
            if other not in taken:
                table[leaf, folders[-depth:]].append(other)
        keys = {x: (leaf, folders[-depth:]) for x, leaf, folders in ours if x not in found}
        counts = Counter(keys.values())
        for source, key in keys.items():
            if counts[key] == 1 and key in table:
                found[source] = table[key]
                taken.update(table[key])
    return found


def of_own_folders(inputs: list[Source], others: list[Source]) -> list[Source]:
    """Without the files of other pictures, if the inputs' folders each have their own.

    Another folder holds other pictures' if it repeats a name, or is named as one beside the inputs.
    """
    by_folder = defaultdict(list)
    for other in others:
        by_folder[_folders(other)[-1:]].append(other)
    ours = {_folders(source)[-1:] for source in inputs}
    if not ours < by_folder.keys():
        return others
    names = {_leaf(x, _stem(x)) for folder in ours for x in by_folder[folder]}
    above = {up for folder in {x.path.parent for x in inputs} for up in folder.parents[:2]}
    beside = {(x.name.casefold(),) for up in above for x in _folders_in(up)}
    foreign = {
        folder
        for folder in by_folder.keys() - ours
        if folder in beside or any(_leaf(x, _stem(x)) in names for x in by_folder[folder])
    }
    return [x for x in others if "/" not in x.name or _folders(x)[-1:] not in foreign]


def _folders_in(folder: Path) -> list[Path]:
    try:
        return [path for path in folder.iterdir() if path.is_dir()]
    except OSError:
        return []


def pair(inputs: list[Source], others: list[Source], what: str) -> list[Match]:
    """The same path first, then with a word such as _mask, then in any folder, and last loosely."""
    keys: list[Callable[[Source], str]] = [
        _stem,
        lambda other: _ENDING.sub("", _stem(other)),
        lambda other: _unmarked(_stem(other)),
        lambda other: _leaf(other, _stem(other)),
        lambda other: _leaf(other, _ENDING.sub("", _stem(other))),
        lambda other: _gist(_stem(other)),
        lambda other: _gist(_leaf(other, _stem(other))),
    ]
    tables: list[dict[str, list[Source]]] = [defaultdict(list) for _ in keys]
    for other in others:
        for table, key in zip(tables, keys, strict=True):
            table[key(other)].append(other)
    distinct = {_stem(source): source for source in inputs}.values()
    loose = [(keys[n], tables[n]) for n in (3, 5, 6)]
    loose.insert(1, (keys[3], tables[4]))
    shared = [Counter(map(key, distinct)) for key, _ in loose]
    in_like_folders = cache(partial(_by_folders, inputs, others))  # most runs never need it
    # If folders repeat their names, a file in one input's folder is not that of another's.
    names_repeat = len(shared[0]) < len(distinct)
    folders = {_folders(x)[-1:] for x in inputs if "/" in x.name} if names_repeat else set()
    matches: list[Match] = []
    for source in inputs:
        stem = _stem(source)
        names = stem + source.path.suffix.lower(), stem
        found = next((table[name] for table in tables[:3] for name in names if name in table), [])
        found = found or in_like_folders().get(source, [])
        # A loose name that several inputs share could belong to any of them.
        for (key, table), counts in zip(loose, shared, strict=True):
            if not found and (name := key(source)) and counts[name] == 1:
                found = [x for x in table.get(name, []) if not _lies_elsewhere(source, folders, x)]
        if len(found) == 1:
            matches.append(found[0])
        elif found:
            matches.append(f"ambiguous {what}: {', '.join(str(each) for each in found)}")
        else:
            matches.append(f"no {what} matches its name")
    return matches


def _lies_elsewhere(source: Source, folders: set[tuple[str, ...]], other: Source) -> bool:
    theirs = _folders(other)[-1:]
    return "/" in other.name and theirs in folders and theirs != _folders(source)[-1:]


def pair_by_number(inputs: list[Source], others: list[Source]) -> list[Match] | None:
    """The frames of one file, against files numbered from 1, or from 0 if there is such a one."""
    numbers = [re.findall(r"\d+", other.name) for other in others]
    numbered = {
        int(found[-1]): other for found, other in zip(numbers, others, strict=True) if found
    }
    if (
        len({source.path for source in inputs}) > 1
        or inputs[0].frame is None
        or len(numbered) < sum(map(bool, numbers))
    ):
        return None
    first = int(0 not in numbered)
    return [numbered.get((x.frame or 0) + first, "no file has its number") for x in inputs]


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
