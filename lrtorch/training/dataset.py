"""Pseudo-labels as a dataset, with a cache on disk."""

import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, Self

import safetensors.torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision import tv_tensors
from tqdm import trange

from lrtorch.errors import InputError, check_flag, check_number
from lrtorch.files import write_atomically
from lrtorch.fingerprint import digest, fingerprint
from lrtorch.imaging.model import ImageModel
from lrtorch.training.labelling import Frozen, as_input, checked, labels_of, place_of_image

Entry = dict[str, Tensor]  # "label" and "confidence"


class PseudoLabelDataset(Dataset[Any]):
    """A dataset of (image, mask, confidence), whose masks a model makes and a folder caches.

    The cache follows the model: after its settings or weights change, masks are made afresh.

    Args:
        dataset: its items are images, or tuples or dicts that hold one.
        model: from `create_model`. After `fill`, you may set this attribute to None.
        cache: a folder. Its keys are hashes of the pixels, and of the model's settings and weights.
        transform: called as `transform(image, mask)` after the cache, so it may be random.
        keep_rest: add the rest of each item, such as its class, after the confidence. That of a
            dict comes as one dict. It goes through `transform` too, after the mask.

    Raises:
        InputError: if `model` is not one of lrtorch's.
    """

    # For a pickle that has none.
    keep_rest = False
    _task = "saliency"

    def __init__(
        self,
        dataset: Any,
        model: ImageModel | Frozen,
        cache: str | os.PathLike[str],
        transform: Callable[..., Any] | None = None,
        keep_rest: bool = False,
    ) -> None:
        check_flag("keep_rest", keep_rest)
        self.dataset = dataset
        self.model: ImageModel | Frozen | None = model
        self.transform = transform
        self.keep_rest = keep_rest
        self._task = checked(model).task
        self.folder = Path(os.path.expanduser(cache)) / fingerprint(checked(model))

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> tuple[Any, ...]:
        self._follow_model()
        image, rest = self._read(index)
        entry = self._stored(image) or self._made([image])[0]
        sample = tv_tensors.Image(image), tv_tensors.Mask(entry["label"].to(image.device)), *rest
        picture, mask, *rest = sample if self.transform is None else self.transform(*sample)
        return picture, mask, float(entry["confidence"]), *rest

    def fill(self, batch_size: int = 16, progress: bool = True) -> Self:
        """Make every mask that the cache lacks, so that DataLoader workers only read.

        Args:
            batch_size: the images that go through the model at once, on its device.
            progress: show a bar.

        Returns:
            The dataset.
        """
        check_number("batch_size", batch_size, least=1, whole=True)
        self._follow_model()
        waiting = []
        for index in trange(len(self), desc="pseudo-labels", disable=not progress):
            image = self._read(index)[0]
            if not self._stored(image):
                waiting.append(image)
            if waiting and (len(waiting) == batch_size or index == len(self) - 1):
                self._made(waiting)
                waiting = []
        return self

    def _follow_model(self) -> None:
        if self.model is not None:
            self._task = checked(self.model).task
            self.folder = self.folder.with_name(fingerprint(checked(self.model)))

    def _read(self, index: int) -> tuple[Tensor, list[Any]]:
        """An item's image, and what is kept of the rest."""
        item = self.dataset[index]
        item = item if isinstance(item, tuple | list | Mapping) else (item,)
        place = place_of_image(item)
        if place is None:
            raise InputError(f"item {index} of the dataset holds no image")
        if isinstance(item, Mapping):
            rest = [{key: value for key, value in item.items() if key != place}]
        else:
            rest = [*item[:place], *item[place + 1 :]]
        return as_input(item[place], self._task), rest if self.keep_rest else []

    def _path(self, image: Tensor) -> Path:
        key = digest(image)
        return self.folder / key[:2] / f"{key}.safetensors"

    def _stored(self, image: Tensor) -> Entry:
        """Empty if it is missing or damaged."""
        with suppress(OSError, KeyError, safetensors.SafetensorError):
            stored = safetensors.torch.load(self._path(image).read_bytes())
            return {name: stored[name] for name in ("label", "confidence")}
        return {}

    def _made(self, images: list[Tensor]) -> list[Entry]:
        if self.model is None:
            raise InputError(
                "an image is not in the cache, and the dataset has no model; call fill() first, "
                "and put random transforms in transform=, not in the wrapped dataset"
            )
        entries = []
        for image, *found in zip(images, *labels_of(checked(self.model), images), strict=True):
            label, confidence = (x.cpu().contiguous().clone() for x in found)
            entries.append({"label": label, "confidence": confidence})
            path = self._path(image)
            # Processes may race for one entry. Windows then refuses the second, which is as good.
            with suppress(PermissionError) if path.exists() else nullcontext():
                write_atomically(path, safetensors.torch.save(entries[-1]))
        return entries
