"""Segmentation's files and pictures."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from lrtorch.app.decoding import Array, Source
from lrtorch.app.meaning import read_regions
from lrtorch.app.tables import Row
from lrtorch.app.tasks.base import (
    Outcome,
    Panels,
    Task,
    as_bytes,
    endings,
    thumbnail,
    thumbnail_size,
)
from lrtorch.errors import InputError
from lrtorch.imaging.tally import Sums
from lrtorch.segmentation import Cuts, SegmentationMetrics
from lrtorch.segmentation.matching import boundary_of

_OUTLINE = (255, 230, 0)


class SegmentationTask(Task):
    title = "segmentation"
    metrics = SegmentationMetrics
    headline = ("covering", "pri", "vi", "boundary_f")
    folders = ("maps", "labels", "embeddings")
    truth_suffixes = (".mat",)

    def read_truth(self, source: Source, max_pixels: float) -> list[Array]:
        return read_regions(source, max_pixels)

    def read_result(self, source: Source, max_pixels: float) -> Outcome:
        """Labels, or a .mat file of several levels, of which the first stands for the image."""
        levels = read_regions(source, max_pixels)
        labels = np.unique(levels[0], return_inverse=True)[1].reshape(levels[0].shape)
        if labels.max() >= 2**16:
            raise InputError(f"{source}: it has more than 65,536 regions, so it is not labels")
        planes: dict[str, Array] = {
            "labels": labels.astype(np.uint16),
            "maps": boundary_of(labels) * np.uint8(255),
        }
        return Outcome(
            planes, {"segments": int(labels.max()) + 1}, cuts=levels if len(levels) > 1 else None
        )

    def predict(
        self, model: Any, images: list[Tensor], boundaries: list[Tensor] | None
    ) -> Iterator[Outcome]:
        result = model.predict(images, boundaries)
        each = result.map, result.labels, result.cuts, endings(result)
        for contours, labels, cuts, row in zip(*each, strict=True):
            planes = {
                "maps": as_bytes(contours),
                "labels": labels[0].numpy().astype(np.uint16),
                "embeddings": _in_colour(cuts),
            }
            yield Outcome(planes, row | {"segments": int(labels.max()) + 1}, cuts=cuts)

    def measure(self, outcome: Outcome, image: Array | None, truth: Any) -> Sums:
        return SegmentationMetrics.measure(outcome.planes["labels"], truth, outcome.cuts)

    def panels(
        self, image: Array | None, planes: dict[str, Array], truth: Any, detections: list[Row]
    ) -> Panels:
        photo = thumbnail(np.zeros_like(planes["maps"]) if image is None else image).convert("RGB")
        panels = [("regions", _outlined(photo, planes["labels"]))]
        if "embeddings" in planes:
            panels.append(("embedding", thumbnail(planes["embeddings"])))
        contours = np.asarray(thumbnail(planes["maps"]), dtype=np.float32)
        panels.append(("contours", thumbnail(1 - contours / max(contours.max(), 1))))
        return panels + ([] if truth is None else [("first truth", _outlined(photo, truth[0]))])


def _in_colour(cuts: Cuts) -> Array:
    """The embedding's three principal components as red, green and blue."""
    embedding, area = cuts.partitions.embedding[0], cuts.partitions.area[0]
    centred = embedding - embedding @ area[:, None] / area.sum()
    axes = torch.linalg.eigh(((centred * area) @ centred.T).nan_to_num()).eigenvectors.flip(1)
    components = (axes.T @ centred)[torch.arange(3) % len(axes)]
    low, high = components[:, area > 0].aminmax(dim=1, keepdim=True)
    colours = ((components - low) / (high - low).clamp_min(1e-3) * 255).clamp(0, 255).byte()
    return cuts.partitions.paint(colours[None])[0].permute(1, 2, 0).numpy()


def _outlined(photo: Image.Image, labels: Array) -> Image.Image:
    size = thumbnail_size(labels)
    rows, columns = (
        np.arange(new) * old // new for new, old in zip(size[::-1], labels.shape, strict=True)
    )
    picture = np.array(photo.resize(size))
    picture[boundary_of(labels[np.ix_(rows, columns)])] = _OUTLINE
    return Image.fromarray(picture)
