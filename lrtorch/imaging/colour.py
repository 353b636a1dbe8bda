"""sRGB to CIELAB. kornia's uses `pow` and `where`, which on the CPU take four times as long."""

import torch
from torch import Tensor

_TO_XYZ = (  # over the white of D65
    (0.412453 / 0.95047, 0.357580 / 0.95047, 0.180423 / 0.95047),
    (0.212671, 0.715160, 0.072169),
    (0.019334 / 1.08883, 0.119193 / 1.08883, 0.950227 / 1.08883),
)
_TO_LAB = ((0.0, 116.0, 0.0), (500.0, -500.0, 0.0), (0.0, 200.0, -200.0))


def _power_with_toe(x: Tensor, knee: float, power: float, slope: float) -> Tensor:
    """x^power from the knee upwards, and a straight line below it."""
    upper = x.clamp_min(knee)
    toe = x - upper
    return upper.log_().mul_(power).exp_().add_(toe, alpha=slope)


def to_lab(rgb: Tensor) -> Tensor:
    """(B, 3, H, W) in [0, 1]."""
    to_xyz, mix = torch.tensor([_TO_XYZ, _TO_LAB], dtype=rgb.dtype, device=rgb.device)
    shifted = (rgb.flatten(2) + 0.055).div_(1.055)
    linear = _power_with_toe(shifted, (0.04045 + 0.055) / 1.055, 2.4, 1.055 / 12.92)
    lab = mix @ _power_with_toe(to_xyz @ linear, 0.008856, 1 / 3, 7.787)
    return lab.sub_(rgb.new_tensor([[16], [0], [0]])).view(rgb.shape)
