"""How far a job is from the best, and whether that may be chance: a paired bootstrap."""

import numpy as np
from scipy import stats

from lrtorch.imaging.metric import Metric, Sums
from lrtorch.io.tables import Row

COLUMNS = "difference", "difference_low", "difference_high"
_DRAWS = 1000
_TAIL = 0.025


def difference(
    metrics: type[Metric], name: str, job: dict[str, Sums], best: dict[str, Sums]
) -> Row:
    """The job's score less the best's, with a 95% interval, on the pictures or clips of both.

    With one picture or clip there is nothing to draw from, and so no interval.
    """
    shared = sorted(job.keys() & best.keys())
    count = len(shared)
    if not count:
        return {}
    draws = np.random.default_rng(0).multinomial(
        count, np.full(count, 1 / count), _DRAWS * (count > 1)
    )
    counts = np.vstack([np.ones(count, int), draws])

    def scores(sums: dict[str, Sums]) -> list[float]:
        each = metrics.resampled([sums[unit] for unit in shared], counts)
        return [metric.compute().get(name, np.nan) for metric in each]

    whole, *drawn = np.subtract(scores(job), scores(best))
    if not np.isfinite(drawn).any():
        return {"difference": float(whole)}
    # Plain percentiles are too narrow for few units. Hesterberg (2015) widens them as t does.
    tail = stats.norm.cdf(stats.t.ppf(_TAIL, count - 1) * (count / (count - 1)) ** 0.5)
    low, high = np.nanquantile(drawn, (tail, 1 - tail))
    return dict(zip(COLUMNS, map(float, (whole, low, high)), strict=True))
