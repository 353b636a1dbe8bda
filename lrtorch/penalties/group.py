"""Sparsity of whole columns, and of nested groups of columns."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lrtorch.errors import check_choice
from lrtorch.ops.devices import known_without_waiting
from lrtorch.ops.segments import added_at, flat_rows, segment_max, segment_sum
from lrtorch.penalties.base import USUAL, Penalty, Problem, Term, Update


def _column_weight(rows: int, columns: int) -> float:
    """The usual weight of a term on whole columns. It is under one, and falls as they grow many."""
    return float(0.8 * (1 + columns / (2 * rows)) ** -0.5)


def _kept_share(size: Tensor, cut: Tensor) -> Tensor:
    return (size - cut).clamp_min(0) / torch.where(size > 0, size, 1)


def _column_norms(x: Tensor) -> Tensor:
    squares = x.square().sum(-2, keepdim=True)
    return squares.clamp_min(torch.finfo(x.dtype).tiny).sqrt()


@dataclass(frozen=True)
class GroupPenalty(Penalty):
    """A penalty whose step takes the problem's groups of columns, if it has any."""

    takes = ("groups",)
    has_usual_weight = True

    @abstractmethod
    def prox(self, x: Tensor, step: Tensor, groups: Tensor | None = None) -> Tensor:
        """The proximal step on x (B, m, n), for `groups` (B, levels, n).

        Args:
            x: (B, m, n).
            step: (B, 1, 1), or (B, 1, n) where the columns are weighted.
            groups: (B, levels, n), nested groups of columns.
        """

    def _step(self, state: None, target: Tensor, step: Tensor, problem: Problem) -> Update[None]:
        groups = () if problem.groups is None else (problem.groups,)
        return Update(self.prox(target, step, *groups), None)

    def objective(self, x: Tensor, problem: Problem) -> Tensor:
        """The term at x (B, m, n), for a solve's history: (B,)."""
        value: Any = self.value
        if problem.groups is None:
            return value(x)
        return value(x, problem.groups)

    def step_that_cuts(self, size: Tensor) -> Tensor:
        """`size` is the norm of a group."""
        return size / self.weight

    def norm_of_noise(self, rows: int, deviations: Tensor) -> Tensor:
        """The norm of a column of unit noise, so many standard deviations above its mean.

        Args:
            rows: the length of a column.
            deviations: (B, 1, 1), how far past its mean the norm may lie.
        """
        return 1.1 * rows**0.5 + deviations / 2**0.5  # a tenth more, for an error in the level


def is_grouped(term: Term) -> bool:
    """Whether the term acts on groups of columns, and not on single entries."""
    return "groups" in term.takes + term.needs


@dataclass(frozen=True, init=False)
class L21(GroupPenalty):
    """weight * the sum of the Euclidean norms of the columns, or of `groups` of them.

    References:
        Xu, Caramanis and Sanghavi, Robust PCA via Outlier Pursuit, 2012.
    """

    def __init__(self, weight: float | Tensor = USUAL) -> None:
        super().__init__(weight)

    def value(self, x: Tensor, groups: Tensor | None = None) -> Tensor:
        """The term at x (B, m, n): (B,). `groups` is (B, levels, n), or each column alone.

        Args:
            x: (B, m, n).
            groups: (B, levels, n), nested groups of columns.
        """
        return self.weight * _tree_value(x, groups, "l2")

    def prox(self, x: Tensor, step: Tensor, groups: Tensor | None = None) -> Tensor:
        """Shrink the norm of each column of x (B, m, n), or of each group, by weight * step."""
        if groups is not None:
            return _tree_prox(x, self.weight * step, groups, "l2")
        return x * _kept_share(_column_norms(x), self.weight * step)

    def balanced_weight(self, rows: int, columns: int) -> float:
        """The weight that matches a low-rank term, for a matrix of spectral norm one."""
        return _column_weight(rows, columns)


