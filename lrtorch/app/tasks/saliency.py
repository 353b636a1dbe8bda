"""Saliency's files and pictures."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from lrtorch.app.decoding import Array
from lrtorch.app.tables import Row
from lrtorch.app.tasks.base import Outcome, Panels, Task, as_bytes, endings, thumbnail
from lrtorch.imaging.tally import Sums
from lrtorch.saliency import SaliencyMetrics


class SaliencyTask(Task):
    title = "salient objects"
    metrics = SaliencyMetrics
    headline = ("wf", "or", "auc", "mae", "iou")

    def predict(
        self, model: Any, images: list[Tensor], boundaries: list[Tensor] | None
    ) -> Iterator[Outcome]:
        result = model.predict(images)
        each = result.map, result.mask, endings(result), result.confidence.tolist()
        for soft, mask, row, confidence in zip(*each, strict=True):
            planes = {"maps": as_bytes(soft), "masks": as_bytes(mask)}
            yield Outcome(planes, row | {"confidence": confidence})

    def measure(self, outcome: Outcome, image: Array | None, truth: Any) -> Sums:
        return SaliencyMetrics.measure(outcome.planes["maps"], truth)

    def panels(
        self, image: Array | None, planes: dict[str, Array], truth: Any, detections: list[Row]
    ) -> Panels:
        shown = {"input": image, "map": planes["maps"], "mask": planes["masks"], "truth": truth}
        return [(name, thumbnail(plane)) for name, plane in shown.items() if plane is not None]
