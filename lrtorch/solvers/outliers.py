"""Given the directions that rows share: which entries are outliers, and what they should be."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.ops.linear import conjugate_gradient
from lrtorch.ops.memory import room_for
from lrtorch.ops.robust import masked_median
from lrtorch.ops.spectral import Subspace
from lrtorch.penalties import Block, Problem, Term
from lrtorch.penalties.group import is_grouped
from lrtorch.solvers.admm import prepared

CUT = 3.3  # standard deviations, past which noise puts one entry in a thousand
_ROW_CUT = 1.5  # times a row's typical size: a row that is all astray needs a new fit, not outliers
_WINDOW = 1.2  # standard deviations, in the measure of the noise
_CG_STEPS = 3
_LEAST_LEVEL = {torch.float32: 2e-5, torch.float64: 1e-7}  # of a column's spread


class Factors(NamedTuple):
    """A row is mean + level * (c @ components + noise of variance one)."""

    mean: Tensor  # (B, 1, n)
    level: Tensor  # (B, 1, n)
    components: Tensor  # (B, k, n), orthonormal
    gain: Tensor  # (B, 1, k), the signal's share of each direction's variance; 0 if it is unused

    def padded(self, width: int) -> "Factors":
        more = width - self.gain.shape[-1]
        return self._replace(
            components=F.pad(self.components, (0, 0, 0, more)), gain=F.pad(self.gain, (0, more))
        )

    @property
    def leverage(self) -> Tensor:
        """How far each entry pulls its own fit: (B, 1, n)."""
        return self.gain @ self.components.abs().square()

    def expected(self, completed: Tensor, kept: Tensor, dense: bool) -> Tensor:
        """The rows' expected values, given the `kept` entries of the standardised `completed`.

        A projection is near enough if few entries are left out of
        `dense` rows that are much longer than the rank.
        """
        used = self.components * (self.gain.mT > 0)
        weights = completed @ used.mH * self.gain
        if not dense or 12 * used.shape[1] > used.shape[2]:
            ridge = torch.where(self.gain > 0, 1 / self.gain - 1, 1).mT + 1e-6
            diagonal = kept.mean(-1, keepdim=True).mT + ridge

            def normal(c: Tensor) -> Tensor:
                return torch.addcmul(used.conj() @ (c.mT @ used).mul_(kept).mT, ridge, c)

            rhs = used.conj() @ (completed * kept).mT
            weights = conjugate_gradient(
                normal, rhs, weights.mT, lambda r: r / diagonal, _CG_STEPS
            ).mT
        return torch.baddbmm(self.mean, weights, used * self.level, out=room_for(completed))


@dataclass(frozen=True)
class Judge:
    """Outliers are where the sparse term keeps anything of the studentised residuals.

    So that none is shrunk, it gives their place alone, and its step is such that noise is cut.
    """

    sparse: Block[Any]
    step: Tensor  # (1, 1, 1)
    by_entry: bool
    smooth: Block[Any] | None

    @classmethod
    def of(cls, problem: Problem, sparse: Term, smooth: Term | None = None) -> "Judge":
        problem, data = prepared(problem, sparse, smooth), problem.data.real
        by_entry = not is_grouped(sparse)
        probe = data.new_full((1, 1, 1), CUT)
        if not by_entry:  # the norm of a long column of noise hardly varies
            probe = data.new_full((1, data.shape[1], 1), 1.1 + CUT / (2 * data.shape[1]) ** 0.5)
        block, alone = sparse.block(problem), complete(Problem(probe), sparse)
        step = step_that_cuts(lambda step: block.step(None, probe, step, alone).value, probe)
        return cls(block, step, by_entry, None if smooth is None else smooth.block(problem))

    def __call__(
        self, problem: Problem, factors: Factors, fit: Tensor, kept: Tensor, space: Subspace | None
    ) -> tuple[Tensor, Tensor]:
        """Each residual's size in standard deviations, and 1 on the entries to keep.

        A kept entry has pulled its fit by the leverage h, so its residual has a variance of 1 - h.
        One that was left out has 1 / (1 - h).
        """
        data, observed, leverage = problem.data, problem.observed, factors.leverage
        if observed is not None:
            share = observed.mean(-1, keepdim=True, dtype=kept.dtype)
            leverage = leverage / torch.lerp(share, torch.ones_like(share), leverage).clamp_min(
                1e-3
            )
        slack = (1 - leverage).clamp_min(0.02)
        scale = torch.addcmul(
            slack.sqrt() / factors.level,
            kept,
            leverage / slack.sqrt() / factors.level,
            out=room_for(kept),
        )
        if (
            space is not None and 10 * space.basis.shape[2] > data.shape[1]
        ):  # rows too have leverage
            own = space.basis.abs().square() @ factors.gain.mT
            scale = scale * (1 - own).clamp_min(0.1) ** (0.5 - kept)
        signed = torch.sub(data, fit, out=room_for(data)).mul_(scale)
        signed = signed if observed is None else signed.mul_(observed)
        size = signed.abs() if signed.is_complex() else torch.abs(signed, out=scale)
        signed = size if signed.is_complex() else signed
        if self.smooth is not None:
            signed = self.smooth.step(signed, signed, torch.ones_like(self.step), problem).value
        elif self.by_entry:
            signed = signed / self._raised_cut(size, kept, factors.leverage)
        found = self.sparse.step(None, signed, self.step, problem).value.abs()
        found = found.sign_() if self.by_entry else found.amax(1, True).sign_().expand_as(size)
        return size, 1 - found if observed is None else (1 - found).mul_(observed)

    def _raised_cut(self, size: Tensor, kept: Tensor, leverage: Tensor) -> Tensor:
        """An outlier drags its whole row's fit, so a row gives up its worst entries first."""
        work = torch.mul(size, kept, out=room_for(size))
        worst = work.amax(-1, keepdim=True)
        typical = torch.add(size, 1, out=work).log_().mean(-1, keepdim=True).exp_() * _ROW_CUT
        dragged = (2 * leverage.amax(-1, keepdim=True)).clamp_max(0.995) * worst
        for_kept = torch.maximum(torch.minimum(typical, 0.9 * worst), dragged)
        for_others, for_kept = (cut.clamp_min(CUT) / CUT for cut in (typical, for_kept))
        return torch.lerp(for_others, for_kept, kept, out=work)


