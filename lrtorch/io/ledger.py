"""How an output folder is known, and the lists in it of what lrtorch wrote."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

MANIFEST = "lrtorch.json"
PRIVATE = ".lrtorch"


def read_lines(
    folder: Path, pattern: str, parse: Callable[[bytes], Any] = json.loads
) -> Iterator[tuple[Path, int, Any]]:
    """Each whole JSON line in the matching files, and where it is. A kill may leave half of one."""
    for path in sorted((folder / PRIVATE).glob(pattern)):
        with path.open("rb") as file:
            offset = 0
            for line in file:
                with suppress(ValueError):
                    yield path, offset, parse(line)
                offset += len(line)


def written_files(folder: Path) -> set[Path]:
    names = (Path(name) for _, _, name in read_lines(folder, "written-*.jsonl"))
    return {folder / name for name in names if not name.is_absolute() and ".." not in name.parts}