@dataclass(frozen=True)
class TreeNorm(GroupPenalty):
    """weight * sum over groups G of |x[:, G]|, for nested groups of columns.

    `groups` is (B, levels, n), fine to coarse, and numbers each column's group below n; without
    it each column is a group. A group takes the least step of its columns.

    norm="linf" and "l2" take the exact proximal step, level after level.
    "l1_scaling" is the papers' printed algorithm, which scales a group by its l1 norm and is the
    proximal step of no norm; its value is that of "linf", which the papers state.

    Args:
        weight: what the term is multiplied by.
        norm: "linf", "l2" or "l1_scaling".

    References:
        Jenatton, Mairal, Obozinski and Bach, Proximal Methods for Hierarchical Sparse Coding, 2011.
        Liu, Zhou, Liu, Sun, Li and Fang, Saliency detection via double nuclear norm maximization
        and ensemble manifold regularization, Algorithm 2.
        Zhang, master's thesis on saliency by non-convex low-rank decomposition, Shenzhen
        University, chapter 3.
    """

    norm: str
    needs = ("groups",)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("norm", self.norm, ("linf", "l2", "l1_scaling"))

    def value(self, x: Tensor, groups: Tensor | None = None) -> Tensor:
        """The term at x (B, m, n): (B,). `groups` is (B, levels, n), or each column alone.

        Args:
            x: (B, m, n).
            groups: (B, levels, n), nested groups of columns.
        """
        return self.weight * _tree_value(x, groups, self.norm)

    def prox(self, x: Tensor, step: Tensor, groups: Tensor | None = None) -> Tensor:
        """Shrink the groups of x (B, m, n), from the finest level to the coarsest."""
        return _tree_prox(x, self.weight * step, groups, self.norm)

    def why_not_proximal(self) -> str | None:
        """As in `Term`."""
        if self.norm != "l1_scaling":
            return None
        return "l1_scaling is the papers' printed step, which is that of no norm"

    def norm_of_noise(self, rows: int, deviations: Tensor) -> Tensor:
        """The norm of a column of unit noise, so many standard deviations above its mean."""
        euclidean = super().norm_of_noise(rows, deviations)
        if self.norm == "l2":
            return euclidean
        return euclidean * rows**0.5

    def balanced_weight(self, rows: int, columns: int) -> float:
        """The weight that matches a low-rank term, for a matrix of spectral norm one."""
        # The other two measure the cut by a column's l1 norm.
        return _column_weight(rows, columns) * float(1 if self.norm == "l2" else 0.8 * rows**0.5)


def _tree_value(x: Tensor, groups: Tensor | None, norm: str) -> Tensor:
    count = x.shape[-1]
    total = x.new_zeros(len(x))
    for labels in _levels(x, groups).unbind(1):
        if norm == "l2":
            sizes = segment_sum(x.square().sum(-2), labels, count).sqrt()
        else:
            sizes = segment_max(x.abs().amax(-2), labels, count, 0)
        total = total + sizes.sum(-1)
    return total


def _tree_prox(x: Tensor, step: Tensor, groups: Tensor | None, norm: str) -> Tensor:
    levels = _levels(x, groups)
    batch, depth, count = levels.shape
    steps = step.expand(batch, depth, count)
    cuts = torch.full_like(steps, torch.inf).scatter_reduce(2, levels, steps, "amin")
    cuts = cuts.gather(2, levels)
    if norm == "linf":
        size = x.abs()
        for labels, cut in zip(levels.unbind(1), cuts.unbind(1), strict=True):
            size = torch.minimum(size, _clip_level(size, labels, cut))
        return size.copysign(x)
    # Both other forms only scale columns, so the levels need just one number a column.
    mass = (x.square() if norm == "l2" else x.abs()).sum(-2).flatten()
    floor = torch.full_like(mass, torch.finfo(x.dtype).tiny)
    places = flat_rows(levels, count).view(levels.shape).transpose(0, 1).flatten(1)
    share = None
    for place, cut in zip(places, cuts.transpose(0, 1).flatten(1), strict=True):
        left = mass if share is None else mass * (share.square() if norm == "l2" else share)
        size = added_at(floor, place, left).index_select(0, place)
        size = size.sqrt() if norm == "l2" else size
        kept = (size - cut).relu_() / size
        share = kept if share is None else share * kept
    assert share is not None
    return x * share.view(batch, 1, count)


def _levels(x: Tensor, groups: Tensor | None) -> Tensor:
    if groups is None:
        return torch.arange(x.shape[-1], device=x.device).expand(x.shape[0], 1, -1)
    return groups


def _group_sum(values: Tensor, labels: Tensor) -> Tensor:
    return segment_sum(values, labels, labels.shape[-1]).gather(1, labels)


def _clip_level(size: Tensor, labels: Tensor, cut: Tensor) -> Tensor:
    """The level (B, 1, n) above which each group's entries sum to `cut`.

    Newton's method from below, which on this piecewise linear sum ends exactly. Only on the
    CPU, where looking is free, are the idle steps after that skipped.
    """
    level = torch.zeros_like(cut)
    previous = torch.full_like(cut, torch.inf)
    most_steps = 24
    for _ in range(most_steps):
        excess = (size - level[:, None]).relu_()
        above = _group_sum(excess.detach().sign().sum(-2), labels)
        if known_without_waiting((above >= previous).all()):
            break
        surplus = (_group_sum(excess.sum(-2), labels) - cut).clamp_min(0)
        level = level + surplus / above.clamp_min(1) * (above < previous)
        previous = above
    return level[:, None]
