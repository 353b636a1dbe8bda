"""`decompose(noise="auto")` and RobustPCA, each beside its peers.

python -m benchmarks.measured [only=planted,traffic,gaps,outliers,cubes,speed,large]
"""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
from sklearn import datasets
from sklearn.ensemble import IsolationForest
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.metrics import roc_auc_score
from sklearn.utils.extmath import randomized_svd

import lrtorch
from benchmarks.common import arguments, data_folder, show
from benchmarks.timing import at_best_threads, command, now, seconds


def noisy(shape: tuple[int, int], rank: int, noise: float, share: float, seed: int) -> list[Any]:
    """L, N and S. Outliers are 6 to 20 deviations of the noise; with odd seeds, 2 to 10 of L."""
    rng = np.random.default_rng(seed)
    low_rank = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    level = noise * low_rank.std()
    sizes = (
        rng.uniform(2, 10, shape) * low_rank.std()
        if seed % 2
        else rng.uniform(6, 20, shape) * level
    )
    sparse = (rng.random(shape) < share) * rng.choice([-1, 1], shape) * sizes
    return [low_rank, level * rng.normal(size=shape), sparse]


def _case(shape: tuple[int, int], rank: int, noise: float, share: float, seed: int) -> list[float]:
    low_rank, rest, sparse = noisy(shape, rank, noise, share, seed)
    parts = lrtorch.decompose(low_rank + rest + sparse, noise="auto")
    found, true = parts.sparse != 0, sparse != 0
    errors = [np.linalg.norm(parts.low_rank - low_rank)]
    for matrix in (low_rank + rest, low_rank + rest + sparse):
        u, s, vt = np.linalg.svd(matrix, full_matrices=False)
        errors.append(np.linalg.norm(u[:, :rank] * s[:rank] @ vt[:rank] - low_rank))
    f1 = 2 * (found & true).sum() / (found.sum() + true.sum())
    return [parts.rank == rank, f1, *np.divide(errors, np.linalg.norm(low_rank))]


def planted() -> None:
    rows, levels = [], (0.01, 0.1, 0.3)
    sets = [((500, 40), (2, 5, 10), levels, 0.05), ((500, 40), (20,), levels, 0.05)]
    sets += [(shape, (2, 5, 10, 20), levels, 0.05) for shape in ((200, 100), (200, 2000))]
    for shape, ranks, noises, share in [*sets, ((1000, 6), (2,), (0.02,), 0.02)]:
        seeds = range(100, 104 if len(noises) > 1 else 120)
        cases = [
            _case(shape, r, n, share, seed)
            for r, n, seed in itertools.product(ranks, noises, seeds)
        ]
        right, f1, ours, clean, plain = np.array(cases).T
        rows.append(
            {
                "matrix": f"{shape[0]} x {shape[1]}, rank {'/'.join(map(str, ranks))}",
                "true rank": f"{right.sum():.0f} of {len(right)}",
                "least F1": f1.min(),
                "error over a clean SVD's: median": np.median(ours / clean),
                "worst": (ours / clean).max(),
                "within 1.2": f"{(ours <= 1.2 * clean).sum()}",
                "worst error": ours.max(),
                "plain SVD's, median": np.median(plain / clean),
            }
        )
    show("Planted matrices", rows)


