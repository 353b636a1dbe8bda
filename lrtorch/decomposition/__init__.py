"""`decompose`: the solvers for plain matrices, with the scale and weights worked out."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lrtorch.decomposition import terms
from lrtorch.decomposition.containers import Container, beside, open_matrix
from lrtorch.decomposition.empty import with_empty_lines
from lrtorch.decomposition.exact import FIRST_MU, Exact
from lrtorch.decomposition.labelled import by_column
from lrtorch.decomposition.parts import LARGE, Parts, rows_to_sample
from lrtorch.decomposition.with_noise import WithNoise
from lrtorch.errors import InputError, check_flag, check_number, warn_no_effect
from lrtorch.ops.batches import in_chunks
from lrtorch.ops.device_reads import has_values
from lrtorch.ops.memory import room_for
from lrtorch.ops.precision import full_precision
from lrtorch.penalties import Problem, Schatten, Term
from lrtorch.penalties.group import is_grouped
from lrtorch.penalties.spectral import SpectralPenalty
from lrtorch.solvers import Admm, Decomposition, NoisySolver
from lrtorch.solvers.loop import warn_if_unconverged

_CPU_CHUNK = 2**20  # entries at a time, which fit the cache
_EXACT_TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-7}
_GROWTH = 1.2


def decompose(
    matrix: Any,
    *,
    low_rank: str | Term = "nuclear",
    sparse: str | Term = "l1",
    graph: str | Term | None = None,
    weight: float | Tensor | None = None,
    rank: int | str | None = None,
    mask: Any = None,
    affinity: Any = None,
    groups: Any = None,
    tol: float | None = None,
    max_iter: int = 500,
    growth: float = _GROWTH,
    differentiable: bool = False,
    noise: Any = None,
    ordered: bool = False,
) -> Decomposition[Any]:
    """min f(L) + weight * g(S) + h(S)  subject to  X = L + S  on the observed entries.

    Each matrix is scaled to a spectral norm of one for the solve, so weights hold at any scale.
    With `noise`, the model is X = L + S + N instead, and `NoisySolver` fits it.

    Args:
        matrix: (..., m, n), real or complex. A tensor, a NumPy, masked, sparse or xarray array, or
            a pandas or polars DataFrame. In the last three, NaN and nulls are gaps.
        low_rank: f, by its option's name or as a term from `lrtorch.penalties`.
        sparse: g, likewise.
        graph: h, likewise. It needs `affinity`.
        weight: of the sparse term. For l1 it is 1 / sqrt(max(m, n)) unless given.
        rank: a bound on the rank of L, or "auto" for a factored term to estimate it.
        mask: (..., m, n), true where observed. Elsewhere L is filled in and S is zero.
        affinity: (..., n, n), symmetric weights between columns, for the graph term.
        groups: (..., levels, n), nested groups of columns from fine to coarse, for l21 or tree.
        tol: the relative residual to stop at: 1e-6 in float32 and 1e-7 in float64. With `noise`,
            the relative change of its level: 0.01.
        max_iter: the most iterations.
        growth: of the constraint's weight. 1.5 is quicker, but can stop short of the optimum.
        differentiable: unroll the iterations, for gradients to the matrix and to tensor weights.
        noise: "auto", or the noise's standard deviation: one, or one for each column. The rank
            and the outliers are then what stands out of the noise.
        ordered: the rows are in order, such as times, which helps to fill gaps. It implies noise.

    Returns:
        A `Decomposition`, whose matrices are of the same kind as `matrix`. A row or a column with
        nothing observed stays NaN, with a warning.

    Raises:
        InputError: naming the argument that is wrong.

    Example:
        >>> clean = torch.randn(200, 2) @ torch.randn(2, 30)
        >>> int(decompose(clean + 0.1 * torch.randn(200, 30), noise="auto").rank)
        2
    """
    check_flag("ordered", ordered)
    check_flag("differentiable", differentiable)
    check_number("growth", growth, least=1)
    if ordered and noise is None:
        noise = "auto"
    with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
        container = open_matrix(matrix, mask, precise=noise is not None)
        smooth = terms.named("graph", graph)
        problem = _problem(container, smooth, affinity, groups, differentiable)
        _warn_of_idle_arguments(matrix, problem, noise, growth, ordered, differentiable)
        outliers = _sparse_term(sparse, weight, problem)
        # The lines of a large matrix can be taken in pieces only if they do not bear on each other.
        in_pieces = rank not in (None, "auto") and len(problem.data) == 1
        in_pieces &= not (differentiable or ordered or smooth or is_grouped(outliers))
        shorter = min(problem.data.shape[1:])

        with full_precision(problem.data.device):
            if noise is None:
                tol = _EXACT_TOLERANCE[problem.data.real.dtype] if tol is None else tol
                term = terms.low_rank_term(low_rank, rank, differentiable, shorter)
                exact = Exact(Admm(FIRST_MU, growth, tol, max_iter), term, outliers, smooth)
                parts = _exactly(exact, problem, rank if in_pieces else None, sparse, weight)
                _warn_if_dense(parts, problem.observed, tol)
            else:
                tol = NoisySolver.tol if tol is None else tol
                level = _noise_level(noise, container, weight)
                spectral = terms.low_rank_with_noise(low_rank, shorter)
                solver = _noisy_solver(spectral, _bound(rank, shorter), tol, max_iter)
                outliers = terms.sparse_with_noise(sparse, outliers)
                noisy = WithNoise(solver, spectral, outliers, smooth, ordered)
                parts = _with_noise(noisy, problem, level, in_pieces)
            warn_if_unconverged(parts.status, tol, max_iter, grows=noise is None)
            return _decomposition(parts, problem, container, ordered)


def _sparse_term(sparse: Any, weight: Any, problem: Problem) -> Term:
    term = terms.sparse_term(sparse, weight, *problem.data.shape[1:])
    terms.warn_if_weight_is_dropped(sparse, weight)
    if problem.groups is None:
        return term
    if not is_grouped(term):
        warn_no_effect("groups", "with this sparse term", "use sparse='l21' or 'tree'")
    if sparse == "l21" and weight is None:
        return terms.for_groups(term, problem.groups)
    return term


def _chunk_size(problem: Problem) -> int:
    return max(1, _CPU_CHUNK // problem.data[0].numel())


def _exactly(exact: Exact, problem: Problem, rank: Any, sparse: Any, weight: Any) -> Parts:
    """With a `rank`, a large matrix goes in pieces along its longer side."""
    wide = problem.data.shape[1] < problem.data.shape[2]
    tall = problem.transposed() if wide else problem
    sample = None if rank is None else rows_to_sample(tall)
    if sample is None:
        return in_chunks(lambda _, some: exact(some), _chunk_size(problem), problem.data, problem)
    on_sample = terms.sparse_term(sparse, weight, len(sample), tall.data.shape[2])
    parts = replace(exact, sparse=on_sample).from_rows(tall, sample, rank)
    return parts.transposed() if wide else parts


def _noisy_solver(
    term: SpectralPenalty, rank: int | None, tol: float, max_iter: int
) -> NoisySolver:
    if rank is None and term.method != "auto":
        rank = term.rank
    nuclear = isinstance(term, Schatten) and term.p == 1
    return NoisySolver(tol, max_iter, rank=rank, debias=nuclear)


def _with_noise(noisy: WithNoise, problem: Problem, level: Tensor | None, in_pieces: bool) -> Parts:
    if in_pieces and (rows := rows_to_sample(problem)) is not None:
        return noisy.from_rows(problem, level, rows)
    if in_pieces and (columns := rows_to_sample(problem.transposed())) is not None:
        return noisy.from_columns(problem, level, columns)
    size = _chunk_size(problem)
    return in_chunks(lambda _, *some: noisy(*some), size, problem.data, problem, level)


def _decomposition(
    parts: Parts, problem: Problem, container: Container, ordered: bool
) -> Decomposition[Any]:
    """The parts, in the shape and the kind of the caller's matrix."""
    rest, filled = _rest_and_filled(parts, problem.data, problem.observed)
    low_rank, filled = with_empty_lines(
        parts.low_rank, filled, problem.observed, container, ordered
    )
    shape = container.data.shape

    def matrix(plane: Tensor, with_gaps: bool) -> Any:
        return container.matrix(plane.reshape(shape), with_gaps)

    def per_matrix(values: Tensor) -> Any:
        return container.per_matrix(values.reshape(shape[:-2]))

    return Decomposition(
        matrix(low_rank, with_gaps=False),
        matrix(parts.sparse, with_gaps=True),
        *map(per_matrix, parts.status),
        noise=matrix(rest, with_gaps=True),
        rank=per_matrix(parts.rank),
        filled=matrix(filled, with_gaps=False),
    )


