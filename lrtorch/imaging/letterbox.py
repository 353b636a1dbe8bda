"""Letterbox bars and plain frames: find them, cut them off and put them back."""

from collections.abc import Callable

import torch
from torch import Tensor

from lrtorch.ops.devices import known_true
from lrtorch.ops.portable import running_sum, sample_bilinear

# A line is no part of a bar if this share of its pixels is unlike the bar's colour.
_ROUGH_SHARE = 0.02


def _may_have_bars(rgb: Tensor) -> bool:
    """False if no picture of (B, 3, S, S) has two plain edges that lie opposite each other.

    One wait for the device spares most batches the search.
    """
    is_rough = _rough_shares(rgb, 1)[..., 0] >= _ROUGH_SHARE
    return not known_true((is_rough[:, :2] | is_rough[:, 2:]).all())


def _rough_shares(rgb: Tensor, deep: int) -> Tensor:
    """(B, 4, deep): how much of each line, from each side inwards, is unlike that side's colour."""
    turned = rgb.mT
    strips = [view[:, :, :deep] for view in (rgb, turned)]
    strips += [view[:, :, -deep:].flip(2) for view in (rgb, turned)]
    sides = torch.stack(strips, 1)  # top, left, bottom, right
    differs = (sides - sides[:, :, :, :1].mean(-1, keepdim=True)).abs_().amax(2)
    # A pixel of a bar strays from the bar's colour by at most 0.03.
    return differs.gt_(0.03).mean(-1)


def picture_box(rgb: Tensor) -> Tensor:
    """Top, bottom, left and right of the picture in square (B, 3, S, S), as shares of S.

    Bars come in opposite pairs and end in a straight edge, which a clear sky does not.
    """
    if not _may_have_bars(rgb):
        return whole_box(rgb)
    side = rgb.shape[-1]
    # Each of a pair of bars may take up to 36% of the side.
    deep = int(side * 0.36)
    share = _rough_shares(rgb, deep)
    depth = (running_sum((share >= _ROUGH_SHARE).to(share)) == 0).sum(-1)
    inside = share.gather(2, (depth[..., None] + 1).clamp_max(deep - 1))[..., 0]
    across = 1 - (depth.roll(1, 1) + depth.roll(-1, 1)) / side
    # Most of the line just inside a bar must differ from it.
    is_bar = (depth > 0) & (depth < deep - 1) & (inside > 0.6 * across)
    is_bar = is_bar & is_bar.roll(2, 1)
    surrounded = (depth > 0).all(1, keepdim=True)
    # A wide surround on all four sides is the background of an object, and no frame.
    narrow = depth.amax(1, keepdim=True) <= 0.2 * side
    is_bar = is_bar & (~surrounded | (narrow & is_bar.all(1, keepdim=True)))
    top, left, bottom, right = ((depth + 1) * is_bar).to(rgb.dtype).unbind(1)
    return torch.stack([top, side - bottom, left, side - right], 1) / side


def whole_box(images: Tensor) -> Tensor:
    """The boxes (B, 4) that cut nothing off."""
    return images.new_tensor([0, 1, 0, 1]).expand(images.shape[0], -1)


def _sample(images: Tensor, places: Tensor) -> Tensor:
    """At the rows and the columns (B, 2, side), which run from -1 to 1 over the image."""
    grid = torch.stack(torch.broadcast_tensors(places[:, 1, None], places[:, 0, :, None]), -1)
    return sample_bilinear(images, grid)


def _centres(size: int, like: Tensor) -> Tensor:
    return torch.arange(0.5, size, dtype=like.dtype, device=like.device) / size


def crop(images: Tensor, box: Tensor, side: int) -> Tensor:
    """Stretch each image's box to side x side."""

    def stretched(first: Tensor, extent: Tensor) -> Tensor:
        return _sample(images, 2 * torch.addcmul(first, _centres(side, images), extent) - 1)

    return _where_barred(stretched, images, box, side)


def uncrop(images: Tensor, box: Tensor) -> Tensor:
    """The inverse of `crop`, with zeros outside the box."""
    side = images.shape[-1]

    def shrunk(first: Tensor, extent: Tensor) -> Tensor:
        places = 2 * ((_centres(side, images) - first) / extent) - 1
        inside = places.abs() < 1
        return _sample(images, places) * (inside[:, :1, :, None] & inside[:, 1:, None])

    return _where_barred(shrunk, images, box, side)


def _where_barred(
    resample: Callable[[Tensor, Tensor], Tensor], images: Tensor, box: Tensor, side: int
) -> Tensor:
    """`resample` takes the boxes' top and left, and their height and width, each (B, 2, 1).

    Sampling rounds, so a picture that has no bars and is of the right size stays as it is.
    """
    first, last = box.unflatten(1, (2, 2)).split(1, 2)
    extent = last - first
    if images.shape[2:] != (side, side):
        return resample(first, extent)
    if known_true(extent.amin() == 1):
        return images
    is_whole = extent.amin(1, keepdim=True)[..., None] == 1
    return torch.where(is_whole, images, resample(first, extent))
