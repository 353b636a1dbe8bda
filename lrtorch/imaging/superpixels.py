"""SLIC on a fixed grid of centres, what is measured on its regions, and their nested groups."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.imaging.filters import dilate, erode
from lrtorch.ops.devices import huge_pages_like
from lrtorch.ops.portable import fill_diagonal, summed_from_around
from lrtorch.ops.segments import cheapest_edge, join, segment_max, segment_sum, take


def pixel_positions(like: Tensor, from_middle: bool = False) -> Tensor:
    """Row and column of each pixel's centre in (B, C, H, W): (B, 2, H, W)."""
    lines = []
    for size in like.shape[-2:]:
        first = 0.5 - from_middle * size / 2
        lines.append(torch.arange(first, first + size, dtype=like.dtype, device=like.device))
    return torch.stack(torch.meshgrid(*lines, indexing="ij")).expand(like.shape[0], -1, -1, -1)


def _around(grid: Tensor) -> Tensor:
    """(B, C, h, w) -> the 3 x 3 cells round each cell, (B * h * w, 9, C). Outside is zero."""
    windows = F.unfold(grid, 3, padding=1).unflatten(1, (-1, 9))
    return windows.permute(0, 3, 2, 1).contiguous().flatten(0, 1)


def slic(lab: Tensor, cell: int, compactness: float, iterations: int) -> Tensor:
    """Labels (B, H, W) for (B, 3, H, W) Lab images whose sides are multiples of `cell`.

    A cell's pixels choose among the nine centres round it, so an iteration is two batched
    matrix products. A region may be empty or in pieces.

    References:
        Achanta, Shaji, Smith, Lucchi, Fua and Susstrunk, SLIC Superpixels Compared to State-of-the-
        Art Superpixel Methods, 2012.
    """
    batch, _, height, width = lab.shape
    rows = height // cell
    columns = width // cell
    place = pixel_positions(lab, from_middle=True) * (compactness / cell)
    # The constant channel counts pixels when summing, and carries |centre|^2 when comparing.
    points = torch.cat([lab, place, torch.ones_like(lab[:, :1])], 1)
    sums = F.avg_pool2d(points, cell)
    cells = points.view(batch, 6, rows, cell, columns, cell).permute(0, 2, 4, 1, 3, 5)
    cells = cells.reshape(-1, 6, cell * cell)
    for iteration in range(iterations):
        # The last channel is then one. In zero padding and at an empty centre it is zero.
        near = _around(sums / sums[:, 5:].clamp_min(1e-6))
        centres, exists = near.split([5, 1], -1)
        # A point is nearest to the centre with the largest  point . centre - |centre|^2 / 2.
        squares = centres.square().sum(-1, keepdim=True)
        far = 1e9  # the squared distance of a centre that is not there
        offset = torch.rsub(exists, -far, alpha=-far).sub_(squares, alpha=0.5)
        nearness = torch.cat([centres, offset], -1) @ cells
        chosen = nearness.eq_(nearness.amax(1, keepdim=True))
        if iteration < iterations - 1:
            gathered = (chosen @ cells.mT).view(batch, rows, columns, 9, 6)
            sums = summed_from_around(gathered.permute(0, 4, 3, 1, 2))
    numbers = torch.arange(rows * columns, dtype=lab.dtype, device=lab.device)
    candidates = _around(numbers.view(1, 1, rows, columns))
    labels = chosen.view(batch, -1, 9, cell * cell).mul_(candidates).amax(2)
    labels = labels.view(batch, rows, columns, cell, cell).transpose(2, 3)
    return labels.reshape(batch, height, width).long()


