"""Finding the images under a path or in a list, and naming them."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

from lrtorch.errors import InputError
from lrtorch.files import text_of
from lrtorch.io.decoding import frame_count, reader_for
from lrtorch.io.ledger import MANIFEST, written_files
from lrtorch.io.readers import SHARED_SUFFIXES, SUFFIXES, UNREAD, unread_kind
from lrtorch.io.source import Source

_SIDE_CARS = {".thm", ".lrv"}  # a camera's previews, which lie beside the real picture
_SYSTEM_FOLDERS = {"__MACOSX", "@eaDir", "$RECYCLE.BIN"}


def _warn(heading: str, files: list[str]) -> None:
    warnings.warn(f"{len(files)} {heading}, such as {files[0]}", stacklevel=3)


def find_sources(
    key: str, path: Path, also: tuple[str, ...] = (), tell: Callable[[str, list[str]], None] = _warn
) -> list[Source]:
    """Every image and frame under a path.

    Args:
        key: what errors call the path.
        path: a file, a folder, a glob, or a text file that lists files.
        also: further suffixes to admit.
        tell: is given the pictures that no reader takes.
    """
    suffix = path.suffix.lower()
    if os.path.isfile(path) and suffix in LIST_SUFFIXES and suffix not in also:
        files = listed_files(key, path)
        root = Path(os.path.commonpath([file.parent for file in files if file.exists()]))
    elif os.path.isfile(path):
        root, files = path.parent, [path]
    else:
        root, found = (path, _walk(path, set())) if os.path.isdir(path) else _glob(key, path)
        ours = written_files(root)
        kinds = {file: _kind(file, also) for file in found if file not in ours}
        files = [file for file, kind in kinds.items() if kind == "image"]
        unread = [f"{f}: {kind}" for f, kind in kinds.items() if kind not in ("image", None)]
        if unread:
            tell("passed over, in formats that lrtorch does not read", unread)
    if not files:
        raise InputError(f"{key} '{path}' holds no images")
    sources = []
    below = [f.relative_to(root) if f.is_relative_to(root) else Path(f.name) for f in files]
    for file, name in zip(files, _names(below), strict=True):
        frames = frame_count(file)
        if frames is None:
            sources.append(Source(name, file))
        else:
            sources += [Source(f"{name}/{frame:04}", file, frame) for frame in range(frames)]
    return sources


def files_under(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """In any case of their suffix, and passing over what `find_sources` does."""
    return [file for file in _walk(folder, set()) if file.suffix.lower() in suffixes]


def _passed_over(path: Path) -> bool:
    hidden = path.name.startswith(".") or path.name in _SYSTEM_FOLDERS
    return hidden or os.path.isfile(path / MANIFEST)


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Links to folders come last, so that each real folder is met under its own name."""
    waiting = [folder]
    while waiting:
        top = waiting.pop(0)
        if top.resolve() in seen:
            continue
        for parent, folders, files in os.walk(top, onerror=_unreadable):
            here = Path(parent)
            seen.add(here.resolve())
            below = [here / name for name in sorted(folders) if not _passed_over(here / name)]
            # A link to a folder above the input is a loop too.
            waiting += [
                link
                for link in below
                if link.is_symlink() and not folder.resolve().is_relative_to(link.resolve())
            ]
            folders[:] = [f.name for f in below if not f.is_symlink() and f.resolve() not in seen]
            yield from (here / name for name in sorted(files) if not name.startswith("."))


def _unreadable(error: OSError) -> None:
    raise InputError(f"the folder '{error.filename}' cannot be read: {error.strerror}")


def _glob(key: str, path: Path) -> tuple[Path, Iterator[Path]]:
    root = next(parent for parent in path.parents if os.path.isdir(parent))
    pattern = str(path.relative_to(root))
    try:
        matches = sorted(root.glob(pattern)) if any(mark in pattern for mark in "*?[") else []
    except ValueError as error:
        raise InputError(f"{key} '{path}' is not a valid glob: {error}") from None
    if not matches:
        raise InputError(f"{key} '{path}' does not exist, and matches no file")

    def wanted(match: Path) -> bool:
        steps = match.relative_to(root)
        return not any(_passed_over(root / step) for step in (steps, *steps.parents[:-1]))

    seen: set[Path] = set()
    each = (_walk(match, seen) if match.is_dir() else [match] for match in filter(wanted, matches))
    return root, iter(dict.fromkeys(file for files in each for file in files))


