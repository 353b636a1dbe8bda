"""X = L + S + N for plain matrices: from what `NoisySolver` finds to the parts."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.decomposition.filling import estimates
from lrtorch.decomposition.parts import Parts, piece_by_piece, row_directions
from lrtorch.ops.devices import difference, product
from lrtorch.ops.spectral import shrink_by_svd
from lrtorch.penalties import Problem, Term
from lrtorch.penalties.group import GroupPenalty
from lrtorch.penalties.spectral import SpectralPenalty
from lrtorch.solvers import Factors, NoisyFit, NoisySolver
from lrtorch.solvers.columns import repeats_of_rows
from lrtorch.solvers.loop import UNWATCHED, Monitor
from lrtorch.solvers.noisy_round import complete


class Model(NamedTuple):
    """What an estimator pickled by 0.2.0 holds: factors of (data - centre) / unit."""

    centre: Tensor
    unit: Tensor
    factors: Factors


@dataclass(frozen=True)
class WithNoise:
    """In each method, `noise` is its standard deviation (B, 1, n), or None if it is not known."""

    solver: NoisySolver
    low_rank: SpectralPenalty
    sparse: Term
    smooth: Term | None
    ordered: bool
    monitor: Monitor = UNWATCHED
    thorough: bool = False

    def __call__(self, problem: Problem, noise: Tensor | None) -> Parts:
        """Fit X = L + S + N. `noise` is its standard deviation (B, 1, n), if that is known."""
        with torch.no_grad():
            found = self._fit(problem, noise)
        if not isinstance(self.sparse, GroupPenalty):
            return self._with_estimates(self._parts(problem, found), problem, found)
        # The solver took the columns for its samples.
        turned = replace(found, low_rank=found.low_rank.mT, kept=found.kept.mT)
        return self._parts(problem.transposed(), turned).transposed()

    def from_rows(self, problem: Problem, noise: Tensor | None, sample: Tensor) -> Parts:
        """For a tall matrix: the factors of a sample of its rows, and then each row's fit."""
        sampled = problem.rows(sample)
        model = self._fit(sampled, noise)
        means = _means(model.factors, _cleaned(sampled, model), sampled)
        factors, columns = model.factors, model.columns
        status, trace, doubt = model.status, model.trace, model.doubt
        del model, sampled

        def solve(rows: slice) -> Parts:
            piece = problem.rows(rows)
            found = self.solver.project(
                factors, piece.data, self.sparse, observed=piece.observed, columns=columns
            )
            return self._parts(piece, found, means)._replace(status=status, doubt=doubt)

        return piece_by_piece(solve, problem)._replace(trace=trace)

    def from_columns(self, problem: Problem, noise: Tensor | None, sample: Tensor) -> Parts:
        """For a wide matrix: its columns in pieces, each within the directions of a sample."""
        turned = problem.transposed()

        def solved(columns: slice | Tensor) -> Parts:
            piece = turned.rows(columns).transposed().rows(slice(None))
            found = self._fit(piece, None if noise is None else noise[..., columns])
            return self._parts(piece, found).transposed()

        first = solved(sample)
        directions = row_directions(first, (self.solver.rank or 0) + 1)

        def solve(columns: slice) -> Parts:
            parts = solved(columns)
            low_rank = parts.low_rank @ directions.mH @ directions
            sparse = parts.sparse + (parts.low_rank - low_rank) * (parts.sparse != 0)
            return parts._replace(low_rank=low_rank, sparse=sparse, rank=first.rank)

        return piece_by_piece(solve, turned)._replace(trace=first.trace).transposed()

    def _fit(self, problem: Problem, noise: Tensor | None) -> NoisyFit:
        return self.solver.run(
            problem,
            self.low_rank,
            self.sparse,
            self.smooth,
            noise,
            monitor=self.monitor,
            thorough=self.thorough,
        )

    def _parts(
        self, problem: Problem, found: NoisyFit, means: tuple[Tensor, Tensor] | None = None
    ) -> Parts:
        """L is the low-rank term's step on X, with the fit in place of its outliers and gaps."""
        factors = found.factors
        whitened = _cleaned(problem, found)
        mean, is_a_direction = means or _means(factors, whitened.detach(), problem)
        gain = (factors.gain > 0).to(factors.gain) if self.solver.debias else factors.gain
        if torch.is_grad_enabled():
            centred = _unrolled(whitened, found.kept, gain, isinstance(self.sparse, GroupPenalty))
        else:
            centred = product(whitened @ factors.components.mH * gain, factors.components)
        del whitened
        low_rank = centred.mul_(factors.unit).add_(mean)

        outliers = found.kept == 0
        if problem.observed is not None:
            outliers &= problem.observed
        sparse = difference(problem.data, low_rank)
        sparse.masked_fill_(~outliers, 0)
        return Parts(
            low_rank,
            sparse,
            found.low_rank,
            factors.rank + is_a_direction,
            found.status,
            found.trace,
            doubt=found.doubt,
        )

    def _with_estimates(self, parts: Parts, problem: Problem, found: NoisyFit) -> Parts:
        if problem.observed is None:
            return parts

        def refit(data: Tensor, observed: Tensor) -> Tensor:
            return self.solver.project(found.factors, data, None, observed=observed).low_rank

        with torch.no_grad():
            estimate = estimates(
                problem.data, problem.observed, found.kept > 0, found.low_rank, refit, self.ordered
            )
        if parts.low_rank.requires_grad:  # the estimate takes the gradient of L
            estimate = estimate + (parts.low_rank - parts.low_rank.detach())
        return parts._replace(estimate=estimate)


