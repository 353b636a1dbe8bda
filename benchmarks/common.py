"""What the benchmarks share: their arguments, the data sets and Markdown tables."""

import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from torch import Tensor

from lrtorch.io.discovery import find_sources
from lrtorch.io.pairing import pair
from lrtorch.io.pixels import read_frame, read_mask, read_photo, read_regions
from lrtorch.io.source import Source
from lrtorch.io.tables import Row, brief, columns_of
from lrtorch.io.tensors import as_tensor

_SETS: dict[str, tuple[str, str | None, Callable[..., Any], Callable[..., Any]]] = {
    "ecssd": ("ecssd/images", "ecssd/masks", read_photo, read_mask),
    "duts": ("duts-te/images", "duts-te/masks", read_photo, read_mask),
    "nudt": ("nudt-sirst/images", "nudt-sirst/masks", read_frame, read_mask),
    "sirst": ("sirst/images", "sirst/masks", read_frame, read_mask),
    "empty": ("sirst/empty", None, read_frame, read_mask),
    "bsds train": ("bsds500/train/images", "bsds500/train/truth", read_photo, read_regions),
    "bsds": ("bsds500/val/images", "bsds500/val/truth", read_photo, read_regions),
}


def arguments(**defaults: Any) -> Any:
    config = OmegaConf.create(defaults)
    OmegaConf.set_struct(config, True)
    return OmegaConf.merge(config, OmegaConf.from_cli())


def data_folder() -> Path:
    if "LRTORCH_DATA" not in os.environ:
        sys.exit("Set LRTORCH_DATA to the data's folder; docs/results.md gives its layout.")
    return Path(os.environ["LRTORCH_DATA"]).absolute()


def load(name: str, count: int | None = None) -> tuple[list[Tensor], list[Any]]:
    """A set's images and truths: all, or `count` of them at even steps."""
    images, truths, read_image, read_truth = _SETS[name]
    sources = find_sources("images", data_folder() / images)
    sources = sources[:: max(1, len(sources) // (count or len(sources)))][:count]
    tensors = [as_tensor(read_image(source, float("inf"))) for source in sources]
    if truths is None:
        return tensors, []
    matches = pair(sources, find_sources("truth", data_folder() / truths, (".mat",)), "truth")
    assert all(isinstance(match, Source) for match in matches), "an image has no truth"
    return tensors, [read_truth(match, float("inf")) for match in matches]


def split(items: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Two thirds to learn from and tune on, and every third item, which is kept back."""
    return [item for at, item in enumerate(items) if at % 3 != 2], list(items[2::3])


def in_batches(items: Sequence[Any], size: int = 16) -> list[Any]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def show(title: str, rows: Sequence[Row]) -> None:
    columns = columns_of(rows)
    cells = [[brief(row.get(key, "")) for key in columns] for row in rows]
    lines = ["| " + " | ".join(line) + " |" for line in (columns, ["---"] * len(columns), *cells)]
    print(f"\n{title}\n", *lines, sep="\n", flush=True)
