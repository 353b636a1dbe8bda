"""sRGB to CIELAB, to grey, and to hue and saturation.

kornia's take two to four times as long on the CPU, and more than twice the calls.
"""

import numpy as np
from torch import Tensor

from lrtorch.ops.portable import constant

_TO_XYZ = (  # over the white of D65
    (0.412453 / 0.95047, 0.357580 / 0.95047, 0.180423 / 0.95047),
    (0.212671, 0.715160, 0.072169),
    (0.019334 / 1.08883, 0.119193 / 1.08883, 0.950227 / 1.08883),
)
_TO_LAB = ((0.0, 116.0, 0.0), (500.0, -500.0, 0.0), (0.0, 200.0, -200.0))
_MATRICES = np.array([_TO_XYZ, _TO_LAB])
_OFFSET = np.array([[16.0], [0.0], [0.0]])


def _power_with_toe(x: Tensor, knee: float, power: float, slope: float) -> Tensor:
    """x^power from the knee upwards, and a straight line below it."""
    upper = x.clamp_min(knee)
    toe = x - upper
    return upper.log_().mul_(power).exp_().add_(toe, alpha=slope)


def to_lab(rgb: Tensor) -> Tensor:
    """(B, 3, H, W) in [0, 1]."""
    to_xyz, mix = constant(_MATRICES, rgb)
    shifted = (rgb.flatten(2) + 0.055).div_(1.055)
    linear = _power_with_toe(shifted, (0.04045 + 0.055) / 1.055, 2.4, 1.055 / 12.92)
    lab = mix @ _power_with_toe(to_xyz @ linear, 0.008856, 1 / 3, 7.787)
    return lab.sub_(constant(_OFFSET, rgb)).view(rgb.shape)


def luma(rgb: Tensor) -> Tensor:
    """(B, 3, ...) -> (B, 1, ...), by the weights of ITU-R BT.601."""
    red, green, blue = rgb.split(1, 1)
    return (0.299 * red).add_(green, alpha=0.587).add_(blue, alpha=0.114)


def hue_and_saturation(rgb: Tensor) -> tuple[Tensor, Tensor]:
    """Two (B, 1, ...) in [0, 1], from (B, 3, ...) in [0, 1]. Grey has a hue of zero."""
    high, brightest = rgb.max(1, keepdim=True)
    chroma = high - rgb.amin(1, keepdim=True)
    turn = (rgb.roll(-1, 1) - rgb.roll(1, 1)).gather(1, brightest)
    sextants = (turn / chroma.clamp_min(1e-30)).add_(brightest, alpha=2)
    # A hue just under zero can round to a whole turn, which is zero again.
    return sextants.div_(6) % 1 % 1, chroma / (high + 1e-8)
