"""`embed`: the piecewise flat embedding of any weighted graph."""

from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrtorch.config import locate, read_option
from lrtorch.errors import InputError, check_flag, check_number
from lrtorch.factory import build, with_defaults
from lrtorch.ops.devices import full_precision
from lrtorch.ops.graph import Graph
from lrtorch.ops.multilevel import lowest_eigenvectors
from lrtorch.solvers import Embedding


def embed(
    affinity: Any, channels: int = 4, *, start: Any = None, history: bool = False, **settings: Any
) -> Embedding:
    """Embed a graph so that each channel is flat within the graph's clusters.

        min sum_ij |W_ij (y_i - y_j)|_1^p  subject to  Y^T D Y = I

    Args:
        affinity: W, symmetric and not negative. It is a dense (n, n) or (B, n, n), or one sparse
            matrix of torch or SciPy.
        channels: d, the number of channels.
        start: (n, d) or (B, n, d). By default it is the graph's lowest eigenvectors.
        history: keep the energy in each step, as the result's `history.objective`.
        **settings: any argument of `FlatEmbedding`, such as `p=1`. The defaults are the paper's.

    Returns:
        An `Embedding` of tensors, with a batch axis only if W had one.

    Raises:
        InputError: if W is not square, symmetric, finite and non-negative, or has no edges.

    Example:
        >>> two_groups = torch.block_diag(torch.ones(5, 5), torch.ones(5, 5)) + 0.01
        >>> (embed(two_groups, channels=1).weighted > 0.5).sum().item()
        5

    References:
        Fang, Liao and Yu, Piecewise Flat Embedding for Image Segmentation.
    """
    check_flag("history", history)
    config = with_defaults(read_option("model/solver", "flat_paper"))
    for key, value in settings.items():
        locate(config, key)[0][key] = value
    solver = build(config, "embed")
    weights = _as_tensor(affinity)
    with torch.no_grad(), full_precision(weights.device):
        graph, peak = _as_graph(weights if weights.ndim == 3 else weights.unsqueeze(0))
        batch, nodes, _ = graph.weights.shape
        if start is None:
            check_number("channels", channels, least=1, most=min(nodes - 1, 64), whole=True)
            mass = graph.degree.clamp_min(1e-6 * graph.degree.mean(1, keepdim=True))
            start = lowest_eigenvectors(graph, mass, channels, rounds=3)[0]
        start = torch.as_tensor(start).to(graph.weights)
        if start.shape[:-1] not in ((nodes,), (batch, nodes)) or not start.isfinite().all():
            raise InputError(f"start must be finite and ({nodes}, d), got {tuple(start.shape)}")
        result = solver.solve(graph, start.expand(batch, -1, -1), history=history)
    as_given: Any = itemgetter(slice(None) if weights.ndim == 3 else 0)
    kept = result.history
    if kept is not None:
        energy = kept.objective * peak[:, 0] ** (solver.p / 2)
        kept = replace(kept, objective=energy).map(as_given)
    values = result.channels / peak.sqrt(), result.weighted, *result.status
    return Embedding(*map(as_given, values), history=kept)  # type: ignore[misc]


def _as_tensor(affinity: Any) -> Tensor:
    if hasattr(affinity, "tocoo"):
        listed = affinity.tocoo()
        places = torch.from_numpy(np.stack([listed.row, listed.col]))
        affinity = torch.sparse_coo_tensor(places, listed.data, listed.shape, check_invariants=True)
    weights = torch.as_tensor(affinity).detach()
    if weights.ndim not in (2, 3) or weights.shape[-1] != weights.shape[-2]:
        raise InputError(f"affinity must be (n, n) or (B, n, n), got {tuple(weights.shape)}")
    weights = weights if weights.dtype == torch.float64 else weights.float()
    return weights if weights.layout == torch.strided else weights.to_sparse_coo()


def _entries(weights: Tensor) -> tuple[Tensor, Tensor]:
    """The places (3, N), in order, and the values (N,) that dense or sparse (B, n, n) holds."""
    if weights.is_sparse:
        weights = weights.coalesce()
        return weights.indices(), weights.values()
    places = weights.nonzero().T
    return places, weights[tuple(places)]


def _as_graph(weights: Tensor) -> tuple[Graph, Tensor]:
    """The graph with its largest weight at one, and what that weight was."""
    batch, nodes, _ = weights.shape
    (sample, row, column), values = _entries(weights)
    if not (values.isfinite().all() and (values >= 0).all()):
        raise InputError("affinity must be finite and not negative")
    if len(sample[values > 0].unique()) < batch:
        raise InputError("affinity has no edges")
    _, asymmetry = _entries(weights - weights.transpose(1, 2))
    if (asymmetry.abs() > 1e-5 * values.max()).any():
        raise InputError("affinity must be symmetric")
    owner = sample * nodes + row
    slot = torch.arange(len(owner), device=owner.device) - torch.searchsorted(owner, owner)
    table = values.new_zeros(batch, nodes, int(slot.max()) + 1)
    neighbours = torch.zeros_like(table, dtype=torch.long)
    table[sample, row, slot], neighbours[sample, row, slot] = values, column
    peak = table.amax((1, 2), keepdim=True)
    return Graph(neighbours, table / peak), peak
