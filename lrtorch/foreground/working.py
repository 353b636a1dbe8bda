"""From a clip's frames to the small ones that are decomposed, and its cuts."""

import warnings

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.imaging.batch import FULL_SCALE
from lrtorch.ops.devices import is_traced, known_true
from lrtorch.ops.portable import pool_to

_OPPONENT = ((0.299, 0.587, 0.114), (0.5, -0.5, 0.0), (0.25, 0.25, -0.5))  # luma, and two chromas
# The pixels that a frame is brought to, each with the largest factor by which that is done.
_WORKING_SIZES = (2, 160 * 120), (4, 320 * 180), (2**10, 480 * 270)
# The scene is another once the thumbnails' median change passes this share of white.
_CUT = 0.07


def reduction(height: int, width: int) -> int:
    """Small frames are halved, those of 720p and 1080p quartered, and larger ones brought to
    about 480 x 270. An object must be about as wide as this factor to be found.
    """
    pixels = height * width
    factor = max(min(most, round((pixels / aim) ** 0.5)) for most, aim in _WORKING_SIZES)
    return max(1, min(factor, height, width))


def white_of(frames: Tensor) -> float:
    """Cameras keep 10 to 14 bits in 16, and thermal ones use little of those."""
    if frames.dtype in (torch.uint8, torch.bool) or is_traced(frames):
        return FULL_SCALE.get(frames.dtype, 1)
    low, high = (float(x) for x in frames[:: 1 + len(frames) // 8].float().aminmax())
    if not high - low < torch.inf:
        raise InputError("frames hold NaN or infinite pixels")
    if frames.is_floating_point() and 0 <= low <= high <= 1.1:
        return 1
    return max(high - low, high / 64, 1)


def working(frames: Tensor, white: float, device: torch.device) -> Tensor:
    """(T, C, H, W) -> (T, C, h, w) of luma and chroma, over `white`."""
    count, channels, height, width = frames.shape
    factor = reduction(height, width)
    shape = count, channels, -(-height // factor), -(-width // factor)
    small = torch.empty(shape, dtype=torch.float32, device=device)
    mix = small.new_tensor(_OPPONENT if channels == 3 else [[1.0]]) / white
    # Pieces of 2^21 pixels bound the memory.
    step = max(1, 2**21 // (height * width))
    for piece, out in zip(frames.split(step), small.split(step), strict=True):
        reduced = _reduced(piece.to(device), factor)
        torch.matmul(mix, reduced.flatten(2), out=out.flatten(2))
    if frames.is_floating_point() and known_true(~small.sum().isfinite()):
        raise InputError("frames hold NaN or infinite pixels")
    return small


def _reduced(frames: Tensor, factor: int) -> Tensor:
    height, width = frames.shape[2:]
    if frames.dtype != torch.uint8 or factor != 2 or height % 2 or width % 2:
        return F.avg_pool2d(frames.float(), factor, ceil_mode=True)
    rows = frames[:, :, ::2].short().add_(frames[:, :, 1::2])  # several times as fast as pooling
    return torch.add(rows[..., ::2], rows[..., 1::2]).float().mul_(0.25)


def as_colour(small: Tensor) -> Tensor:
    """The inverse of `working`'s mixing, for (C, ...)."""
    if len(small) == 1:
        return small
    unmix = torch.linalg.inv_ex(small.new_tensor(_OPPONENT)).inverse
    return (unmix @ small.flatten(1)).view_as(small)


def live_pixels(small: Tensor, ignore: Tensor | None) -> Tensor | None:
    """(1, 1, h, w): zero in black bars and wherever `ignore` is true. None if there are neither."""
    live = torch.ones_like(small[:1, :1])
    if not is_traced(small):
        # A pixel is lit from 8% of white, which is over the black of limited-range video.
        lit = small[:, :1].amax(0, keepdim=True) > 0.08
        for axis, other in ((2, 3), (3, 2)):
            dark = ~lit.any(other).flatten()
            bar = int((dark & dark.flip(0)).cumprod(0).sum())
            if 1 < bar < len(dark) / 2:
                live.narrow(axis, 0, bar).zero_()
                live.narrow(axis, -bar, bar).zero_()
    if ignore is not None:
        ignored = ignore.to(live)[None, None]
        return live * (F.max_pool2d(ignored, reduction(*ignore.shape), ceil_mode=True) == 0)
    return live if known_true(~live.all()) else None


def cuts(small: Tensor, live: Tensor | None) -> list[int]:
    """The frames that begin another scene, or in which a light is switched."""
    if len(small) < 2 or is_traced(small):
        return []
    change, contrast = _changes(small, live)
    around = F.pad(change, (1, 1))
    # A cut is three times the change just before it and just after.
    sudden = change > 3 * around[2:].maximum(around[:-2]).clamp_min(2e-3)
    # Between two dull scenes the change is small, but it is all of their contrast.
    large = change > contrast[1:].maximum(contrast[:-1]).clamp_max(_CUT)
    return ((sudden & large).nonzero()[:, 0] + 1).tolist()


def check_is_a_clip(small: Tensor, live: Tensor | None) -> None:
    """Raise InputError for a single frame, or for pictures that are unrelated."""
    if len(small) < 2:
        raise InputError("a clip needs two frames or more; for one picture, use model=bfmn")
    # In fewer frames, an object that moves slowly is most of what each of its pixels shows.
    few = 6
    if len(small) < few:
        warnings.warn(
            f"a clip of {len(small)} frames is too short to tell the background from what moves, "
            f"so its masks may be wrong; give it at least {few}, and better 30",
            stacklevel=2,
        )
    if known_true((_changes(small[:256], live)[0] > 1.5 * _CUT).float().mean() > 0.8):
        raise InputError("this is no clip: most of its pictures are unlike the one before")


def _changes(small: Tensor, live: Tensor | None) -> tuple[Tensor, Tensor]:
    """The median change of the thumbnails, (T - 1,), and their contrast, (T,)."""
    size = 12, 16
    thumbnails = pool_to(small[:, :1, ::2, ::2], size).flatten(1)
    if live is not None:
        share = pool_to(live, size).flatten()
        thumbnails = thumbnails[:, share >= share.max() / 2]
    change = thumbnails.diff(dim=0).abs().quantile(0.5, 1)
    return change, (thumbnails - thumbnails.mean(1, keepdim=True)).abs().quantile(0.5, 1)
