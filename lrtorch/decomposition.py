"""`decompose`: the solvers for plain matrices, with the scale and weights worked out."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrtorch.config import read_option
from lrtorch.errors import InputError
from lrtorch.factory import build
from lrtorch.ops.batches import in_chunks
from lrtorch.ops.device_reads import has_values
from lrtorch.ops.graph import Graph
from lrtorch.ops.precision import full_precision
from lrtorch.ops.spectral import spectral_norm
from lrtorch.penalties import L1, FactoredSchatten, Problem, Schatten, Term
from lrtorch.penalties.group import GroupPenalty
from lrtorch.penalties.spectral import SpectralPenalty
from lrtorch.solvers import Admm, Decomposition, Status
from lrtorch.solvers.loop import warn_if_unconverged

_FIRST_MU = 1.25  # over the spectral norm (Lin, Chen and Ma, 2010)
_WARM_MU = 15.0
_ROUGH_STEPS = 10
_CPU_CHUNK = 2**20  # entries at a time
_TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-7}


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
) -> Decomposition[Any]:
    """min f(L) + weight * g(S) + h(S)  subject to  X = L + S  on the observed entries.

    Each matrix is scaled to a spectral norm of one for the solve, so weights hold at any scale.

    matrix: (..., m, n), a tensor or a NumPy array; the result is of the same kind.
    low_rank, sparse, graph: option names of the config groups, or terms from lrtorch.penalties.
    weight: of the sparse term; for l1 it is 1 / sqrt(max(m, n)) unless given.
    rank: a bound on the rank of L, or "auto" for a factored term to estimate it.
    mask: (..., m, n), true where observed. Elsewhere L is filled in and S is zero.
    affinity: (..., n, n), symmetric weights between columns, for the graph term.
    groups: (..., levels, n), nested groups of columns from fine to coarse, for the tree term.
    tol: the relative residual to stop at: 1e-6 in float32 and 1e-7 in float64.
    growth: of the constraint's weight. 1.5 is quicker, but can stop short of the optimum.
    differentiable: unroll the iterations, for gradients to the matrix and to tensor weights.
    """
    with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
        data = _as_matrices(matrix)
        *batch, rows, columns = data.shape
        observed = _beside(data, mask, "mask", (rows, columns))
        observed = None if observed is None else observed.bool()
        data = data.reshape(-1, rows, columns)
        data = (data if observed is None else torch.where(observed, data, 0)).contiguous()
        schedule = Admm(_FIRST_MU, growth, _TOLERANCE[data.dtype] if tol is None else tol, max_iter)
        terms = (
            _low_rank_term(low_rank, rank, differentiable, min(rows, columns)),
            _sparse_term(sparse, weight, rows, columns),
            _named("graph", graph),
        )
        shaped = data.view(*batch, rows, columns)
        problem = Problem(
            data, observed, None, _graph(shaped, affinity, terms[2]), _groups(shaped, groups)
        )
        if groups is not None and not isinstance(terms[1], GroupPenalty) and not terms[1].needs:
            warnings.warn("groups has no effect unless sparse is 'l21' or 'tree'", stacklevel=2)
        warm = isinstance(terms[0], FactoredSchatten) and not differentiable

        def solve(data: Tensor, problem: Problem) -> tuple[Tensor, Tensor, Status]:
            data, scale = _normalise(data)
            guess = _rough_fit(data, problem.observed) if warm else None
            solver = replace(schedule, mu=_WARM_MU) if warm else schedule
            state, status = solver.run(problem._replace(data=data, guess=guess), *terms)
            sparse = state.sparse if problem.observed is None else state.sparse * problem.observed
            return state.low_rank * scale, sparse * scale, status

        with full_precision(data.device):
            *parts, status = in_chunks(solve, max(1, _CPU_CHUNK // data[0].numel()), data, problem)
        warn_if_unconverged(status, schedule.tol, max_iter)
        values = [value.reshape((*batch, *value.shape[1:])) for value in (*parts, *status)]
    if isinstance(matrix, Tensor):
        return Decomposition(*values)
    return Decomposition(*(value.detach().numpy() for value in values))


def _rough_fit(data: Tensor, observed: Tensor | None) -> Tensor:
    """A few convex steps. From a cold start, factors lose directions that they cannot regrow."""
    sparse = L1(max(data.shape[1:]) ** -0.5)
    rough = Admm(_FIRST_MU, 1.5, 0, _ROUGH_STEPS)
    return rough.solve(data, Schatten(1.0, 1, "auto"), sparse, observed=observed).low_rank


def _as_tensor(array: Any, name: str) -> Tensor:
    if isinstance(array, Tensor):
        return array
    try:
        values = np.asarray(array)
        return torch.from_numpy(np.array(values, values.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a tensor or an array of numbers: {error}") from None


def _as_matrices(matrix: Any) -> Tensor:
    data = _as_tensor(matrix, "matrix")
    if data.ndim < 2 or 0 in data.shape:
        raise InputError(f"matrix must have shape (..., m, n), not empty; got {tuple(data.shape)}")
    if data.is_complex():
        raise InputError(f"matrix must be real, got {data.dtype}")
    return data if data.dtype == torch.float64 else data.float()


def _beside(data: Tensor, array: Any, name: str, shape: tuple[int, int]) -> Tensor | None:
    """An argument broadcast over the data's batch, as (B, *shape)."""
    if array is None:
        return None
    tensor, wanted = _as_tensor(array, name).to(data.device), (*data.shape[:-2], *shape)
    try:
        return tensor.broadcast_to(wanted).reshape(-1, *shape)
    except RuntimeError:
        raise InputError(f"{name} must broadcast to {wanted}, got {tuple(tensor.shape)}") from None


