"""A close look at a model on a few inputs: its time, its convergence and its learnt mixture."""

import time
import warnings
from contextlib import closing
from dataclasses import dataclass, field
from statistics import median
from typing import Any

import torch

from lrtorch.app.execution.model import prepare_model
from lrtorch.app.execution.pipeline import Pipeline
from lrtorch.app.inputs.items import plan
from lrtorch.app.options.settings import Settings
from lrtorch.app.tasks import Model
from lrtorch.errors import ConvergenceWarning
from lrtorch.infrared import InfraredModel
from lrtorch.io.tables import Row
from lrtorch.io.tensors import as_tensor
from lrtorch.saliency import SaliencyModel
from lrtorch.solvers import Admm, Decomposition

_INPUTS = 3


@dataclass(frozen=True)
class _Recording(Admm):
    """Keeps each solve, with its history."""

    solves: list[Decomposition[Any]] = field(default_factory=list, kw_only=True)

    def solve(self, *arguments: Any, **options: Any) -> Decomposition[Any]:
        self.solves.append(super().solve(*arguments, **options, history=True))
        return self.solves[-1]


def inspect(settings: Settings) -> Row:
    """`seconds` an input; and for ADMM, the first input's `residual` and `objective` by iteration.

    A model with an ensemble of graphs adds that input's `mixture`.
    """
    model, task = prepare_model(settings)
    with closing(Pipeline(task, settings)) as pipeline:
        items = plan(settings, task.truth_suffixes)[:_INPUTS]
        works = [work for batch in pipeline.batches([items]) for work in batch if not work.error]
    if not works:
        return {}
    times = []
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for work in works:
            given = None if work.given is None else [as_tensor(work.given)]
            start = time.perf_counter()
            list(task.runner.predict(model, [as_tensor(work.image)], given))
            times.append(time.perf_counter() - start)
        return {"seconds": median(times)} | _solve_of(model, as_tensor(works[0].image))


def _solve_of(model: Model, image: torch.Tensor) -> Row:
    if not isinstance(model, SaliencyModel | InfraredModel) or type(model.solver) is not Admm:
        return {}
    model.solver = recording = _Recording(**vars(model.solver))
    model.predict(image)
    parts = recording.solves[0]
    taken = int(parts.iterations[0])
    found: Row = {name: x[0, :taken].tolist() for name, x in vars(parts.history).items()}
    if parts.mixture is not None:
        ensemble: Any = model.graph
        found["mixture"] = dict(zip(ensemble.names(), parts.mixture[0].tolist(), strict=True))
    return found
