"""What both ways of decomposing share: their result, and taking a large matrix in pieces."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.ops.batches import join
from lrtorch.ops.memory import room_for
from lrtorch.penalties import Problem
from lrtorch.solvers import Status

LARGE = 2**25  # entries, past which the directions come from a sample of the rows
_PIECE = 2**21


class Parts(NamedTuple):
    low_rank: Tensor
    sparse: Tensor
    estimate: Tensor  # for the gaps
    rank: Tensor
    status: Status


def rows_of(problem: Problem, rows: slice | Tensor) -> Problem:
    observed = problem.observed
    return problem._replace(
        data=problem.data[:, rows], observed=None if observed is None else observed[:, rows]
    )


def some_rows(problem: Problem, count: int) -> Problem:
    """The same choice at every call, and not at even steps, which could fall in with a period."""
    rows = problem.data.shape[1]
    if rows <= count:
        return problem
    chosen = torch.randperm(rows, generator=torch.Generator().manual_seed(0))[:count].sort().values
    return rows_of(problem, chosen.to(problem.data.device))


def sample_of(problem: Problem) -> Problem | None:
    """Of a large and tall matrix, enough rows to give its directions to within 2.5% of the best."""
    _, rows, columns = problem.data.shape
    enough = max(20 * columns, LARGE // 8 // columns)
    return some_rows(problem, enough) if rows * columns > LARGE and rows > 2 * enough else None


def piece_by_piece(solve: Callable[[Problem], Parts], problem: Problem) -> Parts:
    """For rows that do not bear on each other. The estimate is kept only if there are gaps."""
    data, step = problem.data, max(1, _PIECE // problem.data.shape[2])
    count = 2 if problem.observed is None else 3
    whole = [
        x if (x := room_for(data)) is not None else torch.empty_like(data) for _ in range(count)
    ]
    statuses = []
    for top in range(0, data.shape[1], step):
        part = solve(rows_of(problem, slice(top, top + step)))
        statuses.append(Status(*(x[None] for x in part.status)))
        for plane, piece in zip(whole, (part.low_rank, part.sparse, part.estimate), strict=False):
            plane[:, top : top + step] = piece
    status = Status(*(x.T.flatten() for x in join(statuses))).worst_of(len(statuses))
    return Parts(whole[0], whole[1], whole[2 if count == 3 else 0], part.rank, status)