def _normalise(data: Tensor) -> tuple[Tensor, Tensor]:
    peak = data.detach().abs().amax((1, 2), keepdim=True)
    if has_values(peak) and not peak.isfinite().all():
        raise InputError(
            "matrix holds NaN or infinite entries that no mask hides; "
            "pass mask=, true where an entry was observed"
        )
    # Dividing by the peak first keeps the norm's squares within range.
    peak = torch.where(peak > 0, peak, 1)
    data = data / peak
    norm = spectral_norm(data)
    norm = torch.where(norm > 0, norm, 1)
    return data / norm, peak * norm


def _named(group: str, term: Any) -> Any:
    if not isinstance(term, str):
        return term
    own = read_option("", "decompose")[group]
    config = {"weight": 1.0} | own[term] if term in own else read_option(f"model/{group}", term)
    return build(config, group)


def _low_rank_term(name: Any, rank: int | str | None, differentiable: bool, most: int) -> Term:
    term: Any = _named("low_rank", name)
    if not isinstance(term, Term):
        raise InputError(f"low_rank must be a name or a term, got {type(term).__name__}")
    term = term.within_rank(most) if isinstance(name, str) else term
    changes: dict[str, Any] = {}
    if isinstance(term, FactoredSchatten):
        changes = {} if rank is None else {"rank": rank}
    elif rank not in (None, "auto"):
        if differentiable or not isinstance(term, SpectralPenalty):
            raise InputError("rank needs a factored term here, such as low_rank='factored_nuclear'")
        changes = {"rank": rank, "method": "matmul" if term.method == "matmul" else "subspace"}
    if differentiable and isinstance(term, FactoredSchatten | SpectralPenalty):
        changes["method"] = "svd"
    return replace(term, **changes) if changes else term


def _sparse_term(name: Any, weight: float | Tensor | None, rows: int, columns: int) -> Term:
    term = _named("sparse", name)
    if isinstance(name, str) and weight is None:
        weight = term.balanced_weight(rows, columns)
    if not isinstance(term, Term):
        raise InputError(f"sparse must be a name or a term, got {type(term).__name__}")
    return term if weight is None else replace(term, weight=weight)


def _graph(data: Tensor, affinity: Any, term: Term | None) -> Graph | None:
    if (term is None) != (affinity is None):
        raise InputError("graph and affinity go together: graph='laplacian', affinity=(..., n, n)")
    weights = _beside(data, affinity, "affinity", (data.shape[-1],) * 2)
    if weights is None:
        return None
    weights = weights.to(data.dtype)
    if not (weights.isfinite().all() and weights.min() >= 0 and weights.allclose(weights.mT)):
        raise InputError("affinity must be finite, symmetric and not negative")
    return Graph.from_dense(weights, max(1, int(weights.count_nonzero(-1).max())))


def _groups(data: Tensor, groups: Any) -> Tensor | None:
    if groups is None:
        return None
    labels, columns = torch.atleast_2d(_as_tensor(groups, "groups")), data.shape[-1]
    if labels.is_floating_point() or labels.min() < 0 or labels.max() >= columns:
        raise InputError(f"groups must be whole numbers from 0 to {columns - 1}")
    return _beside(data, labels.long(), "groups", (labels.shape[-2], columns))
