"""The infrared task's files and pictures."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, ClassVar

import numpy as np
from PIL import Image, ImageDraw, ImageOps
from scipy import ndimage
from torch import Tensor

from lrtorch.app.tasks.base import HeadedModel, Judge, Labelled, Outcome, Task, status_rows
from lrtorch.app.tasks.drawing import Views, preview, stretched
from lrtorch.imaging.metric import Sums
from lrtorch.imaging.objects import EIGHT_NEIGHBOURS
from lrtorch.infrared import Detections, InfraredMetrics, InfraredModel
from lrtorch.infrared.model import CROWDED
from lrtorch.io.pixels import as_bytes, as_frame
from lrtorch.io.samples import synthetic_frame as synthetic_frame  # released here
from lrtorch.io.source import Array, Picture
from lrtorch.io.tables import Row
from lrtorch.nn import MaskHead, Schedule

_FOUND, _TRUE = (255, 64, 48), (40, 220, 90)
_TRACKS = (_FOUND, (255, 210, 0), (0, 200, 255), (255, 120, 255))
_BOX = ("left", "top", "right", "bottom")


class InfraredTask(Task[Any]):
    title = "infrared small targets"
    metrics = InfraredMetrics
    bytes_a_pixel = 1500  # each pixel is in many patches
    headline: ClassVar[tuple[str, ...]] = ("niou", "iou", "pd", "fa")
    facts = ("detections",)
    detection_columns: ClassVar[tuple[str, ...]] = (
        "frame",
        "x",
        "y",
        *_BOX,
        "area",
        "score",
        "scr",
    )

    keys: ClassVar[tuple[str, ...]] = ("head", "fit", "labels", "dataset")
    schedule = Schedule(steps=700, batch=24, crop=31, learning_rate=0.003, anchor=2.5)

    def interpret(self, picture: Picture) -> Picture:
        return as_frame(picture)

    def predict(
        self, model: InfraredModel, images: list[Tensor], given: list[Tensor] | None
    ) -> Iterator[Outcome]:
        result = model.predict(images)
        each = (
            result.map,
            result.mask,
            status_rows(result),
            result.detections,
            result.repaired.tolist(),
            result.crowded.tolist(),
        )
        # An outcome is held while it is scored, and a large frame's float planes would fill memory.
        objects_of = replace(result, map=None, background=None, target=None).objects_of
        for at, (soft, mask, row, found, repaired, crowded) in enumerate(zip(*each, strict=True)):
            rows, planes = as_rows(found), {"maps": as_bytes(soft), "masks": as_bytes(mask)}
            notes: tuple[str, ...] = (
                (f"{repaired} dead, hot or foreign pixels were repaired",) if repaired else ()
            )
            notes += (CROWDED,) if crowded else ()
            row |= {"detections": len(rows)}
            yield Outcome(planes, row, rows, notes, objects=partial(objects_of, at))

    def judge(self, model: HeadedModel, groups: Iterable[Labelled]) -> Judge | None:
        """Whole frames, since more than the head decides what becomes a detection."""
        pairs = ((images[at], label) for images, labels in groups for at, label in labels.items())
        # The frames are held in memory, so at most 100 are judged.
        judged = list(islice(pairs, 100))
        return partial(mean_iou, model, judged) if judged else None

    def measure(self, outcome: Outcome, image: Array | None, truth: Any) -> Sums:
        soft = outcome.planes["maps"]
        frame = None if image is None or image.shape[:2] != soft.shape else image.mean(2)
        return InfraredMetrics.measure(outcome.planes["masks"], truth, soft, frame)

    def drawn(self, image: Array, planes: dict[str, Array], detections: list[Row]) -> Array:
        picture = Image.fromarray(image)
        scale, draw = picture.width / planes["masks"].shape[1], ImageDraw.Draw(picture)
        for found in detections:
            x, y = (found["x"] + 0.5) * scale, (found["y"] + 0.5) * scale
            colour = _colour(found)
            draw.ellipse((x - 11, y - 11, x + 11, y + 11), outline=colour, width=2)
            if "track" in found:
                trail = (np.array(found["trail"]) + 0.5) * scale
                draw.line(trail[np.hypot(*(trail - (x, y)).T) > 4 * scale].ravel().tolist(), colour)
                draw.text((x + 13, y - 16), str(found["track"]), colour)
        return np.asarray(picture)

    def views(self, outcome: Outcome, image: Array, truth: Any) -> Views:
        least_side = 512
        frame, soft = preview(image, least_side), outcome.planes["maps"]
        found = outcome.detections or _as_places(centres_of(outcome.planes["masks"])[:100])

        def marked(targets: list[Row]) -> Array:
            ringed = self.drawn(frame, outcome.planes, targets)
            places = np.reshape([(x["x"], x["y"]) for x in targets], (-1, 2)) / soft.shape[::-1]
            return _with_close_ups(ringed, image, places, [*map(_colour, targets)])

        views = {"targets": marked(found), "input": frame}
        views["target image"] = preview(soft * np.uint8(255 // max(soft.max(), 1)), least_side)
        if truth is not None:
            views["truth"] = marked(_as_places(centres_of(truth)[:100], colour=_TRUE))
        return views


def mean_iou(model: Any, pairs: list[tuple[Tensor, Tensor]], head: MaskHead) -> float:
    """The nIoU of the model under another head, on frames and their labels."""
    model = copy.copy(model)
    model.head = head
    metrics = InfraredMetrics()
    for frame, label in pairs:
        metrics.update(model.predict(frame).mask, label)
    return metrics.compute()["niou"]


def centres_of(truth: Any) -> list[tuple[float, float]]:
    """The centres of a mask's blobs, as x and y, unless they are given."""
    if isinstance(truth, list):
        return truth
    labels, count = ndimage.label(np.asarray(truth), EIGHT_NEIGHBOURS)
    return [(x, y) for y, x in ndimage.center_of_mass(labels > 0, labels, range(1, count + 1))]


def _as_places(centres: list[tuple[float, float]], **more: Any) -> list[Row]:
    return [{"x": x, "y": y, **more} for x, y in centres]


def _colour(found: Row) -> Any:
    return found.get("colour", _TRACKS[found.get("track", 1) % len(_TRACKS) - 1])


def as_rows(found: Detections) -> list[Row]:
    columns = (*found.centroid.T, *found.box.T, found.area, found.score, found.scr)
    values = zip(*(column.tolist() for column in columns), strict=True)
    return [dict(zip(InfraredTask.detection_columns[1:], v, strict=True)) for v in values]


def _with_close_ups(ringed: Array, image: Array, places: Array, colours: list[Any]) -> Array:
    """Zoomed crops round the first places, which are shares of the width and height."""
    radius = 12
    picture, shown, side = Image.fromarray(ringed), places[:4], 2 * radius + 1
    low = (shown[:, 1] > 0.25).all() and (shown[:, 1] > 0.7).any()
    for number, centre in enumerate(shown * image.shape[1::-1]):
        left, top = (centre.round().astype(int) - radius).clip(0)
        crop = image[top : top + side, left : left + side].mean(2, dtype=np.float32)
        zoom = 4
        zoomed = (stretched(crop) * 255).astype(np.uint8).repeat(zoom, 0).repeat(zoom, 1)
        inset = ImageOps.expand(Image.fromarray(zoomed).convert("RGB"), 2, colours[number])
        place = 4 + number * (side * zoom + 8), 4 if low else picture.height - inset.height - 4
        picture.paste(inset, place)
    return np.asarray(picture)


TASK = InfraredTask
