"""The foreground task's files and pictures."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrtorch.app.tasks.base import HeadedModel, Outcome, Task, trial_image
from lrtorch.app.tasks.drawing import Views, for_display, preview, tinted
from lrtorch.foreground import ForegroundMetrics, ForegroundModel
from lrtorch.imaging.metric import Sums
from lrtorch.imaging.objects import moving_objects
from lrtorch.io.mask import Mask
from lrtorch.io.masks import within_scored_part
from lrtorch.io.pixels import as_bytes
from lrtorch.io.samples import demo_clip as demo_clip  # released here
from lrtorch.io.source import Array, Picture, Source
from lrtorch.nn import Example, Schedule


class ForegroundTask(Task[ForegroundModel]):
    title = "what moves"
    clips = True
    remembers = 480
    metrics = ForegroundMetrics
    headline = ("f", "precision", "recall")
    facts = ("moving",)
    clip_folders = ("backgrounds",)
    keys = ("head", "fit", "labels", "ignore", "dataset")
    has_events = True
    codes = True
    schedule = Schedule(steps=300, batch=12, crop=80, learning_rate=0.003, upright=True, anchor=5)

    def interpret(self, picture: Picture) -> Picture:
        """In the file's own units: a white that was judged for each frame would flicker."""
        return Picture(picture.colour, notes=picture.notes)

    def try_out(self, model: ForegroundModel) -> None:
        model.predict(trial_image()[:, :32, :32].expand(12, -1, -1, -1))

    def follow(
        self, model: ForegroundModel, chunks: Iterator[Tensor], held: bool
    ) -> Iterator[Outcome]:
        last = None
        for maps, background in (_held if held else _streamed)(model, chunks, self.ignore):
            for soft in maps:
                yield from [last] if last else []
                planes = {"maps": as_bytes(soft), "masks": as_bytes(soft > 0.5)}
                row = {"moving": np.count_nonzero(planes["masks"]) / soft.numel()}
                last = Outcome(planes, row, objects=partial(moving_objects, soft[0].numpy()))
            final = background
        if last is not None:
            picture = for_display(final().permute(1, 2, 0).numpy())
            yield replace(last, of_clip={"backgrounds": picture})

    def examples(
        self, model: HeadedModel, images: list[Tensor], labels: dict[int, Tensor]
    ) -> Iterator[Example]:
        assert isinstance(model, ForegroundModel)
        return model.examples(torch.stack(images), labels, self.ignore)

    def read_truth(self, source: Source, shape: tuple[int, ...]) -> Mask:
        return within_scored_part(self.masks.read(source, shape), source)

    def measure(self, outcome: Outcome, image: Array | None, truth: Any) -> Sums:
        return ForegroundMetrics.measure(outcome.planes["masks"], truth)

    def of_clip(self, sums: Sums, clip: str) -> Sums:
        return ForegroundMetrics.of_clip(sums, clip)

    def views(self, outcome: Outcome, image: Array, truth: Any) -> Views:
        photo = preview(image)
        views = {"what moves": self.drawn(photo, outcome.planes, []), "input": photo}
        if truth is not None:
            views["truth"] = tinted(photo, truth.binary * np.uint8(255), (40, 220, 90))
        return views


def _held(
    model: ForegroundModel, chunks: Iterator[Tensor], ignore: Tensor | None
) -> Iterator[tuple[Tensor, Any]]:
    if not (every := list(chunks)):
        return
    clip = torch.cat(every)
    every.clear()
    scenes: dict[int, Any] = {}
    for maps, scene, length in model.pieces(clip, ignore):
        scenes.setdefault(length, scene)
        yield maps, lambda: scenes[max(scenes)].picture(clip)


def _streamed(
    model: ForegroundModel, chunks: Iterator[Tensor], ignore: Tensor | None
) -> Iterator[tuple[Tensor, Any]]:
    stream = model.stream(ignore)
    for chunk in chunks:
        yield stream.push(chunk).map, None
    result = stream.flush()
    yield result.map, lambda: result.background


TASK = ForegroundTask
