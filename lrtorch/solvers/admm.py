"""ADMM for  min f(L) + g(S) + h(S)  subject to  X = L + S."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from lrtorch.errors import InputError, check_number
from lrtorch.ops.graph import Graph
from lrtorch.penalties import (
    EnsembleLaplacian,
    FactoredSchatten,
    Laplacian,
    Penalty,
    ReweightedL1,
    TreeNorm,
)
from lrtorch.solvers.loop import State, iterate, warn_if_unconverged
from lrtorch.solvers.low_rank import LowRankSplitting, splitting_for, squared_norm

Array = TypeVar("Array")
_MAX_MU = 1e10


@dataclass(frozen=True)
class Decomposition(Generic[Array]):
    """X = low_rank + sparse, and how each matrix's solve ended."""

    low_rank: Array  # (..., m, n)
    sparse: Array  # (..., m, n)
    converged: Array  # (...)
    iterations: Array  # (...)
    residual: Array  # (...), the violation of the constraints over |X|_F


@dataclass(frozen=True)
class Admm:
    """The schedule: the constraints' weight starts at `mu` and is multiplied by `growth`.

    A matrix stops at a relative residual of `tol`; tol=0 runs exactly `max_iter` iterations.
    """

    mu: float
    growth: float
    tol: float
    max_iter: int

    def __post_init__(self) -> None:
        check_number("mu", self.mu, above=0)
        check_number("growth", self.growth, least=1)
        check_number("tol", self.tol, least=0)
        check_number("max_iter", self.max_iter, least=1, whole=True)

    def solve(
        self,
        data: Tensor,
        low_rank: Penalty | FactoredSchatten,
        sparse: Penalty,
        smooth: Laplacian | None = None,
        *,
        graph: Graph | None = None,
        groups: Tensor | None = None,
        column_weights: Tensor | None = None,
        observed: Tensor | None = None,
        guess: Tensor | None = None,
    ) -> Decomposition[Tensor]:
        """Decompose (B, m, n) data as it stands, with no rescaling.

        graph: over the n columns, for `smooth`. groups: (B, levels, n), for a tree norm.
        column_weights: (B, 1, n), on the sparse term. observed: (B, m, n) booleans.
        guess: (B, m, n), a low-rank part to start from.
        """
        zeros, scale = torch.zeros_like(data), squared_norm(data)
        splitting = _Splitting(self, splitting_for(low_rank, *data.shape[1:]), sparse, smooth)
        state = {
            "data": data,
            "scale": torch.where(scale > 0, scale, 1),
            "mu": data.new_full((len(data), 1, 1), self.mu),
            "low_rank": zeros,
            "sparse": zeros if guess is None else data - guess,
            "dual": zeros,
        }
        given = {"groups": groups, "column_weights": column_weights, "observed": observed}
        state |= {name: value for name, value in given.items() if value is not None}
        if smooth is not None:
            if graph is None:
                raise InputError("a graph term needs a graph over the matrix's columns")
            state |= {"smooth": state["sparse"], "smooth_dual": zeros}
            state |= {"neighbours": graph.neighbours, "edge_weights": graph.weights}
            if isinstance(smooth, EnsembleLaplacian):
                state["candidates"] = smooth.candidates(graph)
        with torch.autocast(data.device.type, enabled=False):
            state |= splitting.low_rank.init(data, guess)
            parts, ending = iterate(
                splitting.step, state, ("low_rank", "sparse"), self.tol, self.max_iter
            )
        warn_if_unconverged(ending, self.tol, self.max_iter)
        outliers = parts["sparse"] if observed is None else parts["sparse"] * observed
        return Decomposition(
            parts["low_rank"], outliers, ending.converged, ending.iterations, ending.residual
        )


@dataclass(frozen=True)
class _Splitting:
    """One iteration. Multipliers are stored divided by mu; the graph term acts on a copy of S."""

    schedule: Admm
    low_rank: LowRankSplitting
    sparse: Penalty
    smooth: Laplacian | None

    def step(self, state: State) -> Tensor:
        mu = state["mu"]
        state["mu"] = (mu * self.schedule.growth).clamp_max(_MAX_MU)
        step, decay = mu.reciprocal(), mu / state["mu"]
        shifted = state["data"] + state["dual"]
        low_rank, gap = self.low_rank.step(state, shifted - state["sparse"], step, decay)
        rest = _overwritable(shifted).sub_(low_rank)
        if self.smooth is None:
            sparse = self._sparse_step(state, rest, step)
        else:
            between = torch.lerp(rest, state["smooth"] - state["smooth_dual"], 0.5)
            sparse = self._sparse_step(state, between, step / 2)
            gap = gap + _smooth_step(self.smooth, state, sparse, step, decay)
        dual = rest - sparse
        residual = ((squared_norm(dual - state["dual"]) + gap) / state["scale"]).sqrt()
        state |= {"low_rank": low_rank, "sparse": sparse, "dual": _overwritable(dual).mul_(decay)}
        state["started"] = decay
        return residual

    def _sparse_step(self, state: State, target: Tensor, step: Tensor) -> Tensor:
        if "column_weights" in state:
            step = step * state["column_weights"]
        if isinstance(self.sparse, ReweightedL1) and "started" in state:
            step = self.sparse.reweight(state["sparse"], step)
        seen = target * state["observed"] if "observed" in state else target
        if isinstance(self.sparse, TreeNorm):
            sparse = self.sparse.prox(seen, step, state.get("groups"))
        else:
            sparse = self.sparse.prox(seen, step)
        # S is free where nothing was observed, so those entries put no pull on L.
        return torch.where(state["observed"], sparse, target) if "observed" in state else sparse


def _overwritable(x: Tensor) -> Tensor:
    """A temporary whose memory may be reused, unless autograd still needs it."""
    return x.clone() if x.requires_grad else x


def _smooth_step(
    term: Laplacian, state: State, sparse: Tensor, step: Tensor, decay: Tensor
) -> Tensor:
    neighbours, weights = state["neighbours"], state["edge_weights"]
    if isinstance(term, EnsembleLaplacian):
        mixture = term.mixture(state["smooth"], neighbours, state["candidates"])
        weights = (mixture[:, None] @ state["candidates"]).view(weights.shape)
    target = sparse + state["smooth_dual"]
    smooth = term.prox(target, step, Graph(neighbours, weights), state["smooth"])
    state |= {"smooth": smooth, "smooth_dual": (target - smooth) * decay}
    return squared_norm(sparse - smooth)
