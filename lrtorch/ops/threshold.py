"""Entrywise minimisers of  (y - x)^2 / 2 + step * |y|^p,  for p in (0, 1].

`step` is not negative, and broadcasts against `x`.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.ops.devices import large, on_host


def soft_threshold(x: Tensor, step: Tensor) -> Tensor:
    """sign(x) max(|x| - step, 0), the proximal step of the l1 norm."""
    if torch.is_grad_enabled():
        return x - x.clamp(-step, step)
    # On the CPU, a clamp between two tensors is four times as slow as these two steps.
    taken = large(torch.clamp_min, x, -step).clamp_max_(step)
    return torch.sub(x, taken, out=taken)


def _cut_ratio(x: Tensor, cut: Tensor) -> tuple[Tensor, Tensor]:
    """cut / |x| held within (0, 1], and 1 where x survives.

    Written in this ratio, the formulas neither overflow nor have infinite slopes.
    """
    size = x.abs().clamp_min(cut)
    return cut / size, (size.detach() - cut.detach()).sign_()


def _power(step: Tensor, exponent: float) -> Tensor:
    return step.clamp_min(torch.finfo(step.dtype).tiny) ** exponent


def two_thirds_threshold(x: Tensor, step: Tensor) -> Tensor:
    """x u^3, where u is the largest root of  u^4 - u + k = 0,  and k = (2/3) step / |x|^(4/3).

    Newton's method gives the value of the closed form, and is quicker.

    References:
        Cao, Sun and Xu, Fast image deconvolution using closed-form thresholding formulas of Lq
        (q = 1/2, 2/3) regularization, 2013.
    """
    rows_share_steps = step.shape[-2:-1] in ((), (1,))
    cached = 2**17  # entries, which fit a CPU's cache
    if on_host(x) and x.ndim == 3 and x.numel() > 2 * cached and rows_share_steps:
        # It takes twenty passes, which is far quicker on pieces that stay in the cache.
        rows = max(1, cached * x.shape[1] // x.numel())
        return torch.cat([_two_thirds(piece, step) for piece in x.split(rows, 1)], 1)
    return _two_thirds(x, step)


def _two_thirds(x: Tensor, step: Tensor) -> Tensor:
    # c is 3k/2. It is held at 0.6, just past the cut at 0.595, where u^3 is one half.
    tiny = torch.finfo(x.dtype).tiny
    log_c = torch.add(step.clamp_min(tiny).log(), x.abs().clamp_min(tiny).log(), alpha=-4 / 3)
    # Under -80, exp gives numbers so small that the CPU is slow on them.
    c = log_c.clamp(-80.0, math.log(0.6)).exp_()
    u = torch.add(c, (0.70034 - c).sqrt_(), alpha=7.7192)
    u = torch.rsub(u, 0.60365, alpha=-0.06135)  # a fit to the root, within 5e-5
    for _ in range(2 if x.dtype == torch.float64 else 1):
        cube = u.pow(3)
        u = torch.addcmul(c, u, cube, value=-4.5) / torch.rsub(cube, 1.5, alpha=6)
    return F.threshold(u.pow(3), 0.5, 0) * x


def _half_cut(step: Tensor) -> Tensor:
    return 1.5 * _power(step, 2 / 3)


def half_threshold(x: Tensor, step: Tensor) -> Tensor:
    """(2/3) x (1 + cos(2 pi/3 - (2/3) arccos(step / 4 * (|x| / 3)^(-3/2)))), or zero.

    It is zero up to |x| = (3/2) step^(2/3).

    References:
        Xu, Chang, Xu and Zhang, L1/2 Regularization: A Thresholding Representation Theory and a
        Fast Solver, 2012.
    """
    return _half(x, _half_cut(step))


def _half(x: Tensor, cut: Tensor) -> Tensor:
    ratio, survives = _cut_ratio(x, cut)
    angle = torch.acos(ratio * (ratio / 2).sqrt())
    cosine = torch.rsub(angle, 2 * math.pi / 3, alpha=2 / 3).cos()
    return torch.rsub(cosine, 2 / 3, alpha=-2 / 3).mul_(survives) * x


def softened_half_threshold(x: Tensor, step: Tensor) -> Tensor:
    """Half thresholding less its jump, which makes it continuous. It is not a proximal step."""
    cut = _half_cut(step)
    kept = _half(x, cut)
    return torch.addcmul(kept, kept.sign(), cut, value=-2 / 3)


def power_threshold(x: Tensor, step: Tensor, p: float) -> Tensor:
    """For p other than 1, 2/3 and 1/2, t = y / x solves t + k t^(p - 1) = 1, by Newton."""
    if p == 1:
        return soft_threshold(x, step)
    if p in (2 / 3, 1 / 2):
        if p == 1 / 2:
            return half_threshold(x, step)
        return two_thirds_threshold(x, step)
    jump = (2 - 2 * p) / (2 - p)  # t at the cut
    ratio, survives = _cut_ratio(x, _power(step * (2 - 2 * p), 1 / (2 - p)) / jump)
    k = ratio ** (2 - p) * ((1 - jump) * jump ** (1 - p))
    t = 1 - k
    # A sixth step changes nothing in float64.
    for _ in range(5):
        pull = k * t ** (p - 1)
        t = t - (t + pull - 1) / (1 - (1 - p) * pull / t)
    return x * survives * t


def power_step(cut: Tensor, p: float) -> Tensor:
    """The step at which `power_threshold` makes zero of everything up to `cut`."""
    if p == 1:
        return cut
    jump = (2 - 2 * p) / (2 - p)
    return (jump * cut) ** (2 - p) / (2 - 2 * p)
