"""Batched solvers of symmetric positive definite systems."""

from collections.abc import Callable

import torch
from torch import Tensor

from lrtorch.ops import products
from lrtorch.ops.devices import in_graphs
from lrtorch.ops.graph import Graph, Operator

Dot = Callable[[Tensor, Tensor], Tensor]


@in_graphs(products.column_products)
def _column_products(columns: int, floor: Tensor) -> Dot:
    """What gives the inner products (B, 1, c) of matching columns of (B, n, c), plus `floor`."""
    if columns == 1:
        return lambda a, b: floor.baddbmm(a.mH, b)
    # For a few columns, the diagonal of their Gram matrix is one launch in place of three.
    if columns <= 64:
        return lambda a, b: floor.baddbmm(a.mH, b).diagonal(0, 1, 2).unsqueeze(1)
    return lambda a, b: (a.conj() * b).sum(1, keepdim=True).add_(floor)


def least_product(like: Tensor) -> Tensor:
    """Added to each inner product, so that a column that is solved does not divide by zero."""
    return like.new_full((1, 1, 1), torch.finfo(like.dtype).tiny ** 0.5)


def conjugate_gradient(
    apply: Operator,
    rhs: Tensor,
    start: Tensor | None,
    precondition: Operator,
    steps: int,
    floor: Tensor | None = None,
) -> Tensor:
    """Take `steps` towards A x = rhs, for each column of (B, n, c). No start means zero.

    A caller that solves many times can make the `floor` once, by `least_product`.

    References:
        Hestenes and Stiefel, Methods of Conjugate Gradients for Solving Linear Systems, 1952.
    """
    dot = _column_products(rhs.shape[2], least_product(rhs) if floor is None else floor)
    x = start
    residual = rhs if start is None else rhs - apply(start)
    direction = precondition(residual)
    energy = dot(residual, direction)
    for remaining in reversed(range(steps)):
        image = apply(direction)
        length = energy / dot(direction, image)
        x = length * direction if x is None else torch.addcmul(x, length, direction)
        if remaining:
            residual = torch.addcmul(residual, length, image, value=-1)
            corrected = precondition(residual)
            previous = energy
            energy = dot(residual, corrected)
            direction = torch.addcmul(corrected, energy / previous, direction)
    assert x is not None
    return x


def solve_laplacian(
    graph: Graph, shift: Tensor | float, rhs: Tensor, start: Tensor | None, steps: int
) -> Tensor:
    """Solve (Laplacian + diag(shift)) x = rhs by conjugate gradient, Jacobi preconditioned."""
    diagonal = graph.degree + shift
    apply = graph.system(diagonal)
    return conjugate_gradient(apply, rhs, start, lambda residual: residual / diagonal, steps)


@in_graphs(products.least_squares)
def least_squares(rhs: Tensor, other: Tensor, ridge: Tensor | float) -> Tensor:
    """rhs (other^T other + ridge I)^-1."""
    gram = other.mH.bmm(other)
    diagonal = gram.diagonal(0, 1, 2).unsqueeze(1)
    # A ridge at the level of rounding keeps the system definite once the caller's is very small.
    largest = diagonal.detach().real.amax(-1, keepdim=True)
    diagonal.add_(ridge).add_(largest, alpha=8 * torch.finfo(gram.dtype).eps)
    return rhs.bmm(torch.linalg.inv_ex(gram).inverse)


def solve_dense(matrix: Tensor, rhs: Tensor) -> Tensor:
    """Solve by Cholesky. It neither waits for the device nor fails a batch for one sample."""
    factor = torch.linalg.cholesky_ex(matrix).L
    half = torch.linalg.solve_triangular(factor, rhs, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)
