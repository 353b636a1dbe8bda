"""The one small network in which a task's best model ends."""

from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lrtorch.errors import InputError

ANY_FEATURES = "features"  # the task of a head of format 1, whose one hidden layer has a GELU


class MaskHead(nn.Module):
    """A small U-Net from what a model found, (B, planes, h, w), to logits, (B, 1, h, w).

    Its weights are frozen: `lrtorch.nn.fit_head` trains a copy.

    Args:
        task: whose planes it reads, such as "foreground". It is stored with the weights.
        planes: their number.
        widths: the channels at each level. Each level has half the side of the last.
        seed: of the first weights. The global generator is not used.
        subspace: a fitted mean and basis, (1 + k, C), from which the task makes one of the
            planes. The head does not read it, but is of no use without it, and so stores it.
    """

    subspace: Tensor | None

    def __init__(
        self,
        task: str,
        planes: int,
        widths: Sequence[int],
        seed: int = 0,
        subspace: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("subspace", subspace)
        self.task = task
        self.planes = planes
        self.widths = tuple(widths)
        generator = torch.Generator().manual_seed(seed)

        def layer(
            inputs: int, outputs: int, side: int, stride: int = 1, gain: float = 2
        ) -> nn.Module:
            made = nn.Conv2d(inputs, outputs, side, stride, side // 2, device="meta")
            weight = torch.randn(
                made.weight.shape, generator=generator, dtype=torch.float32, device="cpu"
            )
            made.weight = nn.Parameter(weight * (gain / weight[0].numel()) ** 0.5)
            made.bias = nn.Parameter(weight.new_zeros(outputs))
            return made

        steps = list(pairwise(widths))
        self.first = layer(planes, widths[0], 1)
        self.down = nn.ModuleList(layer(fine, coarse, 3, stride=2) for fine, coarse in steps)
        self.across = nn.ModuleList(layer(coarse, coarse, 3) for _, coarse in steps)
        self.narrow = nn.ModuleList(layer(coarse, fine, 1, gain=0.5) for fine, coarse in steps)
        self.up = nn.ModuleList(layer(fine, fine, 3, gain=1) for fine, _ in steps)
        self.last = layer(widths[0], 1, 1, gain=0.1)
        self.requires_grad_(False)

    def forward(self, planes: Tensor) -> Tensor:
        """Logits (B, 1, h, w).

        Args:
            planes: (B, planes, h, w).

        Raises:
            InputError: if their number is wrong.
        """
        if planes.shape[1] != self.planes:
            given = planes.shape[1]
            kind = "feature channels" if self.task == ANY_FEATURES else "planes"
            raise InputError(f"the head was fitted on {self.planes} {kind}, but is given {given}")
        x = planes.contiguous(memory_format=torch.channels_last)
        x = _convolved(self.first, x)
        x = F.gelu(x) if self.task == ANY_FEATURES else x.relu_()
        finer = []
        for down, across in zip(self.down, self.across, strict=True):
            finer.append(x)
            x = _convolved(down, x).relu_()
            x = _convolved(across, x).relu_()
        for level in reversed(range(len(finer))):
            height, width = finer[level].shape[2:]
            x = F.interpolate(_convolved(self.narrow[level], x), scale_factor=2.0)
            x = finer[level] + x[:, :, :height, :width]
            x = _convolved(self.up[level], x).relu_()
        return _convolved(self.last, x)

    def extra_repr(self) -> str:
        """The task, for `print`."""
        return f"task={self.task!r}"


def _convolved(layer: nn.Module, x: Tensor) -> Tensor:
    """On the input's device and in its type, as a model works wherever its input is."""
    assert isinstance(layer, nn.Conv2d) and layer.bias is not None
    return F.conv2d(x, layer.weight.to(x), layer.bias.to(x), layer.stride, layer.padding)
