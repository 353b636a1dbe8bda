"""What the ways of decomposing share: their result, and taking a large matrix in pieces."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lrtorch.ops.devices import huge_pages_like
from lrtorch.ops.robust import sample_of_rows
from lrtorch.ops.spectral import Subspace
from lrtorch.penalties import Problem
from lrtorch.solvers import Status
from lrtorch.solvers.loop import Trace

# Past so many entries, L's directions come from a sample of the rows. That changes the result.
LARGE = 2**25
# The rows are then solved so many entries at a time. Each piece has its own scale and its own stop,
# so this too changes the result, within the tolerance.
_PIECE = 2**21


class Parts(NamedTuple):
    """What each method of `decompose` finds, for a batch (B, m, n)."""

    low_rank: Tensor
    sparse: Tensor
    estimate: Tensor  # for the gaps
    rank: Tensor
    status: Status
    trace: Trace | None = None
    rest: Tensor | None = None  # X less the two parts, if the solve has it at hand
    doubt: Tensor | None = None  # (B,), a `Doubt` for each matrix, if they were checked

    def transposed(self) -> "Parts":
        """The parts of the transposed matrices."""
        low_rank = self.low_rank.mT
        estimate = low_rank if self.estimate is self.low_rank else self.estimate.mT
        return self._replace(low_rank=low_rank, sparse=self.sparse.mT, estimate=estimate)


def in_units(trace: Trace | None, scale: Tensor) -> Trace | None:
    """The trace of a scaled problem, with its objective in the data's own units."""
    return trace and trace._replace(objective=trace.objective * scale[:, 0].detach())


def rows_to_sample(problem: Problem) -> Tensor | None:
    """Enough rows of a large, tall matrix to give its directions to within 2.5% of the best."""
    _, rows, columns = problem.data.shape
    enough = max(20 * columns, LARGE // 8 // columns)
    if rows * columns <= LARGE or rows <= 2 * enough:
        return None
    return sample_of_rows(problem.data, enough)


def row_directions(parts: Parts, width: int) -> Tensor:
    """(1, width, n), an orthonormal basis of the low-rank part's rows, and zeros past its rank."""
    space = Subspace.of(parts.low_rank, min(width, *parts.low_rank.shape[1:]))
    numbers = torch.arange(space.rows.shape[1], device=parts.rank.device)
    used = numbers[:, None] < parts.rank[:, None, None]
    return space.directions * used


def piece_by_piece(solve: Callable[[slice], Parts], problem: Problem) -> Parts:
    """Join the parts that `solve` gives for slices of rows, which must not bear on each other."""
    data = problem.data
    low_rank = _empty_like(data)
    sparse = _empty_like(data)
    estimate = low_rank if problem.observed is None else _empty_like(data)
    statuses = []
    doubts: list[Any] = []
    step = max(1, _PIECE // data.shape[2])
    for top in range(0, data.shape[1], step):
        rows = slice(top, top + step)
        piece = solve(rows)
        estimate[:, rows] = piece.estimate
        low_rank[:, rows] = piece.low_rank
        sparse[:, rows] = piece.sparse
        statuses.append(piece.status)
        doubts.append(piece.doubt)
    status = Status(*map(torch.cat, zip(*statuses, strict=True))).worst_of(len(statuses))
    doubt = None if piece.doubt is None else torch.stack(doubts).amax(0)
    return Parts(low_rank, sparse, estimate, piece.rank, status, doubt=doubt)


def _empty_like(data: Tensor) -> Tensor:
    """In the data's own order, which is by columns if it is a transposed view."""
    if data.stride(1) < data.stride(2):
        return _empty_like(data.mT).mT
    room = huge_pages_like(data)
    return torch.empty_like(data) if room is None else room
