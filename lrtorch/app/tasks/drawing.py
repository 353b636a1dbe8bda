"""Small pictures of planes."""

import io
from colorsys import hsv_to_rgb

import numpy as np
from PIL import Image, ImageDraw

from lrtorch.imaging.objects import Objects
from lrtorch.io.pixels import nearest
from lrtorch.io.source import Array

Views = dict[str, Array]  # 8-bit RGB pictures of one size, by caption; the first is the result
_LONGEST_SIDE = 640
_BACKDROP = (24, 28, 36)


def resized(plane: Array, shape: tuple[int, ...]) -> Array:
    """An 8-bit map."""
    return np.array(Image.fromarray(plane).resize((shape[1], shape[0]), Image.Resampling.BILINEAR))


def preview(plane: Array, least_side: int = 0) -> Array:
    """(H, W) or (H, W, C) in any units, as 8-bit RGB of a size for the report."""
    longest = max(plane.shape[:2])
    scale = min(max(longest, least_side), _LONGEST_SIDE) / longest
    shape = tuple(max(1, round(side * scale)) for side in plane.shape[:2])
    stride = max(1, longest // (3 * _LONGEST_SIDE))
    small = for_display(np.atleast_3d(np.asarray(plane)[::stride, ::stride]))
    return small if small.shape[:2] == shape else resized(small, shape)


def as_jpeg(picture: Array, quality: int) -> bytes:
    Image.fromarray(picture).save(encoded := io.BytesIO(), "JPEG", quality=quality)
    return encoded.getvalue()


def cut_out(image: Array, mask: Array) -> Array:
    """What is outside the mask, nearly hidden."""
    shown = nearest(mask, image.shape[:2]) > 0
    picture = Image.fromarray(image)
    picture.paste(_BACKDROP, mask=Image.fromarray(~shown * np.uint8(225)))
    return np.asarray(picture)


def tinted(image: Array, mask: Array, colour: tuple[int, int, int] = (255, 40, 40)) -> Array:
    picture = Image.fromarray(image)
    picture.paste(colour, mask=Image.fromarray(nearest(mask, image.shape[:2]) // 2))
    return np.asarray(picture)


def outlined(image: Array, objects: Objects) -> Array:
    """Each object in a colour of its own, with its box and its score."""
    colours = distinct_colours(len(objects.scores))
    numbers = nearest(objects.numbers, image.shape[:2])
    inside = numbers > 0
    shown = image.copy()
    shown[inside] = image[inside] // 2 + colours[numbers[inside] - 1] // 2
    picture = Image.fromarray(shown)
    draw = ImageDraw.Draw(picture)
    boxes = objects.boxes * (image.shape[1] / objects.numbers.shape[1]) + (-2, -2, 1, 1)
    boxes = boxes.clip(0, np.tile(image.shape[1::-1], 2) - 1)
    for box, score, colour in zip(boxes.tolist(), objects.scores, colours.tolist(), strict=True):
        draw.rectangle(box, outline=tuple(colour), width=2)
        place = box[0] + 2, max(box[1] - 12, 2)
        draw.text(place, f"{score:.2f}", tuple(colour), stroke_width=1, stroke_fill=_BACKDROP)
    return np.asarray(picture)


def stretched(values: Array) -> Array:
    """In [0, 1], between quantiles that a few defects do not move."""
    values = values.astype(np.float32)
    present = values[np.isfinite(values)]
    low, high = np.quantile(present, (0.001, 0.9999)) if present.size else (0, 1)
    return np.nan_to_num((values - low) / ((high - low) or 1), posinf=0, neginf=0).clip(0, 1)


def for_display(image: Array) -> Array:
    """(H, W, C) in any units, as 8-bit RGB."""
    if image.dtype == bool:
        image = image * np.uint8(255)
    elif image.dtype != np.uint8:
        lit = image.dtype.kind == "f" and image.min() >= 0 and 0.3 < image.max() <= 1.01
        image = ((image.clip(0, 1) if lit else stretched(image)) * 255).round().astype(np.uint8)
    return np.ascontiguousarray(image if image.shape[2] == 3 else np.dstack([image] * 3))


def distinct_colours(count: int) -> Array:
    """(count, 3) of uint8. Each hue is a golden angle on from the last."""
    colours = [hsv_to_rgb(0.618034 * n % 1, 0.85 - 0.2 * (n % 3), 1) for n in range(count)]
    return (255 * np.reshape(colours, (-1, 3))).astype(np.uint8)
