"""Letterbox bars and plain frames: find them, cut them off and put them back."""

import torch
from torch import Tensor

from lrtorch.ops.portable import running_sum, sample_bilinear

_PLAIN = 0.03  # the most that a bar strays from its own colour
_EDGE_SHARE = 0.6  # of a bar's inner edge must differ from the bar
_MAX_BAR = 0.36  # of the side, for a pair of bars
_MAX_FRAME = 0.2  # for all four: a wider surround is the background of an object


def picture_box(rgb: Tensor) -> Tensor:
    """Top, bottom, left and right of the picture in square (B, 3, S, S), as shares of S.

    Bars come in opposite pairs and end in a straight edge, which a clear sky does not.
    """
    side = rgb.shape[-1]
    deep = int(side * _MAX_BAR)
    turned = rgb.mT
    strips = [view[:, :, :deep] for view in (rgb, turned)]
    strips += [view[:, :, -deep:].flip(2) for view in (rgb, turned)]
    sides = torch.stack(strips, 1)  # top, left, bottom, right; rows run inwards
    differs = (sides - sides[:, :, :, :1].mean(-1, keepdim=True)).abs_().amax(2)
    share = differs.gt_(_PLAIN).mean(-1)
    depth = (running_sum((share >= 0.02).to(share)) == 0).sum(-1)
    inside = share.gather(2, (depth[..., None] + 1).clamp_max(deep - 1))[..., 0]
    across = 1 - (depth.roll(1, 1) + depth.roll(-1, 1)) / side
    is_bar = (depth > 0) & (depth < deep - 1) & (inside > _EDGE_SHARE * across)
    is_bar = is_bar & is_bar.roll(2, 1)
    surrounded = (depth > 0).all(1, keepdim=True)
    narrow = depth.amax(1, keepdim=True) <= _MAX_FRAME * side
    is_bar = is_bar & (~surrounded | (narrow & is_bar.all(1, keepdim=True)))
    top, left, bottom, right = ((depth + 1) * is_bar).to(rgb.dtype).unbind(1)
    return torch.stack([top, side - bottom, left, side - right], 1) / side


def whole_box(images: Tensor) -> Tensor:
    """The boxes (B, 4) that cut nothing off."""
    return images.new_tensor([0, 1, 0, 1]).expand(images.shape[0], -1)


def _sample(images: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    grid = torch.stack(torch.broadcast_tensors(columns[:, None], rows[:, :, None]), -1)
    return sample_bilinear(images, 2 * grid - 1)


def _centres(size: int, like: Tensor) -> Tensor:
    return (torch.arange(size, dtype=like.dtype, device=like.device) + 0.5) / size


def crop(images: Tensor, box: Tensor, side: int) -> Tensor:
    """Stretch each image's box to side x side."""
    top, bottom, left, right = box[:, :, None].unbind(1)
    along = _centres(side, images)
    return _sample(images, top + along * (bottom - top), left + along * (right - left))


def uncrop(images: Tensor, box: Tensor) -> Tensor:
    """The inverse of `crop`, with zeros outside the box."""
    top, bottom, left, right = box[:, :, None].unbind(1)
    along = _centres(images.shape[-1], images)
    rows = (along - top) / (bottom - top)
    columns = (along - left) / (right - left)
    inside = ((rows > 0) & (rows < 1))[:, :, None] & ((columns > 0) & (columns < 1))[:, None]
    return _sample(images, rows, columns) * inside[:, None]
