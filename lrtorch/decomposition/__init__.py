"""`decompose`: the solvers for plain matrices, with the scale and weights worked out."""

import warnings
from typing import Any

import torch
from torch import Tensor

from lrtorch.decomposition import terms
from lrtorch.decomposition.containers import beside, open_matrix
from lrtorch.decomposition.exact import FIRST_MU, Exact
from lrtorch.decomposition.parts import LARGE, Parts, sample_of
from lrtorch.decomposition.with_noise import TOLERANCE, WithNoise
from lrtorch.errors import InputError, check_flag, check_number
from lrtorch.ops.batches import in_chunks
from lrtorch.ops.device_reads import has_values
from lrtorch.ops.memory import room_for
from lrtorch.ops.precision import full_precision
from lrtorch.penalties import Problem, Term
from lrtorch.penalties.group import is_grouped
from lrtorch.solvers import Admm, Decomposition
from lrtorch.solvers.loop import warn_if_unconverged

_CPU_CHUNK = 2**20  # entries at a time
_EXACT_TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-7}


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
    growth: float = 1.2,
    differentiable: bool = False,
    noise: Any = None,
    ordered: bool = False,
) -> Decomposition[Any]:
    """min f(L) + weight * g(S) + h(S)  subject to  X = L + S  on the observed entries.

    Each matrix is scaled to a spectral norm of one for the solve, so weights hold at any scale.

    matrix: (..., m, n), real or complex: a tensor, a NumPy or masked array, a DataFrame, or a
        sparse matrix. The result is of the same kind.
    noise: "auto", or the noise's standard deviation (one, or one for each column), for measured
        data: X = L + S + N. The rank and the outliers are then what stands out of the noise.
    ordered: the rows are in order, such as times, which helps to fill the gaps. It implies noise.
    low_rank, sparse, graph: option names of the config groups, or terms from lrtorch.penalties.
    weight: of the sparse term; for l1 it is 1 / sqrt(max(m, n)) unless given.
    rank: a bound on the rank of L, or "auto" for a factored term to estimate it.
    mask: (..., m, n), true where observed. Elsewhere L is filled in and S is zero.
    affinity: (..., n, n), symmetric weights between columns, for the graph term.
    groups: (..., levels, n), nested groups of columns from fine to coarse, for l21 or tree.
    tol: the relative residual to stop at: 1e-6 in float32 and 1e-7 in float64. With `noise`, the
        relative change of its level: 0.01.
    growth: of the constraint's weight. 1.5 is quicker, but can stop short of the optimum.
    differentiable: unroll the iterations, for gradients to the matrix and to tensor weights.
    """
    check_flag("ordered", ordered)
    noise = "auto" if ordered and noise is None else noise
    with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
        given = open_matrix(matrix, mask, precise=noise is not None)
        *batch, rows, columns = given.data.shape
        smooth = terms.named("graph", graph)
        problem = _problem(given.data, given.observed, smooth, affinity, groups, differentiable)
        data, observed = problem.data, problem.observed
        bounded = rank not in (None, "auto") and not (differentiable or ordered)
        sample = sample_of(problem) if bounded and len(data) == 1 and smooth is None else None
        outliers = terms.sparse_term(sparse, weight, (sample or problem).data.shape[1], columns)
        if is_grouped(outliers):
            sample, outliers = None, terms.sparse_term(sparse, weight, rows, columns)
            if sparse == "l21" and weight is None and problem.groups is not None:
                outliers = terms.for_groups(outliers, problem.groups)
        elif groups is not None:
            warnings.warn("groups has no effect unless sparse is 'l21' or 'tree'", stacklevel=2)
        usual = _EXACT_TOLERANCE[data.real.dtype] if noise is None else TOLERANCE
        solver = Admm(FIRST_MU, growth, usual if tol is None else tol, max_iter)
        size, most = max(1, _CPU_CHUNK // (rows * columns)), min(rows, columns)
        with full_precision(data.device):
            if noise is None:
                exact = Exact(
                    solver,
                    terms.low_rank_term(low_rank, rank, differentiable, most),
                    outliers,
                    smooth,
                )
                if sample is None:
                    parts = in_chunks(lambda _, some: exact(some), size, data, problem)
                else:
                    parts = exact.from_sample(sample, problem, int(rank or 0))
                _warn_if_dense(parts, observed, solver.tol)
            else:
                level, bound = _level(noise, given.data, weight), _bound(rank, most)
                shrinking = terms.low_rank_term(low_rank, None, False, most)
                noisy = WithNoise(shrinking, outliers, smooth, bound, solver.tol, max_iter, ordered)
                if sample is None:
                    parts = in_chunks(lambda _, *some: noisy(*some), size, data, problem, level)
                else:
                    parts = noisy.from_sample(sample, problem, level)
            rest, filled = _rest_and_filled(parts, data, observed)
        warn_if_unconverged(parts.status, solver.tol, max_iter, noise is None)

        def shaped(plane: Tensor, gappy: bool) -> Any:
            return given.matrix(plane.reshape(*batch, rows, columns), gappy)

        *status, ranks = (given.plain(x.reshape(batch)) for x in (*parts.status, parts.rank))
        planes = shaped(parts.low_rank, False), shaped(parts.sparse, True)
        return Decomposition(
            *planes, *status, noise=shaped(rest, True), rank=ranks, filled=shaped(filled, False)
        )


def _problem(
    data: Tensor,
    observed: Tensor | None,
    smooth: Term | None,
    affinity: Any,
    groups: Any,
    differentiable: bool,
) -> Problem:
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


def _level(noise: Any, data: Tensor, weight: Any) -> Tensor | None:
    if weight is not None:
        raise InputError("with noise, the outliers' threshold follows from it: give no weight")
    if isinstance(noise, str | bool):
        if noise != "auto":
            raise InputError(f"noise must be 'auto' or a standard deviation, got {noise!r}")
        return None
    level = beside(data, noise, "noise", (1, data.shape[-1]))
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
    estimate = parts.estimate
    spare = estimate if estimate is not parts.low_rank and not torch.is_grad_enabled() else None
    return rest.masked_fill_(~observed, 0), torch.where(observed, data, estimate, out=spare)
