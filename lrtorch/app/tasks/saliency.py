"""Saliency's files and pictures."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from torch import Tensor

from lrtorch.app.tasks.base import Outcome, Task, status_rows
from lrtorch.app.tasks.drawing import Views, cut_out, preview
from lrtorch.imaging.metric import Sums
from lrtorch.io.pixels import as_bytes
from lrtorch.io.source import Array
from lrtorch.nn import Schedule
from lrtorch.saliency import Dino, SaliencyMetrics, SaliencyModel


class SaliencyTask(Task[SaliencyModel]):
    title = "salient objects"
    metrics = SaliencyMetrics
    headline = ("wf", "or", "auc", "mae", "iou", "ap50")
    facts = trust = ("confidence",)
    keys = ("head", "fit", "labels", "cutouts", "dataset")
    schedule = Schedule(steps=300, batch=12, crop=64, learning_rate=0.001, upright=True, anchor=5)

    def predict(
        self, model: SaliencyModel, images: list[Tensor], given: list[Tensor] | None
    ) -> Iterator[Outcome]:
        result = model.predict(images)
        each = result.map, result.mask, status_rows(result), result.confidence.tolist()
        splits = isinstance(model.features, Dino)
        for at, (soft, mask, row, confidence) in enumerate(zip(*each, strict=True)):
            planes = {"maps": as_bytes(soft), "masks": as_bytes(mask)}
            row |= {"confidence": confidence}
            yield Outcome(planes, row, objects=partial(result.objects_of, at), shows_objects=splits)

    def measure(self, outcome: Outcome, image: Array | None, truth: Any) -> Sums:
        return SaliencyMetrics.measure(outcome.planes["maps"], truth)

    def views(self, outcome: Outcome, image: Array, truth: Any) -> Views:
        photo = preview(image)
        views = {"cut-out": cut_out(photo, outcome.planes["masks"]), "input": photo}
        return views if truth is None else views | {"truth": cut_out(photo, truth.binary)}


TASK = SaliencyTask
