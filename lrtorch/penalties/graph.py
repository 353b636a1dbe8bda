"""Smoothness of the sparse part's columns over a graph."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_choice, check_number
from lrtorch.ops.graph import Graph, laplacian
from lrtorch.ops.linear import solve_dense, solve_laplacian
from lrtorch.ops.portable import fill_diagonal, running_sum
from lrtorch.parts import Unused
from lrtorch.penalties.base import Block, OwnBlock, Problem, Term, Update


def project_simplex(x: Tensor) -> Tensor:
    """The nearest point to each row that is not negative and sums to one."""
    ordered = x.sort(-1, descending=True).values
    top = ordered[..., :1]  # taking it off first keeps the digits of large values
    counts = torch.arange(1, x.shape[-1] + 1, device=x.device)
    levels = (running_sum(ordered - top) - 1) / counts
    return (x - top).sub_(levels.amax(-1, keepdim=True)).relu_()


def _first_value(target: Tensor, problem: Problem) -> Tensor:
    """S begins at zero, unless it is the data itself that is being smoothed."""
    if target is problem.data:
        return target
    return torch.zeros_like(target)


def _edge_energies(x: Tensor, neighbours: Tensor) -> Tensor:
    """x_i . (x_i - x_j) for the columns of (B, m, n): (B, n, K).

    An edge is listed from both ends, and its two entries add up to |x_i - x_j|^2.
    """
    gram = x.mT @ x
    return gram.flatten(1)[:, :: x.shape[2] + 1, None] - gram.gather(2, neighbours)


@dataclass(frozen=True)
class Laplacian(Term):
    """weight * trace(x Q x^T), where Q is the Laplacian of a graph over the columns.

    It is small where the columns that the graph ties are alike.

    Args:
        weight: what the term is multiplied by.
        method: "cg" takes warm-started steps of conjugate gradient. "cholesky" solves exactly.
        cg_steps: their number in each iteration.

    References:
        Peng, Li, Ling, Hu, Xiong and Maybank, Salient Object Detection via Structured Matrix
        Decomposition, 2017.
        Li, Zhang, Xiao, Zhang and Sun, Unsupervised Learning for Salient Object Detection via
        Minimization of Bilinear Factor Matrix Norm, equation (28).
    """

    method: str
    cg_steps: int
    needs: ClassVar[tuple[str, ...]] = ("graph",)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("method", self.method, ("cg", "cholesky"))
        check_number("cg_steps", self.cg_steps, least=1, whole=True)

    def unused_settings(self) -> Iterator[Unused]:
        """The settings that have no effect under the others."""
        if self.method == "cholesky":
            yield Unused("cg_steps", "with method=cholesky", "set method=cg")

    def value(self, x: Tensor, graph: Graph) -> Tensor:
        """The term at x (B, m, n), for a graph over its columns: (B,).

        Args:
            x: (B, m, n).
            graph: over the n columns.
        """
        return self.weight * (graph.weights * _edge_energies(x, graph.neighbours)).sum((1, 2))

    def objective(self, x: Tensor, problem: Problem) -> Tensor:
        """The term at x (B, m, n), for the problem's graph: (B,)."""
        assert problem.graph is not None
        return self.value(x, problem.graph)

    def prox(self, x: Tensor, step: Tensor, graph: Graph, start: Tensor) -> Tensor:
        """Solve y (I + 2 step weight Q) = x, beginning at `start`.

        Args:
            x: (B, m, n).
            step: (B, 1, 1).
            graph: over the n columns.
            start: (B, m, n), where conjugate gradient starts.
        """
        scaled = Graph(graph.neighbours, graph.weights * (2 * self.weight * step))
        rows = x.mT.contiguous()
        if self.method == "cholesky":
            identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
            solved = solve_dense(laplacian(scaled.dense()) + identity, rows)
        else:
            begin = start.mT.contiguous()
            solved = solve_laplacian(scaled, 1.0, rows, begin, self.cg_steps)
        return solved.mT.contiguous()

    def block(self, problem: Problem) -> Block[Any]:
        """An update that starts each linear solve from its last value."""
        return OwnBlock(self)

    def _step(self, state: Any, target: Tensor, step: Tensor, problem: Problem) -> Update[Any]:
        assert problem.graph is not None
        start = _first_value(target, problem) if state is None else state
        smooth = self.prox(target, step, problem.graph, start)
        return Update(smooth, smooth)


class _EnsembleState(NamedTuple):
    smooth: Tensor
    candidates: Tensor
    neighbours: Tensor | None = None  # None in a state that an earlier release stored
    mixture: Tensor | None = None


