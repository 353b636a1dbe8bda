"""What a task tells the application."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from PIL import Image
from torch import Tensor

from lrtorch.app.decoding import Array, Source
from lrtorch.app.meaning import read_map, read_mask, read_photo
from lrtorch.app.tables import Row
from lrtorch.imaging.model import Prediction, by_strips
from lrtorch.imaging.tally import Sums, Tally

Panels = list[tuple[str, Image.Image]]
_THUMBNAIL = 270


@dataclass(frozen=True)
class Outcome:
    """One input's result."""

    planes: dict[str, Array]  # pictures, under the names of their folders
    row: Row = field(default_factory=dict)
    detections: list[Row] = field(default_factory=list)
    cuts: Any = None


class Task(ABC):
    title: ClassVar[str]
    metrics: ClassVar[type[Tally]]
    headline: ClassVar[tuple[str, ...]]  # the first ranks images and jobs; higher is better
    folders: ClassVar[tuple[str, ...]] = ("maps", "masks")
    truth_suffixes: ClassVar[tuple[str, ...]] = ()
    detection_columns: ClassVar[tuple[str, ...]] = ()

    def read_image(self, source: Source, max_pixels: float) -> Array:
        return read_photo(source, max_pixels)

    def read_truth(self, source: Source, max_pixels: float) -> Any:
        return read_mask(source, max_pixels)

    def read_result(self, source: Source, max_pixels: float) -> Outcome:
        """Another tool's."""
        soft = read_map(source, max_pixels)
        return Outcome({"maps": soft, "masks": (soft > 127) * np.uint8(255)})

    @abstractmethod
    def predict(
        self, model: Any, images: list[Tensor], boundaries: list[Tensor] | None
    ) -> Iterator[Outcome]: ...

    @abstractmethod
    def measure(self, outcome: Outcome, image: Array | None, truth: Any) -> Sums: ...

    @abstractmethod
    def panels(
        self, image: Array | None, planes: dict[str, Array], truth: Any, detections: list[Row]
    ) -> Panels: ...


def endings(result: Prediction) -> list[Row]:
    names = ("converged", "iterations", "residual")
    columns = (getattr(result, name).tolist() for name in names)
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def as_bytes(plane: Tensor) -> Array:
    """(1, H, W) in [0, 1], or booleans, as 8-bit grey."""
    scaled = by_strips(
        lambda top, end: plane[0, top:end].mul(255.0).round_().byte(), *plane.shape[1:]
    )
    return scaled.numpy()


def thumbnail_size(plane: Array) -> tuple[int, int]:
    height, width = plane.shape[:2]
    scale = _THUMBNAIL / max(height, width)
    return max(1, round(width * scale)), max(1, round(height * scale))


def thumbnail(plane: Array) -> Image.Image:
    """Of 8-bit values, booleans, or floats in [0, 1]."""
    size, stride = thumbnail_size(plane), max(1, max(plane.shape[:2]) // (4 * _THUMBNAIL))
    plane = plane[::stride, ::stride]
    plane = plane if plane.dtype == np.uint8 else (plane * 255.0).round().astype(np.uint8)
    plane = plane[..., 0] if plane.ndim == 3 and plane.shape[2] == 1 else plane
    return Image.fromarray(plane).resize(size, Image.Resampling.BILINEAR)
