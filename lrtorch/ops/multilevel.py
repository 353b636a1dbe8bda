"""A coarse copy of a graph, for preconditioning and for its lowest eigenvectors.

Graphs of different sizes share a batch by padding. A node with no edge and no mass is padding, and
has no effect on the others.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lrtorch.ops.batches import Batched, lazy
from lrtorch.ops.graph import Graph, Sparse, laplacian
from lrtorch.ops.linear import conjugate_gradient, least_product, solve_dense
from lrtorch.ops.segments import cheapest_edge, join, renumber, segment_sum, take
from lrtorch.ops.spectral import eigenpairs, fixed_noise, inverse_root, precise_eigenpairs

# The coarse graph has at most so many nodes, which is few enough to solve directly.
_COARSE_NODES = 192


def padded_size(nodes: int) -> int:
    """The nodes that a graph has with its padding.

    It follows from the graph's own size, so that its rounding does not depend on its batch. And it
    is coarsened in as many rounds as the graph itself would be.
    """
    if nodes <= _COARSE_NODES:
        return nodes
    # At multiples of 100 nodes, most shapes of picture give graphs of one size.
    multiple = 100
    return int(min(multiple * math.ceil(nodes / multiple), _COARSE_NODES * 3 ** _rounds(nodes)))


def _rounds(nodes: int) -> int:
    """A round leaves about a third of the groups."""
    return math.ceil(math.log(max(nodes / _COARSE_NODES, 1), 3))


def aggregate(graph: Graph, present: Tensor | None = None) -> Tensor:
    """Group nodes along their strongest edges: (B, n) numbers below `coarse_size`.

    `present` (B, n, 1) is false for padding, which gets no group of its own.
    """
    batch, nodes, _ = graph.weights.shape
    own = torch.arange(nodes, device=graph.weights.device).expand(batch, -1)
    group = own
    ends = graph.neighbours.flatten(1)
    cost = torch.where(graph.weights > 0, -graph.weights, torch.inf).flatten(1)
    for _ in range(_rounds(nodes)):
        source = group[:, :, None].expand_as(graph.neighbours).flatten(1)
        other = take(group, ends)
        between = torch.where(source != other, cost, torch.inf)
        least, target = cheapest_edge(source, other, between, nodes)
        group = take(_joined(least, target, own), group)
    # Any grouping gives a valid preconditioner, so isolated nodes and any surplus may share.
    if nodes > _COARSE_NODES:
        group = group * (graph.degree[..., 0] > 0)
    if present is not None:
        group = torch.where(present[..., 0], group, group[:, :1])
    return renumber(group, nodes) % coarse_size(nodes)


def _joined(least: Tensor, target: Tensor, own: Tensor) -> Tensor:
    """The groups' roots, once each has joined its `target` at the cost `least`. All are (B, n).

    On a graph of pixels one round can join nearly everything. Then only the cheapest join.
    """
    joins = least < torch.inf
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


@dataclass(frozen=True)
class TwoLevel(Batched):
    """The system Laplacian + diag(shift), preconditioned by Jacobi plus an exact coarse solve.

    Jacobi alone cannot move a tightly knit region as a whole; the coarse solve does just that.
    """

    matrix: Sparse
    diagonal: Tensor  # (B, n, 1)
    groups: Tensor  # (B, n)
    members: Sparse  # a row for each group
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

        batch, nodes, _ = graph.weights.shape
        own = torch.arange(nodes, device=groups.device).expand(batch, -1)
        diagonal = graph.degree + shift
        columns = torch.cat([own[..., None], graph.neighbours], 2)
        rows = own[..., None].expand_as(columns)
        values = torch.cat([diagonal, -graph.weights], 2)
        matrix = Sparse.of(rows.flatten(1), columns.flatten(1), values.flatten(1), (nodes, nodes))
        members = Sparse.of(groups, own, torch.ones_like(shift[..., 0]), (coarse.shape[-1], nodes))
        return cls(matrix, diagonal.masked_fill(diagonal == 0, 1), groups, members, inverse)

    @lazy
    def _floor(self) -> Tensor:
        return least_product(self.diagonal)

    def _precondition(self, residual: Tensor) -> Tensor:
        coarse = (self.members @ residual).mT.bmm(self.coarse_inverse)
        fine = coarse.mT.gather(1, self.groups.unsqueeze(2).expand_as(residual))
        return fine.addcdiv_(residual, self.diagonal)

    def solve(self, rhs: Tensor, start: Tensor, steps: int) -> Tensor:
        """`steps` of conjugate gradient on each column of (B, n, c)."""
        apply = self.matrix.__matmul__
        return conjugate_gradient(apply, rhs, start, self._precondition, steps, self._floor)


def lowest_eigenvectors(
    graph: Graph, mass: Tensor, count: int, rounds: int, groups: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The lowest solutions of Q y = value * mass * y after the constant: (B, n, k), (B, 1, k).

    The coarse graph's are refined by `rounds` of inverse iteration. `mass` is (B, n, 1), and
    `groups` are from `aggregate`.
    """
    if groups is None:
        groups = aggregate(graph, mass > 0)
    coarse = _coarse_laplacian(graph, groups)
    held = segment_sum(mass[..., 0], groups, coarse.shape[-1])
    scale = torch.where(held > 0, held, 1).rsqrt()[..., None]
    # Unused groups are pushed to the top of the spectrum.
    normalised = scale * coarse * scale.mT + torch.diag_embed(4.0 * (held == 0))
    vectors = (scale * eigenpairs(normalised)[1].flip(-1))[..., : count + 1]
    vectors = vectors.gather(1, groups[..., None].expand(-1, -1, vectors.shape[-1]))
    shift = 1e-4  # makes the Laplacian invertible
    system = TwoLevel.of(graph, shift * mass, groups)
    vectors, values = _rayleigh_ritz(graph, mass, vectors)
    for _ in range(rounds):
        solved = system.solve(mass * vectors * (values + shift), vectors, steps=4)
        vectors, values = _rayleigh_ritz(graph, mass, solved)
    # Rounding would decide each vector's sign, so a fixed direction does.
    leanings = (fixed_noise((mass.shape[1], 1), mass) * mass * vectors).sum(1, keepdim=True)
    vectors = torch.where(leanings < 0, -vectors, vectors)
    return vectors[..., 1:], values[..., 1:]


def _rayleigh_ritz(graph: Graph, mass: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    basis = basis @ inverse_root(basis.mT @ (mass * basis))
    energy = basis.mT @ graph.system(graph.degree)(basis)
    values, rotation = (x.flip(-1) for x in precise_eigenpairs(energy))
    return basis @ rotation, values.clamp_min(0)[:, None]
