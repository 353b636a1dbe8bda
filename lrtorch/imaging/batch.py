"""The one place where image tensors are checked and brought to a common form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.ops.batches import Tree, map_tensors, pick
from lrtorch.ops.devices import is_traced, known_true
from lrtorch.ops.portable import antialiased

Images = Tensor | Sequence[Tensor]
IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)
FULL_SCALE = {torch.uint8: 255, torch.uint16: 65535, torch.bool: 1}


@dataclass(frozen=True)
class Batch:
    """Images as (b, C, H, W) stacks: one for a tensor, and one for each size in a list."""

    stacks: list[Tensor]
    members: list[list[int]]  # each stack's places in the caller's order
    form: str  # "batch", "single" or "list"

    @classmethod
    def of(cls, images: Images, name: str = "images", onto: torch.device | None = None) -> "Batch":
        """Check the caller's images, and stack those of one size. Errors call them `name`.

        The stacks are on the device `onto`, if one is given.
        """
        if isinstance(images, Tensor):
            _check_shape(images, name, (3, 4))
            images = _moved(_plain(images), onto)
            if images.ndim == 3:
                return cls([images[None]], [[0]], "single")
            return cls([images], [list(range(len(images)))], "batch")
        if not isinstance(images, list | tuple):
            raise InputError(
                f"{name} must be a tensor or a list of tensors, got {type(images).__name__}"
            )
        if not images:
            raise InputError(f"{name} is an empty list")
        alike: dict[Any, list[int]] = {}
        for place, image in enumerate(images):
            _check_shape(image, f"{name}[{place}]", (3,))
            if image.device != images[0].device:
                raise InputError(f"{name}[{place}] is on {image.device}, unlike {name}[0]")
            alike.setdefault((image.shape, image.dtype), []).append(place)
        members = list(alike.values())
        stacks = [_stack([images[place] for place in places], onto) for places in members]
        return cls(stacks, members, "list")

    def __len__(self) -> int:
        return sum(map(len, self.members))

    @property
    def order(self) -> list[int]:
        """The caller's place for each image of the stacks, one stack after another."""
        return [place for places in self.members for place in places]

    def each(self) -> list[Tensor]:
        """The images (C, H, W), in the caller's order."""
        return replace(self, form="list").restore(self.stacks)

    def split(self, joined: Tensor) -> tuple[Tensor, ...]:
        """Cut a (B, ...) tensor in stack order into one piece for each stack."""
        return joined.split([len(places) for places in self.members])

    def restore(self, pieces: Sequence[Any]) -> Any:
        """Per-stack results, in the caller's form and order."""
        if self.form != "list":
            if self.form == "single":
                return pieces[0][0]
            return pieces[0]
        items = [item for piece in pieces for item in piece]
        return [items[at] for at in sorted(range(len(items)), key=self.order.__getitem__)]

    def restore_rows(self, joined: Tree, output_device: torch.device) -> Tree:
        """(B, ...) tensors in stack order, in the caller's order and on its device."""
        joined = map_tensors(lambda x: x.to(output_device), joined)
        if self.form == "single":
            return map_tensors(itemgetter(0), joined)
        places = sorted(range(len(self)), key=self.order.__getitem__)
        if places == sorted(places):
            return joined
        return pick(joined, torch.tensor(places, device=output_device))

    def check_aligned(self, maps: Any, name: str, like: Tensor, channels: int | None = None) -> Any:
        """The caller's own (B, C, h, w) maps, if any, checked and put in stack order."""
        if maps is None:
            return None
        if not isinstance(maps, Tensor):
            raise InputError(f"{name} must be a tensor, got {type(maps).__name__}")
        if maps.ndim == 3 and self.form == "single":
            maps = maps[None]
        if maps.ndim != 4 or len(maps) != len(self) or channels not in (None, maps.shape[1]):
            wanted = f"({len(self)}, {channels or 'C'}, h, w)"
            raise InputError(f"{name} must have shape {wanted}, got {tuple(maps.shape)}")
        maps = maps.detach().to(like)[self.order]
        if known_true(~maps.isfinite().all()):
            raise InputError(f"{name} must not hold NaN or infinite values")
        return maps


def _plain(image: Tensor) -> Tensor:
    """Without torchvision's subclass, which would slow every later step."""
    if is_traced(image):
        return image
    return image.as_subclass(Tensor)


