"""From solved inputs to their files, their scores and their records."""

import errno
import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from lrtorch.app.execution.pipeline import Work
from lrtorch.app.options.settings import Settings
from lrtorch.app.outputs.dataset import entries_of
from lrtorch.app.outputs.folder import OutputFolder, Record, write_records
from lrtorch.app.outputs.pictures import draw_preview, encode_png, preview_name
from lrtorch.app.tasks import Outcome, Task
from lrtorch.errors import InputError
from lrtorch.imaging.matting import matte
from lrtorch.imaging.objects import ObjectMetrics, Objects
from lrtorch.io.mask import Mask
from lrtorch.io.pixels import display_colour, opacity
from lrtorch.io.source import Array, Picture, Source

_BAD_NAME = (errno.ENAMETOOLONG, errno.EINVAL, errno.EILSEQ, errno.EISDIR, errno.EEXIST)


@dataclass(frozen=True)
class ResultWriter:
    folder: OutputFolder
    task: Task
    settings: Settings

    def finish(self, batch: list[Work]) -> None:
        batch = [work for work in batch if work.item.wanted]
        encoded = [_files(work) for work in batch]
        previews = [preview_name(work.item.source.name) for work in batch if work.outcome]
        self.folder.claim([*(name for files in encoded for name in files), *previews])
        records = [self._record(*pair) for pair in zip(batch, encoded, strict=True)]
        for record in records:
            record.error = self.settings.without_environment(record.error)
            record.unscored = self.settings.without_environment(record.unscored)
        write_records(self.folder, records)

    def _record(self, work: Work, files: dict[str, bytes]) -> Record:
        item, outcome = work.item, work.outcome
        record = Record(item.source.name, work.stamp, work.error, seconds=work.seconds)
        if outcome is None:
            return record
        try:
            for name, data in files.items():
                self.folder.write(name, data, claimed=True)
        except OSError as error:
            if error.errno not in _BAD_NAME:
                raise
            record.error = f"{item.source}: cannot write its result: {error}"
            return record
        record.files, record.notes = list(files), [*work.notes, *outcome.notes]
        record.row, record.detections = outcome.row, outcome.detections
        record.row = record.row if work.time is None else {"time": f"{work.time:.4f}"} | record.row
        truth = None
        if isinstance(item.truth, Source):
            try:
                truth = self._score(record, outcome, work.image, item.truth)
                record.sums = self.task.of_clip(record.sums, item.clip)
            except InputError as error:
                record.unscored, record.bad_truth = str(error), True
        objects = self._objects(record, outcome, truth)
        image = np.array(Image.open(io.BytesIO(work.glimpse))) if work.glimpse else work.image
        record.views, picture = draw_preview(self.task, outcome, image, truth, objects)
        self.folder.write(preview_name(record.name), picture, claimed=True, synced=False)
        return record

    def _objects(self, record: Record, outcome: Outcome, truth: Any) -> Objects | None:
        """Found only if they are shown, scored or stored."""
        is_scored = isinstance(truth, Mask) and truth.numbers_objects
        is_stored = self.settings.dataset is not None
        if outcome.objects is None or not (is_scored or is_stored or outcome.shows_objects):
            return None
        objects = outcome.objects()
        if is_scored:
            record.sums |= ObjectMetrics.measure(objects, truth)
        if is_stored:
            record.size = objects.numbers.shape
            record.objects = entries_of(objects)
        return objects

    def _score(self, record: Record, outcome: Outcome, image: Array | None, source: Source) -> Any:
        """Returns the truth."""
        truth = self.task.read_truth(source, outcome.planes["maps"].shape)
        if isinstance(truth, Mask):
            record.truth_kind = truth.kind
            record.notes += [f"its truth is in doubt: {truth.doubt}"] if truth.doubt else []
        try:
            scored = outcome if self.settings.maps is None else self.task.at_size_of(outcome, truth)
            record.notes += [] if scored is outcome else ["it was resized to its truth for scoring"]
            record.sums = self.task.measure(scored, image, truth)
        except (InputError, MemoryError) as error:
            raise InputError(f"{source}: {str(error) or 'out of memory'}") from None
        return truth


def _files(work: Work) -> dict[str, bytes]:
    planes = {} if work.outcome is None else work.outcome.planes
    files = {kind: encode_png(plane) for kind, plane in planes.items()}
    if (
        planes
        and work.picture is not None
        and work.picture.colour.shape[:2] == planes["masks"].shape
    ):
        files["cutouts"] = _cut_out(work.picture, planes["masks"])
    files = {f"{kind}/{work.item.source.name}.png": data for kind, data in files.items()}
    of_clip = {} if work.outcome is None else work.outcome.of_clip
    return files | {f"{kind}/{work.item.clip}.png": encode_png(x) for kind, x in of_clip.items()}


def _cut_out(picture: Picture, mask: Array) -> bytes:
    """The input's own colours, profile and transparency, within the mask's soft edge."""
    colour, shown = display_colour(picture), opacity(picture)
    colour = colour if colour.dtype == np.uint8 else (colour * 255).round().astype(np.uint8)
    colour, alpha = matte(colour, mask)
    alpha = alpha if shown is None else (alpha * shown[..., 0]).round().astype(np.uint8)
    space = (picture.profile or b"")[16:20]
    if space != b"GRAY" or colour.shape[2] != 1:
        colour = np.broadcast_to(colour, (*mask.shape, 3))
    fits = space == (b"GRAY" if colour.shape[2] == 1 else b"RGB ")
    return encode_png(np.dstack([colour, alpha]), picture.profile if fits else None)
