"""What the head reads of each frame: how it differs from each kind of background."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.foreground.background import Background

COUNT = 16  # of the planes
LUMA_FROM_MEDIAN, CHROMA_FROM_MEDIAN, LUMA_FROM_FIT, TRAVELLING = 0, 1, 2, 15
_STEP = 0.04  # of white: the unit of a difference


def planes_of(
    frames: Tensor, fit: Tensor, background: Background, seen: Tensor | None, travelling: bool
) -> Tensor:
    """(T, 16, h, w), for frames in a row that lie on their background. `fit` is their L.

    No plane changes but for its own mirroring when the picture is mirrored.
    """
    count, _, height, width = frames.shape
    noise = background.noise
    luma = frames[:, 0]
    from_median = frames - background.median
    residual = frames - fit
    if seen is not None:
        residual *= seen
    relative = residual[:, 0] / (fit[:, 0].abs() + _STEP)
    # A shadow scales a colour, and leaves nothing here.
    beyond_shadow = torch.addcmul(residual[:, 1:], fit[:, 1:], relative[:, None], value=-1)

    planes = frames.new_empty(count, COUNT, height, width)
    planes[:, LUMA_FROM_MEDIAN] = from_median[:, 0] / _STEP
    planes[:, CHROMA_FROM_MEDIAN] = _size(from_median[:, 1:]) / _STEP
    planes[:, LUMA_FROM_FIT] = residual[:, 0] / _STEP
    planes[:, 3] = residual[:, 0].abs() / (2 * noise[0])
    planes[:, 4] = _size(residual[:, 1:] / noise[1:-2])
    planes[:, 5] = _slope(residual[:, 0]) / (noise[-2] + noise[-1])
    planes[:, 6] = 4 * relative
    planes[:, 7] = _size(beyond_shadow) * (2 / _STEP)
    planes[:, 8] = _change(residual[:, 0]) * (2 / _STEP)
    planes[:, 9] = _slope(luma) / (2 * _STEP)
    planes[:, 10] = (luma - background.median[0].mean()) / (3 * _STEP)
    planes[:, 11] = _nearest(luma, background.samples) * (2 / _STEP)
    planes[:, 12] = noise[0] / _STEP
    planes[:, 13] = _slope(background.median[:1]) / (2 * _STEP)
    planes[:, 14] = contrast(frames[:, :1], seen) if travelling and seen is not None else 0
    planes[:, TRAVELLING] = 1 if travelling else -1
    planes *= planes.abs().add_(1).rsqrt_()  # large values grow as their square root
    return planes if seen is None else planes.mul_(seen)


def contrast(luma: Tensor, seen: Tensor) -> Tensor:
    """How far each pixel is from its wide surroundings, over what is usual in its frame.

    An object that the camera follows is part of every background, and shows only here.
    """
    weights = seen
    for _ in range(2):  # the second time, what stands out is no part of its own surroundings
        sums = F.avg_pool2d(torch.cat([luma * weights, weights], 1), 8, ceil_mode=True)
        sums = F.avg_pool2d(F.avg_pool2d(sums, 3, 1, 1), (3, 7), 1, (1, 3))
        surroundings = sums[:, :1] / (sums[:, 1:] + 1e-6)
        surroundings = F.interpolate(surroundings, luma.shape[2:], mode="bilinear")
        distance = (luma - surroundings).abs() * seen
        usual = distance.sum((2, 3), keepdim=True) / seen.sum((2, 3), keepdim=True).clamp_min(1)
        distance = distance / (2 * usual + _STEP / 2)
        weights = seen / (1 + distance**4)
    return distance[:, 0]


def _size(chroma: Tensor) -> Tensor | float:
    return chroma[:, 0].abs().add_(chroma[:, 1].abs()) if chroma.shape[1] else 0.0


def _slope(x: Tensor) -> Tensor:
    slope = torch.zeros_like(x)
    torch.sub(x[:, 2:], x[:, :-2], out=slope[:, 1:-1]).abs_()
    slope[..., 1:-1] += (x[..., 2:] - x[..., :-2]).abs_()
    return slope


def _change(x: Tensor) -> Tensor:
    """The lesser change to the frames two before and two after, which leaves no trail."""
    if len(x) < 4:
        return (x - x.roll(1, 0)).abs_()
    steps = (x[2:] - x[:-2]).abs_()
    return torch.cat([steps[:2], steps[2:].minimum(steps[:-2]), steps[-2:]])


def _nearest(luma: Tensor, samples: Tensor) -> Tensor:
    """The distance to the second nearest sample, since the nearest may be the frame itself."""
    nearest = torch.ones_like(luma)
    second = torch.ones_like(luma)
    for sample in samples:
        distance = (luma - sample).abs_()
        torch.minimum(second, distance, out=second).clamp_min_(nearest)
        torch.minimum(nearest, distance, out=nearest)
    return second
