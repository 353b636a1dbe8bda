"""Telling what the numbers of a grey mask mean."""

import numpy as np
from scipy import ndimage

from lrtorch.io.mask import Mask, border_of, commonest, in_flat_blocks
from lrtorch.io.source import Array

_FEW = 32  # values that stay under this are too dark to be a matte, so they are numbers
_VOIDS = (255, 65535)
_MOSTLY = 0.5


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
    if peak < _FEW:
        return "numbered"
    lesser = values[between]
    on_edge = between & ndimage.binary_dilation(values == 0)
    is_flat = in_flat_blocks(values)[between].mean() > _MOSTLY
    if peak in _VOIDS and lesser.max() < _FEW:
        # A few stray ones in a mask of 0 and 255 are noise, and not objects in a void.
        are_many = lesser.size > 0.1 * np.count_nonzero(values == peak)
        return "numbered" if are_many or is_flat or not on_edge.any() else "soft"
    levels = np.unique(lesser)
    if len(levels) >= _FEW and on_edge.any() and np.quantile(values[on_edge], 0.9) < peak / 8:
        return "soft"  # it fades into the background
    counts_up = levels[0] < _FEW and len(levels) > _MOSTLY * levels[-1]
    if not is_flat:
        are_specks = counts_up and peak not in _VOIDS and lesser.size > 0.75 * (values > 0).sum()
        return "numbered" if are_specks else "soft"
    has_rim = peak in _VOIDS and not on_edge.any() and not values.all()
    if usual == "numbered" or levels[0] < _FEW or has_rim:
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
