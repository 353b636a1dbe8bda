"""What a picture's numbers mean: a photograph, a sensor's frame, a map, regions, or a tensor."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.io
import torch
from PIL import Image
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.imaging.metric import as_array
from lrtorch.imaging.model import by_strips
from lrtorch.io.decoding import decode, reading
from lrtorch.io.readers.pillow import as_stored
from lrtorch.io.source import Array, Picture, Source


def _full_scale(values: Array) -> float:
    """White, judged from the data: cameras store 10 to 14 bits in 16, and floats pass one."""
    if values.dtype == np.uint8:
        return 255
    peak = float(values.max())
    overshoot = 1.5  # floats up to this still have their white at one
    if values.dtype.kind in "fb" and peak <= overshoot:
        return 1
    if values.dtype.kind == "f":
        some = values.ravel()[:: 2 * (values.size // (2**16)) + 1]
        lit = some[some > 0]
        if (lit % 1).any():  # whole numbers are counts, however dark the picture
            most, nearly_all = np.quantile(lit, (0.8, 0.995))
            if most <= overshoot:
                return 1
            peak = float(nearly_all)
    return next((2**bits - 1 for bits in (8, 10, 12, 14, 16, 32) if peak < 2**bits), peak)


def opacity(picture: Picture) -> Array | None:
    """(H, W, 1) in [0, 1], or None if all is opaque."""
    alpha, present = picture.alpha, picture.present
    if alpha is not None:
        alpha = (alpha.astype(np.float32) / np.float32(_full_scale(alpha))).clip(0, 1)
    if present is None or present.all():
        return alpha
    return present * (np.float32(1) if alpha is None else alpha)


def display_colour(picture: Picture) -> Array:
    """(H, W, C) as uint8, or float32 in [0, 1]."""
    colour = picture.colour
    if colour.dtype == np.uint8:
        return colour
    if picture.present is not None and not picture.present.all():
        there = picture.present[..., 0]
        colour = np.where(picture.present, colour, colour[there].min() if there.any() else 0)
    _check_finite(colour)
    low = float(colour.min())
    if low < 0 and low < -0.1 * float(np.quantile(colour, 0.99)):  # signed data has no agreed black
        colour = colour.astype(np.float32) - np.float32(low)
        colour /= max(colour.max(), 1e-30)
    white, colour = _full_scale(colour), colour.astype(np.float32)
    colour /= white
    return colour.clip(0, 1, out=colour)


def as_photo(picture: Picture) -> Picture:
    """In `display_colour`, over white."""
    colour, shown = display_colour(picture), opacity(picture)
    if shown is not None:
        white = 255 if colour.dtype == np.uint8 else 1
        colour = white - (white - colour) * shown
        colour = colour.round().astype(np.uint8) if white == 255 else colour
    return Picture(colour, notes=picture.notes)


def as_frame(picture: Picture) -> Picture:
    """In the sensor's own units. What is transparent or has no data is missing, as NaN."""
    if isinstance(picture.thermal, np.ndarray):
        height, width, _ = picture.thermal.shape
        return Picture(
            picture.thermal, notes=(f"its raw {width} x {height} thermal picture was used",)
        )
    colour, shown = picture.colour, opacity(picture)
    if shown is not None and not shown.all():
        exact = np.promote_types(colour.dtype, np.float32)
        colour = np.where(shown > 0, colour.astype(exact), exact.type("nan"))
    if colour.dtype.kind == "f" and not np.isfinite(colour).any():
        raise InputError("every pixel is missing, NaN or infinite")
    return Picture(colour, notes=(*picture.notes, *filter(None, [picture.thermal])))


def as_map(picture: Picture) -> Picture:
    """Another tool's soft result, as (H, W) uint8."""
    values = _brightness(picture)
    white = 1 if values.max() <= 1 else _full_scale(values)
    return Picture((values / white * 255).clip(0, 255).round().astype(np.uint8))


def _check_finite(values: Array) -> None:
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise InputError("it holds NaN or infinite pixels")


def _brightness(picture: Picture) -> Array:
    """(H, W). A map drawn in its alpha channel alone counts too."""
    values = picture.colour[..., 0] if picture.colour.shape[2] == 1 else picture.colour.max(2)
    values = values if picture.present is None else np.where(picture.present[..., 0], values, 0)
    _check_finite(values)
    if picture.alpha is None or picture.alpha.min() == picture.alpha.max():
        return values
    shown = (values * (picture.alpha[..., 0] / _full_scale(picture.alpha))).astype(values.dtype)
    return shown if shown.any() else picture.alpha[..., 0]


def nearest(labels: Array, shape: tuple[int, ...]) -> Array:
    """Labels (H, W) at another size, with no new values."""
    if labels.shape == shape:
        return labels
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new)
        for new, old in zip(shape, labels.shape, strict=True)
    )
    return labels[np.ix_(rows, columns)]


def _read(meaning: Callable[[Picture], Picture]) -> Callable[[Source, float], Array]:
    def read(source: Source, max_pixels: float) -> Array:
        picture = decode(source, max_pixels)
        with reading(source):
            return meaning(picture).colour

    return read


read_photo, read_frame, read_map = map(_read, (as_photo, as_frame, as_map))


def read_regions(source: Source, max_pixels: float) -> list[Array]:
    """The (H, W) segmentations in a BSDS .mat file, or the one in a label image."""
    if source.path.suffix.lower() == ".mat":
        with reading(source):
            stored = scipy.io.loadmat(source.path)
            if "groundTruth" in stored:
                return [each["Segmentation"][0, 0] for each in stored["groundTruth"].ravel()]
            if "segs" in stored:
                return list(stored["segs"].ravel())
            raise InputError("it holds neither 'groundTruth' nor 'segs'")
    picture = decode(source, max_pixels)
    with reading(source):
        return [as_regions(picture)]


def as_regions(picture: Picture) -> Array:
    """(H, W), a number for each value or colour of a label image."""
    if picture.lossy:
        raise InputError("JPEG blurs region numbers; save labels as PNG")
    colour = picture.colour if picture.indices is None else picture.indices
    if colour.shape[2] == 1:
        return colour[..., 0]
    return colour.astype(np.int64) @ np.array([2**32, 2**16, 1])


def as_tensor(image: Any) -> Tensor:
    """(H, W) or (H, W, C) -> (C, H, W)."""
    return torch.from_numpy(np.require(np.atleast_3d(image), None, ["C", "W"])).permute(2, 0, 1)


def as_picture(image: Any, name: str) -> Picture:
    """A PIL image, or an array or a tensor whose channels, if any, come first or last."""
    if isinstance(image, Image.Image):
        return as_stored(image)
    array = as_array(image)
    if array.ndim == 3 and len(array) <= 4 and (isinstance(image, Tensor) or array.shape[2] > 4):
        array = np.moveaxis(array, 0, 2)
    if array.ndim not in (2, 3) or np.atleast_3d(array).shape[2] > 4:
        raise InputError(
            f"{name} must have shape (H, W) or (C, H, W), got {tuple(np.shape(image))}"
        )
    return Picture.of(array)


def as_bytes(plane: Tensor) -> Array:
    """(1, H, W) in [0, 1], or booleans, as 8-bit grey."""
    if plane.dtype == torch.bool:
        return np.asarray(plane[0].numpy().view(np.uint8) * np.uint8(255))
    scaled = by_strips(
        lambda top, end: plane[0, top:end].mul(255.0).round_().byte(), *plane.shape[1:]
    )
    return scaled.numpy()
