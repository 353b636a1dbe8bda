"""The files and pictures of moving targets in infrared sequences."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lrtorch.app.tasks.base import Outcome, trial_image
from lrtorch.app.tasks.infrared import InfraredTask, as_rows, centres_of
from lrtorch.errors import InputError
from lrtorch.imaging.metric import Sums
from lrtorch.infrared import InfraredMetrics, MovingTargets, MovingTargetsModel
from lrtorch.io import centres
from lrtorch.io.pixels import as_bytes
from lrtorch.io.samples import demo_sequence as demo_sequence  # released here
from lrtorch.io.source import Array, Source
from lrtorch.io.tables import Row

_UNALIGNED = "it could not be aligned with its neighbours, so the single-frame detector was used"


class SequencesTask(InfraredTask):
    title = "moving infrared targets"
    clips = True
    headline = ("pd", "fa")
    clip_folders = ("sensor",)
    truth_suffixes = centres.SUFFIXES
    detection_columns = (*InfraredTask.detection_columns, "track")
    keys = ("ignore", "dataset")

    def clip_files(self, clip: str, detections: dict[int, list[Row]]) -> dict[str, bytes]:
        """MOTChallenge's text, which counts frames and pixels from 1."""
        lines = (
            f"{number},{x['track']},{x['left'] + 1},{x['top'] + 1},{x['right'] - x['left']},"
            f"{x['bottom'] - x['top']},{x['score']:.2f},-1,-1,-1\n"
            for number, frame in detections.items()
            for x in frame
        )
        return {f"tracks/{clip}.txt": "".join(lines).encode()}

    def try_out(self, model: MovingTargetsModel) -> None:
        model.predict(trial_image()[None, :1, :64, :64])

    def follow(
        self, model: MovingTargetsModel, chunks: Iterator[Tensor], held: bool
    ) -> Iterator[Outcome]:
        stream = model.stream(self.ignore)
        for chunk in chunks:
            yield from _outcomes(stream.push(chunk))
        result = stream.flush()
        if outcomes := list(_outcomes(result)):
            count = int(result.defects.sum())
            notes = (f"{count} stuck or blinking pixels were found in its clip",) if count else ()
            last = outcomes.pop()
            yield from outcomes
            yield replace(last, notes=last.notes + notes, of_clip={"sensor": _pattern(result)})

    def read_truth(self, source: Source, shape: tuple[int, ...]) -> Any:
        """A mask, or a list of centres. A frame that its table leaves out has no target."""
        if source.path.suffix.lower() not in centres.SUFFIXES:
            return super().read_truth(source, shape)
        return centres.read_centres(source.path).get(source.frame or 0, [])

    def survey(self, truths: list[Source]) -> None:
        super().survey([x for x in truths if x.path.suffix.lower() not in centres.SUFFIXES])

    def at_size_of(self, outcome: Outcome, truth: Any) -> Outcome:
        return outcome if isinstance(truth, list) else super().at_size_of(outcome, truth)

    def measure(self, outcome: Outcome, image: Array | None, truth: Any) -> Sums:
        if not isinstance(truth, list):
            return super().measure(outcome, image, truth)
        soft, mask = outcome.planes["maps"], outcome.planes["masks"]
        for x, y in truth:
            if not (-1 <= x <= soft.shape[1] and -1 <= y <= soft.shape[0]):
                raise InputError(
                    f"({x:g}, {y:g}) is outside a frame of {soft.shape[1]} x {soft.shape[0]}"
                )
        found = [(row["x"], row["y"]) for row in outcome.detections]
        return InfraredMetrics.measure_centres(found or centres_of(mask), truth, soft)


def _outcomes(result: MovingTargets) -> Iterator[Outcome]:
    each = result.map, result.mask, result.detections, result.aligned.tolist()
    for at, (soft, mask, found, aligned) in enumerate(zip(*each, strict=True)):
        tracks = zip(as_rows(found), found.track.tolist(), found.trails, strict=True)
        rows = [row | {"track": n, "trail": path.round(1).tolist()} for row, n, path in tracks]
        planes = {"maps": as_bytes(soft), "masks": as_bytes(mask)}
        facts = {"detections": len(rows), "aligned": aligned}
        notes = () if aligned else (_UNALIGNED,)
        yield Outcome(planes, facts, rows, notes, objects=partial(result.objects_of, at))


def _pattern(result: MovingTargets) -> Array:
    """Defects are white, and the columns' offsets are greys about 64."""
    stripes = 64 + 63 * result.stripes / result.stripes.abs().max().clamp_min(1e-20)
    return torch.where(result.defects, 255, stripes).byte().numpy()


TASK = SequencesTask
