"""Text files that list pictures, as data sets give their splits."""

import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from lrtorch.errors import InputError
from lrtorch.io.readers import SUFFIXES

LIST_SUFFIXES = (".txt", ".lst", ".list")
_USUAL_FOLDERS = ("", "images", "JPEGImages")
_LEVELS_UP = 3  # PASCAL VOC keeps its lists two folders below the set's own


def listed_files(key: str, path: Path) -> list[Path]:
    """The pictures that a list names. One that is missing is kept, so that it gets reported.

    A line is a path or a bare name, and may go on with other fields, such as a class.
    """
    try:
        text = os.fsdecode(path.read_bytes()).removeprefix("\ufeff")
    except OSError as error:
        raise InputError(f"{key} '{path}' cannot be read: {error.strerror}") from None
    lines = [line.strip() for line in text.splitlines()]
    lines = [line for line in lines if line and not line.startswith("#") and "\0" not in line]
    bases = path.parent, Path.cwd(), *path.absolute().parents[1:_LEVELS_UP]
    folders = [base / name for base in bases for name in _USUAL_FOLDERS]
    pictures_in = cache(_pictures_by_stem)

    def matches(line: str) -> Iterator[Path]:
        for name in (line, line.split()[0], line.split(",")[0]):
            for place in (folder / name.replace("\\", "/") for folder in folders):
                if os.path.isfile(place):
                    yield place
                yield from pictures_in(place.parent).get(place.name, [])

    found = [next(matches(line), None) for line in lines]
    if not any(found):
        example = f", such as '{lines[0]}'" if lines else ""
        raise InputError(
            f"{key} '{path}' was read as a list of pictures, but none of them was found{example}; "
            "give paths from the list's own folder"
        )
    files = (file or path.parent / line for file, line in zip(found, lines, strict=True))
    return list(dict.fromkeys(Path(os.path.abspath(file)) for file in files))


def _pictures_by_stem(folder: Path) -> dict[str, list[Path]]:
    pictures: dict[str, list[Path]] = {}
    for file in sorted(folder.iterdir()) if os.path.isdir(folder) else ():
        if file.suffix.lower() in SUFFIXES:
            pictures.setdefault(file.stem, []).append(file)
    return pictures
