"""Batched solvers of symmetric positive definite systems."""

from collections.abc import Callable

import torch
from torch import Tensor

from lrtorch.ops.graph import Graph

Operator = Callable[[Tensor], Tensor]


def conjugate_gradient(
    apply: Operator, rhs: Tensor, start: Tensor | None, precondition: Operator, steps: int
) -> Tensor:
    """Take `steps` towards A x = rhs, for each column of (B, n, c). No start means zero."""
    # With this floor a column that is already solved does not divide by zero.
    floor = rhs.new_full((1, 1, 1), torch.finfo(rhs.dtype).tiny ** 0.5)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        if a.shape[-1] == 1:
            return floor.baddbmm(a.mH, b)
        return (a.conj() * b).sum(-2, True).add_(floor)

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
    graph: Graph, shift: Tensor, rhs: Tensor, start: Tensor | None, steps: int
) -> Tensor:
    """Solve (Laplacian + diag(shift)) x = rhs by conjugate gradient, Jacobi preconditioned."""
    diagonal = graph.degree + shift
    spread = Graph(graph.neighbours, -graph.weights).product()
    return conjugate_gradient(
        lambda x: spread(x).addcmul_(diagonal, x),
        rhs,
        start,
        lambda residual: residual / diagonal,
        steps,
    )


def solve_dense(matrix: Tensor, rhs: Tensor) -> Tensor:
    """Solve by Cholesky. It neither waits for the device nor fails a batch for one sample."""
    factor = torch.linalg.cholesky_ex(matrix).L
    half = torch.linalg.solve_triangular(factor, rhs, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)
