"""A close look at a model on one input: its convergence and its learnt mixture."""

import warnings
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

from lrtorch.app.execution.model import prepare_model
from lrtorch.app.execution.pipeline import Pipeline
from lrtorch.app.inputs.items import plan
from lrtorch.app.options.settings import Settings
from lrtorch.errors import ConvergenceWarning
from lrtorch.infrared import InfraredModel
from lrtorch.io.pixels import as_tensor
from lrtorch.io.tables import Row
from lrtorch.saliency import SaliencyModel
from lrtorch.solvers import Admm, Decomposition

_INPUTS = 3  # that are tried, since a file may be damaged


@dataclass(frozen=True)
class _Recording(Admm):
    """Keeps each solve, with its history."""

    solves: list[Decomposition[Any]] = field(default_factory=list, kw_only=True)

    def solve(self, *arguments: Any, **options: Any) -> Decomposition[Any]:
        self.solves.append(super().solve(*arguments, **options, history=True))
        return self.solves[-1]


def inspect(settings: Settings) -> Row:
    """For ADMM, the first input's `residual` and `objective` by iteration.

    A model with an ensemble of graphs adds that input's `mixture`.
    """
    model, task = prepare_model(settings)
    if not isinstance(model, SaliencyModel | InfraredModel) or type(model.solver) is not Admm:
        return {}
    with closing(Pipeline(task, settings)) as pipeline:
        items = plan(settings, task.truth_suffixes)[:_INPUTS]
        images = [x.image for batch in pipeline.batches([items]) for x in batch if not x.error]
    if not images:
        return {}
    model.solver = recording = _Recording(**vars(model.solver))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.predict(as_tensor(images[0]))
    parts = recording.solves[0]
    taken = int(parts.iterations[0])
    found: Row = {name: x[0, :taken].tolist() for name, x in vars(parts.history).items()}
    if parts.mixture is not None:
        ensemble: Any = model.graph
        found["mixture"] = dict(zip(ensemble.names(), parts.mixture[0].tolist(), strict=True))
    return found
