"""Which solves can be part of a graph, in which they take a fixed number of steps."""

from typing import Any

from lrtorch.ops.products import MOST_EIGENVECTORS
from lrtorch.penalties import FactoredSchatten, Schatten, Term
from lrtorch.solvers.admm import Admm


def obstacle_to_graph(solver: Admm, low_rank: Term, sparse: Term, graph: Term | None) -> str | None:
    """The setting that has no form made of products, or None."""
    parts = {"solver": solver, "low_rank": low_rank, "sparse": sparse, "graph": graph}
    if name := foreign_part(parts):
        return name
    if getattr(graph, "method", "cg") != "cg":
        return "graph.method must be cg"
    if isinstance(low_rank, FactoredSchatten):
        return "low_rank.rank must be a number" if isinstance(low_rank.rank, str) else None
    if not isinstance(low_rank, Schatten):
        return f"low_rank is a {type(low_rank).__name__}, and must be a Schatten term"
    if low_rank.method == "auto":
        return "low_rank.method cannot be auto"
    if low_rank.method in ("subspace", "matmul") and low_rank.rank is not None:
        is_narrow = low_rank.rank <= MOST_EIGENVECTORS
        return None if is_narrow else f"low_rank.rank must be at most {MOST_EIGENVECTORS}"
    return None if low_rank.p == 1 else "low_rank.p must be 1, or low_rank.method subspace"


def foreign_part(parts: dict[str, Any]) -> str | None:
    """Nothing is known of what a class of the user's own does with its tensors."""
    for name, part in parts.items():
        if part is not None and not type(part).__module__.startswith("lrtorch."):
            return f"{name} is a {type(part).__name__}, which is not one of lrtorch's"
    return None
