"""A table's rows as NumPy arrays: a sample of them, their fitted model, and how unusual each is."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.cluster import KMeans
from sklearn.neighbors import NearestNeighbors
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.ops.batches import map_tensors
from lrtorch.ops.devices import full_precision
from lrtorch.penalties import L1, Schatten
from lrtorch.solvers import Factors, NoisySolver
from lrtorch.solvers.columns import Columns

Array = NDArray[Any]
# The sample holds at most so many entries.
_ENTRIES = 2**22


class Reservoir(NamedTuple):
    """Each row draws a number, and those with the lowest stay: the same ones in any chunks."""

    rows: Array
    draws: Array
    seen: int

    @classmethod
    def of(cls, rows: Array) -> "Reservoir":
        """A sample of these rows alone."""
        return cls(rows[:0], np.empty(0), 0).with_rows(rows)

    @staticmethod
    def capacity(columns: int) -> int:
        """The most rows that are kept of a table with so many columns."""
        # Twenty rows for each column give the directions to within 2.5% of the best.
        return max(_ENTRIES // columns, 20 * columns)

    @classmethod
    def standing_for(cls, rows: Array, seen: int) -> "Reservoir":
        """As if `rows` were what was left of so many."""
        draws = np.random.default_rng(0).random(len(rows)) * len(rows) / seen
        return cls(rows, draws, seen)

    @property
    def is_small(self) -> bool:
        """Whether a fit costs too little to put off."""
        return self.rows.size < _ENTRIES // 16

    def with_rows(self, rows: Array) -> "Reservoir":
        """An even sample of all rows so far, these included."""
        generator = np.random.Generator(np.random.PCG64(0).advance(self.seen))
        draws = np.concatenate([self.draws, generator.random(len(rows))])
        lowest = np.sort(np.argsort(draws)[: self.capacity(rows.shape[1])])
        old = lowest[lowest < len(self.rows)]
        new = lowest[lowest >= len(self.rows)] - len(self.rows)
        held = np.concatenate([self.rows[old], rows[new]])
        return Reservoir(held, draws[lowest], self.seen + len(rows))

    def sample(self, count: int) -> Array:
        """Up to `count` of the rows, in their order."""
        return self.rows[np.sort(np.argsort(self.draws)[:count])]


_PROJECTOR = NoisySolver(max_iter=30)


class Explained(NamedTuple):
    """What the fitted model makes of m rows."""

    values: Array  # (m, n), the rows with the fit in their gaps
    cleaned: Array  # (m, n), with it in place of their outliers too
    low_rank: Array  # (m, n), which neither gaps nor outliers sway
    scores: Array  # (m, k), of `values`, in standard deviations of the noise
    rest: Array  # (m,), the root mean square of what the components leave, likewise
    clean_rest: Array  # (m,), the same for `cleaned`
    log_likelihood: Array  # (m,)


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


class Unusualness(NamedTuple):
    """The root of the sum of squares of three distances, each over its median in the fitted rows:

    to the columns' medians, and to the nearest clusters of rows, in the columns' own spreads;
    and to the nearest clusters among the components' scores, each of variance one.

    A fourth term counts only for a row that lies far off the components, past four times the usual.

    A cluster is the mean of four rows or more, so that no row can be read from a fitted model.
    """

    centre: Array
    spread: Array
    clusters: Array
    score_spread: Array
    score_clusters: Array
    usual: Array
    usual_rest: float

    @classmethod
    def of(cls, rows: Explained, centre: Array, spread: Array) -> "Unusualness":
        """Learn the usual distances from the fitted rows, given each column's centre and spread."""
        score_spread = rows.scores.std(0).clip(1)
        clusters = _clusters((rows.values - centre) / spread)
        score_clusters = _clusters(rows.scores / score_spread)
        usual_rest = 4 * max(float(np.quantile(rows.clean_rest, 0.99)), 1.0)
        unscaled = cls(
            centre, spread, clusters, score_spread, score_clusters, np.ones(1), usual_rest
        )
        distances = unscaled.distances(rows)
        # The mean stands in where most rows are the same.
        usual = np.maximum(np.median(distances, 0), distances.mean(0) / 10)
        return unscaled._replace(usual=np.where(usual > 0, usual, 1))

    def distances(self, rows: Explained) -> Array:
        """(m, 3), each over its usual size."""
        standard = (rows.values - self.centre) / self.spread
        to_centre = np.linalg.norm(standard, axis=1)
        to_rows = _mean_distance(standard, self.clusters, 8)
        to_scores = _mean_distance(rows.scores / self.score_spread, self.score_clusters, 2)
        return np.stack([to_centre, to_rows, to_scores], 1) / self.usual

    def __call__(self, rows: Explained) -> Array:
        """A score (m,) for each row, higher for a more unusual one."""
        off_components = (rows.rest / self.usual_rest - 1).clip(0)
        return np.hypot(np.linalg.norm(self.distances(rows), axis=1), off_components)


class NearestRows(NamedTuple):
    """The measure of an estimator that 0.2.0 fitted. It is kept, so that thresholds on it hold."""

    reference: Array
    score_spread: Array
    usual_rest: float

    def __call__(self, rows: Explained) -> Array:
        """Each row's distance (m,) from its nearest fitted rows and from the components."""
        count = min(9, len(self.reference))
        search = NearestNeighbors(n_neighbors=count).fit(self.reference)
        nearest = search.kneighbors(rows.scores / self.score_spread)[0]
        distance = nearest[:, min(1, count - 1) :].mean(1)  # the very nearest may be the row itself
        return np.hypot(distance, (rows.rest / self.usual_rest - 1).clip(0))


def _clusters(points: Array) -> Array:
    """k-means. Small clusters are dropped: an outlier would be near its own."""
    usual_size = 8  # rows
    count = min(256, max(1, len(points) // usual_size))
    with warnings.catch_warnings(action="ignore"):  # there may be fewer points than clusters
        found = KMeans(count, init="random", n_init=1, max_iter=10, random_state=0).fit(points)
    sizes = np.bincount(found.labels_, minlength=count)
    return found.cluster_centers_[sizes >= min(usual_size // 2, sizes.max())]


def _mean_distance(points: Array, clusters: Array, count: int) -> Array:
    search = NearestNeighbors(n_neighbors=min(count, len(clusters)), algorithm="brute")
    return search.fit(clusters).kneighbors(points)[0].mean(1)
