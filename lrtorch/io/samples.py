"""Inputs with known answers, made from scikit-image's sample photographs."""

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data
from torch import Tensor

from lrtorch.io.pixels import as_tensor
from lrtorch.io.source import Array


def synthetic_frame(targets: list[tuple[int, int]]) -> tuple[Array, Array]:
    """A blurred sample photograph with small spots drawn into its sky, and their mask."""
    scene = np.asarray(Image.fromarray(data.camera()).resize((320, 320)), dtype=np.float64)
    noise = np.random.default_rng(len(targets)).normal(0, 1, scene.shape)
    rows, columns = np.indices(scene.shape)
    spots = sum(np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / 4.5) for y, x in targets)
    frame = 0.6 * ndimage.gaussian_filter(scene, 2.5) + 70 * spots + noise
    return frame.clip(0, 255).round().astype(np.uint8), np.asarray(spots > 0.3)


def demo_clip(frames: int = 72) -> tuple[Array, Array]:
    """A disc of one sample photograph crosses another under drifting light; and its masks."""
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


def demo_sequence(count: int = 60) -> tuple[Array, Array]:
    """A pan over a sample photograph, with two spots that cross it; and their places (T, 2, 2)."""
    ground, rng = ndimage.gaussian_filter(data.gravel() * 0.5 + 40, 0.8), np.random.default_rng(0)
    time = np.arange(count)
    paths = [(40 + 2.5 * time, 60 + 1.5 * time), (200 - 2 * time, 90 + 30 * np.sin(time / 15))]
    places, (y, x) = np.transpose(paths, (2, 0, 1)), np.indices((192, 256))
    frames = np.stack(
        [ndimage.map_coordinates(ground, (y + 0.4 * t, x + 1.3 * t), order=1) for t in time]
    )
    for frame, some in zip(frames, places, strict=True):
        frame += sum(50 * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 2.5) for a, b in some)
    frames += rng.normal(0, 1.5, frames.shape) + rng.normal(0, 1, 256)
    frames[:, 150, 30] = 255
    return frames.clip(0, 255).round().astype(np.uint8), places


def trial_images(task: str) -> list[Tensor]:
    """A few sample pictures (C, H, W) of uint8, for an infrared or any other model."""
    if task != "infrared":
        return [
            as_tensor(x) for x in (data.coffee(), data.chelsea(), data.astronaut(), data.rocket())
        ]
    places = [(30, 40), (20, 100), (50, 250)]
    return [as_tensor(synthetic_frame(places[:count])[0]) for count in (1, 2, 3)]
