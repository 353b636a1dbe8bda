"""Entrywise minimisers of  (y - x)^2 / 2 + step * |y|^p,  for p = 1, 2/3 and 1/2.

`step` is not negative, and broadcasts against `x`.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Threshold = Callable[[Tensor, Tensor], Tensor]


def soft_threshold(x: Tensor, step: Tensor) -> Tensor:
    return x - x.clamp(-step, step)


def _cut_ratio(x: Tensor, cut: Tensor) -> tuple[Tensor, Tensor]:
    """cut / |x| held within (0, 1], and 1 where x survives.

    Written in this ratio, the closed forms neither overflow nor have infinite slopes.
    """
    size = x.abs()
    limits = torch.finfo(x.dtype)
    ratio = cut / torch.maximum(size, cut.clamp_min(limits.tiny))
    return ratio.clamp_min(limits.eps), (size - cut).detach().sign_().clamp_min_(0)


def _power(step: Tensor, exponent: float) -> Tensor:
    return step.clamp_min(torch.finfo(step.dtype).tiny) ** exponent


def two_thirds_threshold(x: Tensor, step: Tensor) -> Tensor:
    """The largest root of a quartic, by Ferrari's formula."""
    ratio, survives = _cut_ratio(x, 2 * _power(step * (2 / 3), 0.75))
    v = ratio.square() * (4 / math.sqrt(27))
    log_root = torch.log(1 + torch.sqrt(1 - v.square())) / 3
    phi_squared = (log_root.exp() + (v.log() * (2 / 3) - log_root).exp()) * 2 ** (-1 / 3)
    phi = phi_squared.sqrt()
    root = phi + (2 / phi - phi_squared).sqrt()
    return x * survives.mul_(1 / 8) * (root * root * root)


def _half_cut(step: Tensor) -> Tensor:
    return 1.5 * _power(step, 2 / 3)


def half_threshold(x: Tensor, step: Tensor) -> Tensor:
    """The largest root of a cubic, in its trigonometric form (Xu et al., 2012)."""
    ratio, survives = _cut_ratio(x, _half_cut(step))
    angle = torch.acos(ratio * (ratio / 2).sqrt())
    return x * survives * (1 + torch.cos((math.pi - angle) * (2 / 3))) * (2 / 3)


def softened_half_threshold(x: Tensor, step: Tensor) -> Tensor:
    """Half thresholding less its jump, which makes it continuous. It is not a proximal step."""
    kept = half_threshold(x, step)
    return kept - kept.sign() * _half_cut(step) * (2 / 3)
