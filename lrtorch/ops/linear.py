"""Batched solvers of symmetric positive definite systems."""

from functools import partial

import torch
from torch import Tensor

from lrtorch.ops import products
from lrtorch.ops.device_reads import in_graphs
from lrtorch.ops.graph import Graph, Operator

_FEW_COLUMNS = 64  # up to here, all pairs' inner products cost less than three elementwise steps


@in_graphs(products.column_products)
def _column_products(a: Tensor, b: Tensor, floor: Tensor) -> Tensor:
    """The inner products (B, 1, c) of matching columns of (B, n, c), plus `floor`."""
    if a.shape[2] == 1:
        return floor.baddbmm(a.mH, b)
    if a.shape[2] <= _FEW_COLUMNS:
        return floor.baddbmm(a.mH, b).diagonal(dim1=1, dim2=2).unsqueeze(1)
    return (a.conj() * b).sum(1, keepdim=True).add_(floor)


def conjugate_gradient(
    apply: Operator, rhs: Tensor, start: Tensor | None, precondition: Operator, steps: int
) -> Tensor:
    """Take `steps` towards A x = rhs, for each column of (B, n, c). No start means zero."""
    # With this floor a column that is already solved does not divide by zero.
    floor = rhs.new_full((1, 1, 1), torch.finfo(rhs.dtype).tiny ** 0.5)

    dot = partial(_column_products, floor=floor)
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
    gram = other.mH @ other
    diagonal = gram.diagonal(dim1=1, dim2=2).unsqueeze(1)
    # A ridge at the level of rounding keeps the system definite once the caller's is very small.
    largest = diagonal.detach().real.amax(-1, keepdim=True)
    diagonal.add_(ridge).add_(largest, alpha=8 * torch.finfo(gram.dtype).eps)
    return rhs @ torch.linalg.inv_ex(gram).inverse


def solve_dense(matrix: Tensor, rhs: Tensor) -> Tensor:
    """Solve by Cholesky. It neither waits for the device nor fails a batch for one sample."""
    factor = torch.linalg.cholesky_ex(matrix).L
    half = torch.linalg.solve_triangular(factor, rhs, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)
