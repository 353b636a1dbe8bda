"""What a graph calls in place of the operations that ONNX lacks. `in_graphs` makes the choice.

ONNX has no factorisation, no complex type and no sparse product. Each stand-in here is a fixed
number of dense products.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.ops.repeats import repeated

# A sweep of Jacobi's method has a round for each axis, so this bounds the graph's size.
MOST_EIGENVECTORS = 8


def identity_like(square: Tensor) -> Tensor:
    """(n, n), for matrices (..., n, n)."""
    return torch.eye(square.shape[-1], dtype=square.dtype, device=square.device)


def fill_diagonal(square: Tensor, value: float) -> Tensor:
    """(B, n, n) with `value` on its diagonal. A graph cannot write to one in place."""
    return square.masked_fill(identity_like(square) > 0, value)


def filtered(grey: Tensor, spectra: np.ndarray) -> tuple[Tensor, Tensor]:
    """Filtering by the Fourier transform. Each row holds its real and then its imaginary parts."""

    def real(values: np.ndarray) -> Tensor:
        return grey.new_tensor(np.ascontiguousarray(values))

    def times(parts: tuple[Tensor, ...], matrix: np.ndarray) -> tuple[Tensor, ...]:
        both = np.block([[matrix.real, matrix.imag], [-matrix.imag, matrix.real]])
        return tuple(x.mT for x in (torch.cat(parts, 3) @ real(both)).chunk(2, 3))

    fourier = np.fft.fft(np.eye(grey.shape[-1]))
    a, b = times(times((grey, 0 * grey), fourier), fourier)
    c, d = real(spectra.real), real(spectra.imag)
    back = np.linalg.inv(fourier)
    first, second = times(times((a * c - b * d, a * d + b * c), back), back)
    return first, second


def antialiased(images: Tensor, size: Sequence[int]) -> Tensor:
    """A bilinear resize of (B, C, H, W), whose triangle is as wide as a new pixel."""

    def weights(old: int, new: int) -> Tensor:
        centres = (np.arange(new) + 0.5) * old / new
        distances = np.abs(np.arange(old)[:, None] + 0.5 - centres) / max(old / new, 1)
        triangles = (1 - distances).clip(0)
        return images.new_tensor(triangles / triangles.sum(0))

    down, across = map(weights, images.shape[2:], size)
    return ((images @ across).mT @ down).mT


def summed_from_around(parts: Tensor) -> Tensor:
    """What each cell gets, (B, C, h, w), if each gives (B, C, 9, h, w) to the 3 x 3 round it."""
    moved = (
        F.pad(parts[:, :, 3 * row + column], (column, 2 - column, row, 2 - row))
        for row, column in np.ndindex(3, 3)
    )
    return reduce(torch.add, moved)[..., 1:-1, 1:-1]


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of positive definite (B, n, n), by Newton's steps  X = X (2 I - A X)."""
    identity = identity_like(matrix)
    scale = (matrix * identity).sum(2, keepdim=True).rsqrt()
    scale = scale * scale.mT
    matrix = matrix * scale
    found = identity / matrix.abs().sum(2, keepdim=True).amax(1, keepdim=True)
    # Sixteen steps reach a condition number of 5,000, once the diagonal is one.
    return repeated(lambda x: x @ (2 * identity - matrix @ x), found, 16) * scale


def least_squares(rhs: Tensor, other: Tensor, ridge: Tensor | float) -> Tensor:
    """rhs (other^T other + ridge I)^-1."""
    gram = other.mT @ other
    return rhs @ inverse(gram + ridge * identity_like(gram))


def system(graph: Any, diagonal: Tensor) -> Callable[[Tensor], Tensor]:
    """x -> (diag(diagonal) - W) x, with the graph's weights W as dense matrices."""
    negated = -graph.dense()
    return lambda x: torch.addcmul(negated @ x, diagonal, x)


