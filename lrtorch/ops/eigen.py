"""Eigenvectors and orthonormal bases from matrix products and Cholesky factors alone.

On CUDA, `eigh` and `qr` wait for the device or run a matrix at a time. These do neither.
"""

import torch
from torch import Tensor

from lrtorch.ops import products
from lrtorch.ops.device_reads import in_graph, on_host
from lrtorch.ops.precision import widest

_COLD = 3, 10  # power steps and sweeps from nothing; two more sweeps for each doubling of size
_WARM = 1, 4  # from the eigenvectors of a matrix nearby


def finite(x: Tensor) -> Tensor:
    """One NaN would fail the factorisation of the whole batch."""
    return x.nan_to_num(0.0, 0.0, 0.0)


def _divide_by_cholesky(x: Tensor) -> Tensor:
    factor = torch.linalg.cholesky_ex(x.mH @ x).L
    return torch.linalg.solve_triangular(factor.mH, x, upper=True, left=False)


def turn_towards(basis: Tensor, image: Tensor) -> Tensor:
    """An orthonormal basis (B, m, k) of `image`, which a power step made from `basis`.

    A trace of the old basis stands in for any direction that the image lacks.
    """
    wide = widest(image)
    limits = torch.finfo(wide.dtype)
    size = torch.linalg.vector_norm(wide, dim=(1, 2), keepdim=True).clamp_min(limits.tiny)
    if in_graph():
        return products.orthonormal(products.orthonormal(wide / size + limits.eps * basis))
    turned = _divide_by_cholesky((wide / size).add_(basis, alpha=limits.eps**0.4))
    # One pass leaves an error of eps * condition^2, which matters when no digits are then dropped.
    if turned.dtype == basis.dtype:
        return _divide_by_cholesky(turned)
    return turned.to(basis.dtype)


def _rotate(matrix: Tensor, vectors: Tensor) -> Tensor:
    """All of Jacobi's rotations at once. Orthonormalising bounds their sum."""
    near = vectors.mH @ (matrix @ vectors)
    values = near.diagonal(dim1=1, dim2=2).real
    above = near.triu(1)
    angle = finite(above.abs() / (values[:, None] - values[..., None])).mul(2).atan()
    # Between equal diagonal entries the quotient overflows, and the angle is an eighth of a turn.
    angle = torch.where(values[:, None] == values[..., None], torch.pi / 2, angle) * above.sgn()
    return _divide_by_cholesky(torch.baddbmm(vectors, vectors, angle - angle.mH, alpha=0.5))


def eigen_by_products(matrix: Tensor, start: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """As `eigenpairs`, in a fixed number of steps. From a `start` they are few, and approximate."""
    if in_graph():
        return products.eigenpairs(matrix)
    wide = widest(matrix)
    size = matrix.shape[-1]
    powers, sweeps = _WARM
    if start is None:
        powers, sweeps = _COLD[0], min(_COLD[1] + 2 * size.bit_length(), size + 2)
        start = torch.eye(size, dtype=wide.dtype, device=wide.device).expand_as(wide)
    vectors = widest(start)
    for _ in range(powers):
        vectors = turn_towards(vectors, wide @ vectors)
    for _ in range(sweeps):
        vectors = _rotate(wide, vectors)
    values, order = (vectors.conj() * (wide @ vectors)).real.sum(1).sort(descending=True)
    vectors = vectors.gather(2, order[:, None].expand_as(vectors))
    return values.to(matrix.real.dtype), vectors.to(matrix.dtype)


def eigenpairs(matrix: Tensor, start: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Falling eigenvalues (B, n), and eigenvectors, of semidefinite (B, n, n).

    LAPACK serves on the CPU, where it is the quicker.
    """
    if not on_host(matrix):
        return eigen_by_products(matrix, start)
    values, vectors = torch.linalg.eigh(finite(matrix))
    return values.flip(-1), vectors.flip(-1)


def inverse_root(gram: Tensor) -> Tensor:
    """G^(-1/2) of small Gram matrices. Directions lost in rounding are left out."""
    squares, vectors = eigenpairs(gram)
    limits = torch.finfo(gram.dtype)
    floor = (16 * limits.eps * squares[:, :1]).clamp_min(limits.tiny)
    gain = torch.where(squares > floor, squares.rsqrt(), 0)
    return (vectors * gain[:, None]) @ vectors.mH
