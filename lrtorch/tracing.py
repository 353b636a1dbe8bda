"""A model's stages as one graph, which reads no value between its input and its output."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from lrtorch.fingerprint import fingerprint
from lrtorch.io.samples import trial_images
from lrtorch.ops.devices import as_graph

Work = Callable[[Any, Tensor], Any]  # from a model and its images
_SPARE_STEPS = 1  # past the most that the sample pictures take
_compiled: WeakKeyDictionary[nn.Module, dict[Any, Any]] = WeakKeyDictionary()


class _Graph(nn.Module):
    def __init__(self, model: nn.Module, work: Work) -> None:
        super().__init__()
        self.model = model
        self.work = work

    def forward(self, images: Tensor) -> Any:
        with as_graph():
            return self.work(self.model, images)


def with_steps(model: Any, steps: int | None) -> Any:
    """A copy that shares the weights, and whose solver takes at most `steps`, eagerly.

    With None, they are the most that it needs for a few sample pictures, and one more.
    """
    model = copy.copy(model)
    if model.solver is None:
        return model
    model.solver = replace(model.solver, compile=False)
    if steps is None:
        trial = copy.copy(model)
        trial.normalized = False
        with warnings.catch_warnings(action="ignore"):
            needed = int(trial.predict(trial_images(model.task)).iterations.max())
        steps = min(needed + _SPARE_STEPS, model.solver.max_iter)
    model.solver = replace(model.solver, max_iter=steps)
    return model


def traced(model: nn.Module, work: Work, like: Tensor) -> torch.export.ExportedProgram:
    """For any number of images that are each shaped as those of `like` (B, C, H, W)."""
    example = like.new_zeros(2, *like.shape[1:])
    batch = {"images": {0: torch.export.Dim.DYNAMIC}}
    with torch.no_grad():
        return torch.export.export(
            _Graph(model, work), (example,), dynamic_shapes=batch, strict=False
        )


def wants_whole_graph(model: Any) -> bool:
    """Whether `compile` is set, in a model that can be one graph."""
    return getattr(model.solver, "compile", False) and model.obstacle_to_graph() is None


def run_compiled(model: Any, work: Work, images: Tensor) -> Any:
    """`work`, through a graph that is compiled once for each size, and again after any change."""
    graphs = _compiled.setdefault(model, {})
    version = fingerprint(model)
    if graphs.get("version") != version:
        graphs.clear()
        graphs.update(version=version, model=with_steps(model, None))
    key = images.shape[1:], images.dtype, images.device
    if key not in graphs:
        program = traced(graphs["model"].to(images.device), work, images)
        graphs[key] = torch.compile(program.module(), fullgraph=True)
    try:
        return graphs[key](images)
    except torch._dynamo.exc.BackendCompilerFailed as error:
        cause = str(getattr(error, "inner_exception", error)).strip().splitlines()[0]
        message = f"compile=true needs a compiler, so lrtorch runs eagerly: {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        graphs[key] = lambda images: work(graphs["model"], images)
        return graphs[key](images)
