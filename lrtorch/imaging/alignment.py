"""Undoing a camera's shake, as a shift of each frame."""

import torch
import torch.nn.functional as F
from torch import Tensor

_WHITENING = 1e-3  # of the mean power, under which a frequency is noise
_LEAST_PEAK = 0.04  # of a perfect match


def shifts(frames: Tensor, reference: Tensor) -> Tensor:
    """How far each of (T, h, w) lies right of and below an (h, w) reference: (T, 2) pixels.

    By phase correlation. A frame that matches nowhere is taken not to have moved.
    """
    height, width = reference.shape
    down, across = (
        torch.hann_window(n, dtype=frames.dtype, device=frames.device).sqrt()
        for n in (height, width)
    )
    ours, theirs = (
        torch.fft.rfft2((x - x.mean((-2, -1), keepdim=True)) * (down[:, None] * across))
        for x in (frames, reference)
    )
    cross = ours * theirs.conj()
    size = torch.view_as_real(cross).square().sum(-1).sqrt_()
    size = size.add_(size.mean((1, 2), keepdim=True) * _WHITENING + 1e-20)
    match = torch.fft.irfft2(cross / size, (height, width))
    peak, place = match.flatten(1).max(1)
    row, column, each = (
        place // width,
        place % width,
        torch.arange(len(frames), device=frames.device),
    )

    def refined(at: Tensor, before: Tensor, after: Tensor, length: int) -> Tensor:
        side = torch.maximum(before, after).clamp_min(0)
        return (
            (at + length // 2) % length
            - length // 2
            + (after - before).sign() * side / (side + peak)
        )

    x = refined(column, match[each, row, column - 1], match[each, row, (column + 1) % width], width)
    y = refined(row, match[each, row - 1, column], match[each, (row + 1) % height, column], height)
    sure = (peak > _LEAST_PEAK) & (x.abs() < width / 4) & (y.abs() < height / 4)
    return torch.where(sure[:, None], torch.stack([x, y], 1), 0)


def shifted(frames: Tensor, by: Tensor, padding: str = "border") -> Tensor:
    """(T, C, h, w), each read `by` (T, 2) pixels further right and down."""
    height, width = frames.shape[2:]
    x, y = (
        (torch.arange(n, dtype=by.dtype, device=by.device) + 0.5 + by[:, axis, None]) * (2 / n) - 1
        for axis, n in enumerate((width, height))
    )
    grid = torch.stack(torch.broadcast_tensors(x[:, None], y[:, :, None]), -1)
    return F.grid_sample(frames, grid, padding_mode=padding, align_corners=False)


def in_view(by: Tensor, height: int, width: int) -> Tensor:
    """(T, 1, h, w): 1 where `shifted` reads within the frame."""
    x, y = (
        torch.arange(n, device=by.device) + by[:, axis, None]
        for axis, n in enumerate((width, height))
    )
    across, down = ((at > -0.5) & (at < n - 0.5) for at, n in ((x, width), (y, height)))
    return (down.to(by.dtype)[:, :, None] * across.to(by.dtype)[:, None])[:, None]
