"""A first background, free of those who stand still for most of the clip."""

import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from lrtorch.imaging.filters import dilate, erode
from lrtorch.ops.devices import is_traced
from lrtorch.ops.robust import masked_median
from lrtorch.ops.segments import segment_sum

_MOST_FRAMES = 33
_APART, _LEAST_APART = 4.0, 0.07  # median deviations of the whole scene, and shares of white
_UNREST = 0.35  # over twice a patch's least, from which something moves in it
_PATCH = 8  # working pixels, over which rest is judged
_USUAL_SHARE = 0.12  # of the frames, that show what is behind someone who stands still
_AGREEING = 0.5  # of those that differ from the median
_MAJORITY = 0.7  # of a patch, for a frame to count as showing the other candidate
_CONTAINED = 0.3  # of their difference within the patch
_CLEARER = 0.25  # of the edge between the two, by which the other must be the smoother


def still_median(frames: Tensor, seen: Tensor | None) -> Tensor:
    """Each pixel's median over those of (T, C, h, w) in which its surroundings are at rest.

    So an object that is nearly always there, but always moving, stays out of it.
    """
    count, _, height, width = frames.shape
    present = torch.ones_like(frames[:, :1]) if seen is None else seen
    chosen = _spread(count, frames.device)
    if count >= 8:
        change = _unrest(frames[:, :1])[chosen]
        least = change.sort(0).values[len(chosen) // 16]
        excess = F.interpolate(change - 2 * least, scale_factor=_PATCH, mode="bilinear")
        at_rest = excess.le_(_UNREST)
        at_rest = at_rest[..., :height, :width] * present[chosen]
        present = torch.where(at_rest.sum(0) > 0, at_rest, present[chosen])
    series = frames[chosen].permute(1, 2, 3, 0).contiguous()
    present = present.permute(1, 2, 3, 0).expand_as(series) > 0
    return masked_median(series, present)[..., 0].nan_to_num(0)


def _unrest(luma: Tensor) -> Tensor:
    """How much each patch of each frame changes, to the frame before or after, whichever is less.

    It is relative to the patch's own light and detail, so a change of light counts for little.
    """
    detail = F.pad(luma[..., 1:, 1:] - luma[..., :-1, :-1], (0, 1, 0, 1))
    change = luma.new_zeros(())
    for plane, floor in ((luma, 0.1), (detail, 0.01)):
        size = F.avg_pool2d(plane.abs(), _PATCH, ceil_mode=True)
        step = F.avg_pool2d(plane.diff(dim=0).abs_(), _PATCH, ceil_mode=True)
        change = change + step / (size[1:].minimum(size[:-1]) + floor)
    return torch.cat([change[:1], change[1:].minimum(change[:-1]), change[-1:]])


def _spread(count: int, device: torch.device) -> Tensor:
    """Frames at even steps, with the first and the last."""
    return torch.linspace(0, count - 1, min(count, _MOST_FRAMES), device=device).round().long()


def without_ghosts(median: Tensor, frames: Tensor) -> Tensor:
    """The `median` of (T, C, h, w), but for those who stood still in it.

    Where the frames that differ from the median agree with each other, there are two candidates.
    The one that shows an object has an edge all round the patch, and the true one has none.
    """
    if is_traced(frames):
        return median
    some = frames[_spread(len(frames), frames.device)]
    # A view that few frames offer comes second: every passer-by leaves a trail of such.
    for least in sorted({max(2, round(_USUAL_SHARE * len(some))), 2}, reverse=True):
        median = _less_ghosts(median, some, least)
    return median


def _less_ghosts(median: Tensor, some: Tensor, least: int) -> Tensor:
    """The other candidate needs `least` frames."""
    series = some.permute(1, 2, 3, 0).contiguous()
    distance = (series - median[..., None]).abs_().sum(0)
    reach = (_APART * distance.flatten()[::101].quantile(0.5)).clamp_min(_LEAST_APART)
    differs = distance > reach
    often = differs.sum(-1) >= least
    other, differing = median.clone(), differs[often].expand(len(series), -1, -1)
    other[:, often] = masked_median(series[:, often], differing)[..., 0]
    agrees = ((series - other[..., None]).abs_().sum(0) < reach) & differs
    both = often & (agrees.sum(-1) >= torch.clamp_min(_AGREEING * differs.sum(-1), 2))
    patches = dilate(erode(dilate(both.to(some), 1), 2), 1)
    if not patches.any():
        return median
    rim = dilate(patches, 1) - erode(patches, 1)
    labels, count = ndimage.label(dilate(patches, 3).cpu().numpy())
    labels = torch.as_tensor(labels, device=some.device).long().flatten()
    # Taken from whole frames, the other candidate has no seam where a patch ends.
    showing = (agrees * patches[..., None]).flatten(0, 1).T
    votes = segment_sum(showing[None], labels[None], count + 1)[0]
    chosen = (votes >= _MAJORITY * votes.amax(0)).to(some.dtype)
    other = (some * (chosen / chosen.sum(0))[:, labels].view_as(some[:, :1])).sum(0)
    edges = [(dilate(x, 1) - erode(x, 1)).sum(0) * rim for x in (median, other, median - other)]
    apart, ring = (median - other).abs().sum(0), dilate(patches, 3) - dilate(patches, 2)
    planes = torch.stack([*edges, apart * ring, ring, apart * patches, patches]).flatten(1)
    ours, theirs, either, *sums = segment_sum(planes[None], labels[None], count + 1)[0]
    # If the two differ beyond the patch too, it is only a part of something that passed.
    contained = sums[0] / sums[1] < _CONTAINED * sums[2] / sums[3]
    ghost = (ours - theirs > _CLEARER * either) & contained
    return torch.where(ghost[labels].view_as(both), other, median)
