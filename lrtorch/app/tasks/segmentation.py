"""Segmentation's files and pictures."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from lrtorch.app.console import complain
from lrtorch.app.tasks.base import Outcome, Task, status_rows
from lrtorch.app.tasks.drawing import Views, preview, resized
from lrtorch.errors import InputError
from lrtorch.imaging.metric import Sums
from lrtorch.io.annotations import Annotation
from lrtorch.io.decoding import decode
from lrtorch.io.pixels import as_bytes, nearest, read_map, read_regions
from lrtorch.io.source import Array, Picture, Source
from lrtorch.io.tables import Row
from lrtorch.nn import Schedule
from lrtorch.segmentation import ContourMap, Cuts, SegmentationMetrics, SegmentationModel
from lrtorch.segmentation.regions import boundary_of

_OUTLINE = (255, 230, 0)


class SegmentationTask(Task[SegmentationModel]):
    title = "segmentation"
    metrics = SegmentationMetrics
    headline = ("covering", "pri", "vi", "boundary_f", "f_op")
    folders = ("maps", "labels", "embeddings")
    main_folder = "labels"
    facts = ("segments",)
    keys = ("boundaries", "levels", "head", "fit", "labels")
    schedule = Schedule(steps=300, batch=8, crop=96, learning_rate=0.002, anchor=5)
    truth_suffixes = (".mat",)

    def predict(
        self, model: SegmentationModel, images: list[Tensor], given: list[Tensor] | None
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

    def survey(self, truths: list[Source]) -> None:
        """Each value is a region, so there is nothing to decide."""

    def read_truth(self, source: Source, shape: tuple[int, ...]) -> list[Array]:
        if not isinstance(source, Annotation):
            return read_regions(source, self.settings.max_pixels)
        mask = self.masks.read(source, shape)
        if mask.doubt:
            complain(f"{source}: {mask.doubt}")
        if mask.void is None:
            return [mask.numbers]
        return [np.where(mask.void, mask.numbers.max() + 1, mask.numbers)]  # crowds are a region

    def read_result(self, source: Source) -> Outcome:
        """Labels, a contour map, or a .mat file of levels, whose first stands for the image."""
        if source.path.suffix.lower() != ".mat" and _shows_contours(
            decode(source, self.settings.max_pixels)
        ):
            return _from_contours(read_map(source, self.settings.max_pixels))
        levels = read_regions(source, self.settings.max_pixels)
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
        if isinstance(outcome.for_scoring, ContourMap):
            return _from_contours(resized(outcome.planes["maps"], shape))
        levels = outcome.for_scoring and [nearest(level, shape) for level in outcome.for_scoring]
        return replace(outcome, planes={"labels": nearest(labels, shape)}, for_scoring=levels)

    def measure(self, outcome: Outcome, image: Array | None, truth: Any) -> Sums:
        labels = outcome.planes["labels"]
        return SegmentationMetrics.measure(labels, truth, outcome.for_scoring, self.settings.levels)

    def drawn(self, image: Array, planes: dict[str, Array], detections: list[Row]) -> Array:
        outline = boundary_of(nearest(planes["labels"], image.shape[:2]))
        return np.where(outline[..., None], np.array(_OUTLINE, np.uint8), image)

    def views(self, outcome: Outcome, image: Array, truth: Any) -> Views:
        photo, planes, cuts = preview(image), outcome.planes, outcome.for_scoring
        views = {"regions": _in_mean_colours(photo, planes["labels"])}
        if isinstance(cuts, Cuts):
            nodes = nearest(cuts.partitions.nodes[0].numpy(), photo.shape[:2])
            cuts = Cuts(replace(cuts.partitions, nodes=torch.from_numpy(nodes)[None]))
            count = outcome.row["segments"]
            for name, number in (("coarse", max(2, count // 3)), ("fine", 4 * count)):
                labels = cuts.cut(min(number, cuts.partitions.area.shape[1]))[0].numpy()
                views[f"{name} cut"] = _in_mean_colours(photo, labels)
        contours = preview(planes["maps"])
        views["contours"] = 255 - (contours * (255 / max(contours.max(), 1))).astype(np.uint8)
        views |= {"embedding": preview(planes["embeddings"])} if "embeddings" in planes else {}
        views["input"] = photo
        return views if truth is None else views | {"truth": _in_mean_colours(photo, truth[0])}


def _shows_contours(picture: Picture) -> bool:
    """Regions have an inside. In a contour map, nearly every lit pixel is beside a change."""
    values, low = picture.colour[..., 0], picture.colour.min()
    if picture.indices is not None or np.ptp(picture.colour, axis=2).any():
        return False
    if values.dtype != np.uint8 and not (values.dtype.kind == "f" and 0 <= low < values.max() <= 1):
        return False
    changes = ndimage.morphological_gradient(values, size=3)[values > low] > 0
    return bool(changes.size and changes.mean() > 0.8)


def _from_contours(strength: Array) -> Outcome:
    contours = ContourMap(strength)
    labels = contours.cut(0.5).clip(1, 2**16) - 1
    planes = {"labels": labels.astype(np.uint16), "maps": strength}
    return Outcome(planes, {"segments": int(labels.max()) + 1}, for_scoring=contours)


def _in_colour(cuts: Cuts) -> Array:
    """The embedding's three principal components as red, green and blue."""
    embedding, area = cuts.partitions.embedding[0], cuts.partitions.area[0]
    centred = embedding - embedding @ area[:, None] / area.sum()
    axes = torch.linalg.eigh(((centred * area) @ centred.T).nan_to_num()).eigenvectors.flip(1)
    components = (axes.T @ centred)[torch.arange(3) % len(axes)]
    low, high = components[:, area > 0].aminmax(dim=1, keepdim=True)
    colours = ((components - low) / (high - low).clamp_min(1e-3) * 255).clamp(0, 255).byte()
    return cuts.partitions.paint(colours[None])[0].permute(1, 2, 0).numpy()


def _in_mean_colours(photo: Array, labels: Array) -> Array:
    labels = nearest(labels, photo.shape[:2])
    small = labels.dtype.kind == "u" or (labels.dtype.kind == "i" and labels.min() >= 0)
    flat = labels.ravel() if small and labels.max() < 2**16 else np.unique(labels, False, True)[1]
    flat = flat.ravel().astype(np.intp)
    sums = np.stack([np.bincount(flat, photo[..., at].ravel()) for at in range(3)], 1)
    means = (sums / np.bincount(flat).clip(1)[:, None]).astype(np.uint8)
    picture = means.take(flat, 0).reshape(photo.shape)
    picture[boundary_of(labels)] = 255
    return picture


TASK = SegmentationTask
