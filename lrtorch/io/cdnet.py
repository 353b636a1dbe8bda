"""Truths of clips, in the codes of CDnet: 255 moves, 0 is static, and so is a shadow."""

from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.io.decoding import decode, reading
from lrtorch.io.pixels import as_mask, nearest, read_mask
from lrtorch.io.source import Array, Source

SHADOW = 50
UNSCORED = (85, 170)  # outside the region of interest, and of unknown motion
_IS_CODE = np.isin(np.arange(256), (0, SHADOW, *UNSCORED, 255))  # for each 8-bit value


def read_codes(source: Source, max_pixels: float) -> Array:
    """A truth (H, W). What its folder's temporalROI.txt and ROI.bmp leave out is not scored."""
    picture = decode(source, max_pixels)
    truth = picture.colour[..., 0]
    with reading(source):
        is_grey = not np.ptp(picture.colour, axis=2).any()
        if not (truth.dtype == np.uint8 and is_grey and _IS_CODE[truth].all()):
            truth = np.ma.filled(as_mask(picture).colour * np.uint8(255), UNSCORED[0])
    first, last, region = _scored_part(source.path.parent)
    digits = "".join(filter(str.isdecimal, source.path.stem))
    if source.frame is None and digits and not first <= int(digits) <= last:
        return np.full_like(truth, UNSCORED[0])
    if region is None:
        return truth
    return np.where(nearest(region, truth.shape), truth, UNSCORED[0])


def as_label(truth: Array) -> Tensor:
    """From codes (H, W) to 1, 0, and NaN for what is not scored."""
    codes = torch.from_numpy(np.array(truth))
    return torch.where(codes > UNSCORED[1], 1.0, torch.where(codes <= SHADOW, 0.0, torch.nan))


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