def _moved(images: Tensor, device: torch.device | None) -> Tensor:
    """The host need not wait for a copy from pinned memory."""
    if device is None:
        return images
    return images.to(device, non_blocking=_is_pinned(images))


def _is_pinned(image: Tensor) -> bool:
    return image.is_cpu and not is_traced(image) and image.is_pinned()


def _stack(images: list[Tensor], device: torch.device | None) -> Tensor:
    plain = [_plain(image) for image in images]
    if device is not None and all(map(_is_pinned, plain)):  # their stack would not be pinned
        plain = [_moved(image, device) for image in plain]
    return _moved(plain[0][None] if len(plain) == 1 else torch.stack(plain), device)


def _check_shape(image: Any, name: str, dimensions: tuple[int, ...]) -> None:
    if not isinstance(image, Tensor):
        raise InputError(f"{name} must be a tensor, got {type(image).__name__}")
    if image.ndim not in dimensions or image.shape[-3] not in (1, 3) or 0 in image.shape:
        wanted = "(B, C, H, W) or (C, H, W)" if 4 in dimensions else "(C, H, W)"
        last = image.ndim >= 3 and image.shape[-1] in (1, 3)
        hint = "; channels seem to be last, so use movedim(-1, -3)" if last else ""
        raise InputError(
            f"{name} must have shape {wanted}, not empty, with 1 or 3 channels; "
            f"got {tuple(image.shape)}{hint}"
        )
    if image.is_complex():
        raise InputError(f"{name} must be real, got {image.dtype}")


def working_dtype(tensor: Tensor) -> torch.dtype:
    """float64 for a float64 tensor, and float32 for any other."""
    if tensor.dtype == torch.float64:
        return torch.float64
    return torch.float32


def unit_rgb(stack: Tensor, normalized: bool) -> Tensor:
    """Any accepted photograph as floats in [0, 1], with three channels."""
    if stack.dtype in FULL_SCALE:
        rgb = stack.to(torch.float32, memory_format=torch.contiguous_format)
        return rgb.div_(FULL_SCALE[stack.dtype]).expand(-1, 3, -1, -1)
    if not stack.is_floating_point():
        raise InputError(f"images must be uint8, uint16 or floats in [0, 1], got {stack.dtype}")
    rgb = stack.to(working_dtype(stack))
    if normalized:
        rgb = rgb * per_channel(IMAGENET_STD, rgb) + per_channel(IMAGENET_MEAN, rgb)
    if not is_traced(rgb):
        low, high = torch.stack(rgb.aminmax()).tolist()
        _check_range(low, high, normalized)
        if low >= 0 and high <= 1:
            return rgb.expand(-1, 3, -1, -1)
    return rgb.clamp(0, 1).expand(-1, 3, -1, -1)


def per_channel(values: Sequence[float], like: Tensor) -> Tensor:
    """One value for each channel, as (1, C, 1, 1) on the device of `like`."""
    return torch.tensor(values, dtype=like.dtype, device=like.device).view(1, -1, 1, 1)


def _check_range(low: float, high: float, normalized: bool) -> None:
    if not -float("inf") < low <= high < float("inf"):
        raise InputError("images hold NaN or infinite pixels")
    overshoot = 0.1  # bicubic resizing and half precision stray a little outside [0, 1]
    if low >= -overshoot and high <= 1 + overshoot:
        return
    if normalized:
        advice = "that is after undoing ImageNet's mean and std, as normalized=True asks"
    elif low < 0:
        advice = (
            "if they are normalised with ImageNet's mean and std, declare it with "
            "normalized=True; otherwise undo the normalisation"
        )
    else:
        advice = "divide values of 0 to 255 by 255, or pass them as uint8"
    raise InputError(f"float images must lie in [0, 1], got {low:.3g} to {high:.3g}; {advice}")


def resize(images: Tensor, size: Sequence[int]) -> Tensor:
    """Bilinear, with antialiasing when it shrinks."""
    if tuple(images.shape[-2:]) == tuple(size):
        return images
    sides = list(zip(images.shape[-2:], size, strict=True))
    # CUDA's antialiasing holds its kernel in shared memory, so a large factor is taken in stages.
    while any(old > 48 * new for old, new in sides):
        sides = [(max(min(old, 4 * new), old // 16), new) for old, new in sides]
        images = antialiased(images, [old for old, _ in sides])
    if images.shape[-2] > size[0] or images.shape[-1] > size[1]:
        return antialiased(images, size)
    return F.interpolate(images, tuple(size), mode="bilinear")
