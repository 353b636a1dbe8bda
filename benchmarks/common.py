"""What the benchmarks share: their arguments, the data sets and Markdown tables."""

import os
import sys
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
import torch.nn.functional as F
from omegaconf import OmegaConf
from torch import Tensor

from lrtorch.imaging.cache import Cache
from lrtorch.io.discovery import find_sources
from lrtorch.io.masks import MaskReader, read_mask
from lrtorch.io.pairing import pair
from lrtorch.io.pixels import as_tensor, read_frame, read_photo, read_regions
from lrtorch.io.source import Source
from lrtorch.io.tables import Row, as_markdown, columns_of

_COPY = 0.8  # the cosine between two copies' edges; other photographs stay under 0.3


def _read_numbered(source: Source, max_pixels: float) -> Any:
    return MaskReader("numbered", None, max_pixels).read(source)


_SETS: dict[str, tuple[str, str | None, Callable[..., Any], Callable[..., Any]]] = {
    "ecssd": ("ecssd/images", "ecssd/masks", read_photo, read_mask),
    "duts": ("duts-te/images", "duts-te/masks", read_photo, read_mask),
    "pascal": ("pascal-objects/images", "pascal-objects/masks", read_photo, _read_numbered),
    "nudt": ("nudt-sirst/images", "nudt-sirst/masks", read_frame, read_mask),
    "sirst": ("sirst/images", "sirst/masks", read_frame, read_mask),
    "empty": ("sirst/empty", None, read_frame, read_mask),
    "more nudt": ("nudt-sirst/more-images", "nudt-sirst/more-masks", read_frame, read_mask),
    "more empty": ("sirst/more-empty", None, read_frame, read_mask),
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


def split(
    pairs: Sequence[Any], elsewhere: Sequence[Tensor] = (), every: int = 3
) -> tuple[list[Any], list[Any]]:
    """The (image, truth) pairs to learn from, and the one in `every` that is kept back.

    A kept-back image is dropped if it is a copy of one that is learnt from, here or `elsewhere`.
    """
    seen = [pair for at, pair in enumerate(pairs) if (at + 1) % every]
    known = torch.stack([_edges(image) for image in (*(pair[0] for pair in seen), *elsewhere)])
    return seen, [
        pair for pair in pairs[every - 1 :: every] if (known @ _edges(pair[0])).max() < _COPY
    ]


def split_photographs(name: str, count: int | None = None) -> tuple[list[Any], list[Any]]:
    """The heads also learn from BSDS500, some of which is in ECSSD under other names."""
    bsds = load("bsds train")[0] + load("bsds")[0]
    return split(list(zip(*load(name, count), strict=True)), bsds)


def _edges(image: Tensor) -> Tensor:
    """A unit vector that resizing, compression and a change of contrast hardly move."""
    grey = F.adaptive_avg_pool2d(image.float().mean(0, keepdim=True), 32)
    return F.normalize(torch.cat([grey.diff(dim=axis).flatten() for axis in (1, 2)]), dim=0)


def with_cache(model: Any) -> Any:
    """A backbone takes most of the time, and every variant of a model would repeat it."""
    model.use_cache(Cache(Path(_scratch().name), 1e10))
    return model


@cache
def _scratch() -> TemporaryDirectory[str]:
    return TemporaryDirectory()


def in_batches(items: Sequence[Any], size: int = 16) -> list[Any]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def show(title: str, rows: Sequence[Row]) -> None:
    print(f"\n{title}\n\n{as_markdown(rows, columns_of(rows))}", flush=True)
