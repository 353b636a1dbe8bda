"""A mask, and telling what the greys or the colours of its file mean."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from lrtorch.io.source import Array

# How a mask may have been read, in the words of a run's summary.
KINDS = {
    "binary": "binary masks",
    "soft": "soft mattes, cut half way",
    "numbered": "numbered objects, with 255 as void",
    "classes": "classes, each with its own colour or grey",
    "codes": "CDnet's codes",
    "coco": "COCO annotations",
    "coco shares": "COCO polygons in shares of the picture",
    "yolo": "YOLO polygons",
    "unlisted": "empty, since they have no YOLO file",
}


@dataclass(frozen=True)
class Mask:
    """What `load_mask` returns. The metrics and a model's `examples` take it as it is.

    Attributes:
        numbers: (H, W). The background is 0, and each object or class has a number of its own.
        kind: how it was read, such as "binary", "soft", "numbered" or "classes".
        void: (H, W) booleans, true where nobody labelled; or None. Such pixels have the number 0.
        doubt: how else the file could be read, and the setting for that. It is empty if sure.
    """

    numbers: Array
    kind: str = "binary"
    void: Array | None = None
    doubt: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        """(H, W)."""
        return self.numbers.shape

    @property
    def binary(self) -> Array:
        """(H, W) booleans, true on any object."""
        return self.numbers.astype(bool, copy=False)

    @property
    def numbers_objects(self) -> bool:
        """Whether each object has a number of its own."""
        return self.kind in ("numbered", "coco", "coco shares", "yolo", "unlisted")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.binary, dtype)

    def label(self) -> Tensor:
        """(H, W) of 1 on objects, 0 on the background and NaN where it is void."""
        label = self.binary.astype(np.float32)
        if self.void is not None:
            label[self.void] = np.nan
        return torch.from_numpy(label)

    def without_void(self, plane: Array) -> Array:
        """A result (H, W), with zeros where this is void: nothing there counts as found."""
        if self.void is None:
            return plane
        return plane * ~self.void

    def voided(self, where: Array) -> "Mask":
        """With the pixels at `where` (H, W) void too."""
        if not where.any():
            return self
        void = where if self.void is None else where | self.void
        return replace(self, numbers=self.numbers * ~void, void=void)


def border_of(plane: Array) -> Array:
    """The outermost pixels of (H, W, ...), in one row."""
    return np.concatenate([plane[0], plane[-1], plane[:, 0], plane[:, -1]])


def commonest(values: Array) -> Any:
    levels, counts = np.unique(values, return_counts=True)
    return levels[counts.argmax()]


def in_flat_blocks(plane: Array) -> Array:
    """(H, W), true on pixels of a 2 x 2 block of one value. A blurred edge has few such."""
    corner = plane[:-1, :-1]
    flat = (corner == plane[1:, :-1]) & (corner == plane[:-1, 1:]) & (corner == plane[1:, 1:])
    flat = np.pad(flat, 1)
    return flat[:-1, :-1] | flat[1:, :-1] | flat[:-1, 1:] | flat[1:, 1:]


# These values mark the pixels that nobody labelled, in 8 and in 16 bits.
_VOIDS = (255, 65535)


def grey_mask(values: Array, kind: str | None, usual: str, background: float | None) -> Mask:
    """Read (H, W) values that are finite and not negative.

    Args:
        values: the mask's own.
        kind: "soft", "numbered" or "classes", or None to judge from the values.
        usual: the kind of most masks in its folder, which settles what the values leave open.
        background: the background's value, or None to judge it.
    """
    kind = kind or _kind_of(values, usual)
    if kind == "soft":
        return _soft(values, background)
    void = np.zeros(values.shape, bool)
    if kind == "numbered" and (peak := values.max()) in _VOIDS and not (values == peak - 1).any():
        void = (values == peak) & (peak != background)
    doubt = ""
    if background is None:
        background, doubt = _background_of(values, void)
    if kind == "binary":
        return Mask(values != background, kind, doubt=doubt)
    numbers = values
    if background or values.dtype.kind != "u":
        numbers = np.unique(values, return_inverse=True)[1].reshape(values.shape) + 1
        numbers *= values != background
    return Mask(numbers, kind, doubt=doubt).voided(void)


def doubt_about_greys(mask: Mask) -> str:
    """A few flat greys may be classes, or degrees of agreement."""
    if mask.kind != "classes":
        return ""
    return (
        "each grey was taken for an object; mask_format=classes confirms that, "
        "mask_format=soft cuts them half way, and mask_format=numbered makes 255 void"
    )


def _kind_of(values: Array, usual: str) -> str:
    peak = values.max()
    between = (values > 0) & (values < peak)
    if not between.any():
        return "numbered" if usual == "numbered" else "binary"
    if values.dtype.kind == "f" and (values % 1).any():
        return "soft"
    dark = 32  # values that stay under this are too dark for a matte, so they are numbers
    if peak < dark:
        return "numbered"
    lesser = values[between]
    on_edge = between & ndimage.binary_dilation(values == 0)
    mostly = 0.5
    is_flat = in_flat_blocks(values)[between].mean() > mostly
    if peak in _VOIDS and lesser.max() < dark:
        # A few stray ones in a mask of 0 and 255 are noise, and not objects in a void.
        are_many = lesser.size > 0.1 * np.count_nonzero(values == peak)
        return "numbered" if are_many or is_flat or not on_edge.any() else "soft"
    levels = np.unique(lesser)
    if len(levels) >= dark and on_edge.any() and np.quantile(values[on_edge], 0.9) < peak / 8:
        return "soft"  # it fades into the background
    counts_up = levels[0] < dark and len(levels) > mostly * levels[-1]
    if not is_flat:
        are_specks = counts_up and peak not in _VOIDS and lesser.size > 0.75 * (values > 0).sum()
        return "numbered" if are_specks else "soft"
    has_rim = peak in _VOIDS and not on_edge.any() and not values.all()
    if usual == "numbered" or levels[0] < dark or has_rim:
        return "numbered"
    return "soft" if usual == "soft" else "classes"


def _soft(values: Array, background: float | None) -> Mask:
    if background:
        values = np.abs(values.astype(np.float32) - background)
    return Mask(values > values.max() / 2, "soft")


def _background_of(values: Array, void: Array) -> tuple[float, str]:
    """Zero, unless the mask has none. Also gives any doubt about it."""
    peak = values.max()
    border = border_of(values)
    if values.min() == peak:
        return 0, ""
    if values.min() > 0:
        edge = border[~border_of(void)]
        if not edge.size or values[~void].min() == values[~void].max():
            return 0, ""
        found = commonest(edge)
        return found, f"it has no 0, so {found} was taken for the background; {_advice(found)}"
    if (border == peak).all() and not void.any():
        return 0, f"its whole border is object; if it is inverted, set mask_background={int(peak)}"
    return 0, ""


def _advice(found: float) -> str:
    return f"mask_background={found} confirms that, and mask_background=0 makes all of it object"


Colour = tuple[int, ...]
BLACK = (0, 0, 0)
_VOC_VOID = (224, 224, 192)  # entry 255 of PASCAL VOC's palette
# JPEG strays from a flat colour by up to so many 8-bit levels.
_RINGING = 24


def colour_mask(colours: Array, lossy: bool, background: Colour | None) -> Mask:
    """Read (H, W, 3) of uint8. With no `background`, it is black or else the border's colour."""
    doubt = ""
    if background is None:
        background = background_of(colours, lossy)
        if background != BLACK:
            name = in_hex(background)
            doubt = (
                f"its border's colour was taken for the background; mask_background={name} "
                "confirms that, or names another"
            )
    packed = _packed(colours)
    objects = packed != _packed(np.array(background))
    levels, numbers = np.unique(packed[objects], return_inverse=True)
    flat = np.unique(packed[objects & in_flat_blocks(packed)])
    if lossy or len(levels) > 2 * len(flat) + 2:
        return Mask(_past_half_way(colours, background), "classes", doubt=doubt)
    numbered = np.zeros(packed.shape, np.int32)
    numbered[objects] = numbers + 1
    void = objects & (packed == _packed(np.array(_VOC_VOID)))
    return Mask(numbered, "classes", doubt=doubt).voided(void)


def background_of(colours: Array, lossy: bool) -> Colour:
    """Black, if the border of (H, W, 3) has any. Otherwise the border's commonest colour."""
    border = border_of(colours)
    if (border.max(1) <= (_RINGING if lossy else 0)).any():
        return BLACK
    packed = _packed(border)
    found = tuple(border[packed == commonest(packed)][0].tolist())
    return BLACK if found == _VOC_VOID else found


def in_hex(colour: Colour) -> str:
    return "#" + bytes(colour).hex()


def _packed(colours: Array) -> Array:
    red, green, blue = np.moveaxis(colours.astype(np.int32), -1, 0)
    return red << 16 | green << 8 | blue


def _past_half_way(colours: Array, background: Colour) -> Array:
    """Each blurred edge is cut at half of its own height, so that a dark class survives."""
    distance = np.abs(colours.astype(np.int16) - np.array(background, np.int16)).max(2)
    # A window of nine pixels holds a blurred edge.
    return (distance > _RINGING) & (2 * distance > ndimage.maximum_filter(distance, 9))
