"""X = L + S + N, in the columns' own units."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.decomposition.filling import completion, over_empty_rows, persistence
from lrtorch.decomposition.parts import Parts, piece_by_piece, some_rows
from lrtorch.ops.batches import redo
from lrtorch.ops.device_reads import has_values
from lrtorch.ops.memory import product, room_for
from lrtorch.ops.robust import masked_median
from lrtorch.ops.spectral import shrink_by_svd
from lrtorch.penalties import Problem, Term
from lrtorch.solvers import Status
from lrtorch.solvers.loop import iterate
from lrtorch.solvers.noisy import Given, NoisySplitting
from lrtorch.solvers.outliers import Factors, Judge

TOLERANCE = 0.01
_MEDIAN_ROWS = 1024
_MAD_TO_DEVIATION = 1.4826
_ROW_ROUNDS = 30
_WILD = 8  # of a column's spread
_FAULT = 15  # times the usual residual, past which an outlier is no event, whatever its pattern
_PERSISTS = 0.2  # the correlation of residuals in neighbouring rows
_UNROLLED = 25
_MEAN_MARGIN = 1.3  # over the size that noise alone gives the means


class Model(NamedTuple):
    """Factors, of the data less `centre` and over `unit`; each is (B, 1, n)."""

    centre: Tensor
    unit: Tensor
    factors: Factors

    @property
    def mean(self) -> Tensor:
        return self.centre + self.unit * self.factors.mean

    @property
    def level(self) -> Tensor:
        return self.unit * self.factors.level

    def standardised(self, problem: Problem) -> Problem:
        return _standardised(problem, self.centre, self.unit)


class _Rows(NamedTuple):
    fit: Tensor
    kept: Tensor
    residual: Tensor


@dataclass(frozen=True)
class WithNoise:
    """`rank` and `exact` are NoisySplitting's. A level is the noise's, (B, 1, n), if known."""

    low_rank: Term
    sparse: Term
    smooth: Term | None
    rank: int | None
    tol: float
    max_iter: int
    ordered: bool = False
    exact: bool = False

    def __call__(self, problem: Problem, level: Tensor | None) -> Parts:
        with torch.no_grad():
            model, scaled, rows, status, patterned = self.fit(problem, level)
            estimate = torch.addcmul(model.centre, rows.fit, model.unit)
            if problem.observed is not None:
                estimate = self._for_gaps(
                    problem, model, scaled.data - rows.fit, rows.kept > 0, estimate, patterned
                )
        return _parts(problem, model, rows, estimate, status)

    def _for_gaps(
        self,
        problem: Problem,
        model: Model,
        residual: Tensor,
        kept: Tensor,
        fit: Tensor,
        patterned: Tensor,
    ) -> Tensor:
        """The fit, unless what it leaves has a pattern or persists from row to row."""
        observed = problem.observed
        assert observed is not None
        size = residual.abs() * observed
        usual = size.square().sum(1, keepdim=True) / observed.sum(1, keepdim=True).clamp_min(1)
        events = patterned[:, None, None] & observed & (size <= _FAULT * usual.sqrt())
        chosen = patterned
        if self.ordered:
            chosen = patterned | (persistence(residual * kept, kept) > _PERSISTS)

        def complete(data: Tensor, seen: Tensor, level: Tensor, fit: Tensor) -> tuple[Tensor]:
            return (completion(data, seen, fit, level, self.low_rank, self.ordered),)

        if has_values(chosen) and chosen.any():
            (fit,) = redo(complete, chosen, (fit,), problem.data, kept | events, model.level)
        return over_empty_rows(fit, observed) if self.ordered else fit

    def fit(
        self, problem: Problem, level: Tensor | None
    ) -> tuple[Model, Problem, _Rows, Status, Tensor]:
        judge = Judge.of(problem, self.sparse, self.smooth)
        centre, unit = _centre_and_unit(problem, level, shared=not judge.by_entry)
        scaled = _standardised(problem, centre, unit)
        solver = NoisySplitting(
            judge, self.tol, self.max_iter, self.rank, self.exact, not judge.by_entry
        )
        state, status, patterned = solver.solve(
            Given(scaled, None if level is None else level / unit)
        )
        factors = state.factors
        factors = factors.padded(max(1, int(state.rank.max()))) if has_values(unit) else factors
        rows = _Rows(state.fit, state.kept, state.residual)
        return Model(centre, unit, factors), scaled, rows, status, patterned

    def from_sample(self, sample: Problem, problem: Problem, level: Tensor | None) -> Parts:
        model, status = self.fit(sample, level)[::3]

        def solve(some: Problem) -> Parts:
            rows = self.rows(model, some)
            estimate = torch.addcmul(model.centre, rows.fit, model.unit)
            return _parts(some, model, rows, estimate, status, sample.data.shape[1])

        return piece_by_piece(solve, problem)

    def rows(self, model: Model, problem: Problem) -> _Rows:
        """New rows under a known model, each freed of its own outliers, whatever the others are."""
        judge, factors = Judge.of(problem, self.sparse), model.factors
        scaled = model.standardised(problem)
        data, observed = scaled.data, scaled.observed
        kept = torch.ones_like(data.real) if observed is None else observed.to(data.real.dtype)

        def fitted(fit: Tensor, kept: Tensor) -> Tensor:
            whole = (
                torch.lerp(fit, data, kept.to(data.dtype)).sub_(factors.mean).div_(factors.level)
            )
            return factors.expected(whole, kept, observed is None)

        def step(_: None, rows: _Rows) -> _Rows:
            kept = judge(scaled, factors, rows.fit, rows.kept, None)[1]
            fit = fitted(rows.fit, kept)
            return _Rows(fit, kept, ((fit - rows.fit).abs() / factors.level).amax((1, 2)))

        # What is wild by its column alone is left out of the first fit.
        kept = kept * (data.abs() < _WILD)
        first = _Rows(fitted(factors.mean.expand_as(data), kept), kept, kept[:, 0, 0])
        return iterate(step, None, first, self.tol, _ROW_ROUNDS)[0]


def _centre_and_unit(problem: Problem, level: Tensor | None, shared: bool) -> tuple[Tensor, Tensor]:
    """Each column's median and robust spread, so that neither offsets nor units matter."""
    some = some_rows(problem, _MEDIAN_ROWS)
    columns = some.data.mT.contiguous()
    present = (
        torch.ones_like(columns, dtype=torch.bool) if some.observed is None else some.observed.mT
    )
    if some is not problem and has_values(present) and (present.sum(-1) < 32).any():
        assert problem.observed is not None
        columns, present = problem.data.mT, problem.observed.mT  # the sample misses a sparse column
    centre = masked_median(columns.real, present).nan_to_num(0)
    if columns.is_complex():
        centre = torch.complex(centre, masked_median(columns.imag, present).nan_to_num(0))
    sizes = torch.where(present, columns - centre, 0).abs()
    # Values at the median are left out, or a column that mostly has one value would have no spread.
    unit = masked_median(sizes, sizes > 0) * _MAD_TO_DEVIATION
    usual = masked_median(unit.mT, unit.mT > 0).nan_to_num(1)
    unit = usual.expand_as(unit) if shared else torch.where(unit > 0, unit, usual)
    unit = unit.maximum(centre.abs() * 1e3 * torch.finfo(unit.dtype).eps)  # or rounding is signal
    return centre.mT, unit.mT if level is None else unit.mT.maximum(level)


