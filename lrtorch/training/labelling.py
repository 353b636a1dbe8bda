"""What the transform and the dataset share: a frozen model, and finding a sample's image."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torchvision import tv_tensors

from lrtorch.errors import InputError
from lrtorch.imaging.batch import Images
from lrtorch.imaging.model import ImageModel
from lrtorch.io.pixels import as_frame, as_photo, as_picture, as_tensor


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


_DECLARED = Image.Image, tv_tensors.Image, tv_tensors.Video


def checked(model: Any) -> ImageModel:
    """The model, out of any `Frozen`. Raises InputError unless it labels single images."""
    model = model.model if isinstance(model, Frozen) else model
    if not isinstance(model, ImageModel):
        raise InputError(f"model must come from create_model, got {type(model).__name__}")
    return model


def place_of_image(sample: Any) -> Any:
    """The key or index of a dict's or a sequence's own image, or None if it has none."""
    held = dict(enumerate(sample)) if isinstance(sample, tuple | list) else sample
    places = [place for place, value in held.items() if is_image(value)]
    # A mask in a PIL image must not be taken for the image that it follows.
    named = [place for place in places if place in (0, "image", "img")]
    declared = [place for place in places if isinstance(held[place], _DECLARED)]
    return next(iter(named + declared + places), None)


def is_image(value: Any) -> bool:
    """Masks and boxes are not images, and neither are tensors of fewer than three axes."""
    if isinstance(value, _DECLARED):
        return True
    if isinstance(value, np.ndarray):
        return value.ndim > 2 or (value.ndim == 2 and min(value.shape) > 5)  # boxes have 4 or 5
    is_plain = isinstance(value, Tensor) and not isinstance(value, tv_tensors.TVTensor)
    return is_plain and value.ndim > 2


def as_input(image: Any, task: str) -> Tensor:
    """(..., C, H, W) with one or three channels. Transparency is treated as the command does."""
    if isinstance(image, Tensor) or np.ndim(image) == 4:
        image = as_channels_first(image)
        if image.ndim < 3 or image.shape[-3] not in (2, 4):
            return image
        if image.ndim > 3:
            return torch.stack([as_input(each, task) for each in image])
    picture = as_picture(image, "an image")
    if picture.alpha is not None or picture.present is not None:
        picture = as_frame(picture) if task == "infrared" else as_photo(picture)
    return as_tensor(picture.colour).to(image.device if isinstance(image, Tensor) else "cpu")


def as_channels_first(image: Any) -> Tensor:
    """A tensor as it is, or a NumPy image or batch, whose channels come last."""
    if isinstance(image, Tensor):
        return image
    if image.ndim == 4:
        return torch.stack([as_channels_first(each) for each in image])
    if image.ndim == 3 and image.shape[2] > 4:
        return torch.from_numpy(image.copy())
    return as_tensor(image)


def labels_of(model: ImageModel, images: Images) -> tuple[Any, Tensor]:
    """Masks of 0 and 1, or region numbers; and the confidence, which is one if there is none."""
    result: Any = model.predict(images)
    confidence = getattr(result, "confidence", torch.ones_like(result.residual))
    if model.task == "segmentation":
        return result.labels, confidence
    if isinstance(result.mask, list):
        return [mask.byte() for mask in result.mask], confidence
    return result.mask.byte(), confidence
