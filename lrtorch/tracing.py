"""A model's stages as one graph, for `export` and `compile`.

A graph reads no value between its input and its output, so it takes a fixed number of steps.
"""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from lrtorch.errors import InputError, check_number
from lrtorch.fingerprint import fingerprint
from lrtorch.imaging.model import ImageModel
from lrtorch.io.samples import trial_images
from lrtorch.ops.devices import as_graph
from lrtorch.ops.products import MOST_EIGENVECTORS
from lrtorch.penalties import FactoredSchatten, Schatten, Term
from lrtorch.solvers.admm import Admm

_COVERED = "export covers the saliency models, small_targets and rs12nipi_fast"


def export(
    model: Any, size: Sequence[int], *, steps: int | None = None
) -> torch.export.ExportedProgram:
    """The model's stages as one graph, from images to their maps, for any batch size.

    It takes float32 (B, 3, H, W) in [0, 1], or (B, 1, H, W) for infrared, and gives (B, 1, H, W).
    Save it with `torch.export.save`, or convert it with `torch.onnx.export`.

    Args:
        model: a saliency model, `small_targets` or `rs12nipi_fast`, on the graph's device.
        size: the images' height and width.
        steps: the solver's. By default, one more than a few sample pictures need. An image that
            meets the solver's tolerance sooner keeps that result, as it does in `predict`.

    Returns:
        A `torch.export.ExportedProgram`. Call its `module()` on images.

    Raises:
        InputError: naming the model or the setting that cannot be exported.
    """
    if not isinstance(model, ImageModel):
        raise InputError(f"model must come from create_model, got {type(model).__name__}")
    if obstacle := model.obstacle_to_graph():
        raise InputError(f"{model._created_as} cannot be exported: {obstacle}; {_COVERED}")
    if not isinstance(size, Sequence) or len(size) != 2:
        raise InputError(f"size must be a height and a width, got {size!r}")
    for side in size:
        check_number("size", side, least=16, whole=True)
    if steps is not None:
        check_number("steps", steps, least=1, whole=True)
    channels = 1 if model.task == "infrared" else 3
    like = torch.empty(1, channels, *size, dtype=torch.float32, device=model.placed_on)
    return traced(with_steps(model, steps), lambda model, images: model.maps_of(images), like)


Work = Callable[[Any, Tensor], Any]  # from a model and its images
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
        steps = min(needed + 1, model.solver.max_iter)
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


def obstacle_to_graph(solver: Admm, low_rank: Term, sparse: Term, graph: Term | None) -> str | None:
    """The setting that has no form made of products, or None."""
    parts = {"solver": solver, "low_rank": low_rank, "sparse": sparse, "graph": graph}
    if name := foreign_part(parts):
        return name
    if getattr(graph, "method", "cg") != "cg":
        return "graph.method must be cg"
    if isinstance(low_rank, FactoredSchatten):
        return "low_rank.rank must be a number" if isinstance(low_rank.rank, str) else None
    if not isinstance(low_rank, Schatten):
        return f"low_rank is a {type(low_rank).__name__}, and must be a Schatten term"
    if low_rank.method == "auto":
        return "low_rank.method cannot be auto"
    if low_rank.method in ("subspace", "matmul") and low_rank.rank is not None:
        is_narrow = low_rank.rank <= MOST_EIGENVECTORS
        return None if is_narrow else f"low_rank.rank must be at most {MOST_EIGENVECTORS}"
    return None if low_rank.p == 1 else "low_rank.p must be 1, or low_rank.method subspace"


def foreign_part(parts: dict[str, Any]) -> str | None:
    """Nothing is known of what a class of the user's own does with its tensors."""
    for name, part in parts.items():
        if part is not None and not type(part).__module__.startswith("lrtorch."):
            return f"{name} is a {type(part).__name__}, which is not one of lrtorch's"
    return None
