"""Saliency's files and pictures."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from torch import Tensor

from lrtorch.app.inputs.source import Array
from lrtorch.app.options.settings import Settings
from lrtorch.app.tasks.base import (
    Outcome,
    Task,
    as_bytes,
    status_rows,
    trial_image,
    without_void,
)
from lrtorch.app.tasks.drawing import Views, cut_out, preview
from lrtorch.imaging.metric import Sums
from lrtorch.saliency import Head, SaliencyMetrics


class SaliencyTask(Task):
    title = "salient objects"
    metrics = SaliencyMetrics
    headline = ("wf", "or", "auc", "mae", "iou")
    facts = trust = ("confidence",)
    keys = ("head", "fit", "cutouts")

    def prepare(self, model: Any, settings: Settings) -> None:
        if settings.head is not None:
            model.head = self.read_fitted(settings.head)
        (model.pseudo_labels if settings.fit else model.predict)(trial_image())

    def fit(self, model: Any, batches: Iterable[list[Tensor]]) -> bytes:
        return Head.fit(map(model.pseudo_labels, batches)).to_bytes()

    def read_fitted(self, path: Path) -> Head:
        return Head.load(path)

    def predict(
        self, model: Any, images: list[Tensor], given: list[Tensor] | None
    ) -> Iterator[Outcome]:
        result = model.predict(images)
        each = result.map, result.mask, status_rows(result), result.confidence.tolist()
        for soft, mask, row, confidence in zip(*each, strict=True):
            planes = {"maps": as_bytes(soft), "masks": as_bytes(mask)}
            yield Outcome(planes, row | {"confidence": confidence})

    def measure(self, outcome: Outcome, image: Array | None, truth: Any) -> Sums:
        return SaliencyMetrics.measure(without_void(outcome.planes["maps"], truth), truth)

    def views(self, outcome: Outcome, image: Array, truth: Any) -> Views:
        photo = preview(image)
        views = {"cut-out": cut_out(photo, outcome.planes["masks"]), "input": photo}
        return views if truth is None else views | {"truth": cut_out(photo, truth)}


TASK = SaliencyTask()
