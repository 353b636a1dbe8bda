"""Small pictures of planes."""

import io
from collections.abc import Sequence
from colorsys import hsv_to_rgb
from functools import lru_cache

import numpy as np
import torch
from PIL import Image, ImageDraw

from lrtorch.imaging.filters import dilate, erode
from lrtorch.imaging.objects import Objects
from lrtorch.infrared.sensor import normalised
from lrtorch.io.pixels import nearest
from lrtorch.io.source import Array

Views = dict[str, Array]  # 8-bit RGB pictures of one size, by caption; the first is the result
_BACKDROP = (24, 28, 36)
_MARGIN = 2  # pixels round a score, for its halo


def resized(plane: Array, shape: tuple[int, ...]) -> Array:
    """An 8-bit map."""
    return np.array(Image.fromarray(plane).resize((shape[1], shape[0]), Image.Resampling.BILINEAR))


def preview(plane: Array, least_side: int = 0) -> Array:
    """(H, W) or (H, W, C) in any units, as 8-bit RGB of a size for the report."""
    longest = max(plane.shape[:2])
    longest_side = 640
    scale = min(max(longest, least_side), longest_side) / longest
    shape = tuple(max(1, round(side * scale)) for side in plane.shape[:2])
    stride = max(1, longest // (3 * longest_side))
    small = for_display(np.atleast_3d(np.asarray(plane)[::stride, ::stride]))
    return small if small.shape[:2] == shape else resized(small, shape)


def as_jpeg(picture: Array, quality: int) -> bytes:
    Image.fromarray(picture).save(encoded := io.BytesIO(), "JPEG", quality=quality)
    return encoded.getvalue()


def _blended(image: Array, colour: Sequence[int] | Array, opacity: Array) -> Array:
    """RGB under a colour whose opacity (H, W) is out of 255, as Pillow's `paste` has it.

    This takes half of Pillow's time, and lets other threads run.
    """
    rows = image.reshape(len(image), 3 * image.shape[1])
    share = np.empty(image.shape, np.uint16)
    for channel in range(3):
        share[..., channel] = opacity
    share = share.reshape(rows.shape)
    total = share * np.tile(np.array(colour, np.uint16), image.shape[1])
    total += np.subtract(255, share, out=share) * rows
    total += 127
    total //= 255
    return total.astype(np.uint8).reshape(image.shape)


def cut_out(image: Array, mask: Array) -> Array:
    """What is outside the mask, nearly hidden."""
    return _blended(image, _BACKDROP, (nearest(mask, image.shape[:2]) == 0) * np.uint8(225))


def tinted(image: Array, mask: Array, colour: tuple[int, int, int] = (255, 40, 40)) -> Array:
    return _blended(image, colour, nearest(mask, image.shape[:2]) // 2)


def outlined(image: Array, objects: Objects) -> Array:
    """Each object in a colour of its own, with its box and its score."""
    colours = distinct_colours(len(objects.scores))
    numbers = nearest(objects.numbers, image.shape[:2])
    boxes = objects.boxes * (image.shape[1] / objects.numbers.shape[1]) + (-2, -2, 1, 1)
    boxes = boxes.clip(0, np.tile(image.shape[1::-1], 2) - 1).astype(int).tolist()
    shown = image.copy()
    for number, (left, top, right, bottom) in enumerate(boxes, 1):
        box = np.s_[top : bottom + 1, left : right + 1]
        half = (numbers[box] == number) * np.uint8(128)
        shown[box] = _blended(shown[box], colours[number - 1], half)
    for (left, top, right, bottom), score, colour in zip(
        boxes, objects.scores, colours, strict=True
    ):
        inside = shown[top : bottom + 1, left : right + 1]
        inside[:2] = inside[-2:] = inside[:, :2] = inside[:, -2:] = colour
        halo, letters = _lettering(f"{score:.2f}")
        label = shown[max(top - 12, 2) - _MARGIN :, left:][: len(halo), : halo.shape[1]]
        seen = np.s_[: len(label), : label.shape[1]]
        label[:] = _blended(_blended(label, _BACKDROP, halo[seen]), colour, letters[seen])
    return shown


@lru_cache(maxsize=128)
def _lettering(text: str) -> tuple[Array, Array]:
    """The opacity of a score's halo and of its letters. Setting type is slow, and scores repeat."""
    halo, letters = (Image.new("L", (8 * len(text), 18)) for _ in range(2))
    ImageDraw.Draw(halo).text((_MARGIN, _MARGIN), text, 255, stroke_width=1)
    ImageDraw.Draw(letters).text((_MARGIN, _MARGIN), text, 255)
    return np.asarray(halo), np.asarray(letters)


def stretched(values: Array) -> Array:
    """In [0, 1], between two quantiles near its extremes."""
    values = values.astype(np.float32)
    present = values[np.isfinite(values)]
    low, high = np.quantile(present, (0.001, 0.9999)) if present.size else (0, 1)
    return np.nan_to_num((values - low) / ((high - low) or 1), posinf=0, neginf=0).clip(0, 1)


def for_display(image: Array) -> Array:
    """(H, W, C) in any units, as 8-bit RGB."""
    if image.dtype == bool:
        image = image * np.uint8(255)
    elif image.dtype != np.uint8:
        image = _with_defects_clipped(image)
        lit = image.dtype.kind == "f" and image.min() >= 0 and 0.3 < image.max() <= 1.01
        image = ((image.clip(0, 1) if lit else stretched(image)) * 255).round().astype(np.uint8)
    return np.ascontiguousarray(image if image.shape[2] == 3 else np.dstack([image] * 3))


def _with_defects_clipped(image: Array) -> Array:
    """Hot and dead pixels would take most of the range. A target is as bright, but has a slope."""
    values = image.astype(np.float32)
    present = values[np.isfinite(values)]
    if not present.size:
        return image
    extent = np.ptp(present)
    usual = np.quantile(present[:: 1 + 2 * (present.size // 2**14)], (0.04, 0.96))
    if extent <= 2 * np.ptp(usual):
        return image
    planes = torch.from_numpy(values).permute(2, 0, 1)[:, None]
    frames = normalised(planes, dark=False, repair=True)
    repaired = frames.low + frames.span * frames.values
    # Some defects pass for targets, so what is under 3 pixels wide may not stretch it far.
    least, most = float(dilate(repaired, 1).min()), float(erode(repaired, 1).max())
    low = max(float(repaired.min()), least - (most - least) / 2)
    high = min(float(repaired.max()), most + (most - least))
    # A smaller change is that of noise, and a flat frame has nothing else to show.
    if not 0 < high - low < 0.8 * extent:
        return image
    return values.clip(low, high) if image.dtype.kind == "f" else image.clip(int(low), int(high))


def distinct_colours(count: int) -> Array:
    """(count, 3) of uint8. Each hue is a golden angle on from the last."""
    colours = [hsv_to_rgb(0.618034 * n % 1, 0.85 - 0.2 * (n % 3), 1) for n in range(count)]
    return (255 * np.reshape(colours, (-1, 3))).astype(np.uint8)
