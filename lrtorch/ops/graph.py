"""Batches of sparse symmetric graphs, as padded neighbour lists."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.ops.device_reads import in_graph
from lrtorch.ops.segments import flat_rows, take_rows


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

    @property
    def degree(self) -> Tensor:
        """(B, n, 1)."""
        return self.weights.sum(-1, keepdim=True)

    def gather(self, x: Tensor) -> Tensor:
        """The neighbours' rows of x: (B, n, c) -> (B, n, K, c)."""
        return take_rows(x, self.neighbours)

    def product(self) -> Callable[[Tensor], Tensor]:
        """x (B, n, c) -> W x. embedding_bag is torch's fastest sparse product with a backward."""
        if in_graph():
            return self.dense().bmm
        rows = flat_rows(self.neighbours, self.weights.shape[1])
        weights = self.weights.flatten()
        firsts = torch.arange(0, len(rows), self.weights.shape[-1], device=rows.device)

        def times(x: Tensor) -> Tensor:
            table = x.flatten(0, 1).contiguous()
            sums = F.embedding_bag(rows, table, firsts, per_sample_weights=weights, mode="sum")
            return sums.view(x.shape)

        return times

    def dense(self) -> Tensor:
        """The weights as matrices (B, n, n)."""
        nodes = self.weights.shape[1]
        empty = self.weights.new_zeros(self.weights.shape[0], nodes, nodes)
        return empty.scatter_add_(2, self.neighbours, self.weights)


def laplacian(affinity: Tensor) -> Tensor:
    """D - W for dense (B, n, n) weights."""
    return torch.diag_embed(affinity.sum(-1)) - affinity
