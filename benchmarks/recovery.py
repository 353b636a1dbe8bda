"""Whether each solver is right or says that it is not, on matrices drawn at random.

python -m benchmarks.recovery [draws=2000] [first=0]
"""

import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from tqdm import trange

import lrtorch
from benchmarks.common import arguments, show

SOLVERS: dict[str, dict[str, Any]] = {
    "admm": {},
    "noisy": {"noise": "auto"},
    "gradient": {"method": "gradient"},
    "gradient, noisy": {"method": "gradient", "noise": "auto"},
}
RIGHT = 0.05  # the error of L, over the size of L without its offset
_NOISE = 0.01


class Draw(NamedTuple):
    solver: str
    matrix: Any
    mask: Any
    low_rank: Any
    size: float  # of L without its offset
    about: dict[str, Any]


def drawn(seed: int) -> Draw:
    """Many of these cannot be recovered at all. Each solver takes every fourth seed."""
    rng = np.random.default_rng(seed)
    solver = list(SOLVERS)[seed % len(SOLVERS)]
    shape = rows, columns = tuple(np.exp(rng.uniform(np.log(20), np.log(320), 2)).astype(int))
    rank = int(rng.integers(1, min(8, min(shape) // 6) + 1))
    left, right = rng.normal(size=(rows, rank)), rng.normal(size=(rank, columns))
    layout = rng.choice(["plain", "idle rows", "blocks"], p=[0.6, 0.2, 0.2])
    if layout == "idle rows":
        left[rng.random(rows) < rng.uniform(0.2, 0.7)] = 0
    if layout == "blocks":
        left = rng.uniform(1, 2, left.shape) * np.eye(rank)[np.arange(rows) * rank // rows]
        right = (
            rng.uniform(1, 2, right.shape) * np.eye(rank)[np.arange(columns) * rank // columns].T
        )
    low_rank = left @ right
    low_rank /= np.sqrt(np.mean(low_rank**2))

    about = {
        "shape": shape,
        "rank": rank,
        "layout": layout,
        "gaps": rng.uniform(0, 0.8) * (rng.random() < 0.5),
        "outliers": rng.uniform(0, 0.25) * (rng.random() < 0.8),
        "one-sided": rng.random() < 0.3,
        "offset": 10 ** rng.uniform(0, 3.5) * (rng.random() < 0.3),
        "scale": 10 ** rng.uniform(-3, 3),
    }
    sparse = rng.uniform(0 if about["one-sided"] else -10, 10, shape)
    sparse *= rng.random(shape) < about["outliers"]
    noise = rng.normal(0, _NOISE, shape) * ("noise" in SOLVERS[solver])
    low_rank = (low_rank + about["offset"]) * about["scale"]
    matrix = (low_rank + (sparse + noise) * about["scale"]).astype(rng.choice(["f4", "f8"]))
    mask = rng.random(shape) >= about["gaps"] if about["gaps"] else None
    return Draw(solver, matrix, mask, low_rank, about["scale"] * (rows * columns) ** 0.5, about)


def verdict(draw: Draw) -> str:
    """A result is flagged if it both warns and is not `converged`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        parts = lrtorch.decompose(draw.matrix, mask=draw.mask, **SOLVERS[draw.solver])
    # A line with nothing observed stays NaN, under a warning of its own.
    error = np.linalg.norm(np.nan_to_num(parts.low_rank - draw.low_rank)) / draw.size
    flagged = bool(caught) and not parts.reliable
    if error < RIGHT:
        return "right, but flagged" if flagged else "right"
    return "wrong, and flagged" if flagged else "silently wrong"


if __name__ == "__main__":
    args = arguments(draws=2000, first=0)
    counts: dict[str, Counter[str]] = {name: Counter() for name in (*SOLVERS, "all")}
    for seed in trange(args.first, args.first + args.draws, disable=None):
        draw = drawn(seed)
        found = verdict(draw)
        counts[draw.solver][found] += 1
        counts["all"][found] += 1
    kinds = "right", "right, but flagged", "wrong, and flagged", "silently wrong"
    table = [
        {"solver": name} | {kind: f"{each[kind] / each.total():.1%}" for kind in kinds}
        for name, each in counts.items()
    ]
    show(f"{args.draws} draws", table)
