"""Segmentation's files and pictures."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from lrtorch.app.inputs.pixels import read_regions
from lrtorch.app.inputs.source import Array, Source
from lrtorch.app.tasks.base import (
    Outcome,
    Row,
    Task,
    as_bytes,
    status_rows,
)
from lrtorch.app.tasks.drawing import Panels, nearest, thumbnail, thumbnail_shape
from lrtorch.errors import InputError
from lrtorch.imaging.metric import Sums
from lrtorch.segmentation import Cuts, SegmentationMetrics
from lrtorch.segmentation.matching import boundary_of

_OUTLINE = (255, 230, 0)


class SegmentationTask(Task):
    title = "segmentation"
    metrics = SegmentationMetrics
    headline = ("covering", "pri", "vi", "boundary_f")
    folders = ("maps", "labels", "embeddings")
    main_folder = "labels"
    lower_is_better = ("vi",)
    facts = ("segments",)
    keys = ("boundaries",)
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
            planes,
            {"segments": int(labels.max()) + 1},
            for_scoring=levels if len(levels) > 1 else None,
        )

    def at_size_of(self, outcome: Outcome, truth: Any) -> Outcome:
        labels, shape = outcome.planes["labels"], truth[0].shape
        if labels.shape == shape:
            return outcome
        levels = outcome.for_scoring and [nearest(level, shape) for level in outcome.for_scoring]
        return replace(outcome, planes={"labels": nearest(labels, shape)}, for_scoring=levels)

    def predict(
        self, model: Any, images: list[Tensor], given: list[Tensor] | None
    ) -> Iterator[Outcome]:
        result = model.predict(images, given)
        each = result.map, result.labels, result.cuts, status_rows(result)
        for contours, labels, cuts, row in zip(*each, strict=True):
            planes = {
                "maps": as_bytes(contours),
                "labels": labels[0].numpy().astype(np.uint16),
                "embeddings": _in_colour(cuts),
            }
            yield Outcome(planes, row | {"segments": int(labels.max()) + 1}, for_scoring=cuts)

    def measure(self, outcome: Outcome, image: Array | None, truth: Any) -> Sums:
        return SegmentationMetrics.measure(outcome.planes["labels"], truth, outcome.for_scoring)

    def drawn(self, image: Array, planes: dict[str, Array], detections: list[Row]) -> Array:
        outline = boundary_of(nearest(planes["labels"], image.shape[:2]))
        return np.where(outline[..., None], np.array(_OUTLINE, np.uint8), image)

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
    shape = thumbnail_shape(labels)
    picture = np.array(photo.resize(shape[::-1]))
    picture[boundary_of(nearest(labels, shape))] = _OUTLINE
    return Image.fromarray(picture)


TASK = SegmentationTask()
