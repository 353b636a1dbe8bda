"""Low-rank terms on three-way tensors. Each puts a term for matrices on views of the tensor.

The solvers see a tensor of rows x columns x tubes as a matrix, whose every row holds one slice of
columns x tubes. In an infrared model, that slice is a patch.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from lrtorch.errors import InputError, check_number, check_part
from lrtorch.ops.batches import map_tensors
from lrtorch.ops.spectral import RANK_FLOOR, numerical_rank, spectral_norm
from lrtorch.penalties.base import Block, Penalty, Problem, Term, Update

_MODES = (1, 2, 3)  # the axes of (B, rows, columns, tubes)


@dataclass(frozen=True)
class ThreeWay(Term):
    """What `Tubal` and `Unfoldings` share. Their docstrings give the arguments."""

    term: Term
    height: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_part("term", self.term, Term)
        if self.height is not None:
            check_number("height", self.height, least=1, whole=True)

    def on_patches(self, height: int) -> Self:
        """The term, for slices of so many lines."""
        return replace(self, height=height)

    def why_not_proximal(self) -> str | None:
        """That of the term on matrices."""
        return self.term.why_not_proximal()

    def widened(self, problem: Problem) -> Self | None:
        """Where a carried subspace proves too narrow for one view, all go on with "gram"."""
        inner: Any = self.term
        if getattr(inner, "method", None) != "auto":
            return None
        return replace(self, term=replace(inner, method="gram", rank=None))

    def sparse_weight(self, sparse: Penalty, sizes: tuple[int, ...]) -> float:
        """The weight at which a sparse term matches this one.

        Args:
            sparse: a term on single entries.
            sizes: the numbers of rows, columns and tubes.
        """
        raise NotImplementedError

    def degrees_of_freedom(self, x: Tensor) -> Tensor:
        """How many numbers describe each tensor, given its ranks: (B,).

        Args:
            x: (B, m, n).
        """
        raise NotImplementedError

    def _tensor(self, x: Tensor) -> Tensor:
        """(B, m, n) as (B, rows, columns, tubes)."""
        columns = x.shape[2]
        height = self.height or max(n for n in range(1, int(columns**0.5) + 1) if columns % n == 0)
        if columns % height:
            raise InputError(f"height must divide the {columns} columns, got {height}")
        return x.unflatten(2, (height, -1))


@dataclass(frozen=True)
class Tubal(ThreeWay):
    """weight * the mean of another term over the slices of the tensor's FFT along its tubes.

    With the nuclear norm, that is the tubal nuclear norm. The FFT keeps distances but for a factor,
    so the proximal step is that of each slice.

    Args:
        weight: what the term is multiplied by.
        term: a low-rank term, such as `Schatten` or `Lifted`.
        height: the tensor's number of columns. `decompose` takes it from `dim`, and an infrared
            model from its patches. By default the slices are the squarest.

    Example:
        >>> from lrtorch.penalties import MCP, Lifted
        >>> term = Tubal(1.0, Lifted(1.0, MCP(1.0, gamma=1.0), "gram"))
        >>> cube = torch.einsum("i,j,k->ijk", torch.randn(30), torch.randn(40), torch.randn(5))
        >>> int(lrtorch.decompose(cube, dim=(0, 1, 2), low_rank=term).rank)
        1

    References:
        Lu, Feng, Chen, Liu, Lin and Yan, Tensor Robust Principal Component Analysis with a New
        Tensor Nuclear Norm, 2020.
    """

    def objective(self, x: Tensor, problem: Problem) -> Tensor:
        """The term at x (B, m, n), for a solve's history: (B,)."""
        slices = torch.fft.fft(self._tensor(x)).movedim(3, 1).flatten(0, 1)
        return self.weight * self.term.objective(slices, Problem(slices)).view(len(x), -1).mean(1)

    def block(self, problem: Problem) -> Block[Any]:
        """An update that takes the other term's step on all slices, as one batch."""
        return _BySlices(self, self.term.block(Problem(_slices(self._tensor(problem.data)))))

    def sparse_weight(self, sparse: Penalty, sizes: tuple[int, ...]) -> float:
        """That of the tensor's block-circulant matrix: for l1, 1 / sqrt(max(m, n) * tubes)."""
        rows, columns, tubes = sizes
        return sparse.balanced_weight(rows * tubes, columns * tubes)

    def degrees_of_freedom(self, x: Tensor) -> Tensor:
        """Those of the slices, each of its own rank."""
        _, rows, columns, tubes = self._tensor(x).shape
        ranks = self.ranks(x)
        return tubes * (ranks * (rows + columns - ranks)).float().mean(1)

    def ranks(self, x: Tensor) -> Tensor:
        """(B, frequencies), of the slices. The largest is the tubal rank.

        Args:
            x: (B, m, n).
        """
        slices = _slices(self._tensor(x))
        # A slice of mere rounding has a rank too, so the floor comes from the whole tensor.
        sizes = spectral_norm(slices).view(len(x), -1)
        floor = RANK_FLOOR * sizes.amax(1, keepdim=True).expand_as(sizes)
        return numerical_rank(slices, floor.reshape(-1, 1, 1)).view_as(sizes)