def _kind(path: Path, also: tuple[str, ...]) -> str | None:
    """A file with an image's suffix counts even when it is damaged, so that it gets reported."""
    suffix = path.suffix.lower()
    named = "image" if suffix in SUFFIXES or suffix in also else None
    try:
        path.stat()
        if not path.is_file() or suffix in _SIDE_CARS:
            return None
        if named or (suffix not in UNREAD["camera RAW"] and reader_for(path)):
            return "image"
        return "image" if suffix in (".ts", ".mts") and _is_binary(path) else unread_kind(path)
    except FileNotFoundError:
        return named
    except OSError:  # a link to itself, or a stranger that we may not read
        return None


def _is_binary(path: Path) -> bool:
    """TypeScript shares two suffixes with transport streams."""
    with path.open("rb") as file:
        return b"\0" in file.read(4096)


def _names(files: list[Path]) -> list[str]:
    """Paths less their suffix. Those that would clash, even by case alone, keep it."""
    names = [
        (f.with_suffix("") if f.suffix.lower() in SUFFIXES | SHARED_SUFFIXES | {".mat"} else f)
        for f in files
    ]
    while True:
        counts = Counter(name.as_posix().casefold() for name in names)
        longer = [
            file if counts[name.as_posix().casefold()] > 1 else name
            for name, file in zip(names, files, strict=True)
        ]
        if longer == names:
            return [name.as_posix() for name in names]
        names = longer


LIST_SUFFIXES = (".txt", ".lst", ".list")
_USUAL_FOLDERS = ("", "images", "JPEGImages")


def listed_files(key: str, path: Path) -> list[Path]:
    """The pictures that a list names. One that is missing is kept, so that it gets reported.

    A line is a path or a bare name, and may go on with other fields, such as a class.
    """
    try:
        lines = [line.strip() for line in text_of(path).splitlines()]
    except OSError as error:
        raise InputError(f"{key} '{path}' cannot be read: {error.strerror}") from None
    lines = [line for line in lines if line and not line.startswith("#") and "\0" not in line]
    # PASCAL VOC keeps its lists two folders below the set's own.
    bases = path.parent, Path.cwd(), *path.absolute().parents[1:3]
    folders = [base / name for base in bases for name in _USUAL_FOLDERS]
    pictures_in = cache(_pictures_by_stem)

    def matches(line: str) -> Iterator[tuple[Path, int | None]]:
        for name, fields in _readings(line):
            for place in (folder / name.replace("\\", "/") for folder in folders):
                if os.path.isfile(place):
                    yield place, fields
                yield from ((x, fields) for x in pictures_in(place.parent).get(place.name, []))

    found = [next(matches(line), (None, None)) for line in lines]
    # Lines have equally many fields, so one that seems to have more has lost part of its name.
    usual = min((fields for _, fields in found if fields is not None), default=0)
    files = [file if fields in (None, usual) else None for file, fields in found]
    if not any(files):
        example = f", such as '{lines[0]}'" if lines else ""
        raise InputError(
            f"{key} '{path}' was read as a list of pictures, but none of them was found{example}; "
            "give paths from the list's own folder"
        )
    named = (file or path.parent / _name_in(line) for file, line in zip(files, lines, strict=True))
    return list(dict.fromkeys(Path(os.path.abspath(file)) for file in named))


def _name_in(line: str) -> str:
    """What is in quotes, or ends at a picture's suffix; or else the whole line."""
    if quoted := re.match(r"""(["'])(.+?)\1(?![^\s,;])""", line):
        return quoted[2]
    for suffix in re.finditer(r"\.\w+(?![^\s,;])", line):
        if suffix[0].lower() in SUFFIXES:
            return line[: suffix.end()]
    return line


def _readings(line: str) -> Iterator[tuple[str, int | None]]:
    """The names that a line may begin with, longest first.

    Each comes with the number of fields after it, or None if the line shows where the name ends.
    """
    yield line, 0
    name = _name_in(line)
    if name != line or Path(line).suffix.lower() in SUFFIXES:
        yield name, None
        return
    for separator in (r" *[\t,;] *", r"\s+"):
        gaps = list(re.finditer(separator, line))
        for fields, gap in enumerate(reversed(gaps), 1):
            yield line[: gap.start()], fields


def _pictures_by_stem(folder: Path) -> dict[str, list[Path]]:
    pictures: dict[str, list[Path]] = {}
    for file in sorted(folder.iterdir()) if os.path.isdir(folder) else ():
        if file.suffix.lower() in SUFFIXES:
            pictures.setdefault(file.stem, []).append(file)
    return pictures
