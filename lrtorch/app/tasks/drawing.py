"""Small pictures of planes."""

import numpy as np
from PIL import Image

from lrtorch.app.inputs.source import Array

Panels = list[tuple[str, Image.Image]]
_THUMBNAIL = 270


def resized(plane: Array, shape: tuple[int, ...]) -> Array:
    """An 8-bit map."""
    return np.array(Image.fromarray(plane).resize((shape[1], shape[0]), Image.Resampling.BILINEAR))


def nearest(labels: Array, shape: tuple[int, ...]) -> Array:
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new)
        for new, old in zip(shape, labels.shape, strict=True)
    )
    return labels[np.ix_(rows, columns)]


def thumbnail_shape(plane: Array) -> tuple[int, int]:
    height, width = plane.shape[:2]
    scale = _THUMBNAIL / max(height, width)
    return max(1, round(height * scale)), max(1, round(width * scale))


def thumbnail(plane: Array) -> Image.Image:
    """Of 8-bit values, booleans, or floats in [0, 1]."""
    shape, stride = thumbnail_shape(plane), max(1, max(plane.shape[:2]) // (4 * _THUMBNAIL))
    plane = np.asarray(plane)[::stride, ::stride]
    plane = plane if plane.dtype == np.uint8 else (plane * 255.0).round().astype(np.uint8)
    plane = plane[..., 0] if plane.ndim == 3 and plane.shape[2] == 1 else plane
    return Image.fromarray(resized(plane, shape))


def tinted(image: Array, mask: Array, colour: tuple[int, int, int] = (255, 40, 40)) -> Array:
    picture = Image.fromarray(image)
    picture.paste(colour, mask=Image.fromarray(nearest(mask, image.shape[:2]) // 2))
    return np.asarray(picture)


def stretched(values: Array) -> Array:
    """In [0, 1], between quantiles that a few defects do not move."""
    values = values.astype(np.float32)
    present = values[np.isfinite(values)]
    low, high = np.quantile(present, (0.001, 0.9999)) if present.size else (0, 1)
    return np.nan_to_num((values - low) / ((high - low) or 1), posinf=0, neginf=0).clip(0, 1)


def for_display(image: Array) -> Array:
    """(H, W, C) in any units, as 8-bit RGB."""
    if image.dtype != np.uint8:
        lit = image.dtype.kind == "f" and image.min() >= 0 and 0.3 < image.max() <= 1.01
        image = ((image.clip(0, 1) if lit else stretched(image)) * 255).round().astype(np.uint8)
    return np.ascontiguousarray(np.broadcast_to(image, (*image.shape[:2], 3)))
