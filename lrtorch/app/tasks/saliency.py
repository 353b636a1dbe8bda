"""Saliency's files and pictures."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from torch import Tensor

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
from lrtorch.errors import InputError
from lrtorch.imaging.metric import Sums
from lrtorch.io.source import Array
from lrtorch.nn import Example, MaskHead, Schedule, collect, fit_head, head_bytes
from lrtorch.saliency import Head, SaliencyMetrics


class SaliencyTask(Task):
    title = "salient objects"
    metrics = SaliencyMetrics
    headline = ("wf", "or", "auc", "mae", "iou")
    facts = trust = ("confidence",)
    keys = ("head", "fit", "labels", "cutouts")
    schedule = Schedule(steps=300, batch=12, crop=64, learning_rate=0.003, upright=True)

    def prepare(self, model: Any, settings: Settings) -> None:
        if settings.head is not None:
            model.head = self.read_fitted(model, settings.head)
        has_mask_head = isinstance(model.head, MaskHead)
        if settings.labels is not None and not has_mask_head:
            raise InputError(
                "fit starts from the model's head, and this model has none: "
                "use model=salient_objects or model=dino"
            )
        (model.pseudo_labels if settings.fit and not has_mask_head else model.predict)(
            trial_image()
        )

    def fit(self, model: Any, batches: Iterable[list[Tensor]]) -> bytes:
        if not isinstance(model.head, MaskHead):
            return Head.fit(map(model.pseudo_labels, batches)).to_bytes()
        examples = collect(x for images in batches for x in _own_examples(model, images))
        return head_bytes(fit_head(model.head.to(model._place.device), examples, self.schedule))

    def read_fitted(self, model: Any, path: Path) -> Any:
        return model.read_head(path)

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


def _own_examples(model: Any, images: list[Tensor]) -> Iterator[Example]:
    """With the model's own maps as labels, each trusted as far as its confidence."""
    result = model.predict(images)
    examples = model.examples(images, [soft[0] for soft in result.map])
    for example, confidence in zip(examples, result.confidence.tolist(), strict=True):
        yield example._replace(weight=example.weight * confidence)


TASK = SaliencyTask()
