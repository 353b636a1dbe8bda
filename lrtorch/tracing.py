"""A model's stages as one graph, for `export` and `compile`.

A graph reads no value between its input and its output, so it takes a fixed number of steps.
"""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from lrtorch.errors import ConvergenceWarning, InputError, check_number
from lrtorch.fingerprint import fingerprint
from lrtorch.imaging.model import ImageModel
from lrtorch.io.samples import trial_images
from lrtorch.ops.devices import as_graph
from lrtorch.ops.products import MOST_EIGENVECTORS
from lrtorch.ops.repeats import marking_loops
from lrtorch.penalties import FactoredSchatten, Schatten, Term
from lrtorch.solvers.admm import Admm

_COVERED = "export covers the saliency models, small_targets and rs12nipi_fast"
DRAFT_BATCH = 10_000_019  # a prime that divides no other size in a graph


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
            meets the solver's tolerance sooner keeps that result, as it does in `predict`. Fewer
            steps than the samples need give a `ConvergenceWarning`.

    Returns:
        A `torch.export.ExportedProgram`. Call its `module()` on images.

    Raises:
        InputError: naming the model or the setting that cannot be exported.
    """
    like = _checked_input(model, size, steps)
    if steps is not None and steps < (needed := steps_needed(model, trial_images(model.task))):
        warnings.warn(
            f"steps={steps} is too few: the sample pictures take {needed}, so the graph's maps "
            "will differ from predict's; raise steps, or leave it out",
            ConvergenceWarning,
            stacklevel=2,
        )
    program = traced(with_steps(model, steps), _maps_in_plain_operations, like)
    for part in program.graph_module.modules():
        for node in part.graph.nodes if isinstance(part, torch.fx.GraphModule) else ():
            node.meta.pop("stack_trace", None)  # it names this machine's folders
    return program


def draft_for_onnx(
    model: Any, size: Sequence[int], steps: int | None
) -> torch.export.ExportedProgram:
    """A graph that converts in a third of the time of `export`'s, but cannot run as it is.

    Each loop is traced once, and the batch has the size DRAFT_BATCH, since tracing a size that is
    free takes twice as long. Whoever writes the file unrolls the one and frees the other.
    """
    example = _checked_input(model, size, steps).expand(DRAFT_BATCH, -1, -1, -1)
    graph = _Graph(with_steps(model, steps), _maps_in_plain_operations)
    with torch.no_grad(), marking_loops():
        return torch.export.export(graph, (example,), strict=False)


def _checked_input(model: Any, size: Sequence[int], steps: int | None) -> Tensor:
    """One blank image, as the graph takes it. Raises InputError for `export`'s arguments."""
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
    return torch.zeros(1, channels, *size, dtype=torch.float32, device=model.placed_on)


def _maps_in_plain_operations(model: Any, images: Tensor) -> Tensor:
    with _PlainOperations():
        return model.maps_of(images)


class _PlainOperations(TorchFunctionMode):
    """Replaces calls that would become what some of ONNX's runtimes lack, such as sequences."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return _PLAINER.get(function, function)(*args, **(kwargs or {}))


def _split(x: Tensor, split_size: Any, dim: int = 0) -> tuple[Tensor, ...]:
    sizes = split_size
    if isinstance(sizes, int):
        sizes = [min(sizes, x.shape[dim] - start) for start in range(0, x.shape[dim], sizes)]
    starts = accumulate(sizes, initial=0)
    return tuple(x.narrow(dim, start, size) for start, size in zip(starts, sizes, strict=False))


def _chunk(x: Tensor, chunks: int, dim: int = 0) -> tuple[Tensor, ...]:
    return _split(x, -(-x.shape[dim] // chunks), dim)


def _unbind(x: Tensor, dim: int = 0) -> tuple[Tensor, ...]:
    return tuple(x.select(dim, at) for at in range(x.shape[dim]))


def _eye(*sides: int, dtype: Any = torch.float32, device: Any = None) -> Tensor:
    """torch's own would count its rows in 16 bits."""
    rows, columns = (torch.arange(side, device=device) for side in (sides[0], sides[-1]))
    return (rows[:, None] == columns).to(dtype)


def _flip(x: Tensor, *axes: Any, dims: Any = ()) -> Tensor:
    """OpenCV misreads a slice that runs backwards."""
    for dim in np.ravel(axes or dims).tolist():
        x = x.index_select(dim, torch.arange(x.shape[dim] - 1, -1, -1, device=x.device))
    return x


def _to(x: Tensor, *given: Any, **named: Any) -> Tensor:
    """Few runtimes compute in int8, which we use only for planes of 0 and 1."""
    wider: list[Any] = [torch.float32 if each is torch.int8 else each for each in given]
    return x.to(*wider, **named)


_PLAINER: dict[Any, Any] = {
    Tensor.split: _split,
    Tensor.chunk: _chunk,
    Tensor.unbind: _unbind,
    Tensor.flip: _flip,
    Tensor.to: _to,
    torch.split: _split,
    torch.chunk: _chunk,
    torch.unbind: _unbind,
    torch.eye: _eye,
}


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
        steps = min(steps_needed(model, trial_images(model.task)) + 1, model.solver.max_iter)
    model.solver = replace(model.solver, max_iter=steps)
    return model


def steps_needed(model: Any, images: Any) -> int:
    """The most that the solver takes for any of these images, which are not normalised."""
    if model.solver is None:
        return 0
    trial = copy.copy(model)
    trial.normalized = False
    trial.solver = replace(model.solver, compile=False)
    with warnings.catch_warnings(action="ignore"):
        return int(trial.predict(images).iterations.max())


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
