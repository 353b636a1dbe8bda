"""What the application asks of a model."""

from collections.abc import Iterator
from typing import Any, ClassVar, Protocol, Self, TypeGuard

import torch

from lrtorch.imaging.model import Prediction
from lrtorch.nn import Example, MaskHead
from lrtorch.nn.mask_head import HeadChoice


class Model(Protocol):
    task: ClassVar[str]  # the name of its file in this folder

    @property
    def placed_on(self) -> torch.device: ...

    def to(self, device: torch.device) -> Self: ...

    def predict(self, images: Any, /) -> Prediction: ...


class HeadedModel(Model, Protocol):
    """One that can end in a head, and so can be fitted."""

    head: MaskHead | None

    def read_head(self, choice: HeadChoice) -> MaskHead | None: ...

    def examples(self, images: Any, labels: Any, /) -> Iterator[Example]: ...


def takes_a_head(model: Model) -> TypeGuard[HeadedModel]:
    """Not `isinstance`, which from Python 3.12 misses a head that is one of a module's children."""
    return hasattr(model, "read_head")
