"""Whether each method is right or says that it is not, and its time: on kinds and random draws.

python -m benchmarks.recovery [only=kinds,draws] [each=5] [draws=1000] [first=1000]

`first` is the first seed. The checks were set on seeds under 1,000.
"""

import warnings
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

import lrtorch
from benchmarks.common import arguments, show
from benchmarks.kinds import KINDS
from benchmarks.timing import now

SOLVERS: dict[str, dict[str, Any]] = {
    "admm": {},
    "noisy": {"noise": "auto"},
    "gradient": {"method": "gradient"},
    "gradient, noisy": {"method": "gradient", "noise": "auto"},
    "auto": {"method": "auto"},
    "auto, noisy": {"method": "auto", "noise": "auto"},
}
RIGHT = 0.05  # the error of L, over the size of L without its offset
_NOISE = 0.01
VERDICTS = "right", "right, but flagged", "wrong, and flagged", "silently wrong"


class Draw(NamedTuple):
    solver: str
    matrix: Any
    mask: Any
    low_rank: Any
    size: float  # of L without its offset
    about: dict[str, Any]


def drawn(seed: int) -> Draw:
    """Many of these cannot be recovered at all. The first four solvers take turns by the seed."""
    rng = np.random.default_rng(seed)
    solver = list(SOLVERS)[seed % 4]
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


def for_auto(draw: Draw) -> Draw:
    """The same matrix, with or without its noise."""
    return draw._replace(solver="auto, noisy" if "noise" in SOLVERS[draw.solver] else "auto")


def of_kind(kind: str, seed: int, solver: str) -> Draw:
    """In float32. A solver for noise gets 2% of each column's spread."""
    rng = np.random.default_rng([seed, zlib.crc32(kind.encode())])
    matrix, low_rank, mask = KINDS[kind](rng)
    spreads = low_rank.std(0)
    if spreads.max() < 1e-9:  # a still scene
        spreads = np.full_like(spreads, low_rank.std())
    if "noise" in SOLVERS[solver]:
        matrix = matrix + rng.normal(0, 0.02 * spreads, matrix.shape)
    size = np.linalg.norm(spreads) * len(matrix) ** 0.5
    return Draw(solver, matrix.astype("f4"), mask, low_rank, size, {"kind": kind})


def verdict(draw: Draw) -> str:
    """A result is flagged if it both warns and is not `reliable`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        parts = lrtorch.decompose(draw.matrix, mask=draw.mask, **SOLVERS[draw.solver])
    # A line with nothing observed stays NaN, under a warning of its own.
    error = np.linalg.norm(np.nan_to_num(parts.low_rank - draw.low_rank)) / draw.size
    flagged = bool(caught) and not parts.reliable
    if error < RIGHT:
        return "right, but flagged" if flagged else "right"
    return "wrong, and flagged" if flagged else "silently wrong"


def is_right_by_svd(draw: Draw) -> bool:
    """The simplest rule: a truncated SVD that is told the rank, with means in the gaps."""
    matrix = draw.matrix.astype(float)
    if draw.mask is not None:
        matrix = np.where(draw.mask, matrix, matrix[draw.mask].mean())
    rank = np.linalg.matrix_rank(draw.low_rank)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    fit = left[:, :rank] * values[:rank] @ right[:rank]
    return bool(np.linalg.norm(fit - draw.low_rank) < RIGHT * draw.size)


def report(title: str, draws: Iterable[Draw]) -> None:
    counts: dict[str, Counter[str]] = {name: Counter() for name in (*SOLVERS, "all")}
    faults: dict[str, Counter[str]] = defaultdict(Counter)
    times: dict[str, list[float]] = defaultdict(list)
    by_svd = []
    for draw in tqdm(draws, title, disable=None):
        began = now()
        found = verdict(draw)
        times[draw.solver].append(1e3 * (now() - began))
        counts[draw.solver][found] += 1
        counts["all"][found] += 1
        by_svd.append(is_right_by_svd(draw))
        if found != "right" and "kind" in draw.about:
            faults[draw.about["kind"]][f"{draw.solver}: {found}"] += 1
    table = [
        {"solver": name} | {kind: f"{each[kind] / each.total():.1%}" for kind in VERDICTS}
        for name, each in counts.items()
    ]
    for row in table[: len(SOLVERS)]:
        taken = times[row["solver"]]
        row |= {"median ms": f"{np.median(taken):.0f}", "mean ms": f"{np.mean(taken):.0f}"}
    show(title, [*table, {"solver": "truncated SVD", "right": f"{np.mean(by_svd):.1%}"}])
    for kind, each in faults.items():
        print(f"- {kind}:", "; ".join(f"{fault} ({count})" for fault, count in each.items()))


if __name__ == "__main__":
    args = arguments(only="kinds,draws", each=5, draws=1000, first=1000)
    if "kinds" in args.only:
        seeds = range(args.first, args.first + args.each)
        cases = [(kind, seed, solver) for kind in KINDS for seed in seeds for solver in SOLVERS]
        report(f"{len(KINDS)} kinds, {args.each} of each", (of_kind(*case) for case in cases))
    if "draws" in args.only:
        draws = map(drawn, range(args.first, args.first + args.draws))
        report(f"{args.draws} draws", (each for draw in draws for each in (draw, for_auto(draw))))