def _slices(tensor: Tensor) -> Tensor:
    """(B * frequencies, rows, columns). A real tensor's conjugate slices are left out."""
    transform = torch.fft.fft if tensor.is_complex() else torch.fft.rfft
    return transform(tensor).movedim(3, 1).flatten(0, 1).contiguous()


@dataclass(frozen=True)
class _BySlices:
    whole: Tubal
    block: Block[Any]

    def step(self, state: Any, target: Tensor, step: Tensor, problem: Problem) -> Update[Any]:
        """L = ifft(prox(each slice of fft(target), step))"""
        tensor = self.whole._tensor(target)
        tubes = tensor.shape[3]
        slices = _slices(tensor)
        shape = len(target), len(slices) // len(target)
        steps = (self.whole.weight * step).repeat_interleave(shape[1], 0)
        # The loop drops finished samples from a state, so there the tensors' own batch is first.
        state = map_tensors(lambda x: x.flatten(0, 1), state)
        update = self.block.step(state, slices, steps, Problem(slices))
        state = map_tensors(lambda x: x.unflatten(0, shape), update.state)

        inverse = torch.fft.ifft if tensor.is_complex() else torch.fft.irfft
        low_rank = inverse(update.value.unflatten(0, shape).movedim(1, 3), tubes).flatten(2)
        violations = [each.view(shape).norm(dim=1) / tubes**0.5 for each in update.violations]
        return Update(low_rank, state, tuple(violations))


@dataclass(frozen=True)
class Unfoldings(ThreeWay):
    """weight * the sum of another term over the tensor's three unfoldings.

    An unfolding has one of the tensor's axes for its rows, and the other two for its columns.

    Args:
        weight: what the term is multiplied by.
        term: a low-rank term.
        height: as in `Tubal`.

    References:
        Goldfarb and Qin, Robust Low-Rank Tensor Recovery: Models and Algorithms, 2014.
        Dai and Wu, Reweighted infrared patch-tensor model with both nonlocal and local priors for
        single-frame small target detection, 2017.
    """

    def objective(self, x: Tensor, problem: Problem) -> Tensor:
        """The term at x (B, m, n), for a solve's history: (B,)."""
        matrices = [_unfolded(self._tensor(x), mode) for mode in _MODES]
        values = [self.term.objective(matrix, Problem(matrix)) for matrix in matrices]
        return self.weight * torch.stack(values).sum(0)

    def block(self, problem: Problem) -> Block[Any]:
        """An update that keeps a copy for each unfolding, and draws them together."""
        tensor = self._tensor(problem.data)
        blocks = [self.term.block(Problem(_unfolded(tensor, mode))) for mode in _MODES]
        return _Consensus(self.on_patches(tensor.shape[2]), tuple(blocks))

    def sparse_weight(self, sparse: Penalty, sizes: tuple[int, ...]) -> float:
        """It follows the unfoldings' own, and suits a `weight` of a third."""
        own = [sparse.balanced_weight(size, math.prod(sizes) // size) for size in sizes]
        # On planted tensors with 5% to 25% outliers, 1.3 to 1.75 times their mean recovers twice
        # as many as the mean itself.
        return 1.5 * sum(own) / 3

    def degrees_of_freedom(self, x: Tensor) -> Tensor:
        """Those of a Tucker decomposition: a core, and a subspace for each axis."""
        tensor = self._tensor(x)
        ranks = [numerical_rank(_unfolded(tensor, mode)) for mode in _MODES]
        subspaces = [r * (size - r) for r, size in zip(ranks, tensor.shape[1:], strict=True)]
        return torch.stack(ranks).prod(0) + torch.stack(subspaces).sum(0)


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
