"""Singular value shrinkage, U f(s) V^T, by three routes, and the spectral norm."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Shrink = Callable[[Tensor], Tensor]  # singular values (B, 1, k) -> the same shape


def fixed_noise(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Gaussian noise that is the same on every call and device, and uses no global seed."""
    noise = np.random.default_rng(0).standard_normal(shape)
    return torch.as_tensor(noise, dtype=like.dtype, device=like.device)


def _finite(x: Tensor) -> Tensor:
    # One NaN would fail the factorisation of the whole batch.
    return x.nan_to_num(0.0, 0.0, 0.0)


def _widest(x: Tensor) -> Tensor:
    return x if x.device.type == "mps" else x.double()


def shrink_by_svd(x: Tensor, shrink: Shrink) -> Tensor:
    """(B, m, n) -> (B, m, n). The gradient is finite at repeated and zero singular values."""
    if x.shape[-2] < x.shape[-1]:
        return shrink_by_svd(x.mT, shrink).mT
    tall = _finite(x.detach())
    if x.is_cuda:  # its batched SVD is fast only on small square matrices
        basis, triangle = torch.linalg.qr(tall)
        left, values, right = torch.linalg.svd(triangle)
        left = basis @ left
    else:
        left, values, right = torch.linalg.svd(tall, full_matrices=False)
    values = values.unsqueeze(-2)
    shrunk = (left * shrink(values)) @ right
    if torch.is_grad_enabled() and x.requires_grad:
        return shrunk + _differential(x - x.detach(), left, values, right, shrink)
    return shrunk


def _differential(
    change: Tensor, left: Tensor, values: Tensor, right: Tensor, shrink: Shrink
) -> Tensor:
    """The derivative of U f(s) V^T along `change`: divided differences, or their limits."""
    probe = values.clone().requires_grad_()
    shrunk = shrink(probe)
    (slope,) = torch.autograd.grad(shrunk.sum(), probe, retain_graph=True)
    shrunk = shrunk.detach()
    close = values[..., :1] * torch.finfo(values.dtype).eps ** 0.5

    def quotient(rise: Tensor, run: Tensor, limit: Tensor) -> Tensor:
        return torch.where(run.abs() > close, rise / run, limit)

    mean_slope = (slope + slope.mT) / 2
    symmetric = quotient(shrunk - shrunk.mT, values - values.mT, mean_slope)
    skew = quotient(shrunk + shrunk.mT, values + values.mT, mean_slope)
    rotated = change @ right.mT
    core = left.mT @ rotated
    inside = (symmetric * (core + core.mT) + skew * (core - core.mT)) / 2
    outside = (rotated - left @ core) * quotient(shrunk, values, slope)
    return (left @ inside + outside) @ right


def left_singular(x: Tensor) -> tuple[Tensor, Tensor]:
    """Left singular vectors (B, m, m) and values (B, 1, m), ascending, from x x^T.

    Squaring halves the digits, so the Gram matrix is formed in float64.
    """
    wide = _widest(x)
    squares, vectors = torch.linalg.eigh(_finite(wide @ wide.mT))
    return vectors.to(x.dtype), squares.clamp_min(0).sqrt().to(x.dtype).unsqueeze(-2)


def _gain(values: Tensor, shrink: Shrink) -> Tensor:
    return shrink(values) / values.clamp_min(torch.finfo(values.dtype).tiny)


def shrink_by_gram(x: Tensor, shrink: Shrink) -> Tensor:
    """As `shrink_by_svd`, through the eigenvectors of the smaller Gram matrix."""
    tall = x.shape[-2] > x.shape[-1]
    vectors, values = left_singular(x.mT if tall else x)
    operator = (vectors * _gain(values, shrink)) @ vectors.mT
    return x @ operator if tall else operator @ x


def power_step(x: Tensor, basis: Tensor) -> Tensor:
    """Turn an orthonormal (B, m, k) basis towards the leading left singular vectors of x."""
    rows = basis.mT @ x
    rows = rows / rows.norm(dim=-1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
    return torch.linalg.qr(_finite(rows @ x.mT).mT).Q


def leading_basis(x: Tensor, width: int) -> Tensor:
    start = fixed_noise((x.shape[-2], width), x).expand(len(x), -1, -1)
    return power_step(x, start)


def shrink_in_subspace(x: Tensor, basis: Tensor, shrink: Shrink) -> tuple[Tensor, Tensor, Tensor]:
    """Shrink within a subspace carried from the last iteration.

    Returns the result, the new basis, and whether all of its directions survived, (B,), in
    which case more may lie outside it.
    """
    basis = power_step(x, basis)
    rows = basis.mT @ x
    rotation, values = left_singular(rows)
    gain = _gain(values, shrink)
    basis = basis @ rotation
    shrunk = (basis * gain) @ (rotation.mT @ rows)
    return shrunk, basis.flip(-1), gain[:, 0, 0] > 0


def spectral_norm(x: Tensor, steps: int = 6) -> Tensor:
    """(B, m, n) -> (B, 1, 1), by power iteration: a close lower bound."""
    tiny = torch.finfo(x.dtype).tiny
    vector = 1 + fixed_noise((1, x.shape[-2]), x).expand(len(x), -1, -1)
    for _ in range(steps):
        vector = vector @ x
        vector = (vector / vector.norm(dim=-1, keepdim=True).clamp_min(tiny)) @ x.mT
        norm = vector.norm(dim=-1, keepdim=True)
        vector = vector / norm.clamp_min(tiny)
    return norm


def inverse_root(gram: Tensor) -> Tensor:
    """G^(-1/2) of small Gram matrices. Directions lost in rounding are left out."""
    squares, vectors = torch.linalg.eigh(_finite(gram))
    limits = torch.finfo(gram.dtype)
    floor = (16 * limits.eps * squares[:, -1:]).clamp_min(limits.tiny)
    gain = torch.where(squares > floor, squares.rsqrt(), 0)
    return (vectors * gain[:, None]) @ vectors.mT
