"""What the models of all tasks share: devices, precision and the shape of a result."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from lrtorch.errors import InputError
from lrtorch.imaging.batch import Batch, Images
from lrtorch.imaging.cache import Cache
from lrtorch.ops.batches import Tree, map_tensors
from lrtorch.ops.devices import full_precision, in_graph, is_traced, keep_freed_memory
from lrtorch.parts import parameters_of
from lrtorch.solvers.loop import Solved
from lrtorch.solvers.result import Decomposition

# A strip has about so many pixels.
_STRIP = 2**20


@dataclass(frozen=True)
class Prediction(Solved):
    """Image-shaped fields are (B, C, H, W), or lists of (C, H, W) when the input was a list.

    Attributes:
        map: the task's soft result.
        converged: (B,), whether each solve met its tolerance.
        iterations: (B,), how many it took.
        residual: (B,), its last.
    """

    map: Any
    converged: Tensor
    iterations: Tensor
    residual: Tensor


@dataclass(frozen=True, kw_only=True)
class ImageDecomposition(Decomposition[Any]):
    """What a model's `decomposition` returns: a `Decomposition`, with what was decomposed.

    Attributes:
        matrix: X, as the solver was given it.
    """

    matrix: Any


class ImageModel(nn.Module):
    """Works on the input's device, or on the accelerator that `.to` has moved it to.

    Results come back on the input's device, without gradients. A model keeps each argument of
    its constructor as an attribute, which its user may change, and has no other state.
    """

    task: ClassVar[str]
    _created_as = "this model"  # its name in messages
    _place: Tensor

    def __init__(self) -> None:
        super().__init__()
        keep_freed_memory()
        self.register_buffer("_place", torch.empty(0, device="cpu"), persistent=False)

    def predict(self, images: Images) -> Prediction:
        """The task's whole result.

        Args:
            images: (B, C, H, W), one (C, H, W), or a list of (C, H, W).
        """
        raise NotImplementedError

    def decomposition(self, images: Images) -> Any:
        """The model's own solve: what it was given, what it found, and its history.

        Args:
            images: as in `predict`.
        """
        raise NotImplementedError

    def _check_has_solver(self) -> None:
        if self.solver is None:
            raise InputError(
                f"{self._created_as} has no solver here, so it decomposes nothing; "
                "choose a solver, or a model that has one"
            )

    @property
    def placed_on(self) -> torch.device:
        """Where `.to` has put the model."""
        return self._place.device

    def device_for(self, images: Tensor) -> torch.device:
        """The device on which the model would work.

        Args:
            images: a tensor of any shape.
        """
        if self._place.is_cpu:
            return images.device
        return self._place.device

    def use_cache(self, cache: Cache | None) -> None:
        """Keep what is slow in the describe stage in a folder. Results stay the same.

        Args:
            cache: a `lrtorch.imaging.cache.Cache`, or None for none.
        """
        for module in (self, *self.children()):
            if hasattr(module, "_cache"):
                module._cache = cache  # type: ignore[assignment]

    def obstacle_to_graph(self) -> str | None:
        """Why the model cannot be one graph, or None if it can."""
        return f"it does {self.task}, whose steps depend on the data"

    def train(self, mode: bool = True) -> Self:
        """Stay in evaluation mode, whatever a parent does.

        Args:
            mode: ignored.
        """
        return super().train(False)

    def apply(self, fn: Callable[[nn.Module], None]) -> Self:
        """As in any module, but the weights are put back: a parent may be starting its own afresh.

        Args:
            fn: called on each module.
        """
        weights = {name: x.clone() for name, x in self.state_dict().items()}
        super().apply(fn)
        self.load_state_dict(weights, strict=False)
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A parent's `half()` would round the weights for good, so they only follow its device."""

        def unrounded(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            if changed.element_size() < min(4, tensor.element_size()):
                return tensor.to(changed.device)
            return changed

        return super()._apply(unrounded, recurse)

    def arguments(self) -> dict[str, Any]:
        """The arguments of the public constructor that would build this model again."""
        return {each.name: getattr(self, each.name) for each in parameters_of(self._public_class())}

    def __getstate__(self) -> dict[str, Any]:
        """The constructor's arguments, beside what any module holds, such as its hooks."""
        arguments = self.arguments()
        others = {name: x for name, x in self._modules.items() if name not in arguments}
        return super().__getstate__() | {"_modules": others} | arguments

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An argument that is newer than the pickle takes its default."""
        public = self._public_class()
        stored = state | state["_modules"]
        names = {each.name for each in parameters_of(public)} & stored.keys()
        public.__init__(self, **{name: stored[name] for name in names})
        rest = {name: x for name, x in state.items() if name not in names}
        super().__setstate__(rest | {"_modules": state["_modules"] | self._modules})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Two models were first released with no head. Weights from then leave it as it is."""
        head: Any = getattr(self, "head", None)
        is_stored = any(key.startswith(f"{prefix}head.") for key in state)
        if not is_stored and getattr(head, "task", None) in ("dino", "foreground"):
            state.update(head.state_dict(prefix=f"{prefix}head."))
        super()._load_from_state_dict(state, prefix, *rest)

    @classmethod
    def _public_class(cls) -> Any:
        """A user's subclass may have any constructor, so the nearest of ours is taken."""
        return next(kind for kind in cls.__mro__ if kind.__module__.startswith("lrtorch."))

    @contextmanager
    def _working_on(self, images: Images) -> Iterator[tuple[Batch, torch.device]]:
        """The checked batch on the working device, and the device that it came from."""
        batch = Batch.of(images, onto=None if self._place.is_cpu else self._place.device)
        first = images if isinstance(images, Tensor) else images[0]
        with torch.no_grad(), full_precision(self.device_for(first)):
            yield batch, first.device


class Stage:
    """One of a model's stages, to call by itself. The model's settings are its attributes."""

    def __init__(self, model: ImageModel, name: str) -> None:
        self._model = model
        self._work = getattr(model, f"_{name}")

    def __call__(self, *given: Any, **named: Any) -> Any:
        """Run the stage."""
        return self._work(*given, **named)

    def __getattr__(self, name: str) -> Any:
        # A stage's released helpers, such as `shrink`, are private methods of the model.
        model = object.__getattribute__(self, "_model")
        return getattr(model, f"_{name}" if hasattr(model, f"_{name}") else name)


class Stages(NamedTuple):
    """The tensor code of a model, in the order in which it runs."""

    describe: Stage
    decompose: Stage
    score: Stage

    @classmethod
    def of(cls, model: ImageModel) -> "Stages":
        """The stages of a copy, which later changes to the model do not reach."""
        model = copy.copy(model)
        return cls(*(Stage(model, name) for name in cls._fields))

    def run(self, *given: Any) -> Any:
        """All three, in a saliency or an infrared model."""
        return self.describe.run(*given)


def as_inference(work: Callable[..., Tree], first: Tensor, *rest: Any) -> Tree:
    """work(first, *rest) in inference mode, which takes a tenth off each small operation.

    The results are copied, since a user's loss could not save an inference tensor for its backward
    pass. A tensor of another class, or one that is being compiled, may not support that mode.
    """
    if type(first) is not Tensor or is_traced(first):
        return work(first, *rest)
    with torch.inference_mode():
        results = work(first, *rest)
    return map_tensors(torch.clone, results)


def by_strips(work: Callable[[int, int], Tensor], height: int, width: int) -> Tensor:
    """Join work(first row, last row + 1) over strips, which bounds a large image's temporaries."""
    rows = height if in_graph() else max(1, _STRIP // width)
    first = work(0, min(rows, height))
    if rows >= height:
        return first
    whole = first.new_empty(*first.shape[:-2], height, width)
    whole[..., :rows, :] = first
    for top in range(rows, height, rows):
        whole[..., top : top + rows, :] = work(top, min(top + rows, height))
    return whole
