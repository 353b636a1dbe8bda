"""What configs and folders from 0.3.0 and earlier meant, where they did not say it.

Those configs do not name their release, so it is told from their keys. Every later one has a
`version`, and nothing is guessed of it.
"""

from typing import Any

# For each class, the settings that give the results of the releases before 0.3.0.
BEFORE_0_3: dict[str, dict[str, Any]] = {
    "SaliencyModel": {"drawing": "full_size"},
    "Superpixels": {"max_neighbours": 32},
    "BoundaryPrior": {"cg_steps": 30},
    "Smoothing": {"cg_steps": 20},
    "MeanField": {"vote_slope": 20.0},
    "Hierarchy": {"_target_": "lrtorch.compat.voting.VotingHierarchy"},
}
# Methods that were replaced during 0.2.0: a key, its class, and a key that came with the new one.
_REPLACED = (
    ("model.hierarchy._target_", ".Hierarchy", "model.hierarchy.palette"),
    ("model._target_", ".ForegroundModel", "model.sensitivity"),
    ("model._target_", ".MovingTargetsModel", "model.filter"),
)

# (release, key, its default then, its default now), where the two give the same results.
EQUIVALENT = {
    ("0.1.0", "model.low_rank.method", "gram", "svd"),
    ("0.3.0", "batch_size", 16, "auto"),
    ("0.3.0", "workers", 2, "auto"),
}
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
    {"head": ("builtin-0.2", "builtin")},
    {"drawing": ("full_size", "guided")},
    {"regions.max_neighbours": (32, 24)},
    {"prior.cg_steps": (30, 12)},
    {"refinement.cg_steps": (20, 10)},
    {"refinement.vote_slope": (20.0, 10.0)},
    {
        "hierarchy._target_": (
            "lrtorch.compat.voting.VotingHierarchy",
            "lrtorch.segmentation.Hierarchy",
        )
    },
    # Under paper=true.
    *(
        {
            "regions.max_neighbours": (most, None),
            "drawing": (drawing, "flat"),
            "prior_margin": (0.01, 0.0),
            "crop_bars": (True, False),
        }
        for most, drawing in ((32, "full_size"), (24, "guided"))
    ),
    {"low_rank.rank": ("auto", "qr"), "crop_bars": (True, False)},
    {
        "repair": (True, False),
        "patches.tile": (448, None),
        "patches.float64": (False, True),
        "solver.tol": (2e-3, 1e-7),
        "solver.stop_on_support": (False, True),
        "detector.share": (0.3, 0.0),
        "detector.deviations": (10.0, 15.0),
    },
    *(
        {"patches.relative_weight": (None, x), "patches.float64": (False, True)}
        for x in (1.0, 10.0)
    ),
    {"level": (0.5, 0.6), "hierarchy.contact": (0.1, 0.0)},
    {"hierarchy.contact": (0.1, 0.0), "hierarchy.size": (0.0, 0.0)},
)


def cannot_be_repeated(recorded: dict[str, Any]) -> bool:
    """Whether a run's flattened config is from a release whose method for that model is gone."""
    for key, kind, newer in _REPLACED:
        if str(recorded.get(key)).endswith(kind) and newer not in recorded:
            return True
    return False


def was_saved_before_0_3(config: dict[str, Any]) -> bool:
    """Whether a whole config is from before 0.3.0."""
    if config.get("version") is not None:
        return False
    added_in_0_3 = {"mask_format", "dataset", "export", "cache_size"}
    return "max_pixels" in config and not added_in_0_3 & config.keys()


def unrecorded_before_0_3(recorded: dict[str, Any]) -> dict[str, Any]:
    """What a config from before 0.3.0 meant and did not say. Both have keys such as model.head."""
    meant = {}
    for key, target in recorded.items():
        if key.endswith("._target_") and str(target).startswith("lrtorch."):
            section = key.removesuffix("_target_")
            for name, value in BEFORE_0_3.get(target.rpartition(".")[2], {}).items():
                if name == "_target_" or section + name not in recorded:
                    meant[section + name] = value
    is_retrained = not str(recorded.get("model._target_")).endswith("ForegroundModel")
    if recorded.get("model.head") == "builtin" and is_retrained:
        meant["model.head"] = "builtin-0.2"
    return meant
