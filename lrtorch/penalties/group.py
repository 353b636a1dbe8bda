"""Sparsity of whole columns, and of nested groups of columns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lrtorch.errors import check_choice
from lrtorch.ops.host import time_to_check
from lrtorch.ops.segments import segment_max, segment_min, segment_sum
from lrtorch.penalties.base import Penalty

_MAX_LEVEL_STEPS = 40
_COLUMN_WEIGHT = 0.5  # from one upwards, the nuclear norm always takes a column more cheaply


def _kept_share(size: Tensor, cut: Tensor) -> Tensor:
    return (size - cut).clamp_min(0) / torch.where(size > 0, size, 1)


def _column_norms(x: Tensor) -> Tensor:
    squares = x.square().sum(-2, keepdim=True)
    return squares.clamp_min(torch.finfo(x.dtype).tiny).sqrt()


@dataclass(frozen=True)
class L21(Penalty):
    """weight * the sum of the columns' Euclidean norms."""

    def value(self, x: Tensor) -> Tensor:
        return self.weight * x.norm(dim=-2).sum(-1)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return x * _kept_share(_column_norms(x), self.weight * step)

    def balanced_weight(self, rows: int, columns: int) -> float:
        return _COLUMN_WEIGHT


@dataclass(frozen=True)
class TreeNorm(Penalty):
    """weight * sum over groups G of |x[:, G]|, for nested groups of columns.

    `groups` is (B, levels, n), fine to coarse, and numbers each column's group below n; without
    it each column is a group. A group takes the least step of its columns.

    norm="linf" and "l2" take the exact proximal step, level after level (Jenatton et al., 2011).
    "l1_scaling" is the papers' printed algorithm, which scales a group by its l1 norm and is the
    proximal step of no norm; its value is that of "linf", which the papers state.
    """

    norm: str

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("norm", self.norm, ("linf", "l2", "l1_scaling"))

    def value(self, x: Tensor, groups: Tensor | None = None) -> Tensor:
        count = x.shape[-1]
        total = x.new_zeros(len(x))
        for labels in _levels(x, groups):
            if self.norm == "l2":
                sizes = segment_sum(x.square().sum(-2), labels, count).sqrt()
            else:
                sizes = segment_max(x.abs().amax(-2), labels, count, 0)
            total = total + sizes.sum(-1)
        return self.weight * total

    def prox(self, x: Tensor, step: Tensor, groups: Tensor | None = None) -> Tensor:
        count = x.shape[-1]
        steps = (self.weight * step)[:, 0].expand(len(x), count)
        levels = [
            (labels, segment_min(steps, labels, count, torch.inf).gather(1, labels))
            for labels in _levels(x, groups)
        ]
        if self.norm == "linf":
            size = x.abs()
            for labels, cut in levels:
                size = torch.minimum(size, _clip_level(size, labels, cut))
            return size.copysign(x)
        # Both other forms only scale columns, so the levels need just one number a column.
        power = 2 if self.norm == "l2" else 1
        mass = (x.square() if power == 2 else x.abs()).sum(-2)
        share = torch.ones_like(mass)
        for labels, cut in levels:
            total = _group_sum(mass * share**power, labels).clamp_min(torch.finfo(x.dtype).tiny)
            share = share * _kept_share(total ** (1 / power), cut)
        return x * share[:, None]

    def balanced_weight(self, rows: int, columns: int) -> float:
        return _COLUMN_WEIGHT * (1.0 if self.norm == "l2" else float(rows**0.5))


def _levels(x: Tensor, groups: Tensor | None) -> tuple[Tensor, ...]:
    if groups is None:
        return (torch.arange(x.shape[-1], device=x.device).expand(len(x), -1),)
    return groups.unbind(1)


def _group_sum(values: Tensor, labels: Tensor) -> Tensor:
    return segment_sum(values, labels, labels.shape[-1]).gather(1, labels)


def _clip_level(size: Tensor, labels: Tensor, cut: Tensor) -> Tensor:
    """The level (B, 1, n) above which each group's entries sum to `cut`.

    Newton's method from below, which on this piecewise linear sum ends exactly.
    """
    level = torch.zeros_like(cut)
    previous = torch.full_like(cut, torch.inf)
    for iteration in range(1, _MAX_LEVEL_STEPS + 1):
        excess = (size - level[:, None]).relu_()
        above = _group_sum(excess.detach().sign().sum(-2), labels)
        if time_to_check(iteration, size) and (above >= previous).all():
            break
        surplus = (_group_sum(excess.sum(-2), labels) - cut).clamp_min(0)
        level = level + surplus / above.clamp_min(1) * (above < previous)
        previous = above
    return level[:, None]