def _warn_of_idle_arguments(
    matrix: Any, problem: Problem, noise: Any, growth: float, ordered: bool, differentiable: bool
) -> None:
    if noise is not None and growth != _GROWTH:
        warn_no_effect("growth", "with noise", "tol and max_iter set how long the solve runs")
    if ordered and problem.observed is None:
        warn_no_effect("ordered", "on a matrix with no gaps", 'noise="auto" gives the same')
    if differentiable and not isinstance(matrix, Tensor):
        warn_no_effect("differentiable", "on a matrix that is no tensor", "pass a torch.Tensor")


def _problem(
    container: Container,
    smooth: Term | None,
    affinity: Any,
    groups: Any,
    differentiable: bool,
) -> Problem:
    data, observed = container.data, container.observed
    if data.is_complex() and (differentiable or smooth is not None):
        raise InputError("a complex matrix takes neither differentiable=True nor a graph term")
    check_finite(data, observed)
    shape = (-1, *data.shape[-2:])
    return Problem(
        data.reshape(shape),
        None if observed is None else observed.reshape(shape),
        graph=terms.graph_of(data, affinity, smooth),
        groups=terms.groups_of(data, groups),
    )


def check_finite(data: Tensor, observed: Tensor | None) -> None:
    if not has_values(data) or data.detach().sum().isfinite():
        return
    if not (data.isfinite() if observed is None else data.isfinite() | ~observed).all():
        raise InputError(
            "matrix holds NaN or infinite entries that no mask hides; "
            "pass mask=, true where an entry was observed"
        )


