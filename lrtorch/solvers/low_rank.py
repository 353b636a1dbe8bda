"""Ways to update the low-rank part: on the full matrix, in a subspace, or through factors.

Each takes the point that L should be near and the step 1/mu, and returns L with the squared
violation of any constraints of its own. Multipliers are stored divided by mu, and `decay` is
the old mu over the new.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.ops.host import has_values
from lrtorch.ops.linear import solve_dense
from lrtorch.ops.spectral import leading_basis, left_singular, shrink_in_subspace
from lrtorch.penalties import FactoredSchatten, Penalty, Schatten
from lrtorch.penalties.schatten import SquaredFrobenius
from lrtorch.solvers.loop import State

_RANK_ENERGY = 0.999  # the share of the squared norm that an estimated rank holds


def squared_norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x.detach(), dim=(-2, -1)).square()


class LowRankSplitting(Protocol):
    def init(self, data: Tensor, guess: Tensor | None) -> State: ...

    def step(
        self, state: State, target: Tensor, step: Tensor, decay: Tensor
    ) -> tuple[Tensor, Tensor | float]: ...


@dataclass(frozen=True)
class FullMatrix:
    penalty: Penalty

    def init(self, data: Tensor, guess: Tensor | None) -> State:
        return {}

    def step(
        self, state: State, target: Tensor, step: Tensor, decay: Tensor
    ) -> tuple[Tensor, float]:
        return self.penalty.prox(target, step), 0.0


@dataclass(frozen=True)
class CarriedSubspace:
    penalty: Schatten
    width: int

    def init(self, data: Tensor, guess: Tensor | None) -> State:
        return {"basis": leading_basis(data, self.width)}

    def step(
        self, state: State, target: Tensor, step: Tensor, decay: Tensor
    ) -> tuple[Tensor, float]:
        low_rank, state["basis"], full = shrink_in_subspace(
            target, state["basis"], self.penalty.shrinker(step)
        )
        if self.penalty.method == "auto" and has_values(full):
            redo = full.nonzero()[:, 0]
            if len(redo):
                low_rank[redo] = self.penalty.prox(target[redo], step[redo])
        return low_rank, 0.0


@dataclass(frozen=True)
class Factored:
    """L = U V^T. A factor under a nuclear norm has a copy, which takes the proximal step."""

    penalty: FactoredSchatten

    def init(self, data: Tensor, guess: Tensor | None) -> State:
        rank, near = self.penalty.rank, data if guess is None else guess
        width = rank if isinstance(rank, int) else (min(data.shape[1:]) + 1) // 2
        starts = [torch.eye(n, width, dtype=data.dtype, device=data.device) for n in data.shape[1:]]
        if guess is not None:
            left, values, right = torch.linalg.svd(guess.nan_to_num(), full_matrices=False)
            values, share = values[:, None, :width], 2 / 3 if self.penalty.p == 2 / 3 else 1 / 2
            starts = [
                left[..., :width] * values**share,
                right.mT[..., :width] * values ** (1 - share),
            ]
        # U = V = 0 is a fixed point, column by column, so zero columns lower a sample's rank.
        used = data.new_ones(len(data), 1, width) if rank != "auto" else _used_columns(near, width)
        state: State = {}
        for name, start in zip(("left", "right"), starts, strict=True):
            start = start * used
            state |= {name: start, f"{name}_copy": start, f"{name}_dual": torch.zeros_like(start)}
        if self.penalty.split_product:
            state |= {"product": near, "product_dual": torch.zeros_like(data)}
        return state

    def step(
        self, state: State, target: Tensor, step: Tensor, decay: Tensor
    ) -> tuple[Tensor, Tensor | float]:
        split = self.penalty.split_product
        fitted = state["product"] + state["product_dual"] if split else target
        on_left, on_right = self.penalty.factors
        gap = _update_factor(state, "left", on_left, fitted, state["right"], step, decay)
        gap += _update_factor(state, "right", on_right, fitted.mT, state["left"], step, decay)
        product = state["left"] @ state["right"].mT
        if not split:
            return product, gap
        state["product"] = torch.lerp(product - state["product_dual"], target, 0.5)
        apart = state["product"] - product
        state["product_dual"] = (state["product_dual"] + apart) * decay
        return state["product"], gap + squared_norm(apart)


def _used_columns(data: Tensor, width: int) -> Tensor:
    _, values = left_singular((data if data.shape[1] <= data.shape[2] else data.mT).detach())
    energy = values.flip(-1).square()
    before = energy.cumsum(-1) - energy
    return (before <= _RANK_ENERGY * energy.sum(-1, keepdim=True))[..., :width].to(data.dtype)


def _update_factor(
    state: State,
    name: str,
    penalty: Penalty,
    fitted: Tensor,
    other: Tensor,
    step: Tensor,
    decay: Tensor,
) -> Tensor | float:
    gram, rhs = other.mT @ other, fitted @ other
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    # A ridge at the level of rounding keeps the system definite once mu is very large.
    floor = gram.detach().amax((1, 2), keepdim=True) * (8 * torch.finfo(gram.dtype).eps)
    if isinstance(penalty, SquaredFrobenius):
        ridge = 2 * penalty.weight * step + floor
        state[name] = rhs @ solve_dense(gram + ridge * identity, identity.expand_as(gram))
        return 0.0
    dual = state[f"{name}_dual"]
    inverse = solve_dense(gram + (1 + floor) * identity, identity.expand_as(gram))
    factor = (rhs + state[f"{name}_copy"] + dual) @ inverse
    copy = penalty.prox(factor - dual, step)
    state |= {name: factor, f"{name}_copy": copy, f"{name}_dual": (dual + copy - factor) * decay}
    return squared_norm(copy - factor)


def splitting_for(term: Penalty | FactoredSchatten, rows: int, columns: int) -> LowRankSplitting:
    smaller = min(rows, columns)
    rank = getattr(term, "rank", None)
    if isinstance(rank, int) and rank > smaller:
        raise InputError(f"rank={rank} is past the size of a {rows} x {columns} matrix")
    if isinstance(term, FactoredSchatten):
        return Factored(term)
    if isinstance(term, Schatten) and term.method in ("subspace", "auto"):
        width = term.rank or max(8, smaller // 16)
        if term.method == "subspace" or 2 * width <= smaller:
            return CarriedSubspace(term, width)
    return FullMatrix(term)
