"""Pseudo-labels inside training code: a torchvision transform, and a dataset with a cache."""

import hashlib
import os
from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from PIL import Image
from torch import Tensor, nn
from torch.utils.data import Dataset
from torchvision import tv_tensors
from torchvision.transforms import v2

from lrtorch import __version__
from lrtorch.errors import InputError
from lrtorch.files import write_atomically
from lrtorch.imaging.model import ImageModel

__all__ = ["PseudoLabel", "PseudoLabelDataset"]


def _as_image(image: Any) -> Tensor:
    if isinstance(image, Image.Image) and image.mode not in ("L", "RGB", "I;16", "I", "F"):
        image = image.convert("RGB")
    return image if isinstance(image, Tensor) else v2.functional.to_image(image)


def _label(model: ImageModel, image: Tensor) -> tuple[Tensor, Tensor]:
    """Masks of 0 and 1, or region numbers, and the confidence, which is one if there is none."""
    result: Any = model.predict(image)
    label = result.labels if model.task == "segmentation" else result.mask.byte()
    return label, getattr(result, "confidence", torch.ones_like(result.residual))


class PseudoLabel(v2.Transform):
    """A torchvision transform that adds a model's mask to an image.

    The mask is a `tv_tensors.Mask`, so later transforms move it together with the image.

    Args:
        model: from `create_model`.
        keep_image: return (image, mask). With False, it returns the mask alone.

    Example:
        >>> image, mask = PseudoLabel(lrtorch.create_model("bfmn"))(torch.rand(3, 60, 80))
        >>> tuple(mask.shape)
        (1, 60, 80)
    """

    def __init__(self, model: ImageModel, keep_image: bool = True) -> None:
        super().__init__()
        self.model, self.keep_image = model, keep_image

    def forward(self, *inputs: Any) -> Any:
        """Label a PIL image or a tensor (C, H, W). Further inputs come back after the mask."""
        nested = len(inputs) == 1 and isinstance(inputs[0], tuple | list)
        image, *rest = inputs[0] if nested else inputs
        mask = tv_tensors.Mask(_label(self.model, _as_image(image))[0])
        outputs = (image, mask, *rest) if self.keep_image else (mask, *rest)
        return outputs if len(outputs) > 1 else mask


class PseudoLabelDataset(Dataset[Any]):
    """A dataset of (image, mask, confidence), whose masks a model makes and a folder caches.

    Args:
        dataset: of images, or of tuples that begin with one.
        model: from `create_model`.
        cache: a folder. Its keys are hashes of the pixels, and of the model's settings and weights.
        transform: called as `transform(image, mask)` after the cache, so it may be random.

    Raises:
        InputError: if `model` is not one of lrtorch's.
    """

    def __init__(
        self,
        dataset: Any,
        model: ImageModel,
        cache: str | os.PathLike[str],
        transform: Callable[..., Any] | None = None,
    ) -> None:
        if not isinstance(model, ImageModel):
            raise InputError(f"model must come from create_model, got {type(model).__name__}")
        self.dataset, self.model, self.transform = dataset, model, transform
        self.folder = Path(os.path.expanduser(cache)) / _fingerprint(model)

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> tuple[Any, Any, float]:
        item = self.dataset[index]
        image = _as_image(item[0] if isinstance(item, tuple | list) else item)
        label, confidence = self._cached(image)
        pair = tv_tensors.Image(image), tv_tensors.Mask(label.to(image.device))
        picture, mask = pair if self.transform is None else self.transform(*pair)
        return picture, mask, float(confidence)

    def _cached(self, image: Tensor) -> tuple[Tensor, Tensor]:
        key = _hash(image)
        path = self.folder / key[:2] / f"{key}.safetensors"
        try:
            stored = safetensors.torch.load(path.read_bytes())
            return stored["label"], stored["confidence"]
        except (OSError, KeyError, safetensors.SafetensorError):
            label, confidence = (x.cpu().contiguous() for x in _label(self.model, image))
        # Processes may race for one entry. Windows then refuses the second, which is as good.
        with suppress(PermissionError) if path.exists() else nullcontext():
            write_atomically(
                path, safetensors.torch.save({"label": label, "confidence": confidence})
            )
        return label, confidence


def _hash(tensor: Tensor) -> str:
    plain = tensor.as_subclass(Tensor).detach().cpu().contiguous().flatten()
    digest = hashlib.sha256(f"{tuple(tensor.shape)} {tensor.dtype}".encode())
    digest.update(plain.view(torch.uint8).numpy().data)
    return digest.hexdigest()[:32]


def _fingerprint(model: nn.Module) -> str:
    """Of the release, every public setting of the model's own modules, and all weights."""
    parts = [__version__, *(_hash(tensor) for tensor in model.state_dict().values())]
    for name, module in model.named_modules():
        if name.count(".") == 0:
            settings = {k: v for k, v in vars(module).items() if k[0] != "_" and k != "training"}
            parts.append(f"{type(module).__qualname__} {_described(settings)}")
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]


def _described(value: Any) -> str:
    """The same in every process, which the repr of a plain object, being its address, is not."""
    if isinstance(value, dict):
        return str(sorted((key, _described(each)) for key, each in value.items()))
    if type(value).__repr__ is object.__repr__:
        return f"{type(value).__qualname__} {_described(getattr(value, '__dict__', {}))}"
    return repr(value)
