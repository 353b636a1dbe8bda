"""`decompose`: the solvers for plain matrices, with the scale and weights worked out."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from lrtorch.decomposition import terms
from lrtorch.decomposition.advice import warn_if_needed
from lrtorch.decomposition.containers import Container, open_matrix
from lrtorch.decomposition.filling import kept_positive, with_empty_lines
from lrtorch.decomposition.methods import Method
from lrtorch.decomposition.parts import LARGE, Parts
from lrtorch.errors import InputError, check_flag, warn_no_effect
from lrtorch.ops.devices import (
    difference,
    full_precision,
    known_true,
)
from lrtorch.ops.devices import huge_pages_like as huge_pages_like
from lrtorch.penalties import Problem, Term
from lrtorch.solvers import Decomposition
from lrtorch.solvers.admm import GROWTH
from lrtorch.solvers.check import Doubt
from lrtorch.solvers.loop import Monitor


def decompose(
    matrix: Any,
    *,
    low_rank: str | Term = "nuclear",
    sparse: str | Term = "l1",
    graph: str | Term | None = None,
    weight: Any = None,
    rank: int | str | None = None,
    sparsity: float | None = None,
    dim: Sequence[Any] = (-2, -1),
    mask: Any = None,
    affinity: Any = None,
    groups: Any = None,
    tol: float | None = None,
    max_iter: int = 500,
    growth: float = GROWTH,
    differentiable: bool = False,
    noise: Any = None,
    ordered: bool = False,
    method: str = "admm",
    history: bool = False,
    progress: bool = False,
) -> Decomposition[Any]:
    """min f(L) + weight * g(S) + h(S)  subject to  X = L + S  on the observed entries.

    Each matrix is scaled to a spectral norm of one for the solve, so weights hold at any scale.
    The optimum need not be the true L: `method="auto"` is the best at finding that.
    With `noise`, the model is X = L + S + N instead, and `NoisySolver` fits it.

    Args:
        matrix: (..., m, n), real or complex. A tensor, a NumPy, masked, sparse or xarray array, or
            a pandas or polars DataFrame. In the last three, NaN and nulls are gaps.
        low_rank: f, by its option's name or as a term from `lrtorch.penalties`.
        sparse: g, likewise. A term with no weight, such as `L1()`, takes the usual one.
        graph: h, likewise. It makes S smooth over the columns.
        weight: the sparse term's: one, or one for each column. For l1 it is 1 / sqrt(max(m, n))
            unless given.
        rank: a bound on the rank of L, or "auto" for a factored term to estimate it.
        sparsity: with `rank`, the share of the observed entries that S may have. L + S is then the
            closest fit that is found within both budgets, and the rest is `noise`.
        dim: the axes of (rows, columns). Each entry is an axis or a tuple of axes, by number or by
            xarray's name. The other axes are the batch, and results have the shape of `matrix`.
            (rows, columns, tubes) is a three-way tensor, for `low_rank="tubal"` or "unfoldings".
        mask: of the matrix's shape, true where observed. Elsewhere L is filled in and S is zero.
        affinity: (..., n, n), symmetric weights between columns, for the graph term. With none,
            each column is tied to the next, with a weight of one.
        groups: (..., levels, n), nested groups of columns from fine to coarse, for l21 or tree.
        tol: the relative residual to stop at: 1e-6 in float32 and 1e-7 in float64. With `noise`,
            the relative change of its level: 0.01. With `sparsity`, the share of the squared error
            that an iteration removes: 0.001.
        max_iter: the most iterations.
        growth: the factor on mu in each iteration. 1.5 is quicker, but can miss the optimum.
        differentiable: unroll the iterations, for gradients to the matrix and to tensor weights.
        noise: "auto", or the noise's standard deviation: one, or one for each column. The rank
            and the outliers are then what stands out of the noise.
        ordered: the rows are in order, such as times, which helps to fill gaps. It implies noise.
        method: "admm" solves the problem above. "auto" and "gradient" recover the true L, and take
            no terms. "auto" recovers the most. "gradient" is several times as fast where the rank
            is low. Its `tol` in float32 is 1e-3, for an error near 1e-4.
        history: keep each iteration's residuals and objective, as the result's `history`.
        progress: show a bar.

    Returns:
        A `Decomposition`, whose matrices are of the same kind as `matrix`. A row or a column with
        nothing observed stays NaN, with a warning. `converged` says whether the method did what it
        states, and `reliable` whether L is likely to be the true low-rank part. An answer that is
        not reliable warns.

    Raises:
        InputError: naming the argument that is wrong.

    Example:
        >>> clean = torch.randn(200, 2) @ torch.randn(2, 30)
        >>> int(decompose(clean + 0.1 * torch.randn(200, 30), noise="auto").rank)
        2

    References:
        Candes, Li, Ma and Wright, Robust Principal Component Analysis?, 2011.
    """
    if ordered and noise is None:
        noise = "auto"
    smooth = terms.named("graph", graph)
    if differentiable and not isinstance(matrix, Tensor):
        warn_no_effect("differentiable", "on a matrix that is no tensor", "pass a torch.Tensor")
    with torch.set_grad_enabled(bool(differentiable) and torch.is_grad_enabled()):
        container = open_matrix(matrix, mask, dim, precise=noise is not None)
        weight, column_weights = terms.weights_of(container, weight)
        problem = _problem(container, smooth, affinity, groups, differentiable)
        problem = problem._replace(column_weights=column_weights)
        level = _noise_level(noise, container)
        chosen = Method(
            name=method,
            low_rank=low_rank,
            sparse=sparse,
            smooth=smooth,
            weight=weight,
            rank=rank,
            sparsity=sparsity,
            tol=tol,
            max_iter=max_iter,
            growth=growth,
            differentiable=differentiable,
            noisy=noise is not None,
            ordered=ordered,
            axes=container.axes,
        )
        with full_precision(problem.data.device), _monitor(history, progress, max_iter) as monitor:
            parts = chosen.solve(problem, level, monitor)
        with torch.no_grad(), full_precision(problem.data.device):
            warn_if_needed(chosen, problem, parts)
        return _decomposition(parts, problem, container, chosen)


@contextmanager
def _monitor(history: bool, progress: bool, max_iter: int) -> Iterator[Monitor]:
    check_flag("history", history)
    check_flag("progress", progress)
    if not progress:
        yield Monitor(history)
        return
    with tqdm(desc="decompose", total=max_iter) as bar:
        yield Monitor(history, bar.update)
        bar.total = bar.n  # most solves end well before their limit


def _decomposition(
    parts: Parts, problem: Problem, container: Container, method: Method
) -> Decomposition[Any]:
    """The parts, in the shape and the kind of the caller's matrix."""
    rest, filled = _rest_and_filled(parts, problem.data, problem.observed)
    reliable = None if parts.doubt is None else parts.doubt == Doubt.NONE
    if problem.observed is not None and not filled.is_complex():
        is_exact = torch.zeros_like(parts.status.converged)
        if reliable is not None and not method.noisy:
            is_exact = reliable & parts.status.converged
        filled = kept_positive(filled, problem.observed, is_exact)
    ordered = method.ordered and method.name != "gradient"
    low_rank, filled = with_empty_lines(
        parts.low_rank, filled, problem.observed, container, ordered
    )
    matrix, per_matrix = container.matrix, container.per_matrix
    history = None if parts.trace is None else parts.trace.history().map(per_matrix)
    return Decomposition(
        matrix(low_rank, with_gaps=False),
        matrix(parts.sparse, with_gaps=True),
        *map(per_matrix, parts.status),
        noise=matrix(rest, with_gaps=True),
        rank=per_matrix(parts.rank),
        filled=matrix(filled, with_gaps=False),
        reliable=None if reliable is None else per_matrix(reliable),
        history=history,
        dim=container.axes.dim,
    )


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
        graph=terms.graph_of(container, affinity, smooth),
        groups=terms.groups_of(container, groups),
    )


