"""From `decompose`'s names and arrays to terms, graphs and groups."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrtorch.config import read_option
from lrtorch.decomposition.containers import Container, as_tensor, beside
from lrtorch.errors import InputError, warn_no_effect
from lrtorch.factory import build
from lrtorch.ops.axes import Axes
from lrtorch.ops.devices import known_true
from lrtorch.ops.graph import Graph
from lrtorch.ops.spectral import Shrink
from lrtorch.penalties import L1, FactoredSchatten, Schatten, Term, Tubal, Unfoldings
from lrtorch.penalties.group import GroupPenalty
from lrtorch.penalties.spectral import SpectralPenalty
from lrtorch.penalties.three_way import ThreeWay


def named(group: str, term: Any) -> Any:
    """The term of a config group's option. Anything but a name is returned as it is."""
    if not isinstance(term, str):
        return term
    own = read_option("", "decompose")[group]
    config = {"weight": 1.0} | own[term] if term in own else read_option(f"model/{group}", term)
    return build(config, group)


def low_rank_term(name: Any, rank: int | str | None, differentiable: bool, most: int) -> Term:
    """The low-rank term for `decompose`, with its rank bounded by `most`."""
    term: Any = named("low_rank", name)
    if not isinstance(term, Term):
        raise InputError(f"low_rank must be a name or a term, got {type(term).__name__}")
    term = term.within_rank(most) if isinstance(name, str) else term
    changes: dict[str, Any] = {}
    if isinstance(term, Unfoldings) and rank not in (None, "auto"):
        raise InputError("rank cannot bound the three ranks of the unfoldings; use 'tubal'")
    if isinstance(term, ThreeWay):
        changes = {"term": low_rank_term(term.term, rank, differentiable, most)}
    elif isinstance(term, FactoredSchatten):
        changes = {} if rank is None else {"rank": rank}
    elif rank not in (None, "auto"):
        if not isinstance(term, SpectralPenalty):
            raise InputError("rank needs a factored term here, such as low_rank='factored_nuclear'")
        if differentiable:
            return _Truncated(term.weight, term, rank)
        changes = {"rank": rank, "method": "matmul" if term.method == "matmul" else "subspace"}
    if differentiable and isinstance(term, FactoredSchatten | SpectralPenalty):
        changes["method"] = "svd"
    return replace(term, **changes) if changes else term


def check_on_matrices(term: Term, axes: Axes) -> None:
    """With no tubes in `dim`, a three-way term would have to guess them."""
    if not isinstance(term, ThreeWay) or term.height is not None:
        return
    if isinstance(term, Tubal):
        raise InputError("a tubal low_rank needs dim=(rows, columns, tubes), such as (-3, -2, -1)")
    if axes.batch:
        warnings.warn(
            "with two entries in dim, the unfoldings take each row of each matrix for a patch; "
            "for a tensor, pass dim=(rows, columns, tubes), such as (-3, -2, -1)",
            stacklevel=5,
        )


@dataclass(frozen=True)
class _Truncated(SpectralPenalty):
    """A term under a bound on the rank, by a whole SVD, whose gradient is always finite."""

    term: SpectralPenalty
    rank: Any
    method: str = "svd"

    def value(self, x: Tensor) -> Tensor:
        return self.term.value(x)

    def shrinker(self, step: Tensor) -> Shrink:
        shrink = self.term.shrinker(step)
        return lambda s: shrink(s) * (torch.arange(s.shape[-1], device=s.device) < self.rank)


def low_rank_with_noise(name: Any, most: int) -> SpectralPenalty:
    """The noisy solver reads a term's step on the singular values, and nothing else of it."""
    term = low_rank_term(name, None, False, most)
    if not isinstance(name, str) and term.weight != 1:
        warn_no_effect("low_rank's weight", "with noise", "the noise level sets the cut")
    if isinstance(name, str) and name != "nuclear" and isinstance(term, Schatten) and term.p == 1:
        warn_no_effect(f"low_rank={name!r}", "with noise, but for its bound", "rank= sets that")
    if isinstance(term, SpectralPenalty):
        return replace(term, weight=1.0)
    power = getattr(term, "p", 1)
    warn_no_effect(
        f"the form of low_rank={name!r}",
        f"with noise, where it acts as the Schatten norm of p={power:.3g}",
        "use nuclear, schatten23, schatten12, log_sum or mcp, or leave noise out",
    )
    rank = getattr(term, "rank", None)
    return Schatten(1.0, power, rank=rank if isinstance(rank, int) else None)