@dataclass(frozen=True)
class EnsembleLaplacian(Laplacian):
    """weight * trace(x (sum t_k Q_k) x^T) + diversity * |t|^2, with t learnt on the simplex.

    The `size` candidates have from a quarter to four times the graph's bandwidth. Each keeps the
    graph's total weight, or the narrowest would always win.

    Args:
        size: the number of candidate graphs.
        diversity: higher spreads the mixture over more of them.

    References:
        Liu, Zhou, Liu, Sun, Li and Fang, Saliency detection via double nuclear norm maximization
        and ensemble manifold regularization, equation (8).
    """

    size: int
    diversity: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("size", self.size, least=2, whole=True)
        check_number("diversity", self.diversity, above=0)

    def candidates(self, graph: Graph) -> Tensor:
        """Edge weights, (B, size, n * K)."""
        weights = graph.weights.flatten(1)[:, None]
        limits = torch.finfo(weights.dtype)
        powers = 2 ** torch.linspace(-2, 2, self.size, dtype=weights.dtype, device=weights.device)
        relative = weights / weights.amax(-1, keepdim=True).clamp_min(limits.tiny)
        raised = (relative.clamp_min(limits.eps).log() * powers[:, None]).exp() * weights.sign()
        total = raised.sum(-1, keepdim=True).clamp_min(limits.tiny)
        return raised * (weights.sum(-1, keepdim=True) / total)

    def mixture(self, x: Tensor, neighbours: Tensor, candidates: Tensor) -> Tensor:
        """The best t for x: (B, size)."""
        energies = (_edge_energies(x, neighbours).flatten(1)[:, None] @ candidates.mT)[:, 0]
        return project_simplex(energies * (-self.weight / (2 * self.diversity)))

    def graphs(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Each column's edges (B, n, K), and the candidates' weights on them (B, size, n * K)."""
        assert problem.graph is not None
        return problem.graph.neighbours, self.candidates(problem.graph)

    def names(self) -> list[str]:
        """The candidates in words, in the order of the mixture."""
        return [
            f"bandwidth times {2 ** (2 - 4 * at / (self.size - 1)):.2f}" for at in range(self.size)
        ]

    def value(self, x: Tensor, graph: Graph) -> Tensor:
        """The least over t."""
        return self.objective(x, Problem(x, graph=graph))

    def objective(self, x: Tensor, problem: Problem) -> Tensor:
        """The term at x (B, m, n), under the best mixture for it: (B,)."""
        neighbours, candidates = self.graphs(problem)
        mixture = self.mixture(x, neighbours, candidates)
        spread = self.diversity * mixture.square().sum(-1)
        return super().value(x, _mixed(neighbours, mixture, candidates)) + spread

    def _step(
        self, state: _EnsembleState | None, target: Tensor, step: Tensor, problem: Problem
    ) -> Update[_EnsembleState]:
        """t = argmin over the simplex of weight * sum_k t_k tr(M Q_k M^T) + diversity |t|^2
        M = target (I + 2 step weight sum_k t_k Q_k)^-1
        """
        last = _first_value(target, problem) if state is None else state.smooth
        if state is None or state.neighbours is None:
            neighbours, candidates = self.graphs(problem)
        else:
            neighbours = state.neighbours
            candidates = state.candidates
        mixture = self.mixture(last, neighbours, candidates)
        smooth = self.prox(target, step, _mixed(neighbours, mixture, candidates), last)
        held = _EnsembleState(last, candidates, neighbours, mixture)
        return Update(smooth, _EnsembleState(smooth, candidates, neighbours, mixture), held=held)


def _mixed(neighbours: Tensor, mixture: Tensor, candidates: Tensor) -> Graph:
    return Graph(neighbours, (mixture[:, None] @ candidates).view(neighbours.shape))


WEIGHTINGS = ("heat kernel", "dot product", "0-1")


@dataclass(frozen=True)
class NeighbourEnsemble(EnsembleLaplacian):
    """weight * trace(x (sum t_k Q_k) x^T) + diversity * |t|^2, over nearest-neighbour graphs.

    The twelve candidates are heat-kernel, dot-product and 0-1 weights, each on 5, 10, 12 and 15
    neighbours. Another `size` has fewer or more numbers of neighbours, from the same range.

    The heat kernel's width is the columns' standard deviation. Dot products are of unit columns,
    and at least zero. With method="cg", a column keeps its 32 shortest edges.

    References:
        Liu, Zhou, Liu, Sun, Li and Fang, Saliency detection via double nuclear norm maximization
        and ensemble manifold regularization, section 4.1.
    """

    needs = ()

    def names(self) -> list[str]:
        """The candidates in words, in the order of the mixture."""
        every = [f"{kind}, {count} neighbours" for count in self._counts() for kind in WEIGHTINGS]
        return every[: self.size]

    def graphs(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Each column's edges (B, n, K), and the candidates' weights on them (B, size, n * K)."""
        data = problem.without_gaps().detach()
        columns = data.shape[-1]
        centred = data - data.mean(-1, keepdim=True)
        squares = centred.square().sum(1, keepdim=True)
        distances = (squares.mT + squares - 2 * centred.mT @ centred).clamp_min(0)
        variance = squares.mean(-1, keepdim=True).clamp_min(torch.finfo(data.dtype).tiny)
        distances = distances / variance
        distances = fill_diagonal(distances, torch.inf)

        # An edge's place is the better of its two: in the list of one end, or of the other.
        counts = self._counts()
        nearest = distances.topk(min(max(counts), columns - 1), largest=False).indices
        numbers = torch.arange(1, nearest.shape[-1] + 1, dtype=data.dtype, device=data.device)
        place = torch.full_like(distances, torch.inf).scatter_(
            2, nearest, numbers.expand_as(nearest)
        )
        place = torch.minimum(place, place.mT)
        most_edges = 32 if self.method == "cg" else columns
        edges, closeness = Graph.from_dense(1 / place, most_edges)

        unit = F.normalize(data, dim=1)
        heat = distances.gather(2, edges).mul(-0.5).exp()
        dot = (unit.mT @ unit).gather(2, edges).relu()
        weightings = torch.stack([heat, dot, torch.ones_like(heat)], 1)
        candidates = [weightings * (closeness * (count + 0.5) > 1)[:, None] for count in counts]
        return edges, torch.cat(candidates, 1)[:, : self.size].flatten(2)

    def _counts(self) -> list[int]:
        printed = (5, 10, 12, 15)
        last = len(printed) - 1
        places = np.linspace(0, last, -(-self.size // len(WEIGHTINGS)))
        return [round(x) for x in np.interp(places, range(last + 1), printed)]
