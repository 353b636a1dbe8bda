"""What the camera does: it stands, shakes, or travels, which is to pan, turn or zoom."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from lrtorch.imaging.alignment import affine_grid, motions, shifts, warped
from lrtorch.imaging.filters import erode
from lrtorch.ops.devices import is_traced, known_true
from lrtorch.ops.portable import pool_to, sample_bilinear

# A travelling camera's background is so many times as wide as a frame.
MARGIN = 1.25
# Travel is measured over so many of the sampled frames, before and after each.
_SPAN = 5


class View(NamedTuple):
    """How some frames lie on their background."""

    maps: Tensor | None = None  # (T, 3, 3), from the background's coordinates to each frame's
    travelling: bool = False

    def laid(self, frames: Tensor, live: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The frames on the background, and where they have data: None if that is everywhere.

        `live` (1, 1, h, w) is zero at pixels that are left out.
        """
        if self.maps is None:
            return frames, None if live is None else live.expand(len(frames), -1, -1, -1)
        height, width = (round(n * (MARGIN if self.travelling else 1)) for n in frames.shape[2:])
        grid = affine_grid(self.maps, height, width)
        x, y = grid.abs().unbind(-1)
        seen = x.maximum(y).le_(1)[:, None]
        if live is not None:
            seen *= sample_bilinear(live.expand(len(frames), -1, -1, -1), grid) > 0.99
        return sample_bilinear(frames, grid), seen

    def back(self, planes: Tensor, height: int, width: int) -> Tensor:
        """From the background to each frame's own coordinates."""
        if self.maps is None:
            return planes
        inverse = torch.linalg.inv_ex(self.maps).inverse
        return sample_bilinear(planes, affine_grid(inverse, height, width))