def column_products(columns: int, floor: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """What gives the inner products of matching columns, with no diagonal of a matrix."""
    if columns == 1:
        return lambda a, b: floor.baddbmm(a.mT, b)
    return lambda a, b: (a * b).sum(1, keepdim=True) + floor


def polar(x: Tensor) -> Tensor:
    """U V^T of a tall (B, m, n) = U s V^T, by the steps of Newton and Schulz."""
    x = x * (x.square().sum((1, 2), keepdim=True) + 1e-30).rsqrt()
    identity = torch.eye(x.shape[2], dtype=x.dtype, device=x.device)

    def fast_step(x: Tensor) -> Tensor:
        gram = x.mT @ x
        return x @ (3.4445 * identity + gram @ (2.0315 * gram - 4.775 * identity))

    # Muon's coefficients raise small values the fastest: six steps reach 1/2,000 of the largest.
    x = repeated(fast_step, x, 6)
    # The classic steps then converge.
    return repeated(lambda x: x @ (1.5 * identity - 0.5 * (x.mT @ x)), x, 4)


def soft_threshold_values(x: Tensor, cut: Tensor) -> Tensor:
    """U max(s - cut, 0) V^T of (B, m, n) = U s V^T.

    With Q = U V^T and A = Q^T x - cut I, that is Q (A + |A|) / 2, and |A| is A times its own Q.
    """
    if x.shape[1] < x.shape[2]:
        return soft_threshold_values(x.mT, cut).mT
    rotation = polar(x)
    excess = rotation.mT @ x
    excess = excess - cut * identity_like(excess)
    return rotation @ ((excess + excess @ polar(excess)) / 2)


def shrink_values(x: Tensor, shrink: Any) -> Tensor:
    """The one shrinkage that needs no singular vectors is a `SoftThreshold`."""
    return soft_threshold_values(x, shrink.cut)


def orthonormal(x: Tensor) -> Tensor:
    """The Q of (B, m, k) = Q R, by the modified Gram-Schmidt process."""
    rest = x.mT
    units = []
    for _ in range(x.shape[2]):
        first, rest = rest[:, :1], rest[:, 1:]
        units.append(first * (first @ first.mT + 1e-30).rsqrt())
        if rest.shape[1]:
            rest = rest - (rest @ units[-1].mT) * units[-1]
    return torch.cat(units, 1).mT


def orthonormal_basis(basis: Tensor, image: Tensor) -> Tensor:
    """An orthonormal basis of `image`, with a trace of the old `basis` for what it lacks."""
    limits = torch.finfo(image.dtype)
    size = torch.linalg.vector_norm(image, dim=(1, 2), keepdim=True).clamp_min(limits.tiny)
    return orthonormal(orthonormal(image / size + limits.eps * basis))


def eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Falling eigenvalues (B, n), and eigenvectors, of a small symmetric (B, n, n).

    Each round of Jacobi's method turns pairs of axes that share none.
    """
    size = matrix.shape[-1]
    identity = identity_like(matrix)
    count = 1 << (size - 1).bit_length()
    rounds = [
        matrix.new_tensor(
            [[(i ^ j == turn) * (1 if i < j else -1) for j in range(size)] for i in range(size)]
        )
        for turn in range(1, count)
    ]

    def sweep(state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        matrix, vectors = state
        for signs in rounds:
            values = (matrix * identity).sum(2, keepdim=True)
            gaps = (values.mT - values) * signs
            angles = torch.atan(2 * matrix * signs / (gaps + 1e-30)) / 2
            turn = angles.sin() + identity * angles.sum(2, keepdim=True).cos()
            matrix = turn.mT @ matrix @ turn
            vectors = vectors @ turn
        return matrix, vectors

    sweeps = 3 + count // 8
    matrix, vectors = repeated(sweep, (matrix, identity.expand_as(matrix)), sweeps)
    values, order = (matrix * identity).sum(2).topk(size)
    return values, vectors.gather(2, order[:, None].expand(-1, size, -1))