def sparse_with_noise(name: Any, term: Term) -> Term:
    """The noisy solver reads where a term's step is zero, and nothing else of it."""
    selective = isinstance(term, GroupPenalty) or getattr(term, "nonnegative", False)
    is_usual = name == "l1" or (type(name) is L1 and not has_weight(name))
    if not is_usual and not selective and type(term).__module__ == L1.__module__:
        warn_no_effect(
            f"sparse={name!r}",
            "with noise, where every term on single entries cuts at the same size",
            "positive_l1, l21 and tree differ, and so does the noise level",
        )
    elif has_weight(name) and term.weight != 1:
        warn_no_effect("sparse's weight", "with noise", "the noise level sets the cut")
    return replace(term, weight=1.0)


def warn_if_weight_is_dropped(name: Any, weight: Any) -> None:
    """Some of the models' options differ from another only in a weight that suits images."""
    if (
        isinstance(name, str)
        and weight is None
        and name not in read_option("", "decompose")["sparse"]
    ):
        setting = f"the weight of sparse={name!r}"
        warn_no_effect(setting, "here, where it follows from the matrix's shape", "pass weight=")


def sparse_term(name: Any, weight: float | Tensor | None, rows: int, columns: int) -> Term:
    """The sparse term for `decompose`. One with no weight gets it from the shape."""
    term = named("sparse", name)
    if not isinstance(term, Term):
        raise InputError(f"sparse must be a name or a term, got {type(term).__name__}")
    if weight is None and not has_weight(name):
        weight = term.balanced_weight(rows, columns)  # type: ignore[attr-defined]
    return term if weight is None else replace(term, weight=weight)


def weights_of(container: Container, weight: Any) -> tuple[Any, Tensor | None]:
    """The sparse term's weight, and each column's (B, 1, n) over it, if they have their own."""
    if not isinstance(weight, Mapping | list | tuple) and not np.ndim(weight):
        return weight, None
    weights = container.per_column(weight, "weight").to(container.data.real.dtype)
    if known_true(~(weights.isfinite() & (weights > 0)).all()):
        raise InputError("each column's weight must be finite and above 0")
    mean = weights.mean()
    return mean, weights / mean


def has_weight(sparse: Any) -> bool:
    """Whether the caller gave a term with a weight of its own."""
    return getattr(sparse, "weight", None) is not None


def graph_of(container: Container, affinity: Any, term: Term | None) -> Graph | None:
    """The columns' graph, or None if there is no graph term. By default it is their order."""
    data = container.data
    columns = container.axes.sizes[1]
    if term is None:
        if affinity is not None:
            raise InputError("affinity needs a graph term, such as graph='laplacian'")
        return None
    weights = beside(data, affinity, "affinity", (columns, columns))
    if weights is None:
        batch = data.shape[:-2].numel()
        neighbours, weights = (x.repeat(batch, 1, 1) for x in Graph.grid(1, columns, data.device))
        graph = Graph(neighbours, weights.to(data.real.dtype))
    else:
        weights = weights.to(data.real.dtype)
        if not (weights.isfinite().all() and weights.min() >= 0 and weights.allclose(weights.mT)):
            raise InputError("affinity must be finite, symmetric and not negative")
        graph = Graph.from_dense(weights, max(1, int(weights.count_nonzero(-1).max())))
    if not (tubes := container.axes.tubes):
        return graph
    # Each place along the tubes has the graph to itself.
    places = torch.arange(tubes, device=data.device)[:, None]
    neighbours = graph.neighbours[:, :, None] * tubes + places
    return Graph(neighbours.flatten(1, 2), graph.weights.repeat_interleave(tubes, 1))


def groups_of(container: Container, groups: Any) -> Tensor | None:
    """The checked `groups` as (B, levels, n), or None."""
    if groups is None:
        return None
    labels = torch.atleast_2d(as_tensor(groups, "groups"))
    columns = container.axes.sizes[1]
    if labels.is_floating_point() or labels.min() < 0 or labels.max() >= columns:
        raise InputError(f"groups must be whole numbers from 0 to {columns - 1}")
    return beside(container.data, labels.long(), "groups", (labels.shape[-2], columns))


def for_groups(term: Term, groups: Tensor) -> Term:
    """A group's norm grows with the root of its size. From a weight of one, L takes everything."""
    size = groups.shape[-1] / len(groups[0, 0].unique())
    return replace(term, weight=min(float(term.weight) * size**0.5, 0.8) / groups.shape[1])
