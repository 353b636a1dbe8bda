"""Masks in which each class has a colour."""

import numpy as np
from scipy import ndimage

from lrtorch.io.mask import Mask, border_of, commonest, in_flat_blocks
from lrtorch.io.source import Array

Colour = tuple[int, ...]
BLACK = (0, 0, 0)
_VOC_VOID = (224, 224, 192)  # entry 255 of PASCAL VOC's palette
_RINGING = 24  # 8-bit levels, by which JPEG strays from a flat colour
_BLUR = 9  # pixels, the side of a window that holds a blurred edge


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
    return (distance > _RINGING) & (2 * distance > ndimage.maximum_filter(distance, _BLUR))
