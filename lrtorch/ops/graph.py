"""Batches of sparse symmetric graphs, as padded neighbour lists, and their matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.ops import products
from lrtorch.ops.batches import Batched, lazy
from lrtorch.ops.devices import in_graphs, is_traced
from lrtorch.ops.segments import flat_rows, take_rows

Operator = Callable[[Tensor], Tensor]


class Graph(NamedTuple):
    """Node i is tied to `neighbours[b, i, k]` by `weights[b, i, k]`; both are (B, n, K).

    Each edge is listed from both ends. Unused slots have weight zero.
    """

    neighbours: Tensor
    weights: Tensor

    @classmethod
    def from_dense(cls, affinity: Tensor, max_degree: int) -> "Graph":
        """Keep the edges of (B, n, n) that are among the strongest of both their ends."""
        nodes = affinity.shape[-1]
        if max_degree >= nodes:
            every = torch.arange(nodes, device=affinity.device)
            return cls(every.expand_as(affinity).contiguous(), affinity)
        weights, neighbours = affinity.topk(max_degree, dim=-1, sorted=False)
        kept = torch.zeros_like(affinity).scatter_(2, neighbours, weights)
        return cls(neighbours, torch.minimum(weights, kept.mT.gather(2, neighbours)))

    @classmethod
    def grid(cls, height: int, width: int, device: torch.device) -> "Graph":
        """One graph of pixels, each tied to those beside it with weight one. A row is a chain."""
        own = torch.arange(height * width, device=device).view(height, width)
        ends = [torch.cat([own[:, :1], own[:, :-1]], 1), torch.cat([own[:, 1:], own[:, -1:]], 1)]
        if height > 1:
            ends += [torch.cat([own[:1], own[:-1]]), torch.cat([own[1:], own[-1:]])]
        neighbours = torch.stack(ends, -1).view(1, height * width, -1)
        return cls(neighbours, (neighbours != own.view(1, -1, 1)).float())

    @property
    def degree(self) -> Tensor:
        """(B, n, 1)."""
        return self.weights.sum(-1, keepdim=True)

    def gather(self, x: Tensor) -> Tensor:
        """The neighbours' rows of x: (B, n, c) -> (B, n, K, c)."""
        return take_rows(x, self.neighbours)

    @in_graphs(products.system)
    def system(self, diagonal: Tensor) -> Operator:
        """x (B, n, c) -> (diag(diagonal) - W) x. With the degrees there, that is the Laplacian."""
        batch, nodes, slots = self.weights.shape
        own = torch.arange(batch * nodes, device=self.weights.device).view(batch, nodes, 1)
        columns = torch.cat([own, self.neighbours + own[:, :1]], 2).flatten()
        values = torch.cat([diagonal, -self.weights], 2).flatten()
        starts = own.flatten() * (slots + 1)
        return lambda x: _sparse_product(columns, starts, values, x)

    def dense(self) -> Tensor:
        """The weights as matrices (B, n, n)."""
        nodes = self.weights.shape[1]
        empty = self.weights.new_zeros(self.weights.shape[0], nodes, nodes)
        return empty.scatter_add_(2, self.neighbours, self.weights)


@dataclass(frozen=True)
class Sparse(Batched):
    """Sparse matrices, row after row, for products that are repeated many times.

    Each has N entries. One with fewer ends in zeros.
    """

    columns: Tensor  # (B, N)
    values: Tensor  # (B, N)
    starts: Tensor  # (B, rows), each row's first entry
    width: int

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> "Sparse":
        """From entries (B, N) in any order. Zeros are left out, which waits for the device."""
        height, width = shape
        rows, order = rows.masked_fill(values == 0, height).sort(dim=1, stable=True)
        numbers = torch.arange(height + 1, device=rows.device).repeat(len(rows), 1)
        starts = torch.searchsorted(rows, numbers)
        order = order[:, : longest(starts[:, -1], order.shape[1])]
        return cls(columns.gather(1, order), values.gather(1, order), starts[:, :-1], width)

    @lazy
    def _as_one(self) -> tuple[Tensor, Tensor, Tensor]:
        """The batch as one block-diagonal matrix."""
        columns = flat_rows(self.columns, self.width)
        return columns, flat_rows(self.starts, self.columns.shape[1]), self.values.flatten()

    def __matmul__(self, x: Tensor) -> Tensor:
        """(B, width, c) -> (B, rows, c)."""
        return _sparse_product(*self._as_one, x)


def longest(counts: Tensor, bound: int) -> int:
    """The largest of the counts, and at least one. While tracing it is their `bound`."""
    return bound if is_traced(counts) else max(1, int(counts.max()))


def _sparse_product(columns: Tensor, starts: Tensor, values: Tensor, x: Tensor) -> Tensor:
    """embedding_bag is torch's fastest sparse product with a backward, and repeats exactly."""
    batch, _, channels = x.shape
    table = x.contiguous().view(-1, channels)
    sums, *_ = torch.embedding_bag(table, columns, starts, per_sample_weights=values)
    return sums.view(batch, -1, channels)


def laplacian(affinity: Tensor) -> Tensor:
    """D - W for dense (B, n, n) weights."""
    return torch.diag_embed(affinity.sum(-1)) - affinity
