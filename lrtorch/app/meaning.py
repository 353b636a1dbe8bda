"""What a file's numbers mean: a photograph, a sensor's frame, a mask or regions."""

import numpy as np
import scipy.io

from lrtorch.app.decoding import Array, Picture, Source, decode, reading, sniff
from lrtorch.errors import InputError

_DEPTHS = (8, 10, 12, 14, 16, 32)
_FEW_LABELS = 32  # a mask whose values stay below this numbers its objects
_OVERSHOOT = 1.5


def _full_scale(values: Array) -> float:
    """White, judged from the data: cameras store 10 to 14 bits in 16."""
    if values.dtype == np.uint8:
        return 255
    peak = float(values.max())
    if values.dtype.kind in "fb" and peak <= _OVERSHOOT:
        return 1
    return next((2**bits - 1 for bits in _DEPTHS if peak < 2**bits), peak)


def _opacity(alpha: Array) -> Array:
    return alpha.astype(np.float32) / np.float32(_full_scale(alpha))


def read_photo(source: Source, max_pixels: float) -> Array:
    """(H, W, C) as uint8, or float32 in [0, 1]. Transparency shows white."""
    picture = decode(source, max_pixels)
    colour = picture.colour
    if colour.dtype != np.uint8:
        if colour.dtype.kind == "f" and not np.isfinite(colour).all():
            raise InputError(f"{source}: it holds NaN or infinite pixels")
        if colour.min() < -0.1 * colour.max():  # signed data has no agreed black
            colour = colour.astype(np.float32) - colour.min()
            colour /= max(colour.max(), 1e-30)
        white, colour = _full_scale(colour), colour.astype(np.float32)
        colour /= white
        colour.clip(0, 1, out=colour)
    if picture.alpha is None:
        return colour
    white, opacity = 255 if colour.dtype == np.uint8 else 1, _opacity(picture.alpha)
    shown = white - (white - colour) * opacity
    return shown.round().astype(np.uint8) if white == 255 else shown


def read_frame(source: Source, max_pixels: float) -> Array:
    """(H, W, C) in the sensor's own units. Transparent pixels are missing, as NaN."""
    picture = decode(source, max_pixels)
    if picture.colour.dtype.kind == "f" and not np.isfinite(picture.colour).any():
        raise InputError(f"{source}: every pixel is NaN or infinite")
    if picture.alpha is None or picture.alpha.all():
        return picture.colour
    return np.where(picture.alpha > 0, picture.colour.astype(np.float32), np.float32("nan"))


def _brightness(picture: Picture, source: Source) -> Array:
    """(H, W). A map drawn in its alpha channel alone counts too."""
    values = picture.colour.max(2)
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise InputError(f"{source}: it holds NaN or infinite pixels")
    if picture.alpha is None or picture.alpha.min() == picture.alpha.max():
        return values
    shown = (values * _opacity(picture.alpha[..., 0])).astype(values.dtype)
    return shown if shown.any() else picture.alpha[..., 0]


def read_map(source: Source, max_pixels: float) -> Array:
    """Another tool's soft result, as (H, W) uint8."""
    values = _brightness(decode(source, max_pixels), source)
    white = 1 if values.max() <= 1 else _full_scale(values)
    return np.asarray((values / white * 255).clip(0, 255).round(), np.uint8)


def read_mask(source: Source, max_pixels: float) -> Array:
    """(H, W) booleans. Soft and compressed edges are cut half way."""
    values = _brightness(decode(source, max_pixels), source)
    peak = values.max()
    if values.dtype.kind != "f" and peak < _FEW_LABELS and sniff(source.path) != "JPEG":
        return np.asarray(values > 0)
    return np.asarray(values > peak / 2)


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
    colour = decode(source, max_pixels, palette=False).colour
    if sniff(source.path) == "JPEG":
        raise InputError(f"{source}: JPEG blurs region numbers; save labels as PNG")
    if colour.shape[2] == 1:
        return [colour[..., 0]]
    return [colour.astype(np.int64) @ np.array([2**32, 2**16, 1])]
