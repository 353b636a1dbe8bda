"""What the models of all tasks share: devices, precision and the shape of a result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from lrtorch.imaging.batch import Batch, Images
from lrtorch.ops.precision import full_precision
from lrtorch.solvers.loop import Solved

_STRIP = 2**20  # pixels


@dataclass(frozen=True)
class Prediction(Solved):
    """Image-shaped fields are (B, C, H, W), or lists of (C, H, W) when the input was a list."""

    map: Any
    converged: Tensor  # (B,)
    iterations: Tensor  # (B,)
    residual: Tensor  # (B,)


class ImageModel(nn.Module):
    """Works on the input's device, or on the accelerator that `.to` has moved it to.

    Results come back on the input's device, without gradients.
    """

    task: ClassVar[str]
    _place: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("_place", torch.empty(0), persistent=False)

    def predict(self, images: Images) -> Prediction:
        """The task's whole result for (B, C, H, W), (C, H, W) or a list of (C, H, W)."""
        raise NotImplementedError

    @contextmanager
    def _working_on(self, images: Images) -> Iterator[tuple[Batch, torch.device]]:
        """The checked batch on the working device, and the device that it came from."""
        batch = Batch.of(images)
        output_device = batch.stacks[0].device
        device = output_device if self._place.is_cpu else self._place.device
        with torch.no_grad(), full_precision(device):
            yield replace(batch, stacks=[stack.to(device) for stack in batch.stacks]), output_device


def by_strips(work: Callable[[int, int], Tensor], height: int, width: int) -> Tensor:
    """Join work(first row, last row + 1) over strips, which bounds a large image's temporaries."""
    rows = max(1, _STRIP // width)
    first = work(0, min(rows, height))
    if rows >= height:
        return first
    whole = first.new_empty(*first.shape[:-2], height, width)
    whole[..., :rows, :] = first
    for top in range(rows, height, rows):
        whole[..., top : top + rows, :] = work(top, min(top + rows, height))
    return whole