def step_that_cuts(shrunk: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """The least step (1, 1, 1) at which nothing is left of shrunk(step), by bisection."""
    power = like.new_zeros(1, 1, 1)
    for halvings in range(22):
        power = power + (2 * shrunk(power.exp()).any() - 1) * 16 / 2**halvings
    return power.exp()


def measured_level(
    size: Tensor, kept: Tensor, level: Tensor, shared: bool, paired: bool, tailed: bool
) -> Tensor:
    """Each column's noise, from the mean of exp(-t^2 / 2 a^2), which is 1 / sqrt(1 + var / a^2).

    Unlike a median it is smooth. `paired` values, being complex, share their variance. If the
    noise itself is `tailed`, its tails may widen the level.
    """
    squares = torch.clamp_max(size, CUT, out=room_for(size)).square_().mul_(kept)
    power = squares.sum(1, keepdim=True)
    bell = squares.mul_(-0.5 / _WINDOW**2).exp_().mul_(kept).sum(1, keepdim=True)
    # One more entry, which agrees with the level as it is, keeps an empty column where it was.
    count, parts = kept.sum(1, keepdim=True) + 1, 1 + paired
    mean = (bell + (1 + 1 / (parts * _WINDOW**2)) ** (-parts / 2)) / count
    variance = parts * _WINDOW**2 * (mean ** (-2 / parts) - 1)
    if tailed:
        variance = variance.maximum((power / count).minimum(2 * variance))
    if shared:
        variance = masked_median(variance, count > 1).nan_to_num(1).expand_as(level)
    return (level * variance.sqrt().clamp(0.2, 2)).clamp_min(_LEAST_LEVEL[level.dtype])
