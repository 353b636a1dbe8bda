"""The steps of the noisy solver that read the residuals: classify, and measure."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lrtorch.ops.devices import huge_pages_like
from lrtorch.ops.robust import masked_median
from lrtorch.penalties import Block, Problem, Term
from lrtorch.penalties.group import GroupPenalty
from lrtorch.solvers.columns import Columns
from lrtorch.solvers.factors import Factors


def studentised(
    problem: Problem, factors: Factors, fit: Tensor, kept: Tensor, row_leverage: Tensor | None
) -> Tensor:
    """t = (X - F) / its standard deviation, and zero in the gaps.

    A kept entry has pulled its fit by its leverage h, so its residual has 1 - h times the noise's
    variance. That of an entry that was left out has 1 / (1 - h) times.
    """
    leverage = factors.leverage
    if problem.observed is not None:  # fewer entries each pull harder
        share = problem.observed.mean(-1, keepdim=True, dtype=kept.dtype)
        leverage = leverage / (share + (1 - share) * leverage).clamp_min(1e-6)
    slack = (1 - leverage).clamp_min(1e-2).sqrt()
    if row_leverage is not None:
        slack = slack * (1 - row_leverage).clamp_min(1e-2).sqrt()
    scale = torch.lerp(slack, slack.reciprocal(), kept, out=huge_pages_like(kept)).div_(
        factors.level
    )
    residual = torch.sub(problem.data, fit, out=huge_pages_like(problem.data)).mul_(scale)
    if residual.is_complex():
        residual = residual.abs()
    if problem.observed is None:
        return residual
    return residual.mul_(problem.observed)


def noise_factor(columns: Columns | None, factors: Factors, fit: Tensor, counts: bool) -> Tensor:
    """How many times its column's level an entry's own noise is, at least one.

    Ties hide a column's noise: where most values sit at a floor, the others are no outliers. And
    the variance of a count is in proportion to its size.
    """
    if columns is None:
        return torch.ones_like(factors.level)
    times = (columns.tied * columns.spread / factors.level).clamp_min(1)
    if not counts:
        return times
    mean = factors.mean.real.clamp_min(1e-6)
    return (fit.real * (columns.counts / mean)).clamp_min_(times.square()).sqrt_()


@dataclass(frozen=True)
class Classifier:
    """S is where the sparse term's step keeps anything of t, after the graph term's step.

    The step is the one that cuts at `cut`. A term on groups takes whole rows of t.
    """

    cut: float
    sparse: Block[Any]
    step: Tensor  # (1, 1, 1)
    smooth: Block[Any] | None
    whole_rows: bool

    @classmethod
    def of(cls, problem: Problem, cut: float, sparse: Term, smooth: Term | None) -> "Classifier":
        """For the problem as the terms see it, whose groups and graph are over its columns."""
        size = problem.data.real.new_full((1, 1, 1), cut)
        whole_rows = isinstance(sparse, GroupPenalty)
        if isinstance(sparse, GroupPenalty):
            size = sparse.norm_of_noise(problem.data.shape[1], size)
        on_graph = None if smooth is None else smooth.block(problem)
        return cls(cut, sparse.block(problem), sparse.step_that_cuts(size), on_graph, whole_rows)

    def __call__(self, problem: Problem, t: Tensor, kept: Tensor) -> Tensor:
        """1 on the entries that are observed and no outliers, given the ones `kept` so far."""
        if self.whole_rows:
            t = t.mT
        if self.smooth is not None:
            t = self.smooth.step(t, t, torch.ones_like(self.step), problem).value
        elif not self.whole_rows:
            t = self._worst_first(t, kept)
        now_kept = self.sparse.step(None, t, self.step, problem).value.eq_(0)
        if self.whole_rows:
            now_kept = now_kept.amin(1, keepdim=True).mT.expand_as(kept)
        if problem.observed is None:
            return now_kept
        return now_kept * problem.observed

    def _worst_first(self, t: Tensor, kept: Tensor) -> Tensor:
        """An outlier drags its row's fit, so in a round a row gives up only the entries
        that are over half of its worst.
        """
        softening = (largest_kept(t, kept) / (2 * self.cut)).clamp_min(1).reciprocal()
        return torch.addcmul(kept.new_ones(1), kept, softening - 1, out=huge_pages_like(t)).mul_(t)


def row_weights(t: Tensor, kept: Tensor, cut: float, leverage: Tensor | None) -> Tensor:
    """Under one for a row that would otherwise become a direction of its own: (B, m, 1).

    That is a row that still holds an outlier, or the only one of many to have some direction.
    """
    weights = kept.amax(-1, keepdim=True) / (largest_kept(t, kept) / cut).clamp_min(1)
    if leverage is None:
        return weights
    alone = leverage > (5 * leverage.mean(1, keepdim=True)).clamp_min(0.5)
    return torch.where(alone, weights / 100, weights)


def largest_kept(t: Tensor, kept: Tensor) -> Tensor:
    """Each row's largest |t| among its kept entries: (B, m, 1)."""
    return torch.mul(t, kept, out=huge_pages_like(t)).abs_().amax(-1, keepdim=True)


def measure(t: Tensor, kept: Tensor, limit: Tensor, level: Tensor, shared: bool) -> Tensor:
    """level = level * sqrt(the mean of min(t^2, limit^2) over each column's kept entries)

    With `shared`, all columns take the median of that.
    """
    squares = torch.clamp(t, -limit, limit, out=huge_pages_like(t)).square_().mul_(kept)
    count = kept.sum(1, keepdim=True)
    # One more entry, which agrees with the level as it is, keeps an empty column where it was.
    variance = (squares.sum(1, keepdim=True) + 1) / (count + 1)
    measured = level * variance.sqrt()
    if not shared:
        return measured
    median = masked_median(measured, count > 0)
    return torch.where(median > 0, median, level)
