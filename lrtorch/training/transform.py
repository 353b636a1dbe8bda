"""Pseudo-labels as a torchvision transform."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torchvision import tv_tensors
from torchvision.transforms import v2

from lrtorch.errors import InputError
from lrtorch.imaging.model import ImageModel
from lrtorch.training.labelling import (
    Frozen,
    as_channels_first,
    as_input,
    checked,
    is_image,
    labels_of,
    place_of_image,
)


class PseudoLabel(v2.Transform):
    """A torchvision transform that adds a model's mask to a sample.

    The mask is a `tv_tensors.Mask`, so later transforms move it together with the image. It comes
    straight after the image in a tuple or a list, and under `key` in a dict. A NumPy image comes
    back as a `tv_tensors.Image`, since torchvision does not move arrays.

    Args:
        model: from `create_model`.
        keep_image: with False, the mask takes the image's place.
        key: the mask's, in a dict.

    Example:
        >>> image, mask = PseudoLabel(lrtorch.create_model("bfmn"))(torch.rand(3, 60, 80))
        >>> tuple(mask.shape)
        (1, 60, 80)
    """

    key = "mask"  # for a pickle that has none

    def __init__(
        self, model: ImageModel | Frozen, keep_image: bool = True, key: str = "mask"
    ) -> None:
        super().__init__()
        self.model = model
        self.keep_image = keep_image
        self.key = key

    def forward(self, *inputs: Any) -> Any:
        """Label a sample: an image or a batch, alone or within tuples, lists and dicts.

        Args:
            *inputs: an image is a PIL image, an array (H, W, C), or a tensor (..., C, H, W).

        Raises:
            InputError: if it holds no image, or a dict already has `key`.
        """
        sample = inputs[0] if len(inputs) == 1 and _is_nest(inputs[0]) else inputs
        if not _holds_image(sample):
            raise InputError(
                "the sample holds no image: a PIL image, an array or a tensor (C, H, W)"
            )
        labelled = self._labelled(sample)
        if isinstance(labelled, Mapping) or place_of_image(sample) is None:
            return labelled
        return tuple(labelled) if len(labelled) > 1 else labelled[0]

    def _labelled(self, sample: Any) -> Any:
        """A nest that holds an image gains its mask. In any other, each inner nest does."""
        if not (_is_nest(sample) and _holds_image(sample)):
            return sample
        place = place_of_image(sample)
        if isinstance(sample, Mapping):
            if place is None:
                return {key: self._labelled(value) for key, value in sample.items()}
            return self._with_mask(dict(sample), place)
        kind = list if isinstance(sample, list) else tuple
        if place is None:
            return kind(map(self._labelled, sample))
        image, mask = self._pair(sample[place])
        added = (image, mask) if self.keep_image else (mask,)
        return kind((*sample[:place], *added, *sample[place + 1 :]))

    def _with_mask(self, sample: dict[Any, Any], place: Any) -> dict[Any, Any]:
        if self.key in sample:
            raise InputError(f"the sample already has '{self.key}'; give PseudoLabel another key=")
        sample[place], sample[self.key] = self._pair(sample[place])
        if not self.keep_image:
            del sample[place]
        return sample

    def _pair(self, image: Any) -> tuple[Any, tv_tensors.Mask]:
        model = checked(self.model)
        images = as_input(image, model.task)
        if images.ndim > 4 and model.task not in ("foreground", "sequences"):
            labels = labels_of(model, images.flatten(0, -4))[0].unflatten(0, images.shape[:-3])
        else:
            labels = labels_of(model, images)[0]
        if isinstance(image, np.ndarray):
            image = tv_tensors.Image(as_channels_first(image))
        return image, tv_tensors.Mask(labels)


def _is_nest(value: Any) -> bool:
    return isinstance(value, tuple | list | Mapping)


def _holds_image(sample: Any) -> bool:
    if not _is_nest(sample):
        return is_image(sample)
    return any(map(_holds_image, sample.values() if isinstance(sample, Mapping) else sample))
