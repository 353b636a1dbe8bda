"""Very large images and very many, through the command line and under a cap on memory.

python -m benchmarks.limits [cap_gb=3] [only=large,scored,many]
"""

import os
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from benchmarks.common import arguments, data_folder, show
from benchmarks.timing import command
from lrtorch.io.tables import Row

_LARGE = (  # the model, the images' size and their number
    ("bfmn", (8000, 6000), 3),
    ("pfe_ucm", (8000, 6000), 2),
    ("rs12nipi_fast", (8000, 6000), 2),
    ("pfe", (4000, 3000), 1),
    ("pfe_ucm", (4000, 3000), 1),
    ("rs12nipi", (1280, 1024), 1),
    ("rs12nipi_fast", (1280, 1024), 1),
)


def _run(model: str, what: str, folder: Path, cap: int, *more: str) -> Row:
    with TemporaryDirectory() as out:
        words = f"model={model}", f"input={folder}", f"output={out}", *more
        taken, peak, status = command("-m", "lrtorch", *words, memory_cap=cap)
    figures = {"seconds": f"{taken:.1f}", "peak GB": f"{peak:.2f}", "exit status": status}
    return {"model": model, "input": what, **figures}


def large(scratch: Path, cap: int) -> list[Row]:
    rows = []
    for number, (model, size, count) in enumerate(_LARGE):
        (folder := scratch / f"large{number}").mkdir()
        for path in sorted((data_folder() / "ecssd/images").iterdir())[:count]:
            Image.open(path).resize(size).save(folder / path.name)
        rows.append(_run(model, f"{count} of {size[0]} x {size[1]}", folder, cap))
    return rows


def scored(scratch: Path, cap: int) -> list[Row]:
    for kind in ("images", "masks"):
        (scratch / kind).mkdir()
        path = min((data_folder() / "ecssd" / kind).iterdir())
        smooth = Image.Resampling.BICUBIC if kind == "images" else Image.Resampling.NEAREST
        Image.open(path).resize((8000, 6000), smooth).save(scratch / kind / path.name)
    words = "8000 x 6000, with a truth", scratch / "images", cap, f"truth={scratch / 'masks'}"
    return [
        _run("bfmn", *words),
        _run("rs12nipi_fast", *words),
        _run("pfe_ucm", *words, "levels=3"),
    ]


def many(scratch: Path, cap: int) -> list[Row]:
    rows, photos = [], sorted((data_folder() / "ecssd/images").iterdir())
    for count in (500, 5000):
        (folder := scratch / f"many{count}").mkdir()
        for number in range(count):
            os.symlink(photos[number % len(photos)], folder / f"{number}.jpg")
        rows.append(_run("bfmn", f"{count} photographs", folder, cap))
    return rows


if __name__ == "__main__":
    args = arguments(cap_gb=3.0, only="large,scored,many")
    with TemporaryDirectory() as folder:
        parts = [part for part in (large, scored, many) if part.__name__ in args.only.split(",")]
        table = [row for part in parts for row in part(Path(folder), int(args.cap_gb * 1e9))]
    show(f"Under a cap of {args.cap_gb} GB on the process's data", table)
