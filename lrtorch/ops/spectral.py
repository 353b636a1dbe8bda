"""Eigenvectors, subspaces, and singular value shrinkage U f(s) V^T.

Most of it works on a small Gram matrix. CUDA takes a batch of those in one call, where it would
take `qr` or a tall SVD a matrix at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lrtorch.ops import products
from lrtorch.ops.devices import has_double, in_double, in_graphs, known_true, product


def finite(x: Tensor) -> Tensor:
    """One NaN would fail the factorisation of the whole batch."""
    return x.nan_to_num(0.0, 0.0, 0.0)


def _divide_by_cholesky(x: Tensor) -> Tensor:
    factor = torch.linalg.cholesky_ex(x.mH @ x).L
    return torch.linalg.solve_triangular(factor.mH, x, upper=True, left=False)


@in_graphs(products.orthonormal_basis)
def orthonormal_basis(basis: Tensor, image: Tensor) -> Tensor:
    """An orthonormal basis (B, m, k) of `image`, which a power step made from `basis`.

    A trace of the old basis stands in for any direction that the image lacks.
    """
    wide = in_double(image)
    limits = torch.finfo(wide.dtype)
    size = torch.linalg.vector_norm(wide, dim=(1, 2), keepdim=True).clamp_min(limits.tiny)
    turned = _divide_by_cholesky((wide / size).add_(basis, alpha=limits.eps**0.4))
    # One pass leaves an error of eps * condition^2, which matters when no digits are then dropped.
    if turned.dtype == basis.dtype:
        return _divide_by_cholesky(turned)
    return turned.to(basis.dtype)


@in_graphs(products.eigenpairs)
def eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Falling eigenvalues (B, n), and eigenvectors, of semidefinite (B, n, n)."""
    values, vectors = torch.linalg.eigh(finite(matrix))
    return values.flip(-1), vectors.flip(-1)


def precise_eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The same for real matrices, by way of double precision.

    LAPACK's rounding depends on a matrix's place in its batch, and this drops those digits.
    """
    values, vectors = eigenpairs(in_double(matrix))
    return values.to(matrix.dtype), vectors.to(matrix.dtype)


def inverse_root(gram: Tensor) -> Tensor:
    """G^(-1/2) of small Gram matrices. Directions lost in rounding are left out."""
    squares, vectors = precise_eigenpairs(gram)
    limits = torch.finfo(gram.dtype)
    floor = (16 * limits.eps * squares[:, :1]).clamp_min(limits.tiny)
    gain = torch.where(squares > floor, squares.rsqrt(), 0)
    return (vectors * gain[:, None]) @ vectors.mH


Shrink = Callable[[Tensor], Tensor]  # falling singular values (B, 1, k) -> the same shape


def fixed_noise(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Gaussian noise that is the same on every call and device, and uses no global seed."""
    noise = np.random.default_rng(0).standard_normal(shape)
    return torch.as_tensor(noise, dtype=like.dtype, device=like.device)


@dataclass  # the compiler of torch 2.6 loses the fields of a frozen one
class SoftThreshold:
    """The nuclear norm's `Shrink`, whose `cut` is (B, 1, 1)."""

    cut: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        """max(values - cut, 0)."""
        return (values - self.cut).relu()


@in_graphs(products.shrink_values)
def shrink_by_svd(x: Tensor, shrink: Shrink) -> Tensor:
    """(B, m, n) -> (B, m, n). The gradient is finite at repeated and zero singular values."""
    if x.shape[-2] < x.shape[-1]:
        return shrink_by_svd(x.mT, shrink).mT
    tall = finite(x.detach())
    wants_gradient = torch.is_grad_enabled() and x.requires_grad
    # CUDA takes the SVDs of a whole batch at once only up to 32 columns.
    if x.shape[-1] <= 32 and has_double(x) and not wants_gradient:
        # x = Q R has the singular values and the right singular vectors of R.
        _, values, right = torch.linalg.svd(_triangle(tall))
        return tall @ (right.mH * _gain(values.unsqueeze(-2), shrink) @ right)
    left, values, right = torch.linalg.svd(tall, full_matrices=False)
    values = values.unsqueeze(-2)
    shrunk = (left * shrink(values)) @ right
    if wants_gradient:
        return shrunk + _differential(x - x.detach(), left, values, right, shrink)
    return shrunk


