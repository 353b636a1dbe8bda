"""Estimators that earlier releases pickled."""

from typing import Any

from lrtorch.estimator.reservoir import Reservoir
from lrtorch.estimator.rows import RowModel
from lrtorch.estimator.unusual import NearestRows


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """An estimator's attributes, as this release keeps them."""
    if "_held" not in state:
        return state
    state = dict(state)
    reservoir = Reservoir(state.pop("_held"), state.pop("_draws"), state["n_samples_seen_"])
    if "_model" not in state:  # its fit was refused
        return {key: value for key, value in state.items() if not key.endswith("_")}
    centre, unit, factors = state["_model"]
    factors = factors._replace(mean=centre + unit * factors.mean, level=unit * factors.level)
    measure = NearestRows(state.pop("_reference"), state.pop("_spread"), state.pop("_usual_rest"))
    return state | {
        "_reservoir": reservoir,
        "_model": RowModel(factors, None),
        "_unusualness": measure,
    }