def traffic() -> None:
    speeds, rng = pd.read_csv(data_folder() / "tables/los_speed.csv"), np.random.default_rng(1)
    hours = rng.random((len(speeds) // 12, speeds.shape[1])) < 0.2
    hidden = {"random": rng.random(speeds.shape) < 0.2, "hours": hours.repeat(12, 0)}
    methods: dict[str, Callable[[Any], Any]] = {
        'noise="auto"': lambda x: lrtorch.decompose(x, noise="auto"),
        "with ordered=True": lambda x: lrtorch.decompose(x, noise="auto", ordered=True),
        "no noise term": lrtorch.decompose,
        "linear interpolation": lambda x: x.interpolate(limit_direction="both"),
        "KNNImputer": KNNImputer().fit_transform,
        "IterativeImputer": IterativeImputer(max_iter=2, random_state=0).fit_transform,
    }
    rows = []
    for name, method in methods.items():
        row: dict[str, Any] = {"method": name}
        for kind, gaps in hidden.items():
            start, result = now(), method(speeds.mask(gaps))
            taken, filled = now() - start, np.asarray(getattr(result, "filled", result))
            row[f"RMSE, {kind}"] = np.sqrt(np.mean((filled - speeds.to_numpy())[gaps] ** 2))
            if kind == "random":
                wrong = (
                    hasattr(result, "low_rank") and (result.sparse != 0).to_numpy()[~gaps].mean()
                )
                row |= {"outliers": f"{wrong:.1%}" if wrong else "", "seconds": f"{taken:.1f}"}
        rows.append(row)
    show("los_speed.csv, with a fifth hidden", rows)


def gaps() -> None:
    methods: dict[str, Callable[[Any], Any]] = {
        "decompose": lambda x: lrtorch.decompose(x, noise="auto", mask=~np.isnan(x)).filled,
        "IterativeImputer": IterativeImputer(random_state=0).fit_transform,
        "KNNImputer": KNNImputer().fit_transform,
        "each column's mean": lambda x: np.where(np.isnan(x), np.nanmean(x, 0), x),
    }
    rows: dict[str, dict[str, Any]] = {name: {"method": name} for name in methods}
    for table in ("wine", "breast_cancer", "diabetes", "digits"):
        values = getattr(datasets, f"load_{table}")().data
        values = values[:, values.std(0) > 0]
        # The peers get standardised columns too, which suits them best.
        values = (values - values.mean(0)) / values.std(0)
        hidden = [np.random.default_rng(seed).random(values.shape) < 0.2 for seed in (11, 12, 13)]
        for name, method in methods.items():
            errors = [(method(np.where(each, np.nan, values)) - values)[each] for each in hidden]
            rows[name][table] = np.sqrt(np.mean(np.square(np.concatenate(errors))))
    show("A fifth hidden, three times: RMSE in standard deviations", list(rows.values()))


def _unusual_rows(x: Any) -> dict[str, Any]:
    """Our score, and what is left of it without the decomposition and without the clusters."""
    pca = lrtorch.RobustPCA().fit(x)
    distances = pca._of_each_row(x, pca._unusualness.distances)
    return {
        "RobustPCA.score_samples": -pca.score_samples(x),
        "without the components": np.linalg.norm(distances[:, :2], axis=1),
        "distance from the medians": distances[:, 0],
    }


def _show_areas(title: str, areas: dict[str, dict[str, float]]) -> None:
    show(title, [{"score": k, **v, "mean": np.mean([*v.values()])} for k, v in areas.items()])


def outliers() -> None:
    areas: dict[str, dict[str, float]] = {}
    for path in sorted((data_folder() / "outliers").glob("*.npz")):
        stored = np.load(path)
        x, unusual = stored["X"], stored["y"]
        for name, score in _unusual_rows(x).items():
            areas.setdefault(name, {})[path.stem] = roc_auc_score(unusual, score)
        forests = (IsolationForest(random_state=seed).fit(x) for seed in range(3))
        found = [roc_auc_score(unusual, -forest.score_samples(x)) for forest in forests]
        areas.setdefault("IsolationForest", {})[path.stem] = np.mean(found)
    _show_areas("Unusual rows, AUC", areas)


def cubes() -> None:
    scores: dict[str, dict[str, float]] = {}
    for path in sorted((data_folder() / "hyperspectral").glob("*.mat")):
        stored = scipy.io.loadmat(path)
        x = stored["data"].reshape(-1, stored["data"].shape[-1]).astype(np.float32)
        whitened = np.linalg.svd(x - x.mean(0, dtype=float), full_matrices=False)[0]
        found = _unusual_rows(x) | {"Mahalanobis distance": np.square(whitened).sum(1)}
        for name, score in found.items():
            scores.setdefault(name, {})[path.stem] = roc_auc_score(stored["map"].ravel() > 0, score)
    _show_areas("Anomalous pixels, AUC", scores)


def speed() -> None:
    rows = []
    for dtype in ("float32", "float64"):
        x = sum(noisy((10_000, 500), 10, 0.1, 0.05, 1)).astype(dtype)
        ours = seconds(lambda x=x: lrtorch.decompose(x, noise="auto"), 3)
        theirs = at_best_threads(lambda x=x: randomized_svd(x, 10), 3)
        rows.append(
            {"type": dtype, "seconds": ours, "randomized_svd": theirs, "ratio": ours / theirs}
        )
    show("10,000 x 500 of rank 10", rows)


_LARGE = """
import torch, lrtorch.decomposition
torch.manual_seed(0)
left, right, x = torch.randn({rows}, 10), torch.randn(10, 500), torch.empty({rows}, 500)
for part, piece in zip(left.split(2000), x.split(2000)):
    wrong = 10 * (torch.rand_like(piece) < 0.05)
    piece.copy_(part @ right + wrong + (0.1 if {noise!r} else 0) * torch.randn_like(piece))
if {rows} > 1:
    x = x.T.contiguous() if {wide} else x
    del part, piece
    found = lrtorch.decompose(x, rank=10, noise={noise!r}).low_rank
    found = (found.T if {wide} else found)[::100]
    assert (found - left[::100] @ right).norm() < 0.01 * found.norm()
"""


def large() -> None:
    start_up, libraries, _ = command("-c", _LARGE.format(rows=1, noise=None, wide=False))
    table = []
    rows = 100_000
    for noise, wide in itertools.product(("auto", None), (False, True)):
        taken, peak, status = command("-c", _LARGE.format(rows=rows, noise=noise, wide=wide))
        assert status == 0
        times = (peak - libraries) / (rows * 500 * 4 / 1e9)
        table.append(
            {
                "shape": f"500 x {rows}" if wide else f"{rows} x 500",
                "noise": str(noise),
                "seconds": f"{taken - start_up:.0f}",
                "peak over the input": f"{times:.1f}",
            }
        )
    show("At rank=10; the peak includes the input, and not the libraries", table)


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (planted, traffic, gaps, outliers, cubes, speed, large)
    }
    warnings.simplefilter("ignore")
    for wanted in arguments(only=",".join(parts)).only.split(","):
        parts[wanted]()
