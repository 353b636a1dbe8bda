"""Square dilation and erosion of (..., H, W).

kornia's unfold the whole window, which on the CPU is tens of times slower.
"""

from torch import Tensor

from lrtorch.ops.portable import window_extreme


def dilate(x: Tensor, radius: int = 1) -> Tensor:
    """The maximum within `radius` rows and columns of each pixel."""
    return window_extreme(x, radius, largest=True)


def erode(x: Tensor, radius: int = 1) -> Tensor:
    """The minimum within `radius` rows and columns of each pixel."""
    return window_extreme(x, radius, largest=False)


def top_hat(frames: Tensor, size: int) -> Tensor:
    """Frames (B, H, W) less their opening by a square of this size."""
    return frames - dilate(erode(frames, size // 2), size // 2)