def _standardised(problem: Problem, centre: Tensor, unit: Tensor) -> Problem:
    data = problem.data
    data = data if problem.observed is None else torch.where(problem.observed, data, centre)
    return problem._replace(data=torch.sub(data, centre, out=room_for(data)).div_(unit))


def _parts(
    problem: Problem,
    model: Model,
    rows: _Rows,
    estimate: Tensor,
    status: Status,
    samples: int | None = None,
) -> Parts:
    """L is the projection of X, with its fit in place of outliers and gaps. It is not shrunk."""
    data, factors, kept = problem.data, model.factors, rows.kept
    used = factors.components * (factors.gain.mT > 0)
    whole = model.standardised(problem).data.lerp_(rows.fit, (1 - kept).to(data.dtype))
    whole = (whole - factors.mean).div_(factors.level)
    rank = (factors.gain > 0).sum((1, 2))
    if torch.is_grad_enabled():
        centred = _unrolled(whole, kept, rank)
    else:
        centred = product(whole @ used.mH, used)
    # The means are one more direction, unless the others span them but for noise.
    mean = model.mean / model.level
    apart = mean - mean @ used.mH @ used
    samples, columns = samples or data.shape[1], data.shape[2]
    gain = torch.where(factors.gain > 0, factors.gain, 1)
    slack = 1 + ((mean @ used.mH).abs().square() * (1 / gain - 1)).sum(-1, keepdim=True)
    chance = _MEAN_MARGIN * ((columns**0.5 + 2) * (slack / samples).sqrt())
    own = torch.linalg.vector_norm(apart, dim=-1, keepdim=True) > chance
    low_rank = (centred * model.level).add_(model.mean - apart * model.level * ~own)
    wrong = kept == 0 if problem.observed is None else (kept == 0) & problem.observed
    sparse = torch.sub(data, low_rank, out=room_for(data)).masked_fill_(~wrong, 0)
    estimate = estimate + (low_rank - low_rank.detach()) if low_rank.requires_grad else estimate
    return Parts(low_rank, sparse, estimate, rank + own.flatten(), status)


def _unrolled(whole: Tensor, kept: Tensor, rank: Tensor) -> Tensor:
    """The same fit again, for its gradient. The outliers' places and the noise count as fixed."""
    used = torch.arange(min(whole.shape[1:]), device=whole.device) < rank[:, None, None]
    fit = whole
    for _ in range(_UNROLLED):
        target = torch.lerp(fit, whole, kept)
        mean = target.mean(1, keepdim=True)
        fit = mean + shrink_by_svd(target - mean, lambda values: values * used)
    return fit
