"""A coarse copy of a graph, for preconditioning and for its lowest eigenvectors."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.ops.eigen import eigenpairs, inverse_root
from lrtorch.ops.graph import Graph, laplacian
from lrtorch.ops.linear import conjugate_gradient, solve_dense
from lrtorch.ops.segments import cheapest_edge, join, renumber, segment_sum, take

_COARSE_NODES = 192  # of the graph that is solved directly
_EIGEN_SHIFT = 1e-4  # makes the Laplacian invertible
_EIGEN_CG_STEPS = 4  # in each round of inverse iteration


def aggregate(graph: Graph) -> Tensor:
    """Group nodes along their strongest edges: (B, n) numbers below `coarse_size`."""
    batch, nodes, _ = graph.weights.shape
    own = torch.arange(nodes, device=graph.weights.device).expand(batch, -1)
    group = own
    ends = graph.neighbours.flatten(1)
    cost = torch.where(graph.weights > 0, -graph.weights, torch.inf).flatten(1)
    # A round leaves about a third of the groups.
    for _ in range(math.ceil(math.log(max(nodes / _COARSE_NODES, 1), 3))):
        source = group[:, :, None].expand_as(graph.neighbours).flatten(1)
        other = take(group, ends)
        between = torch.where(source != other, cost, torch.inf)
        least, target = cheapest_edge(source, other, between, nodes)
        group = take(_joined(least, target, own), group)
    # Any grouping gives a valid preconditioner, so isolated nodes and any surplus may share.
    if nodes > _COARSE_NODES:
        group = group * (graph.degree[..., 0] > 0)
    return renumber(group, nodes) % coarse_size(nodes)


def _joined(least: Tensor, target: Tensor, own: Tensor) -> Tensor:
    """The groups' roots, once each has joined its `target` at the cost `least`. All are (B, n).

    On a graph of pixels one round can join nearly everything. Then only the cheapest join.
    """
    joins = least.isfinite()
    roots = join(torch.where(joins, target, own))
    left = (joins & (roots == own)).sum(1, keepdim=True)
    quota = joins.sum(1, keepdim=True) - _COARSE_NODES * 2 // 3
    is_cheap = least.argsort(dim=1, stable=True).argsort(1) < quota
    fewer = join(torch.where(is_cheap, target, own))
    return torch.where(left < _COARSE_NODES // 4, fewer, roots)


def coarse_size(nodes: int) -> int:
    """The number of nodes in the coarse copy of a graph."""
    return min(nodes, _COARSE_NODES)


def _coarse_laplacian(graph: Graph, groups: Tensor) -> Tensor:
    size = coarse_size(groups.shape[1])
    pairs = (groups[..., None] * size + take(groups, graph.neighbours)).flatten(1)
    weights = segment_sum(graph.weights.flatten(1), pairs, size * size).view(-1, size, size)
    weights.diagonal(dim1=1, dim2=2).zero_()
    return laplacian(weights)


class TwoLevel(NamedTuple):
    """The system Laplacian + diag(shift), preconditioned by Jacobi plus an exact coarse solve.

    Jacobi alone cannot move a tightly knit region as a whole; the coarse solve does just that.
    """

    negated: Graph  # the off-diagonal entries
    diagonal: Tensor  # (B, n, 1)
    groups: Tensor  # (B, n)
    coarse_inverse: Tensor

    @classmethod
    def of(cls, graph: Graph, shift: Tensor, groups: Tensor) -> "TwoLevel":
        """For a `shift` (B, n, 1), and `groups` (B, n) from `aggregate`."""
        coarse = _coarse_laplacian(graph, groups)
        held = segment_sum(shift[..., 0], groups, coarse.shape[-1])
        diagonal = coarse.diagonal(dim1=1, dim2=2)
        diagonal.mul_(1 + 16 * torch.finfo(held.dtype).eps).add_(held + (held == 0))
        identity = torch.eye(coarse.shape[-1], dtype=coarse.dtype, device=coarse.device)
        inverse = solve_dense(coarse, identity.expand_as(coarse))
        return cls(Graph(graph.neighbours, -graph.weights), graph.degree + shift, groups, inverse)

    def solve(self, rhs: Tensor, start: Tensor, steps: int) -> Tensor:
        """`steps` of conjugate gradient on each column of (B, n, c)."""
        spread = self.negated.product()
        index = self.groups[..., None].expand_as(rhs)

        def precondition(residual: Tensor) -> Tensor:
            summed = segment_sum(residual.mT, self.groups, self.coarse_inverse.shape[-1])
            coarse = (summed @ self.coarse_inverse).mT.gather(1, index)
            return coarse.addcdiv_(residual, self.diagonal)

        def apply(x: Tensor) -> Tensor:
            return spread(x).addcmul_(self.diagonal, x)

        return conjugate_gradient(apply, rhs, start, precondition, steps)


def lowest_eigenvectors(
    graph: Graph, mass: Tensor, count: int, rounds: int
) -> tuple[Tensor, Tensor]:
    """The lowest solutions of Q y = value * mass * y after the constant: (B, n, k), (B, 1, k).

    The coarse graph's are refined by `rounds` of inverse iteration. `mass` is (B, n, 1).
    """
    groups = aggregate(graph)
    coarse = _coarse_laplacian(graph, groups)
    held = segment_sum(mass[..., 0], groups, coarse.shape[-1])
    scale = torch.where(held > 0, held, 1).rsqrt()[..., None]
    # Unused groups are pushed to the top of the spectrum.
    normalised = scale * coarse * scale.mT + torch.diag_embed(4.0 * (held == 0))
    vectors = (scale * eigenpairs(normalised)[1].flip(-1))[..., : count + 1]
    vectors = vectors.gather(1, groups[..., None].expand(-1, -1, vectors.shape[-1]))
    system = TwoLevel.of(graph, _EIGEN_SHIFT * mass, groups)
    vectors, values = _rayleigh_ritz(graph, mass, vectors)
    for _ in range(rounds):
        solved = system.solve(mass * vectors * (values + _EIGEN_SHIFT), vectors, _EIGEN_CG_STEPS)
        vectors, values = _rayleigh_ritz(graph, mass, solved)
    return vectors[..., 1:], values[..., 1:]


def _rayleigh_ritz(graph: Graph, mass: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    basis = basis @ inverse_root(basis.mT @ (mass * basis))
    energy = basis.mT @ (graph.degree * basis - graph.product()(basis))
    values, rotation = (x.flip(-1) for x in eigenpairs(energy))
    return basis @ rotation, values.clamp_min(0)[:, None]
