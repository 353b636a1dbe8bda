"""Inputs for a run with none: photographs that ship with scikit-image."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data

from lrtorch.app.decoding import Array

_PHOTOGRAPHS = ("astronaut", "chelsea", "coffee", "camera", "rocket")
_TARGETS = ([(40, 60)], [(28, 225), (75, 290)], [(55, 30), (22, 120), (90, 255)])


def synthetic_frame(targets: list[tuple[int, int]]) -> tuple[Array, Array]:
    """A blurred sample photograph with small spots drawn into its sky, and their mask."""
    scene = np.asarray(Image.fromarray(data.camera()).resize((320, 320)), dtype=np.float64)
    noise = np.random.default_rng(len(targets)).normal(0, 1, scene.shape)
    rows, columns = np.indices(scene.shape)
    spots = sum(np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / 4.5) for y, x in targets)
    frame = 0.6 * ndimage.gaussian_filter(scene, 2.5) + 70 * spots + noise
    return frame.clip(0, 255).round().astype(np.uint8), np.asarray(spots > 0.3)


def write_demo(folder: Path, task: str) -> tuple[Path, Path | None]:
    """Returns the folders of the inputs and of their truths, if there are any."""
    images, truths = folder / "images", folder / "truth"
    images.mkdir()
    if task != "infrared":
        for name in _PHOTOGRAPHS:
            Image.fromarray(getattr(data, name)()).save(images / f"{name}.png", compress_level=1)
        return images, None
    truths.mkdir()
    for number, targets in enumerate(_TARGETS, 1):
        for parent, plane in zip((images, truths), synthetic_frame(targets), strict=True):
            Image.fromarray(plane).save(parent / f"synthetic_{number}.png")
    return images, truths