def _triangle(x: Tensor) -> Tensor:
    """The R of a tall x = Q R, by Cholesky QR. Squaring in double precision loses no digit."""
    wide = in_double(x)
    gram = wide.mH @ wide
    # A shift of the size of its rounding keeps the Gram matrix definite at any rank.
    rounding = x.shape[-1] * x.shape[-2] ** 0.5 * torch.finfo(gram.dtype).eps
    gram.diagonal(dim1=-2, dim2=-1).mul_(1 + rounding).add_(1e-200)
    return torch.linalg.cholesky_ex(gram, upper=True).L.to(x.dtype)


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
    rotated = change @ right.mH
    core = left.mH @ rotated
    inside = (symmetric * (core + core.mH) + skew * (core - core.mH)) / 2
    outside = (rotated - left @ core) * quotient(shrunk, values, slope)
    return (left @ inside + outside) @ right


def left_singular(x: Tensor) -> tuple[Tensor, Tensor]:
    """Left singular vectors (B, m, m) and falling values (B, 1, m), from x x^T.

    Squaring halves the digits, so the Gram matrix is formed in float64.
    """
    wide = in_double(x)
    squares, vectors = eigenpairs(wide @ wide.mH)
    return vectors.to(x.dtype), squares.clamp_min(0).sqrt().to(x.real.dtype).unsqueeze(-2)


def significant_values(x: Tensor) -> Tensor:
    """The falling singular values of (B, m, n), with zeros for those that are only rounding."""
    values = torch.linalg.svdvals(x)
    rounding = 2 * max(x.shape[-2:]) ** 0.5 * torch.finfo(values.dtype).eps * values[..., :1]
    return values.where(values > rounding, 0)


def _gain(values: Tensor, shrink: Shrink) -> Tensor:
    return shrink(values) / values.clamp_min(torch.finfo(values.dtype).tiny)


@in_graphs(products.shrink_values)
def shrink_by_gram(x: Tensor, shrink: Shrink) -> Tensor:
    """As `shrink_by_svd`, through the eigenvectors of the smaller Gram matrix."""
    tall = x.shape[-2] > x.shape[-1]
    vectors, values = left_singular(x.mH if tall else x)
    operator = (vectors * _gain(values, shrink)) @ vectors.mH
    return product(x, operator) if tall else product(operator, x)


def thin_product(x: Tensor, rows: Tensor) -> Tensor:
    """x @ rows^T, for a few `rows` (B, k, n). This way round is up to three times as quick."""
    return (rows @ x.mH).mH


