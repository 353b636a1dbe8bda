"""DNN-EMR's twelve graphs, made from the matrix's own columns."""

from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.ops.graph import Graph
from lrtorch.ops.portable import fill_diagonal
from lrtorch.penalties.base import Problem
from lrtorch.penalties.graph import EnsembleLaplacian

WEIGHTINGS = ("heat kernel", "dot product", "0-1")
_PRINTED_NEIGHBOURS = (5, 10, 12, 15)
_MOST_EDGES = 32  # of one column, under conjugate gradient


@dataclass(frozen=True)
class NeighbourEnsemble(EnsembleLaplacian):
    """`EnsembleLaplacian` over graphs that tie each column to its nearest neighbours.

    The twelve candidates are heat-kernel, dot-product and 0-1 weights, each on 5, 10, 12 and 15
    neighbours. Another `size` has fewer or more numbers of neighbours, from the same range.

    The heat kernel's width is the columns' standard deviation. Dot products are of unit columns,
    and at least zero. With method="cg", a column keeps its 32 shortest edges.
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
        most_edges = _MOST_EDGES if self.method == "cg" else columns
        edges, closeness = Graph.from_dense(1 / place, most_edges)

        unit = F.normalize(data, dim=1)
        heat = distances.gather(2, edges).mul(-0.5).exp()
        dot = (unit.mT @ unit).gather(2, edges).relu()
        weightings = torch.stack([heat, dot, torch.ones_like(heat)], 1)
        candidates = [weightings * (closeness * (count + 0.5) > 1)[:, None] for count in counts]
        return edges, torch.cat(candidates, 1)[:, : self.size].flatten(2)

    def _counts(self) -> list[int]:
        last = len(_PRINTED_NEIGHBOURS) - 1
        places = np.linspace(0, last, -(-self.size // len(WEIGHTINGS)))
        return [round(x) for x in np.interp(places, range(last + 1), _PRINTED_NEIGHBOURS)]
