"""The small network in which a task's best model ends, and its file format."""

import hashlib
import os
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import safetensors.torch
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
        seed: decides the first weights. The global generator is not used.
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


FORMAT = "lrtorch-head"
VERSION = 2
# Format 1's name for each tensor, and today's.
FIRST_FORMAT = {
    "hidden_weight": "first.weight",
    "hidden_bias": "first.bias",
    "out_weight": "last.weight",
    "out_bias": "last.bias",
}
BUILT_IN = Path(__file__).with_name("heads")
# The names of the built-in heads, and how their files end. The second has those of 0.2.0.
BUILT_IN_NAMES = {"builtin": ".safetensors", "builtin-0.2": "-0.2.safetensors"}

HeadChoice = MaskHead | str | Path | None


def head_bytes(head: MaskHead, *, labels: str = "") -> bytes:
    """The contents of a head's file. Weights are stored in half precision.

    Args:
        head: the one to store.
        labels: a digest of those that it learnt from, by which a resumed fit knows them.
    """
    tensors = {name: x.half().cpu().contiguous() for name, x in head.state_dict().items()}
    stamp = {"format": FORMAT, "version": str(VERSION), "task": head.task}
    stamp |= {"labels": labels} if labels else {}
    return safetensors.torch.save(tensors, stamp | {"sha256": _checksum(tensors)})


def read_file(path: str | Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    """The stamp and the tensors of a head of any version that we know."""
    try:
        # Older releases of safetensors would follow torch's default device.
        with torch.device("cpu"), safetensors.safe_open(os.path.expanduser(path), "pt") as stored:
            stamp = stored.metadata() or {}
            if stamp.get("format") != FORMAT:
                raise InputError(f"head '{path}' was not written by lrtorch's fit")
            if stamp.get("version") not in ("1", str(VERSION)):
                found = stamp.get("version")
                raise InputError(f"head '{path}' has format version {found}: upgrade lrtorch")
            names = stored.keys()
            return stamp, {name: stored.get_tensor(name) for name in names}
    except (OSError, safetensors.SafetensorError) as error:
        raise InputError(f"head '{path}' cannot be read: {error}") from None


def load_head(choice: HeadChoice, task: str) -> MaskHead | None:
    """The head that a model's `head` setting asks for.

    Args:
        choice: "builtin", a file's path, a head, or None or "none" for no head.
        task: the one that the head must have been fitted for.

    Raises:
        InputError: naming a file that is missing, damaged or for another task.
    """
    if choice is None or choice == "none":
        return None
    if isinstance(choice, MaskHead):
        _check_task("head", choice.task, task)
        return choice
    if not isinstance(choice, str | Path):
        raise InputError(f"head must be 'builtin', 'none' or a path, got {choice!r}")
    path = BUILT_IN / f"{task}{BUILT_IN_NAMES[choice]}" if choice in BUILT_IN_NAMES else choice
    stamp, tensors = read_file(path)
    damaged = InputError(f"head '{path}' is damaged: its weights are not those that were saved")
    if stamp["version"] == "1":
        stamp["task"] = ANY_FEATURES
        tensors = converted(tensors)
    elif stamp.get("sha256") != _checksum(tensors):
        raise damaged
    _check_task(f"head '{path}'", stamp.get("task", ""), task)
    if not (_is_whole(tensors) and all(x.isfinite().all() for x in tensors.values())):
        raise damaged
    with torch.inference_mode(False):
        subspace = tensors["subspace"].float() if "subspace" in tensors else None
        head = MaskHead(stamp["task"], *_layout(tensors), subspace=subspace)
        head.load_state_dict(tensors)
    return head


def converted(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """The two linear layers of format 1, as the convolutions of a `MaskHead`."""
    renamed = {FIRST_FORMAT.get(name, name): x for name, x in tensors.items()}
    return {name: x[..., None, None] if x.ndim == 2 else x for name, x in renamed.items()}


def _layout(tensors: dict[str, Tensor]) -> tuple[int, list[int]]:
    """The planes and the widths of the head that has these weights."""
    levels = sum(name.startswith("down.") for name in tensors) // 2
    layers = ["first", *(f"down.{level}" for level in range(levels))]
    return tensors["first.weight"].shape[1], [len(tensors[f"{x}.weight"]) for x in layers]


def _is_whole(tensors: dict[str, Tensor]) -> bool:
    try:
        layout = _layout(tensors)
    except (KeyError, IndexError, TypeError):
        return False
    wanted = {name: x.shape for name, x in MaskHead("", *layout).state_dict().items()}
    return wanted == {name: x.shape for name, x in tensors.items() if name != "subspace"}


def _check_task(name: str, found: str, wanted: str) -> None:
    is_saliency = found == ANY_FEATURES and wanted in ("dino", "salient_objects")
    if found != wanted and not is_saliency:
        raise InputError(f"{name} was fitted for {found}, and cannot serve {wanted}")


def _checksum(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
