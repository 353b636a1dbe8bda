"""`decompose`: the solvers for plain matrices, with the scale and weights worked out."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrtorch.config import read_option
from lrtorch.errors import InputError
from lrtorch.factory import build
from lrtorch.ops.graph import Graph
from lrtorch.ops.host import has_values
from lrtorch.ops.spectral import spectral_norm
from lrtorch.penalties import L1, FactoredSchatten, Laplacian, Penalty, ReweightedL1, Schatten
from lrtorch.solvers import Admm, Decomposition

_FIRST_MU = 1.25  # over the spectral norm (Lin, Chen and Ma, 2010)
_WARM_MU = 15.0
_ROUGH_STEPS = 10
_TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-7}


def decompose(
    matrix: Any,
    *,
    low_rank: str | Penalty | FactoredSchatten = "nuclear",
    sparse: str | Penalty = "l1",
    graph: str | Laplacian | None = None,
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
            _low_rank_term(low_rank, rank, differentiable),
            _sparse_term(sparse, weight, rows, columns),
            build(read_option("model/graph", graph), "graph") if isinstance(graph, str) else graph,
        )
        shaped = data.view(*batch, rows, columns)
        with torch.autocast(data.device.type, enabled=False):
            data, scale = _normalise(data)
            guess = None
            if isinstance(terms[0], FactoredSchatten) and not differentiable:
                guess, schedule = _rough_fit(data, observed), replace(schedule, mu=_WARM_MU)
            parts = schedule.solve(
                data,
                *terms,
                graph=_graph(shaped, affinity, terms[2]),
                groups=_groups(shaped, groups),
                observed=observed,
                guess=guess,
            )
        parts = replace(parts, low_rank=parts.low_rank * scale, sparse=parts.sparse * scale)
        values = [getattr(parts, field.name) for field in fields(parts)]
        values = [value.reshape((*batch, *value.shape[1:])) for value in values]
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


def _low_rank_term(term: Any, rank: int | str | None, differentiable: bool) -> Any:
    if isinstance(term, str):
        term = build(read_option("model/low_rank", term), "low_rank")
        if isinstance(term, FactoredSchatten):
            term = replace(term, rank="auto")
        elif isinstance(term, Schatten) and term.method != "subspace":
            term = replace(term, method="auto")
    if not isinstance(term, Penalty | FactoredSchatten):
        raise InputError(f"low_rank must be a name or a term, got {type(term).__name__}")
    if isinstance(term, FactoredSchatten):
        term = replace(term, rank=term.rank if rank is None else rank)
        return replace(term, method="svd") if differentiable else term
    if rank is not None and rank != "auto":
        if differentiable or not isinstance(term, Schatten):
            raise InputError("rank needs a factored term here, such as low_rank='factored_nuclear'")
        return replace(term, method="subspace", rank=rank)  # type: ignore[arg-type]
    return replace(term, method="svd") if differentiable and isinstance(term, Schatten) else term


def _sparse_term(term: Any, weight: float | Tensor | None, rows: int, columns: int) -> Penalty:
    if isinstance(term, str):
        term = build(read_option("model/sparse", term), "sparse")
        if isinstance(term, ReweightedL1):  # a zero entry then weighs one, as in plain l1
            term = replace(term, epsilon=term.q)
        weight = term.balanced_weight(rows, columns) if weight is None else weight
    if not isinstance(term, Penalty):
        raise InputError(f"sparse must be a name or a term, got {type(term).__name__}")
    return term if weight is None else replace(term, weight=weight)


def _graph(data: Tensor, affinity: Any, term: Laplacian | None) -> Graph | None:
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