def _noise_level(noise: Any, container: Container, weight: Any) -> Tensor | None:
    if weight is not None:
        raise InputError("with noise, the outliers' threshold follows from it: give no weight")
    if isinstance(noise, str | bool):
        if noise != "auto":
            raise InputError(f"noise must be 'auto' or a standard deviation, got {noise!r}")
        return None
    data = container.data
    level = beside(
        data, by_column(noise, container.column_labels, "noise"), "noise", (1, data.shape[-1])
    )
    assert level is not None
    if has_values(level) and not (level.isfinite() & (level > 0)).all():
        raise InputError("noise must be finite and above 0; leave it out for exact data")
    return level.detach().to(data.real.dtype)


def _bound(rank: int | str | None, most: int) -> int | None:
    if rank is None or rank == "auto":
        return None
    check_number("rank", rank, least=1, most=most, whole=True)
    return int(rank)


def _warn_if_dense(parts: Parts, observed: Tensor | None, tol: float) -> None:
    if not tol or not has_values(parts.sparse):
        return
    entries = parts.sparse.numel() if observed is None else int(observed.count_nonzero())
    if (share := int(parts.sparse.count_nonzero()) / max(entries, 1)) > 0.5:
        message = (
            f'{share:.0%} of the entries came out as outliers; for measured data, pass noise="auto"'
        )
        warnings.warn(message, stacklevel=3)


def _rest_and_filled(parts: Parts, data: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
    rest = torch.sub(data, parts.low_rank, out=room_for(data)).sub_(parts.sparse)
    if observed is None:
        return rest, data if data.numel() > LARGE else data.clone()
    rest.masked_fill_(~observed, 0)
    if parts.estimate is parts.low_rank or torch.is_grad_enabled():
        return rest, torch.where(observed, data, parts.estimate)
    return rest, torch.where(observed, data, parts.estimate, out=parts.estimate)
