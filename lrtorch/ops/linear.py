"""Batched solvers of symmetric positive definite systems."""

from collections.abc import Callable

import torch
from torch import Tensor

from lrtorch.ops.graph import Graph
from lrtorch.ops.host import time_to_check

Operator = Callable[[Tensor], Tensor]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-2, keepdim=True)


def conjugate_gradient(
    apply: Operator,
    rhs: Tensor,
    start: Tensor,
    precondition: Operator,
    max_iter: int,
    tol: float = 0.0,
) -> Tensor:
    """Solve A x = rhs for each column of (B, n, c).

    A column stops once its preconditioned residual is `tol` of its right side's. With tol=0 the
    steps are fixed and the host never waits.
    """
    limits = torch.finfo(rhs.dtype)
    x, residual = start, rhs - apply(start)
    direction = precondition(residual)
    energy = _dot(residual, direction)
    enough = tol**2 * _dot(rhs, precondition(rhs)) if tol else energy * limits.eps**2
    enough = enough.clamp_min(limits.tiny**0.5)
    for iteration in range(1, max_iter + 1):
        active = energy > enough
        if tol and time_to_check(iteration, rhs) and not active.any():
            break
        image = apply(direction)
        length = active * energy / torch.where(active, _dot(direction, image), 1)
        x = torch.addcmul(x, length, direction)
        if iteration == max_iter:
            break
        residual = torch.addcmul(residual, length, image, value=-1)
        corrected = precondition(residual)
        previous, energy = energy, _dot(residual, corrected)
        turn = active * energy / torch.where(active, previous, 1)
        direction = torch.addcmul(corrected, turn, direction)
    return x


def solve_laplacian(
    graph: Graph, shift: Tensor, rhs: Tensor, start: Tensor, max_iter: int, tol: float = 0.0
) -> Tensor:
    """Solve (Laplacian + diag(shift)) x = rhs by conjugate gradient, Jacobi preconditioned."""
    diagonal = graph.degree + shift
    inverse = diagonal.reciprocal()
    negated = Graph(graph.neighbours, -graph.weights)
    return conjugate_gradient(
        lambda x: torch.addcmul(negated.spread(x), diagonal, x),
        rhs,
        start,
        lambda residual: residual * inverse,
        max_iter,
        tol,
    )


def solve_dense(matrix: Tensor, rhs: Tensor) -> Tensor:
    """Solve by Cholesky. It neither waits for the device nor fails a batch for one sample."""
    factor = torch.linalg.cholesky_ex(matrix).L
    half = torch.linalg.solve_triangular(factor, rhs, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)
