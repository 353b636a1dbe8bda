"""A few steps of a solver as a layer. It learns a factor on each of each step's settings.

The factors are stored as logarithms, so they stay positive, and begin at one.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lrtorch.errors import InputError, check_flag, check_number, check_part
from lrtorch.ops.devices import full_precision
from lrtorch.ops.graph import Graph
from lrtorch.ops.spectral import at_unit_norm
from lrtorch.penalties import FactoredSchatten, Penalty, Problem, Term
from lrtorch.penalties.spectral import SpectralPenalty
from lrtorch.solvers import Admm, Decomposition, GradientSolver
from lrtorch.solvers.admm import FIRST_MU, GROWTH, Splitting, prepared
from lrtorch.solvers.balance import Balance
from lrtorch.solvers.gradient import TAIL, with_share


class UnrolledGradient(nn.Module):
    """`decompose(method="gradient")`, for so many steps. It learns each one's threshold and length.

    Both follow the data, so a layer that was trained at one size and scale works at another.

    Args:
        rank: a bound on the rank of L.
        steps: each costs one pass over the matrix, after two to start.

    Example:
        >>> layer = UnrolledGradient(rank=2, steps=6)
        >>> layer(torch.randn(4, 30, 2) @ torch.randn(4, 2, 40)).low_rank.shape
        torch.Size([4, 30, 40])
    """

    def __init__(self, rank: int, steps: int = 6) -> None:
        super().__init__()
        check_number("rank", rank, least=1, whole=True)
        check_number("steps", steps, least=1, whole=True)
        self.solver = GradientSolver(0, steps, rank=rank)
        self.log_threshold = nn.Parameter(torch.zeros(steps))
        self.log_length = nn.Parameter(torch.zeros(steps))

    def forward(self, matrix: Tensor, mask: Tensor | None = None) -> Decomposition[Tensor]:
        """Decompose (..., m, n). `mask` is true where an entry was observed.

        Args:
            matrix: (..., m, n).
            mask: (..., m, n), true where an entry was observed.
        """
        problem = _problem(matrix, mask)
        solver = self.solver
        assert solver.rank is not None
        if solver.rank > min(matrix.shape[-2:]):
            raise InputError(f"rank={solver.rank} is past the size of {tuple(matrix.shape)}")
        with full_precision(matrix.device):
            balance = Balance.by_means(problem)
            given = with_share(balance.apply(problem))
            state = solver.start(given, solver.rank)
            thresholds = self.log_threshold.to(problem.data.dtype).exp()
            lengths = solver.length * self.log_length.to(problem.data.dtype).exp()
            for number in range(solver.max_iter):
                state = state._replace(threshold=state.threshold * thresholds[number])
                state = solver.step(given, state, lengths[number])
            low_rank = balance.restore(state.left @ state.right)
            rest = problem._replace(data=problem.data - low_rank).without_gaps()
            sparse = rest * (rest.abs() > TAIL * state.threshold * balance.units)
        return _result(problem, matrix.shape, low_rank, sparse, state.residual, solver.max_iter)

    def extra_repr(self) -> str:
        """The rank and the steps, for `print`."""
        return f"rank={self.solver.rank}, steps={self.solver.max_iter}"


class UnrolledAdmm(nn.Module):
    """`decompose`, for so many iterations. It learns each one's mu, and its terms' weights.

    As there, the matrix is scaled to a spectral norm of one, so the layer works at any scale.

    Args:
        low_rank: any low-rank term.
        sparse: any sparse term.
        steps: the iterations. Each takes an SVD.
        graph: a graph term, for which `forward` needs the graph.
        mu: the constraint's first weight.
        growth: what that weight is multiplied by in each step.
        by_shape: take the sparse term's weight from each matrix's shape, as `decompose` does for
            a term that is given by name. Set it if the layer will meet very different sizes.
            A term with no weight, such as `L1()`, sets it.

    Example:
        >>> from lrtorch.penalties import L1, Schatten
        >>> layer = UnrolledAdmm(Schatten(1.0, p=1), L1(0.1), steps=6)
        >>> layer(torch.randn(4, 30, 40)).sparse.shape
        torch.Size([4, 30, 40])
    """

    def __init__(
        self,
        low_rank: Term,
        sparse: Term,
        steps: int = 6,
        *,
        graph: Term | None = None,
        mu: float = FIRST_MU,
        growth: float = GROWTH,
        by_shape: bool = False,
    ) -> None:
        super().__init__()
        check_part("low_rank", low_rank, Term)
        if isinstance(sparse, Penalty) and sparse.weight is None:
            sparse, by_shape = replace(sparse, weight=1.0), True
        check_part("sparse", sparse, Penalty if by_shape else Term)
        check_part("graph", graph, Term | None)
        check_number("steps", steps, least=1, whole=True)
        check_flag("by_shape", by_shape)
        if isinstance(low_rank, SpectralPenalty | FactoredSchatten):
            low_rank = replace(low_rank, method="svd")  # type: ignore[arg-type]
        self.terms = (low_rank, sparse) if graph is None else (low_rank, sparse, graph)
        self.solver = Admm(mu, growth, 0, steps)
        self.by_shape = by_shape
        self.log_mu = nn.Parameter(torch.zeros(steps))
        self.log_weights = nn.Parameter(torch.zeros(steps, len(self.terms)))

    def forward(
        self,
        matrix: Tensor,
        mask: Tensor | None = None,
        *,
        graph: Graph | None = None,
        groups: Tensor | None = None,
    ) -> Decomposition[Tensor]:
        """Decompose (..., m, n). `mask` is true where observed; the rest are as in `Admm.solve`.

        Args:
            matrix: (..., m, n).
            mask: (..., m, n), true where an entry was observed.
            graph: over the n columns.
            groups: (B, levels, n), nested groups of columns.
        """
        problem = _problem(matrix, mask)
        solver = self.solver
        with full_precision(matrix.device):
            data, scale = at_unit_norm(problem.without_gaps())
            normalised = prepared(Problem(data, problem.observed, None, graph, groups), *self.terms)
            _, sparse, smooth = (*self.terms, None)[:3]
            assert sparse is not None
            state = solver.first_state(normalised, sparse, smooth)
            mus = self.log_mu.to(scale.dtype).exp()
            for number in range(solver.max_iter):
                step = self._splitting(normalised, self.log_weights[number].to(scale.dtype).exp())
                state = step(normalised, state._replace(step=state.step / mus[number]))
            seen = problem.observed
            outliers = state.sparse if seen is None else state.sparse * seen
            parts = state.low_rank * scale, outliers * scale
        return _result(problem, matrix.shape, *parts, state.residual, solver.max_iter)

    def _splitting(self, problem: Problem, factors: Tensor) -> Splitting:
        terms: Any = self.terms
        weights = [term.weight for term in terms]
        if self.by_shape:
            weights[1] = terms[1].balanced_weight(*problem.data.shape[1:])
        blocks = [
            replace(term, weight=weights[at] * factors[at]).block(problem)
            for at, term in enumerate(terms)
        ]
        smooth = blocks[2] if len(blocks) > 2 else None
        return Splitting(blocks[0], blocks[1], smooth, self.solver.growth)

    def extra_repr(self) -> str:
        """The terms and the steps, for `print`."""
        return ", ".join([*map(repr, self.terms), f"steps={self.solver.max_iter}"])


def _problem(matrix: Any, mask: Any) -> Problem:
    """In float32 or float64, whatever autocast has made of the matrix."""
    if not isinstance(matrix, Tensor) or matrix.ndim < 2 or matrix.is_complex():
        found = tuple(matrix.shape) if isinstance(matrix, Tensor) else type(matrix).__name__
        raise InputError(f"matrix must be a real tensor of shape (..., m, n), got {found}")
    shape = (-1, *matrix.shape[-2:])
    data = matrix.to(torch.promote_types(matrix.dtype, torch.float32)).reshape(shape)
    if mask is None:
        return Problem(data)
    if not isinstance(mask, Tensor) or mask.shape != matrix.shape[matrix.ndim - mask.ndim :]:
        raise InputError(f"mask must be a tensor of the matrix's shape, {tuple(matrix.shape)}")
    return Problem(data, mask.bool().expand_as(matrix).reshape(shape))


def _result(
    problem: Problem,
    shape: torch.Size,
    low_rank: Tensor,
    sparse: Tensor,
    residual: Tensor,
    steps: int,
) -> Decomposition[Tensor]:
    """A layer has no tolerance, so `converged` says only that it did not break down."""
    filled = problem.data
    rest = problem.without_gaps() - low_rank - sparse
    if problem.observed is not None:
        filled = torch.where(problem.observed, problem.data, low_rank)
        rest = rest * problem.observed
    residual = residual.detach().view(shape[:-2])
    return Decomposition(
        low_rank.view(shape),
        sparse.view(shape),
        residual.isfinite(),
        torch.full_like(residual, steps, dtype=torch.long),
        residual,
        noise=rest.view(shape),
        filled=filled.reshape(shape),
    )
