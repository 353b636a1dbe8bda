"""A first background, free of those who stand still for most of the clip."""

import torch
from scipy import ndimage
from torch import Tensor

from lrtorch.imaging.morphology import dilate, erode
from lrtorch.ops.device_reads import has_values
from lrtorch.ops.robust import masked_median
from lrtorch.ops.segments import segment_sum

_MOST_FRAMES = 33
_APART, _LEAST_APART = 4.0, 0.07  # median deviations of the whole scene, and shares of white
_LEAST_SHARE = 0.1  # of the frames must agree on the other background
_AGREEING = 0.5  # of those that differ from the median
_MAJORITY = 0.7  # of a patch, for a frame to count as showing the other candidate
_CONTAINED = 0.3  # of their difference within the patch
_CLEARER = 0.25  # of the edge between the two, by which the other must be the smoother


def first_background(frames: Tensor) -> Tensor:
    """The median of (T, C, h, w), but for its ghosts.

    Where the frames that differ from the median agree with each other, there are two candidates.
    The one that shows an object has an edge all round the patch, and the true one has none.
    """
    some = frames[:: -(-len(frames) // _MOST_FRAMES)]
    series = some.permute(1, 2, 3, 0).contiguous()
    median = series.sort(-1).values[..., (len(some) - 1) // 2]
    if not has_values(frames):
        return median
    distance = (series - median[..., None]).abs_().sum(0)
    reach = (_APART * distance.flatten()[::101].quantile(0.5)).clamp_min(_LEAST_APART)
    differs = distance > reach
    often = differs.sum(-1) >= max(2, _LEAST_SHARE * len(some))
    other, differing = median.clone(), differs[often].expand(len(series), -1, -1)
    other[:, often] = masked_median(series[:, often], differing)[..., 0]
    agrees = ((series - other[..., None]).abs_().sum(0) < reach) & differs
    both = often & (agrees.sum(-1) >= torch.clamp_min(_AGREEING * differs.sum(-1), 2))
    patches = dilate(erode(dilate(both.float(), 1), 2), 1)
    rim = dilate(patches, 1) - erode(patches, 1)
    labels, count = ndimage.label(dilate(patches, 3).cpu().numpy())
    labels = torch.as_tensor(labels, device=frames.device).long().flatten()
    # Taken from whole frames, the other candidate has no seam where a patch ends.
    showing = (agrees * patches[..., None]).flatten(0, 1).T
    votes = segment_sum(showing[None], labels[None], count + 1)[0]
    chosen = (votes >= _MAJORITY * votes.amax(0)).to(frames.dtype)
    other = (some * (chosen / chosen.sum(0))[:, labels].view_as(some[:, :1])).sum(0)
    edges = [(dilate(x, 1) - erode(x, 1)).sum(0) * rim for x in (median, other, median - other)]
    apart, ring = (median - other).abs().sum(0), dilate(patches, 3) - dilate(patches, 2)
    planes = torch.stack([*edges, apart * ring, ring, apart * patches, patches]).flatten(1)
    ours, theirs, either, *sums = segment_sum(planes[None], labels[None], count + 1)[0]
    # If the two differ beyond the patch too, it is only a part of something that passed.
    contained = sums[0] / sums[1] < _CONTAINED * sums[2] / sums[3]
    ghost = (ours - theirs > _CLEARER * either) & contained
    return torch.where(ghost[labels].view_as(both), other, median)