def _power_step(x: Tensor, basis: Tensor, rows: Tensor) -> Tensor:
    """A power step on a (B, m, k) basis, given rows = basis^T x."""
    rows = rows / rows.norm(dim=-1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
    return orthonormal_basis(basis, thin_product(x, rows))


def leading_basis(x: Tensor, width: int, steps: int = 1) -> Tensor:
    """Near the `width` leading left singular vectors, after so many power steps from noise."""
    basis = (fixed_noise((x.shape[-2], width), x) / x.shape[-2] ** 0.5).expand(x.shape[0], -1, -1)
    for _ in range(steps):
        basis = _power_step(x, basis, basis.mH @ x)
    return basis


# A solver whose subspace is too narrow goes on with three times as many directions.
WIDENING = 3


class Subspace(NamedTuple):
    """The leading part of a matrix's SVD."""

    basis: Tensor  # (B, m, k), U
    values: Tensor  # (B, 1, k), falling
    rows: Tensor  # (B, k, n), U^T x

    @classmethod
    def within(cls, x: Tensor, basis: Tensor) -> "Subspace":
        """The SVD of (B, m, n), projected on an orthonormal `basis` (B, m, k)."""
        rows = basis.mH @ x
        rotation, values = left_singular(rows)
        return cls(basis @ rotation, values, rotation.mH @ rows)

    @classmethod
    def of(cls, x: Tensor, width: int, steps: int = 3) -> "Subspace":
        """At a cost that is linear in the entries."""
        return cls.within(x, leading_basis(x, width, steps))

    @classmethod
    def whole(cls, x: Tensor, rough: bool = False) -> "Subspace":
        """All of it, for a matrix of few rows. A `rough` one is quicker, with half the digits."""
        if rough:
            squares, basis = eigenpairs(x @ x.mH)
            rounding = squares[:, :1] * torch.finfo(squares.dtype).eps
            values = squares.maximum(rounding).sqrt()[:, None]
        else:
            basis, values = left_singular(x)
        return cls(basis, values, basis.mH @ x)

    def follow(self, x: Tensor, near: bool = False) -> "Subspace":
        """That of another matrix, by a power step. If it is `near`, the old rows save a product."""
        basis = _power_step(x, self.basis, self.rows if near else self.basis.mH @ x)
        return self.within(x, basis)

    @property
    def directions(self) -> Tensor:
        """(B, k, n), V^T. One that is lost in rounding comes out short, and not huge."""
        least = self.values[..., :1] * torch.finfo(self.values.dtype).eps + 1e-30
        return self.rows / self.values.maximum(least).mT

    def gain(self, shrink: Shrink) -> Tensor:
        """The factor (B, 1, k) by which `shrink` scales each singular value."""
        return _gain(self.values, shrink)


def svd_of_low_rank(x: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """U, s and V^T of (B, m, n), whose rank is at most `rank`. Only thin matrices are factorised.

    Such a matrix's image of a few random vectors spans its columns (Halko, Martinsson and Tropp,
    2011). A second pass, of just `rank` vectors, is the one that autograd follows.
    """
    spare = 4
    sketch = x.detach() @ fixed_noise((x.shape[2], min(rank + spare, *x.shape[1:])), x)
    rows = torch.linalg.qr(sketch).Q.mH @ x.detach()
    directions = torch.linalg.svd(rows, full_matrices=False).Vh[:, :rank]
    basis = torch.linalg.qr(x @ directions.mH).Q
    rotation, values, right = torch.linalg.svd(basis.mH @ x, full_matrices=False)
    return basis @ rotation, values, right


def spectral_norm(x: Tensor, steps: int = 6) -> Tensor:
    """(B, m, n) -> (B, 1, 1), by power iteration: a close lower bound."""
    tiny = torch.finfo(x.dtype).tiny
    vector = 1 + fixed_noise((1, x.shape[-2]), x).expand(x.shape[0], -1, -1)
    for _ in range(steps):
        vector = vector @ x
        vector = (vector / vector.norm(dim=-1, keepdim=True).clamp_min(tiny)) @ x.mH
        norm = vector.norm(dim=-1, keepdim=True)
        vector = vector / norm.clamp_min(tiny)
    return norm


def at_unit_norm(x: Tensor) -> tuple[Tensor, Tensor]:
    """(B, m, n) at a spectral norm of one, and what it was divided by."""
    # Dividing by the peak first keeps the norm's squares within range.
    peak = x.detach().abs().amax((1, 2), keepdim=True)
    peak = torch.where(peak > 0, peak, 1)
    x = (x / peak).contiguous()
    norm = spectral_norm(x)
    norm = torch.where(norm > 0, norm, 1)
    return x / norm if torch.is_grad_enabled() else x.div_(norm), peak * norm


# The solvers' tolerance leaves singular values up to this share of the largest.
RANK_FLOOR = 2e-5


def numerical_rank(x: Tensor, floor: Tensor | None = None, width: int = 12) -> Tensor:
    """(B,), the number of singular values over `floor` (B, 1, 1), at a cost that follows it.

    With no floor, those that the solvers' tolerance leaves do not count.
    """
    width = min(width, *x.shape[1:])
    values = Subspace.of(x, width, 1).values
    least = RANK_FLOOR * values[..., :1]
    if floor is not None:
        least = floor.maximum(10 * torch.finfo(values.dtype).eps * values[..., :1])
    rank = (values > least).sum((1, 2))
    crowded = width < min(x.shape[1:]) and known_true((rank > width - 2).any())
    if crowded:
        return numerical_rank(x, floor, 4 * width)
    return rank


def rank_by_qr(x: Tensor, most: int) -> Tensor:
    """The rank (B,) at which the diagonal of a QR with column pivoting drops, or else `most`.

    A drop counts if it is ten times the mean of the others. That is the rule of LMaFit, which
    DNN-EMR takes from Shen, Wen and Zhang (Optimization Methods and Software, 2014).
    """
    if most < 3:  # no two drops to compare
        return torch.full((len(x),), most, device=x.device)
    limits = torch.finfo(x.dtype)
    pivots = []
    for _ in range(most):  # Gram-Schmidt, as torch's QR does not pivot
        pivot, place = torch.linalg.vector_norm(x, dim=1, keepdim=True).max(2, keepdim=True)
        direction = x.take_along_dim(place, 2) / pivot.clamp_min(limits.tiny)
        x = x - direction @ (direction.mH @ x)
        pivots.append(pivot[:, 0])
    diagonal = torch.cat(pivots, 1)
    diagonal = diagonal.maximum(diagonal[:, :1] * limits.eps + limits.tiny)  # the rest is rounding
    drops = diagonal[:, :-1] / diagonal[:, 1:]
    largest, place = drops.max(1)
    others = drops.scatter(1, place[:, None], 0).sum(1) / (most - 1)
    return torch.where(largest > 10 * others, place + 1, most)
