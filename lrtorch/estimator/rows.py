"""A fitted model of a table's rows, applied to NumPy arrays."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.estimator.reservoir import Array
from lrtorch.estimator.unusual import Explained
from lrtorch.ops.batches import map_tensors
from lrtorch.ops.devices import full_precision
from lrtorch.penalties import L1, Schatten
from lrtorch.solvers import Factors, NoisySolver
from lrtorch.solvers.columns import Columns

_PROJECTOR = NoisySolver(max_iter=30)


class RowModel(NamedTuple):
    """What `NoisySolver` fitted to one table, on the CPU."""

    factors: Factors
    columns: Columns | None

    @classmethod
    def fit(
        cls, solver: NoisySolver, rows: Array, noise: float | None, device: Any, thorough: bool
    ) -> tuple["RowModel", int]:
        """Gives the number of rounds too."""
        data = _tensor(rows, device)[None]
        level = None if noise is None else torch.full_like(data[:, :1], noise)
        found = solver.solve(
            data,
            Schatten(1.0, 1),
            L1(1.0),
            observed=_observed(data),
            noise=level,
            thorough=thorough,
        )
        return map_tensors(Tensor.cpu, cls(found.factors, found.columns)), int(found.iterations)

    @property
    def directions(self) -> Array:
        """(k, n), which span the components in the data's own units."""
        return (self.factors.components * self.factors.unit)[0].numpy()

    def explain(self, rows: Array, device: Any) -> Explained:
        """Each row is freed of its own outliers, whatever the others are."""
        data = _tensor(rows, device)[None].to(self.factors.mean.dtype)
        observed = _observed(data)
        factors, columns = map_tensors(lambda x: x.to(device), self)
        found = _PROJECTOR.project(factors, data, L1(1.0), observed=observed, columns=columns)
        with torch.no_grad(), full_precision(data.device):
            values = torch.where(data.isnan(), found.low_rank, data)
            scores, rest = _along_and_apart(factors, values)
            cleaned = torch.lerp(found.low_rank, values, found.kept)
            clean_scores, clean_rest = _along_and_apart(factors, cleaned)
            low_rank = factors.rows(clean_scores)
            likelihood = _log_likelihood(
                factors, clean_scores, clean_rest, ~data.isnan(), found.kept
            )
        rest, clean_rest = ((squares / data.shape[2]).sqrt() for squares in (rest, clean_rest))
        fields = values, cleaned, low_rank, scores, rest, clean_rest, likelihood
        return Explained(*(field[0].cpu().numpy() for field in fields))

    def draw(self, count: int) -> Array:
        """Rows like those that were fitted: (count, n)."""
        factors = self.factors
        generator = np.random.default_rng(0)
        gain = factors.gain[0].numpy()
        spread = np.sqrt(gain / (1 - gain).clip(np.finfo(gain.dtype).eps))
        scores = generator.normal(size=(count, gain.size)) * spread
        noise = generator.normal(size=(count, factors.mean.shape[2])) * factors.level[0].numpy()
        return (factors.mean[0].numpy() + scores @ self.directions + noise).astype(gain.dtype)


def _tensor(rows: Array, device: Any) -> Tensor:
    try:
        return torch.tensor(np.ascontiguousarray(rows), device=device)
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"device={device!r} cannot be used: {error}") from None


def _observed(data: Tensor) -> Tensor | None:
    gaps = data.isnan()
    return ~gaps if gaps.any() else None


def _along_and_apart(factors: Factors, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The whitened rows' scores (1, m, k), and the sum of squares that those leave (1, m)."""
    whitened = factors.whitened(rows)
    scores = whitened @ factors.components.mT
    return scores, (whitened - scores @ factors.components).square().sum(-1)


def _log_likelihood(
    factors: Factors, scores: Tensor, rest: Tensor, observed: Tensor, kept: Tensor
) -> Tensor:
    """Under factor analysis. An outlier counts as an entry that is just on the cut."""
    noise_share = (1 - factors.gain).clamp_min(torch.finfo(rest.dtype).eps)
    outliers = observed.sum(-1) - kept.sum(-1)
    squares = rest + (scores.square() * noise_share).sum(-1) + outliers * _PROJECTOR.cut**2
    log_variances = (2 * factors.unit.log() + math.log(2 * math.pi)) * observed
    return -(squares + log_variances.sum(-1) - noise_share.log().sum(-1)) / 2
