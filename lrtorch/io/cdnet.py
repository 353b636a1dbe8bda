"""The files beside a clip's truths in which CDnet says what is scored."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from lrtorch.errors import InputError
from lrtorch.io.mask import Mask
from lrtorch.io.masks import read_mask
from lrtorch.io.pixels import nearest
from lrtorch.io.source import Array, Source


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
