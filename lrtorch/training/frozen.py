"""Holding a model inside a network, as no part of it."""

from collections.abc import Callable
from typing import Any, Self

from torch import Tensor, nn

from lrtorch.imaging.model import ImageModel


class Frozen(nn.Module):
    """Holds a model so that it follows its parent to a device, and is otherwise hidden from it.

    Its weights are in neither the parent's `state_dict`, `parameters` nor `modules`. So they stay
    out of checkpoints, optimisers and DDP, and no code that starts weights afresh finds them.

    Args:
        model: from `create_model`. It stays at hand as `.model`.

    Example:
        >>> teacher = Frozen(lrtorch.create_model("salient_objects"))
        >>> len(teacher.state_dict()), tuple(teacher(torch.rand(2, 3, 60, 80)).shape)
        (0, (2, 1, 60, 80))
    """

    model: ImageModel

    def __init__(self, model: ImageModel) -> None:
        super().__init__()
        self.model = model

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "model":
            object.__setattr__(self, name, value)  # or torch would register it
        else:
            super().__setattr__(name, value)

    def forward(self, *arguments: Any, **options: Any) -> Any:
        """The model's map."""
        return self.model(*arguments, **options)

    def predict(self, *arguments: Any, **options: Any) -> Any:
        """The model's whole result."""
        return self.model.predict(*arguments, **options)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.model._apply(fn, recurse)
        return self
