"""Eigenvectors and orthonormal bases, from small Gram matrices.

CUDA takes a batch of those in one call, where it would take `qr` or a tall SVD a matrix at a time.
"""

import torch
from torch import Tensor

from lrtorch.ops import products
from lrtorch.ops.device_reads import in_graphs
from lrtorch.ops.precision import widest


def finite(x: Tensor) -> Tensor:
    """One NaN would fail the factorisation of the whole batch."""
    return x.nan_to_num(0.0, 0.0, 0.0)


def _divide_by_cholesky(x: Tensor) -> Tensor:
    factor = torch.linalg.cholesky_ex(x.mH @ x).L
    return torch.linalg.solve_triangular(factor.mH, x, upper=True, left=False)


@in_graphs(products.turn_towards)
def turn_towards(basis: Tensor, image: Tensor) -> Tensor:
    """An orthonormal basis (B, m, k) of `image`, which a power step made from `basis`.

    A trace of the old basis stands in for any direction that the image lacks.
    """
    wide = widest(image)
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
    values, vectors = eigenpairs(widest(matrix))
    return values.to(matrix.dtype), vectors.to(matrix.dtype)


def inverse_root(gram: Tensor) -> Tensor:
    """G^(-1/2) of small Gram matrices. Directions lost in rounding are left out."""
    squares, vectors = precise_eigenpairs(gram)
    limits = torch.finfo(gram.dtype)
    floor = (16 * limits.eps * squares[:, :1]).clamp_min(limits.tiny)
    gain = torch.where(squares > floor, squares.rsqrt(), 0)
    return (vectors * gain[:, None]) @ vectors.mH