def shake_reference(frames: Tensor, live: Tensor | None) -> Tensor | None:
    """A sharp picture in the middle of the shake, if the camera shakes."""
    # About 24 frames are enough to find a shake.
    some = _to_align(frames[:: 1 + len(frames) // 24], live)
    moves = shifts(_limited(some), _limited(some[len(some) // 2][None])[0])
    moves = moves - moves.sort(0).values[len(moves) // 2]
    # The camera shakes if a fifth of the frames move by 0.3 working pixels.
    if not known_true((moves.norm(dim=1) > 0.3).float().mean() >= 0.2):
        return None
    steadied = warped(some, _as_maps(moves, some))
    # One sharp object before a soft scene can win the correlation, and then most pixels get worse.
    area = slice(None) if live is None else live.flatten() > 0
    before, after = (
        x.diff(dim=0).abs().flatten(1)[:, area].flatten()[::7].quantile(0.75)
        for x in (some, steadied)
    )
    return steadied.sort(0).values[len(some) // 2] if after < before else None


def steadying(frames: Tensor, live: Tensor | None, reference: Tensor | None) -> View:
    """The view of a camera that stands, or shakes about a `reference`."""
    if reference is None:
        return View()
    luma = _to_align(frames, live)
    return View(_as_maps(shifts(_limited(luma), _limited(reference[None])[0]), luma))


def travelling(frames: Tensor, live: Tensor | None) -> list[bool]:
    """For each frame, whether the view moves on round it. A shake comes back, and is no travel."""
    stride = 4  # travel is looked for on every fourth frame
    if len(frames) <= 2 * stride or min(frames.shape[2:]) < 32 or is_traced(frames):
        return [False] * len(frames)
    half = F.avg_pool2d(_to_align(frames[::stride], live)[:, None], 2)[:, 0]
    details = _details(half)
    steps = _steps(details, only_sure=True)
    moves = (steps - torch.eye(3).to(steps))[:, :2].flatten(1).cpu().numpy()
    places = np.pad(moves.cumsum(0), ((1, 0), (0, 0)))
    # Where the camera was is the median of some places, which a shake does not move.
    padded = np.pad(places, ((_SPAN, _SPAN), (0, 0)), "edge")
    around = sliding_window_view(padded, 2 * _SPAN + 1, axis=0)
    before = np.quantile(around[..., :_SPAN], 0.5, axis=-1, method="lower")
    after = np.quantile(around[..., -_SPAN:], 0.5, axis=-1, method="lower")
    # The view has moved on if it is off by 2.5% of half the frame's side.
    far = torch.from_numpy(np.abs(after - before).max(1) > 0.025)
    for at in far.nonzero()[:, 0].tolist():
        far[at] = not _comes_back(details, at)
    # A pause that is too short to learn a background from counts as travel.
    far = F.max_pool1d(far[None].float(), 2 * _SPAN + 1, 1, _SPAN)[0] > 0
    return far.repeat_interleave(stride)[: len(frames)].tolist()


def _comes_back(details: Tensor, at: int) -> bool:
    """Whether a view from before this frame is seen again after it, as in a shake."""
    gap = min(_SPAN, -(-len(details) // 4))
    at = min(max(at, gap), len(details) - 1 - gap)
    first = max(0, at - 4 * _SPAN)
    views = F.normalize(details[first : at + 4 * _SPAN].flatten(1))
    before = views[: at - first - gap + 1]
    after = views[at - first + gap :]
    from_one_to_the_next = (views[1:] * views[:-1]).sum(1).quantile(0.5)
    return bool((before @ after.T).max() > (0.85 * from_one_to_the_next).clamp_min(0.4))


def path(frames: Tensor, live: Tensor | None) -> Tensor:
    """(T, 3, 3): the maps from the first frame's coordinates to each frame's."""
    maps = [torch.eye(3).to(frames)]
    for step in _steps(_details(_to_align(frames, live)), only_sure=False):
        maps.append(step @ maps[-1])
    return torch.stack(maps)


def view_from(along: Tensor, centre: int) -> View:
    """The view of the frames on a `path`, with the background centred on one of them."""
    widened = torch.diag(along.new_tensor([MARGIN, MARGIN, 1]))
    return View(along @ torch.linalg.inv_ex(along[centre]).inverse @ widened, travelling=True)


def _steps(details: Tensor, only_sure: bool) -> Tensor:
    """(T - 1, 3, 3): from each frame to the next, or the identity where that fits no worse.

    An object that fills half of the frame can win the estimate. With `only_sure`, a step counts
    only if it suits nearly every part of the frame that it changes.
    """
    identity = torch.eye(3).to(details)
    if len(details) < 2:
        return identity.expand(0, 3, 3)
    steps = []
    for earlier, later in zip(details[:-1].split(32), details[1:].split(32), strict=True):
        maps = motions(later, earlier)[0]
        errors = torch.stack([warped(later, maps), later], 1) - earlier[:, None]
        moved, unmoved = pool_to(errors.abs_(), (6, 8)).flatten(2).unbind(1)
        suits = (moved + 0.005 < 0.9 * unmoved).float().mean(1)
        spoils = (unmoved + 0.005 < 0.9 * moved).float().mean(1)
        taken = (suits > 0.2) & (suits > 4 * spoils) if only_sure else suits >= spoils
        taken &= (maps - identity)[:, :2, :2].abs().amax((1, 2)) < 0.25
        steps.append(torch.where(taken[:, None, None], maps, identity))
    return torch.cat(steps)


def _limited(luma: Tensor) -> Tensor:
    """High-passed and limited in size, which keeps it sharp enough for phase correlation."""
    return (luma - _box_blur(luma, 1)).div_(0.01).tanh_()


def _details(luma: Tensor) -> Tensor:
    """Band-passed, and limited in size, so that a faint scene outweighs one stark object."""
    fine = _box_blur(luma, 1)
    return _box_blur((fine - _box_blur(fine, 3)).div_(0.03).tanh_(), 1)


def _box_blur(x: Tensor, radius: int) -> Tensor:
    side = 2 * radius + 1
    x = F.pad(x[:, None], (radius,) * 4, mode="replicate")[:, 0]
    for axis in (1, 2):
        length = x.shape[axis] - 2 * radius
        total = x.narrow(axis, 0, length) / side
        for shift in range(1, side):
            total.add_(x.narrow(axis, shift, length), alpha=1 / side)
        x = total
    return x


def _to_align(frames: Tensor, live: Tensor | None) -> Tensor:
    """The luma. The edge of what is left out stays in place, and so must not be seen."""
    luma = frames[:, 0]
    if live is None:
        return luma
    return (luma - _box_blur(luma, 2)) * erode(live[0], 2)


def _as_maps(moves: Tensor, like: Tensor) -> Tensor:
    height, width = like.shape[1:]
    maps = torch.eye(3, dtype=like.dtype, device=like.device).repeat(len(moves), 1, 1)
    maps[:, 0, 2] = moves[:, 0] * (2 / width)
    maps[:, 1, 2] = moves[:, 1] * (2 / height)
    return maps
