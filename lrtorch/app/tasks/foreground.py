"""The foreground task's files and pictures."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from lrtorch.app.inputs.decoding import decode, reading
from lrtorch.app.inputs.pixels import as_mask, read_mask
from lrtorch.app.inputs.source import Array, Picture, Source
from lrtorch.app.options.settings import Settings
from lrtorch.app.tasks.base import Outcome, Task, as_bytes, read_ignored, trial_image
from lrtorch.app.tasks.drawing import Views, for_display, nearest, preview, tinted
from lrtorch.errors import InputError
from lrtorch.foreground import ForegroundMetrics
from lrtorch.foreground.metrics import SHADOW, UNSCORED
from lrtorch.imaging.metric import Sums
from lrtorch.nn import Example, Schedule, load_head

_CODES = np.isin(np.arange(256), (0, SHADOW, *UNSCORED, 255))


class ForegroundTask(Task):
    title = "what moves"
    clips = True
    remembers = 480
    metrics = ForegroundMetrics
    headline = ("f", "precision", "recall")
    facts = ("moving",)
    clip_folders = ("backgrounds",)
    keys = ("head", "fit", "labels", "ignore")
    has_events = True
    schedule = Schedule(steps=300, batch=12, crop=80, learning_rate=0.005, upright=True)

    def __init__(self, ignore: Tensor | None = None) -> None:
        self.ignore = ignore

    def under(self, settings: Settings) -> Task:
        return ForegroundTask(read_ignored(settings))

    def read_fitted(self, model: Any, path: Path) -> Any:
        return load_head(path, "foreground")

    def read_label(self, source: Source, max_pixels: float) -> Tensor:
        return as_label(self.read_truth(source, max_pixels))

    def examples(
        self, model: Any, images: list[Tensor], labels: dict[int, Tensor]
    ) -> Iterator[Example]:
        return iter(model.examples(torch.stack(images), labels, self.ignore))

    def prepare(self, model: Any, settings: Settings) -> None:
        self.choose_head(model, settings)
        model.predict(trial_image()[:, :32, :32].expand(12, -1, -1, -1))

    def write_demo(self, images: Path, truths: Path) -> None:
        for number, planes in enumerate(zip(*demo_clip(), strict=True), 1):
            for parent, plane in zip((images, truths), planes, strict=True):
                (parent / "cat").mkdir(exist_ok=True)
                Image.fromarray(plane).save(parent / f"cat/{number:03}.png", compress_level=1)

    def interpret(self, picture: Picture) -> Picture:
        """In the file's own units: a white that was judged for each frame would flicker."""
        return Picture(picture.colour, notes=picture.notes)

    def read_truth(self, source: Source, max_pixels: float) -> Array:
        """In CDnet's codes, with what its temporalROI.txt and ROI.bmp leave out unscored."""
        picture = decode(source, max_pixels)
        truth = picture.colour[..., 0]
        with reading(source):
            if (
                truth.dtype != np.uint8
                or not _CODES[truth].all()
                or np.ptp(picture.colour, axis=2).any()
            ):
                truth = np.ma.filled(as_mask(picture).colour * np.uint8(255), UNSCORED[0])
        first, last, region = _scored_part(source.path.parent)
        digits = "".join(filter(str.isdecimal, source.path.stem))
        if source.frame is None and digits and not first <= int(digits) <= last:
            return np.full_like(truth, UNSCORED[0])
        return (
            truth if region is None else np.where(nearest(region, truth.shape), truth, UNSCORED[0])
        )

    def predict(
        self, model: Any, images: list[Tensor], given: list[Tensor] | None
    ) -> Iterator[Outcome]:
        return self.follow(model, iter([torch.stack(images)]), held=True)

    def follow(self, model: Any, chunks: Iterator[Tensor], held: bool) -> Iterator[Outcome]:
        last = None
        for maps, background in (_held if held else _streamed)(model, chunks, self.ignore):
            for soft in maps:
                yield from [last] if last else []
                planes = {"maps": as_bytes(soft), "masks": as_bytes(soft > 0.5)}
                last = Outcome(planes, {"moving": np.count_nonzero(planes["masks"]) / soft.numel()})
            final = background
        if last is not None:
            picture = for_display(final().permute(1, 2, 0).numpy())
            yield replace(last, of_clip={"backgrounds": picture})

    def measure(self, outcome: Outcome, image: Array | None, truth: Any) -> Sums:
        return ForegroundMetrics.measure(outcome.planes["masks"], truth)

    def of_clip(self, sums: Sums, clip: str) -> Sums:
        return ForegroundMetrics.of_clip(sums, clip)

    def views(self, outcome: Outcome, image: Array, truth: Any) -> Views:
        photo = preview(image)
        views = {"what moves": self.drawn(photo, outcome.planes, []), "input": photo}
        if truth is not None:
            views["truth"] = tinted(photo, (truth == 255) * np.uint8(255), (40, 220, 90))
        return views


def as_label(truth: Array) -> Tensor:
    """From CDnet's codes to 1, 0, and NaN for what is not scored."""
    codes = torch.from_numpy(np.array(truth))
    return torch.where(codes > UNSCORED[1], 1.0, torch.where(codes <= SHADOW, 0.0, torch.nan))


def _held(
    model: Any, chunks: Iterator[Tensor], ignore: Tensor | None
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
    model: Any, chunks: Iterator[Tensor], ignore: Tensor | None
) -> Iterator[tuple[Tensor, Any]]:
    stream = model.stream(ignore)
    for chunk in chunks:
        yield stream.push(chunk).map, None
    result = stream.flush()
    yield result.map, lambda: result.background


@lru_cache(maxsize=8)
def _scored_part(folder: Path) -> tuple[float, float, Array | None]:
    def beside(name: str) -> Path | None:
        return next(
            (place / name for place in (folder, folder.parent) if (place / name).is_file()), None
        )

    first, last, span, region = 0.0, np.inf, beside("temporalROI.txt"), beside("ROI.bmp")
    if span is not None:
        try:
            first, last = map(int, span.read_text("utf-8-sig").split())
        except ValueError:
            raise InputError(f"{span}: it must hold the first and last frame's numbers") from None
    return first, last, None if region is None else read_mask(Source("ROI", region), np.inf)


def demo_clip(frames: int = 72) -> tuple[Array, Array]:
    """A disc of one sample photograph crosses another under drifting light; and its masks."""
    from skimage import data

    scene = np.asarray(Image.fromarray(data.rocket()).resize((320, 240)), dtype=np.float32)
    cat = np.asarray(Image.fromarray(data.chelsea()[40:290, 100:350]).resize((64, 64)))
    disc, rng = np.hypot(*(np.indices((64, 64)) - 31.5)) < 32, np.random.default_rng(0)
    clip, masks = np.empty((frames, *scene.shape), np.uint8), np.zeros((frames, 240, 320), bool)
    for at, (frame, mask) in enumerate(zip(clip, masks, strict=True)):
        top, left = round(90 + 50 * np.sin(at / 9)), at * 256 // frames
        mask[top : top + 64, left : left + 64] = disc
        lit = scene * (1 + 0.2 * np.sin(at / 15))
        lit[mask] = cat[disc]
        frame[:] = (lit + rng.normal(0, 2, scene.shape)).clip(0, 255)
    return clip, masks


TASK = ForegroundTask()
