"""How a camera moved between frames, as a shift or an affine map, and undoing that."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.ops.linear import solve_dense
from lrtorch.ops.portable import sample_bilinear


def shifts(frames: Tensor, reference: Tensor) -> Tensor:
    """How far each of (T, h, w) lies right of and below its reference, or a shared one: (T, 2).

    By phase correlation. A frame that matches nowhere is taken not to have moved.

    References:
        Kuglin and Hines, The phase correlation image alignment method, 1975.
    """
    height, width = frames.shape[1:]
    down, across = (
        torch.hann_window(n, dtype=frames.dtype, device=frames.device).sqrt()
        for n in (height, width)
    )
    ours, theirs = (
        torch.fft.rfft2((x - x.mean((-2, -1), keepdim=True)) * (down[:, None] * across))
        for x in (frames, reference)
    )
    cross = ours * theirs.conj_physical()
    size = torch.view_as_real(cross).square().sum(-1).sqrt_()
    # Whiten the spectrum. A frequency under a thousandth of the mean power is noise.
    size = size.add_(size.mean((1, 2), keepdim=True) * 1e-3 + 1e-20)
    match = torch.fft.irfft2(cross / size, (height, width))
    peak, place = match.flatten(1).max(1)
    row = place // width
    column = place % width
    each = torch.arange(len(frames), device=frames.device)

    def refined(at: Tensor, before: Tensor, after: Tensor, length: int) -> Tensor:
        whole = (at + length // 2) % length - length // 2
        side = torch.maximum(before, after).clamp_min(0)
        return whole + (after - before).sign() * side / (side + peak)

    x = refined(column, match[each, row, column - 1], match[each, row, (column + 1) % width], width)
    y = refined(row, match[each, row - 1, column], match[each, (row + 1) % height, column], height)
    # A perfect match has a peak of one.
    sure = (peak > 0.04) & (x.abs() < width / 4) & (y.abs() < height / 4)
    return torch.where(sure[:, None], torch.stack([x, y], 1), 0)


def shifted(frames: Tensor, by: Tensor) -> Tensor:
    """(T, C, h, w), each read `by` (T, 2) pixels further right and down."""
    height, width = frames.shape[2:]
    x, y = (
        (torch.arange(n, dtype=by.dtype, device=by.device) + 0.5 + by[:, axis, None]) * (2 / n) - 1
        for axis, n in enumerate((width, height))
    )
    grid = torch.stack(torch.broadcast_tensors(x[:, None], y[:, :, None]), -1)
    return sample_bilinear(frames, grid)


def in_view(by: Tensor, height: int, width: int) -> Tensor:
    """(T, 1, h, w): 1 where `shifted` reads within the frame."""
    x, y = (
        torch.arange(n, device=by.device) + by[:, axis, None]
        for axis, n in enumerate((width, height))
    )
    across, down = ((at > -0.5) & (at < n - 0.5) for at, n in ((x, width), (y, height)))
    return (down.to(by.dtype)[:, :, None] * across.to(by.dtype)[:, None])[:, None]


def warped(frames: Tensor, maps: Tensor) -> Tensor:
    """(T, h, w), read where (T, 3, 3) affine maps send each pixel, as (x, y, 1) in [-1, 1]."""
    return sample_bilinear(frames[:, None], affine_grid(maps, *frames.shape[1:]))[:, 0]


def affine_grid(maps: Tensor, height: int, width: int) -> Tensor:
    """torch's function of this name as one product, which is ten times as fast: (T, h, w, 2)."""
    x = _centres(width, maps)
    y = _centres(height, maps)
    along = torch.addcmul(maps[:, None, :2, 2], maps[:, None, :2, 0], x[:, None])
    lines = torch.stack([along, maps[:, None, :2, 1].expand_as(along)], 1).flatten(2)
    return (torch.stack([torch.ones_like(y), y], 1) @ lines).view(len(maps), height, width, 2)


def _centres(length: int, like: Tensor) -> Tensor:
    return (torch.arange(length, dtype=like.dtype, device=like.device) + 0.5) * (2 / length) - 1


def motions(frames: Tensor, references: Tensor) -> tuple[Tensor, Tensor]:
    """The maps by which `warped` lays band-passed (T, h, w) on their references, and their fit.

    Phase correlation finds the shift, and Gauss-Newton steps the rest.
    """
    count, height, width = frames.shape
    identity = torch.eye(6, dtype=frames.dtype, device=frames.device)
    maps = identity[:3, :3].repeat(count, 1, 1)
    by = shifts(frames, references)
    maps[:, 0, 2] = by[:, 0] * (2 / width)
    maps[:, 1, 2] = by[:, 1] * (2 / height)
    seen = F.pad(in_view(by, height, width)[:, 0, 1:-1, 1:-1], (1, 1, 1, 1))
    x = _centres(width, frames)
    y = _centres(height, frames)[:, None]
    down, across = torch.gradient(references, spacing=(2 / height, 2 / width), dim=(1, 2))
    slopes = [s * at for s in (across * seen, down * seen) for at in (x, y, 1)]
    jacobian = torch.stack(slopes, 1).flatten(2)
    normal = jacobian @ jacobian.mT + 1e-6 * identity
    for _ in range(2):
        laid = warped(frames, maps)
        pull = (references - laid).view(count, 1, -1) @ jacobian.mT
        step = F.pad(solve_dense(normal, pull.mT).view(count, 2, 3), (0, 0, 0, 1))
        maps = torch.baddbmm(maps, maps, step.nan_to_num())
    return maps, F.cosine_similarity((laid * seen).flatten(1), (references * seen).flatten(1))