def pool(values: Tensor, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Region means (B, C, n) of (B, C, H, W), zero where empty, and areas (B, n) in pixels."""
    flat = labels.flatten(1)
    area = segment_sum(torch.ones_like(flat, dtype=values.dtype), flat, count)
    return segment_sum(values.flatten(2), flat, count) / area.clamp_min(1)[:, None], area


def paint(values: Tensor, labels: Tensor) -> Tensor:
    """Give each pixel its region's values: (B, C, n) -> (B, C, H, W)."""
    index = labels.flatten(1)[:, None].expand(-1, values.shape[1], -1)
    return values.gather(2, index).unflatten(2, labels.shape[1:])


def neighbouring_pixels(values: Tensor) -> tuple[Tensor, Tensor]:
    """Both ends of every horizontal and vertical pair in (B, H, W): two of (B, pairs)."""
    first = torch.cat([values[:, :, :-1].flatten(1), values[:, :-1].flatten(1)], 1)
    second = torch.cat([values[:, :, 1:].flatten(1), values[:, 1:].flatten(1)], 1)
    return first, second


def adjacency(labels: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    """(B, n, n): 1 where two regions touch."""
    first, second = neighbouring_pixels(labels)
    zeros = labels.new_zeros((), dtype=dtype).expand(labels.shape[0], count * count)
    room = huge_pages_like(zeros)
    touching = zeros.clone() if room is None else room.zero_()
    for row, column in ((first, second), (second, first)):
        touching.scatter_(1, torch.add(column, row, alpha=count), 1)
    return fill_diagonal(touching.view(-1, count, count), 0)


def on_border(labels: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    """(B, n): 1 where a region touches the image's edge."""
    rim = torch.cat([labels[:, 0], labels[:, -1], labels[:, :, 0], labels[:, :, -1]], 1)
    return labels.new_zeros(labels.shape[0], count, dtype=dtype).scatter_(1, rim, 1)


def absorb_fragments(labels: Tensor, count: int) -> Tensor:
    """Give the specks that SLIC leaves in texture to a neighbouring region."""
    own = labels.float() + 1  # zero marks a pixel that has no region yet
    is_kept = dilate(own).eq_(erode(own))
    # Both ends of the range are tried, as two regions may lie within one pixel.
    ends = torch.stack([own, count + 1 - own])
    reach = 4  # pixels, by which regions grow back over their specks
    for _ in range(reach):
        is_kept = is_kept.maximum(dilate(ends * is_kept).eq_(ends).amax(0))
    kept = own * is_kept
    for _ in range(reach):
        kept = torch.lerp(dilate(kept), kept, kept.sign())
    return torch.lerp(own, kept, kept.sign()).long() - 1


def merge_tree(
    neighbours: Tensor, lengths: Tensor, area: Tensor, scales: Sequence[float]
) -> Tensor:
    """Nested groups (B, 1 + levels, n) by Felzenszwalb's rule, the regions themselves first.

    Groups A and B merge across an edge no longer than either's longest inner edge + scale / area.
    `lengths` is (B, n, K), and infinite in unused slots.

    References:
        Felzenszwalb and Huttenlocher, Efficient Graph-Based Image Segmentation, 2004.
    """
    batch, count, _ = neighbours.shape
    own = torch.arange(count, device=area.device).expand(batch, -1)
    group = own
    inner = torch.zeros_like(area)
    levels = [group]
    for scale in scales:
        for _ in range(3):
            limit = take(
                inner.add(segment_sum(area, group, count).reciprocal_(), alpha=scale), group
            )
            other = take(group, neighbours)
            too_long = lengths > take(limit, neighbours).minimum(limit[..., None])
            cost = lengths.masked_fill(too_long | (other == group[..., None]), torch.inf)
            source = group[..., None].expand_as(neighbours)
            least, target = cheapest_edge(
                source.flatten(1), other.flatten(1), cost.flatten(1), count
            )
            merges = least < torch.inf
            root = join(torch.where(merges, target, own))
            inner = segment_max(least.nan_to_num(posinf=0).maximum(inner), root, count, 0)
            group = take(root, group)
        levels.append(group)
    return torch.stack(levels, 1)