def check_finite(data: Tensor, observed: Tensor | None) -> None:
    """Raise InputError if an observed entry is NaN or infinite."""
    if not known_true(~data.detach().sum().isfinite()):
        return
    if not (data.isfinite() if observed is None else data.isfinite() | ~observed).all():
        raise InputError(
            "matrix holds NaN or infinite entries that no mask hides; "
            "pass mask=, true where an entry was observed"
        )


def _noise_level(noise: Any, container: Container) -> Tensor | None:
    if noise is None:
        return None
    if isinstance(noise, str | bool):
        if noise != "auto":
            raise InputError(f"noise must be 'auto' or a standard deviation, got {noise!r}")
        return None
    level = container.per_column(noise, "noise")
    if known_true(~(level.isfinite() & (level > 0)).all()):
        raise InputError("noise must be finite and above 0; leave it out for exact data")
    return level.detach().to(container.data.real.dtype)


def _rest_and_filled(parts: Parts, data: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
    rest = parts.rest
    if rest is None:
        rest = difference(data, parts.low_rank).sub_(parts.sparse)
    if observed is None:
        return rest, data if data.numel() > LARGE else data.clone()
    rest.masked_fill_(~observed, 0)
    if parts.estimate is parts.low_rank or torch.is_grad_enabled():
        return rest, torch.where(observed, data, parts.estimate)
    return rest, torch.where(observed, data, parts.estimate, out=parts.estimate)
