"""Defaults that have changed since a release. A resumed run keeps those that it began with."""

from typing import Any

# (release, key, its default then, its default now), where the two give the same results.
EQUIVALENT = {("0.1.0", "model.low_rank.method", "gram", "svd")}
# Options whose defaults have changed their results since a release: each key's value then, and now.
# A key that has not changed tells the option from others. Where two match, the later wins.
RETUNED: tuple[dict[str, tuple[Any, Any]], ...] = (
    {"detector.share": (0.3, 0.2), "detector.noise": (0.0, 0.6), "detector.distinct": (0.0, 0.19)},
    {"head": (None, "builtin")},
    {
        "graph._target_": (
            "lrtorch.penalties.EnsembleLaplacian",
            "lrtorch.penalties.NeighbourEnsemble",
        )
    },
    {"regions.grid": (32, 30), "regions.iterations": (4, 3), "regions.cell": (7, 7)},
    {"low_rank.rank": (8, 4), "low_rank.softened": (True, True)},
    {"low_rank.rank": (24, 16), "low_rank.softened": (True, True)},
    {"solver.mu": (100.0, 200.0), "solver.growth": (1.5, 1.8)},
    {"solver.mu": (0.06, 0.08), "solver.growth": (2.0, 3.0), "solver.tol": (0.02, 0.12)},
    {"solver.mu": (0.08, 0.08), "solver.growth": (3.0, 3.0), "solver.tol": (0.05, 0.12)},
    {"regions.grid": (16, 16), "regions.cell": (8, 6)},
    {"patches.size": (32, 32), "patches.step": (24, 28)},
    {"hierarchy.features": (0.5, 0.6)},
    {
        "hierarchy.embedding": (0.1, 0.25),
        "hierarchy.palette": (0.0, 0.12),
        "hierarchy.features": (0.0, 0.6),
    },
    {"hierarchy.half_cost": (0.285, 0.3), "hierarchy.feature_cost": (0.58, 0.5)},
    {"solver.cg_steps": (30, 6), "solver.penalty": (4000.0, 4000.0)},
    {"solver.outer": (3, 2), "solver.inner": (8, 3), "solver.tol": (3e-3, 0.05)},
    {"start.method": ("spectral", "mixture"), "solver.tol": (3e-3, 0.05)},
)
