"""`lrtorch.saliency.Head`: fitting and writing heads of format 1.

It has a trainer of its own, since the one in `nn` would give its callers other weights.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.nn.mask_head import ANY_FEATURES, FIRST_FORMAT, FORMAT, MaskHead, converted, read_file
from lrtorch.ops.devices import full_precision

VERSION = 1


class Head(MaskHead):
    """A head of format 1: two layers on a backbone's features. Its weights are frozen.

    Args:
        tensors: the hidden layer's weight (k, C) and bias, and then the output layer's.
    """

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        weights = converted(dict(zip(FIRST_FORMAT, tensors, strict=True)))
        hidden, channels = weights["first.weight"].shape[:2]
        with torch.inference_mode(False):
            super().__init__(ANY_FEATURES, channels, [hidden])
            self.load_state_dict(weights)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "task" in state:
            super().__setstate__(state)
        else:  # a release pickled it, as four buffers
            Head.__init__(self, [state["_buffers"][name] for name in FIRST_FORMAT])

    def forward(self, maps: Tensor) -> Tensor:
        """Logits (B, 1, h, w).

        Args:
            maps: features (B, C, h, w).
        """
        return super().forward(maps)

    @classmethod
    def fit(cls, batches: Iterable[tuple[Tensor, Tensor, Tensor]]) -> "Head":
        """Fit to what `SaliencyModel.pseudo_labels` returns, trusting each image as it says.

        Args:
            batches: each has features (B, C, h, w), labels (B, 1, h, w) and confidences (B,).
        """
        generator = torch.Generator().manual_seed(0)
        with torch.inference_mode(False):
            patches = _sample(batches, generator)
            with torch.enable_grad(), full_precision(patches.device):
                return cls(_train(patches, generator))

    def to_bytes(self) -> bytes:
        """The contents of the head's safetensors file."""
        weights = {old: self.get_parameter(new).float().cpu() for old, new in FIRST_FORMAT.items()}
        tensors = {name: x.flatten(1) if x.ndim == 4 else x for name, x in weights.items()}
        return safetensors.torch.save(tensors, {"format": FORMAT, "version": str(VERSION)})

    @classmethod
    def load(cls, path: str | Path) -> "Head":
        """Read a file of format 1.

        Args:
            path: the file's. Any other format raises an InputError that names it.
        """
        stamp, tensors = read_file(path)
        if stamp["version"] != str(VERSION):
            raise InputError(f"head '{path}' was fitted for {stamp.get('task')}; use load_head")
        if tensors.keys() != FIRST_FORMAT.keys():
            raise InputError(f"head '{path}' is damaged: it lacks some of its weights")
        return cls([tensors[name] for name in FIRST_FORMAT])


def _logits(x: Tensor, weight: Tensor, bias: Tensor, out: Tensor, out_bias: Tensor) -> Tensor:
    return F.linear(F.gelu(F.linear(x, weight, bias)), out, out_bias)


def _sample(batches: Iterable[tuple[Tensor, ...]], generator: torch.Generator) -> Tensor:
    """An even sample of rows (features, label, trust). It is halved when it outgrows the cap."""
    kept: list[Tensor] = []
    share = 1.0

    def thin(rows: Tensor, chance: float) -> Tensor:
        return rows[torch.rand(len(rows), generator=generator, device="cpu") < chance]

    for maps, labels, trust in batches:
        rows = torch.cat([maps, labels, trust.view(-1, 1, 1, 1).expand_as(labels)], 1)
        kept += [thin(image.flatten(1).T.half().cpu(), share) for image in rows]
        # This bounds the memory of a fit, whatever the number of images.
        if sum(map(len, kept)) > 150_000:
            kept = [thin(rows, 0.5) for rows in kept]
            share = share / 2
    if not any(rows[:, -1].any() for rows in kept):
        raise InputError("fit found no image with an object to learn from")
    return torch.cat(kept)


def _train(patches: Tensor, generator: torch.Generator) -> list[Tensor]:
    channels = patches.shape[1] - 2
    sample = patches[:: 1 + len(patches) // 10_000, :channels].float()
    mean = sample.mean(0)
    spread = sample.std().clamp_min(1e-6)
    hidden = 64
    tensors = [
        torch.randn(hidden, channels, generator=generator, device="cpu") / (3 * channels) ** 0.5,
        torch.zeros(hidden, device="cpu"),
        torch.randn(1, hidden, generator=generator, device="cpu") / (3 * hidden) ** 0.5,
        torch.zeros(1, device="cpu"),
    ]
    optimiser = torch.optim.AdamW([x.requires_grad_() for x in tensors], weight_decay=0.1)
    steps = 800
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = 2e-3 * (1 - step / steps)
        rows = patches[torch.randint(len(patches), (1024,), generator=generator, device="cpu")]
        x, label, trust = rows.float().split([channels, 1, 1], 1)
        logits = _logits((x - mean) / spread, *tensors)
        optimiser.zero_grad()
        F.binary_cross_entropy_with_logits(logits, label, trust).backward()
        optimiser.step()
    weight = tensors[0] / spread  # the stored head takes features as they come
    return [weight, tensors[1] - weight @ mean, *tensors[2:]]
