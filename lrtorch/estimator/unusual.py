"""How unusual a row is, beside those that were fitted."""

import warnings
from typing import NamedTuple

import numpy as np
from sklearn.cluster import KMeans
from sklearn.neighbors import NearestNeighbors

from lrtorch.estimator.reservoir import Array

_ROWS_A_CLUSTER = 8
_MOST_CLUSTERS = 256


class Explained(NamedTuple):
    """What the fitted model makes of m rows."""

    values: Array  # (m, n), the rows with the fit in their gaps
    cleaned: Array  # (m, n), with it in place of their outliers too
    low_rank: Array  # (m, n), which neither gaps nor outliers sway
    scores: Array  # (m, k), of `values`, in standard deviations of the noise
    rest: Array  # (m,), the root mean square of what the components leave, likewise
    clean_rest: Array  # (m,), the same for `cleaned`
    log_likelihood: Array  # (m,)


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
    count = min(_MOST_CLUSTERS, max(1, len(points) // _ROWS_A_CLUSTER))
    with warnings.catch_warnings(action="ignore"):  # of fewer distinct points than clusters
        found = KMeans(count, init="random", n_init=1, max_iter=10, random_state=0).fit(points)
    sizes = np.bincount(found.labels_, minlength=count)
    return found.cluster_centers_[sizes >= min(_ROWS_A_CLUSTER // 2, sizes.max())]


def _mean_distance(points: Array, clusters: Array, count: int) -> Array:
    search = NearestNeighbors(n_neighbors=min(count, len(clusters)), algorithm="brute")
    return search.fit(clusters).kneighbors(points)[0].mean(1)
