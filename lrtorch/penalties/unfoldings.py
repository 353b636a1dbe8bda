"""A low-rank term on a tensor of patches: the sum of another term over its three unfoldings."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from lrtorch.errors import InputError, check_number, check_part
from lrtorch.penalties.base import Block, Problem, Term, Update

_MODES = (1, 2, 3)  # the axes of (B, patches, height, width)


@dataclass(frozen=True)
class Unfoldings(Term):
    """weight * the sum of another term over the three unfoldings of a tensor of patches.

    Args:
        weight: what the term is multiplied by.
        term: a low-rank term.
        height: the lines in a patch, which is a row of the matrix. By default it is the squarest.

    References:
        Dai and Wu, Reweighted infrared patch-tensor model with both nonlocal and local priors for
        single-frame small target detection, 2017.
    """

    term: Term
    height: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_part("term", self.term, Term)
        if self.height is not None:
            check_number("height", self.height, least=1, whole=True)

    def on_patches(self, height: int) -> Self:
        """The term, for patches of so many lines."""
        return replace(self, height=height)

    def objective(self, x: Tensor, problem: Problem) -> Tensor:
        """The term at x (B, m, n), for a solve's history: (B,)."""
        tensor = x.unflatten(2, (self._height(x.shape[2]), -1))
        matrices = [_unfolded(tensor, mode) for mode in _MODES]
        return self.weight * torch.stack(
            [self.term.objective(m, Problem(m)) for m in matrices]
        ).sum(0)

    def _height(self, columns: int) -> int:
        squarest = max(n for n in range(1, int(columns**0.5) + 1) if columns % n == 0)
        height = self.height or squarest
        if columns % height:
            raise InputError(f"height must divide the {columns} columns, got {height}")
        return height

    def block(self, problem: Problem) -> Block[Any]:
        """An update that keeps a copy for each unfolding, and draws them together."""
        height = self._height(problem.data.shape[2])
        tensor = problem.data.unflatten(2, (height, -1))
        blocks = [self.term.block(Problem(_unfolded(tensor, mode))) for mode in _MODES]
        return _Consensus(self.on_patches(height), tuple(blocks))


def _unfolded(tensor: Tensor, mode: int) -> Tensor:
    return tensor.movedim(mode, 1).flatten(2)


class _Copies(NamedTuple):
    duals: Tensor  # (B, 3, m, n), which sum to zero
    states: tuple[Any, ...]


@dataclass(frozen=True)
class _Consensus:
    whole: Unfoldings
    blocks: tuple[Block[Any], ...]

    def step(
        self, state: _Copies | None, target: Tensor, step: Tensor, problem: Problem
    ) -> Update[_Copies]:
        """B_i = prox(target + step Z_i, 3 step);  L = mean B_i;  Z_i = Z_i + (L - B_i) / step"""
        duals, states = state or _Copies(target.new_zeros(len(target), 3, 1, 1), (None,) * 3)
        targets = torch.addcmul(target[:, None], duals, step[:, None])
        copies = []
        updates = []
        for mode, block, own, x in zip(_MODES, self.blocks, states, targets.unbind(1), strict=True):
            tensor = x.unflatten(2, (self.whole.height, -1))
            matrix = _unfolded(tensor, mode)
            updates.append(block.step(own, matrix, 3 * self.whole.weight * step, Problem(matrix)))
            folded = updates[-1].value.reshape(tensor.movedim(mode, 1).shape).movedim(1, mode)
            copies.append(folded.flatten(2))
        stacked = torch.stack(copies, 1)
        mean = stacked.mean(1)
        apart = mean[:, None] - stacked
        violations = [apart.detach().flatten(1).norm(dim=1) / 3]
        for update in updates:
            violations += update.violations
        state = _Copies(torch.addcdiv(duals, apart, step[:, None]), tuple(u.state for u in updates))
        return Update(mean, state, tuple(violations))
