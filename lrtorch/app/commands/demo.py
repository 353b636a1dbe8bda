"""Inputs for a run with none."""

from dataclasses import replace
from pathlib import Path

from PIL import Image
from skimage import data

from lrtorch.app.options.settings import Settings
from lrtorch.io.samples import demo_clip, demo_sequence, synthetic_frame

_PHOTOGRAPHS = ("astronaut", "chelsea", "coffee", "camera", "rocket")  # of scikit-image
_DEMO_TARGETS = (
    [(40, 60)],
    [(28, 225), (75, 290)],
    [(55, 30), (22, 120), (90, 255)],
)  # y, x


def with_demo(settings: Settings, task: str, scratch: Path) -> Settings:
    images, truths = scratch / "images", scratch / "truth"
    images.mkdir()
    truths.mkdir()
    writers = {"infrared": _frames, "foreground": _clip, "sequences": _sequence}
    writers.get(task, _photographs)(images, truths)
    return replace(settings, input=images, truth=truths if any(truths.iterdir()) else None)


def _photographs(images: Path, truths: Path) -> None:
    for name in _PHOTOGRAPHS:
        Image.fromarray(getattr(data, name)()).save(images / f"{name}.png", compress_level=1)


def _frames(images: Path, truths: Path) -> None:
    for number, targets in enumerate(_DEMO_TARGETS, 1):
        for parent, plane in zip((images, truths), synthetic_frame(targets), strict=True):
            Image.fromarray(plane).save(parent / f"synthetic_{number}.png")


def _clip(images: Path, truths: Path) -> None:
    for number, planes in enumerate(zip(*demo_clip(), strict=True), 1):
        for parent, plane in zip((images, truths), planes, strict=True):
            (parent / "cat").mkdir(exist_ok=True)
            Image.fromarray(plane).save(parent / f"cat/{number:03}.png", compress_level=1)


def _sequence(images: Path, truths: Path) -> None:
    frames, places = demo_sequence()
    (images / "synthetic").mkdir()
    for number, frame in enumerate(frames, 1):
        Image.fromarray(frame).save(images / f"synthetic/{number:03}.png", compress_level=1)
    lines = [f"{n},{x:.1f},{y:.1f}" for n, some in enumerate(places, 1) for x, y in some]
    (truths / "synthetic.csv").write_text("\n".join(["frame,x,y", *lines]))
