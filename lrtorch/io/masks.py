"""The one way to read a mask, from a file, an array or a tensor."""

import os
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import ImageColor
from torch import Tensor

from lrtorch.errors import InputError, check_choice
from lrtorch.io.annotations import Annotation
from lrtorch.io.decoding import decode, reading
from lrtorch.io.mask import (
    BLACK,
    KINDS,
    Colour,
    Mask,
    background_of,
    border_of,
    colour_mask,
    doubt_about_greys,
    grey_mask,
    in_hex,
)
from lrtorch.io.pixels import as_picture, display_colour, nearest, opacity
from lrtorch.io.source import Array, Picture, Source

SHADOW = 50  # in CDnet's codes, which count it as static
UNSCORED = (85, 170)  # outside the region of interest, and of unknown motion


@dataclass(frozen=True)
class MaskReader:
    """`load_mask` documents the first two settings."""

    mask_format: str = "auto"
    mask_background: Any = None
    max_pixels: float = float("inf")
    codes: bool = False  # whether a mask may be in CDnet's codes
    usual_kind: str = ""  # the kind of most masks in its folder
    usual_background: Colour | None = None
    same_size: bool = True  # false where another tool's map is resized to its truth

    def __post_init__(self) -> None:
        check_choice("mask_format", self.mask_format, ("auto", "soft", "numbered", "classes"))
        _as_colour(self.mask_background)

    def for_folder(self, sources: Sequence[Source]) -> "MaskReader":
        """A reader that settles what one mask leaves open by what most of its folder shows."""
        files = [source for source in sources if not isinstance(source, Annotation)]
        alone = replace(self, usual_kind="", usual_background=None)
        kinds: Counter[str] = Counter()
        grounds: Counter[Colour] = Counter()
        # A folder is judged by about 24 of its masks.
        for source in files[:: 1 + len(files) // (24 + 1)]:
            with suppress(InputError):  # it is reported when it is scored
                picture = decode(source, self.max_pixels)
                mask = alone.interpret(picture)
                kinds[mask.kind] += bool(mask.binary.any())
                if _is_coloured(picture):
                    grounds[background_of(_in_bytes(picture), picture.lossy)] += 1
        usual = max(kinds, key=kinds.__getitem__, default="")
        ground, count = next(iter(grounds.most_common(1)), (None, 0))
        agreed = count > 1 and 2 * count > grounds.total()
        return replace(self, usual_kind=usual, usual_background=ground if agreed else None)

    def account(self, what: str, kinds: Counter[str]) -> str:
        """A sentence on how many masks were read as each kind, or nothing if there were none."""
        if not kinds:
            return ""
        counts = "; ".join(f"{count} as {KINDS[kind]}" for kind, count in kinds.most_common())
        sentence = f"The {what} were read: {counts}."
        if self.mask_background is None and self.usual_background and any(self.usual_background):
            colour = in_hex(self.usual_background)
            sentence += f" Their background is {colour}, unless mask_background names another."
        return sentence

    def read(self, source: Source, shape: tuple[int, ...] | None = None) -> Mask:
        """`shape` is its picture's (H, W), which YOLO's polygons need. Errors name the file."""
        if isinstance(source, Annotation):
            with reading(source):
                return source.mask(shape, self.max_pixels, self.same_size)
        picture = decode(source, self.max_pixels)
        with reading(source):
            return self.interpret(picture)

    def interpret(self, picture: Picture) -> Mask:
        picture = _flattened(picture)
        ground = _as_colour(self.mask_background)
        indices = None if picture.indices is None else picture.indices[..., 0]
        if indices is not None and (self.mask_format == "numbered" or _hides_numbers(picture)):
            return self._grey(indices, False, None if ground is None else ground[0])
        if self.mask_format == "soft" or not _is_coloured(picture):
            values = picture.colour.max(2)
            if self.usual_background not in (None, BLACK) and values.dtype == np.uint8:
                return colour_mask(
                    _in_bytes(picture), picture.lossy, ground or self.usual_background
                )
            return self._grey(values, picture.lossy, None if ground is None else max(ground))
        mask = colour_mask(_in_bytes(picture), picture.lossy, ground or self.usual_background)
        if indices is not None and len(np.unique(indices)) > 2 and 254 not in indices:
            return mask.voided((indices == 255) & mask.binary)
        return mask

    def _grey(self, values: Array, lossy: bool, ground: float | None) -> Mask:
        if values.dtype.kind == "f" and np.isinf(values).any():
            raise InputError("it holds infinite pixels")
        values = values.view(np.uint8) if values.dtype == bool else values
        void = ~(values >= 0)  # NaN, or the -1 and -100 that losses ignore
        values = _whole(np.where(void, 0, values) if void.any() else values)
        kind = None if self.mask_format == "auto" else self.mask_format
        if self.codes and kind is None and ground is None and _are_codes(values):
            return Mask(values == 255, "codes").voided(void | np.isin(values, UNSCORED))
        mask = grey_mask(values, "soft" if lossy else kind, self.usual_kind, ground)
        if kind is None and not mask.doubt:
            mask = replace(mask, doubt=doubt_about_greys(mask))
        return mask.voided(void)


def load_mask(mask: Any, *, mask_format: str = "auto", mask_background: Any = None) -> Mask:
    """Read a mask as the command reads `truth=` and `labels=`.

    It takes 0/1, 0/255, soft mattes, numbered objects, and classes in a palette or in colours.
    Beside numbers, 255 is void. So are NaN and negative values.

    Args:
        mask: a file's path, a PIL image, or an array or tensor of (H, W), (C, H, W) or (H, W, C).
        mask_format: "auto", or one that settles a doubt. "soft" cuts at half of the largest value.
            "numbered" takes each value for an object, and 255 for void. "classes" has no void.
        mask_background: its value or colour, such as 255, "white", "#4682b4" or (7, 9, 80).

    Returns:
        A `Mask`. If the values could be read in another way, it warns and names the setting.

    Raises:
        InputError: if it cannot be read.

    Example:
        >>> mask = load_mask(torch.tensor([[0, 1, 255], [0, 2, 255]]))
        >>> mask.kind, int(mask.binary.sum()), int(mask.void.sum())
        ('numbered', 2, 2)
    """
    return as_mask(mask, "mask", MaskReader(mask_format, mask_background))


def as_mask(given: Any, name: str, reader: MaskReader | None = None) -> Mask:
    """`load_mask`, for an argument that messages call `name`."""
    if isinstance(given, Mask):
        return given
    reader = reader or MaskReader()
    if isinstance(given, str | os.PathLike):
        mask = reader.read(Source(name, Path(given)))
    else:
        mask = reader.interpret(as_picture(given, name))
    if mask.doubt:
        warnings.warn(f"{name}: {mask.doubt}. Pass it to lrtorch.io.load_mask", stacklevel=3)
    return mask


def as_label(given: Any, picture: Tensor, reader: MaskReader | None = None) -> Tensor:
    """A label to learn from: (H, W) in [0, 1], and NaN where it is void.

    Floats within [0, 1] that no 8-bit file could have held are a soft label, and are kept.
    """
    if isinstance(given, Tensor) and given.is_floating_point() and _is_soft_label(given):
        label = given.reshape(given.shape[-2:])
    else:
        label = as_mask(given, "a label", reader).label()
    if label.shape != picture.shape[-2:]:
        sizes = (f"{x.shape[-1]} x {x.shape[-2]}" for x in (label, picture))
        raise InputError("a label is {}, but its picture is {}".format(*sizes))
    return label.as_subclass(Tensor)


def read_mask(source: Source, max_pixels: float) -> Array:
    """(H, W) booleans, true on any object."""
    return MaskReader(max_pixels=max_pixels).read(source).binary


def _is_soft_label(label: Tensor) -> bool:
    if label.ndim < 2 or label.shape[:-2].numel() > 1:
        return False
    levels = 255 * label.float().nan_to_num(0)
    in_range = levels.min() >= 0 and levels.max() < 255.5
    return bool(in_range and not torch.allclose(levels, levels.round(), rtol=0, atol=0.1))


def _as_colour(background: Any) -> Colour | None:
    if background is None:
        return None
    try:
        if isinstance(background, str) and not background.strip("[( ")[:1].isdigit():
            return ImageColor.getrgb(background)[:3]
        parts = background.strip("[]() ").split(",") if isinstance(background, str) else background
        colour = tuple(int(x) for x in np.broadcast_to(np.ravel(parts), 3))
        if min(colour) >= 0:
            return colour
    except (ValueError, TypeError):
        pass
    raise InputError(
        f"mask_background must be a value or a colour, such as 255 or #4682b4; got {background!r}"
    )


def _flattened(picture: Picture) -> Picture:
    """What is transparent is background. A mask may also be drawn in its alpha channel alone."""
    shown = opacity(picture)
    if shown is None or shown.min() == shown.max():
        return picture
    colour = np.where(shown > 0.5, picture.colour, 0)
    is_cut_out = picture.indices is None and (border_of(shown) < 0.5).mean() > 0.5
    if picture.alpha is not None and (is_cut_out or not colour.any()):
        return Picture(picture.alpha)
    return replace(picture, colour=colour, alpha=None, present=None)


def _is_coloured(picture: Picture) -> bool:
    colour = picture.colour
    if colour.shape[2] == 1:
        return False
    red, green, blue = np.moveaxis(colour, 2, 0)
    highest = np.maximum(np.maximum(red, green), blue)
    lowest = np.minimum(np.minimum(red, green), blue)
    # JPEG parts the channels of a grey by up to 16 levels.
    return bool((highest != lowest).any() and (not picture.lossy or (highest - lowest).max() > 16))


def _in_bytes(picture: Picture) -> Array:
    colour = display_colour(picture)
    if colour.dtype != np.uint8:
        colour = (255 * colour).round().astype(np.uint8)
    return np.broadcast_to(colour, (*colour.shape[:2], 3))


def _hides_numbers(picture: Picture) -> bool:
    """A palette may show all of its entries as black, and leave the meaning to their numbers."""
    assert picture.indices is not None
    return not picture.colour.any() and bool(np.ptp(picture.indices))


def _whole(values: Array) -> Array:
    """Floats that are whole, or that ToTensor made from bytes, as those whole numbers again."""
    if values.dtype.kind != "f":
        return values
    scaled = values * 255 if values.max() <= 1 and (values % 1).any() else values
    rounded = scaled.round()
    if np.abs(scaled - rounded).max() > (0 if scaled is values else 0.1):
        return values
    return rounded.astype(np.uint32)


def _are_codes(values: Array) -> bool:
    return bool(np.isin(values, (0, SHADOW, *UNSCORED, 255)).all())


def within_scored_part(truth: Mask, source: Source) -> Mask:
    """What its folder's temporalROI.txt and ROI.bmp leave out is void."""
    first, last, region = _scored_part(source.path.parent)
    digits = "".join(filter(str.isdecimal, source.path.stem))
    if source.frame is None and digits and not first <= int(digits) <= last:
        return truth.voided(np.ones(truth.shape, bool))
    if region is None:
        return truth
    return truth.voided(~nearest(region, truth.shape))


@lru_cache(maxsize=8)
def _scored_part(folder: Path) -> tuple[float, float, Array | None]:
    def beside(name: str) -> Path | None:
        return next(
            (place / name for place in (folder, folder.parent) if (place / name).is_file()), None
        )

    first, last, span, region = 0.0, np.inf, beside("temporalROI.txt"), beside("ROI.bmp")
    if span is not None:
        try:
            first, last = map(int, span.read_text("utf-8-sig").split())
        except ValueError:
            raise InputError(f"{span}: it must hold the first and last frame's numbers") from None
    return first, last, None if region is None else read_mask(Source("ROI", region), np.inf)