def _cleaned(problem: Problem, found: NoisyFit) -> Tensor:
    """The whitened rows, with the fit in place of their outliers and gaps."""
    data = problem.data
    if problem.observed is not None:
        data = torch.where(problem.observed, data, found.low_rank)
    return found.factors.whitened(complete(data, found.low_rank, found.kept))


def _means(factors: Factors, whitened: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """The means of L's columns (B, 1, n), and whether they are one more direction of it (B,).

    They are, unless the components span them but for chance.
    """
    columns = whitened.shape[2]
    rows = whitened.shape[1] / repeats_of_rows(problem.data.detach())
    mean = factors.mean / factors.unit
    along = mean @ factors.used.mH
    apart = mean - along @ factors.used
    distance = torch.linalg.vector_norm(apart, dim=-1, keepdim=True)
    # The rows scatter in that direction by their noise, or by more if a component was left out.
    scatter = (whitened @ (apart / distance.clamp_min(1e-20)).mH).abs().square().mean(1, True)
    # An error in a weak component's direction leaves some of a mean along it apart too.
    weakness = torch.where(factors.gain > 0, 1 / factors.gain - 1, 0)
    variance = scatter.clamp_min(1) + (along.abs().square() * weakness).sum(-1, keepdim=True)
    # The limit is 30% over what chance gives the means, for the error in the noise's level.
    distinct = distance > 1.3 * (columns**0.5 + 2) * (variance / rows).sqrt()
    return factors.mean - apart * factors.unit * ~distinct, distinct.flatten()


def _unrolled(whitened: Tensor, kept: Tensor, gain: Tensor, uncentred: bool) -> Tensor:
    """The same fit again, for its gradient. The outliers' places and the noise count as fixed."""
    gain = torch.nn.functional.pad(gain, (0, min(whitened.shape[1:]) - gain.shape[-1]))
    fit = whitened
    # The gradient passes through 25 rounds.
    for _ in range(25):
        target = torch.lerp(fit, whitened, kept)
        mean = 0 if uncentred else target.mean(1, keepdim=True)
        fit = mean + shrink_by_svd(target - mean, lambda values: values * gain)
    return fit
