"""Self-supervised features: DINOv2's, or any feature maps that the caller brings."""

import os
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lrtorch.errors import InputError, check_choice, check_number, import_extra
from lrtorch.imaging.batch import IMAGENET_MEAN, IMAGENET_STD, per_channel, resize
from lrtorch.ops.spectral import leading_basis
from lrtorch.saliency.features import Features, sample_at
from lrtorch.saliency.scene import Scene

_COMPONENTS = 53  # as many rows as the papers' features
_POWER_STEPS = 3
_KEY_SHARE = 0.75  # keys hold an object together, and tokens tell it from its surroundings


def from_maps(maps: Tensor, scene: Scene, attention: Tensor | None = None) -> Features:
    """Features from (B, C, h, w) maps: unit vectors, and their leading components."""
    directions = F.normalize(sample_at(maps, scene), dim=1)
    matrix = directions
    if min(directions.shape[1:]) > _COMPONENTS:
        matrix = leading_basis(directions, _COMPONENTS, _POWER_STEPS).mT @ directions
    looked_at = None if attention is None else sample_at(attention, scene)[:, 0]
    return Features(matrix, directions, looked_at, maps)


class Dino(nn.Module):
    """The last layer's keys and tokens of a DINOv2 network, on a side x side image.

    weights: a name on the Hugging Face hub, or a folder written by `save_pretrained`.
    precision: "float32", "bfloat16", or "auto" for bfloat16 where the hardware has it.
    """

    def __init__(self, weights: str, side: int, precision: str) -> None:
        super().__init__()
        check_number("side", side, least=56, whole=True)
        check_choice("precision", precision, ("auto", "float32", "bfloat16"))
        self.weights, self.side, self.precision = str(weights), side, precision
        self.network = _load(self.weights).requires_grad_(False).eval()

    def train(self, mode: bool = True) -> "Dino":
        return super().train(False)

    def forward(self, scene: Scene, rgb: Tensor) -> Features:
        keys, attention, tokens = (maps.to(rgb.dtype) for maps in self.maps(rgb))
        parts = F.normalize(keys) * _KEY_SHARE**0.5, F.normalize(tokens) * (1 - _KEY_SHARE) ** 0.5
        return from_maps(torch.cat(parts, 1), scene, attention)

    def maps(self, rgb: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Keys, the share of heads whose class token attends, and tokens; each (B, C, h, w)."""
        config = self.network.config
        grid = self.side // config.patch_size
        rgb = resize(rgb, (grid * config.patch_size,) * 2)
        pixels = (rgb - per_channel(IMAGENET_MEAN, rgb)) / per_channel(IMAGENET_STD, rgb)
        if self.network.device != rgb.device:
            with torch.inference_mode(False):
                self.network.to(rgb.device)
        *earlier, last = self.network.encoder.layer
        with torch.autocast(rgb.device.type, torch.bfloat16, enabled=self._halves(rgb.device)):
            # Asking the network for its hidden states would leave hooks on it that do not pickle.
            hidden = self.network.embeddings(pixels.to(self.network.dtype))
            for layer in earlier:
                hidden = _through(layer, hidden)
            normed, output = last.norm1(hidden), self.network.layernorm(_through(last, hidden))
            keys = _projection(last, "key", "k_proj")(normed)[:, -(grid**2) :].float()
            query = _projection(last, "query", "q_proj")(normed[:, :1]).float()
        heads = (keys * query).unflatten(-1, (config.num_attention_heads, -1))
        attention = (heads.sum(-1) / heads.shape[-1] ** 0.5).softmax(1)
        share = torch.sigmoid(4 * torch.log(attention * grid**2 + 1e-6)).mean(-1, keepdim=True)
        tokens = output[:, -(grid**2) :].float()
        keys, share, tokens = (x.mT.unflatten(2, (grid, grid)) for x in (keys, share, tokens))
        return keys, share, tokens

    def _halves(self, device: torch.device) -> bool:
        if self.precision != "auto":
            return self.precision == "bfloat16"
        if device.type == "cuda":
            return torch.cuda.is_bf16_supported(including_emulation=False)
        return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def _through(layer: nn.Module, hidden: Tensor) -> Tensor:
    output = layer(hidden)
    return output[0] if isinstance(output, tuple) else output


def _projection(layer: nn.Module, *names: str) -> nn.Module:
    # transformers has renamed these between releases.
    return next(part for name, part in layer.named_modules() if name.split(".")[-1] in names)


def _load(weights: str) -> Any:
    transformers = import_extra("transformers", "dino", "DINOv2")
    advice = (
        "With no network, save the model on another machine with save_pretrained(FOLDER) "
        "and pass model.features.weights=FOLDER"
    )
    source = Path(os.path.expanduser(weights))
    # Building the network draws random numbers, and must not move the caller's generator.
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        try:
            network, loaded = transformers.AutoModel.from_pretrained(
                source if source.is_dir() else weights,
                output_loading_info=True,
                trust_remote_code=False,
            )
        except Exception as error:  # a damaged file fails in its own format's way
            cause = (str(error).strip() or type(error).__name__).splitlines()[0]
            raise InputError(f"weights '{weights}' cannot be loaded: {cause} {advice}") from error
    if not network.config.model_type.startswith("dinov2"):
        raise InputError(f"weights '{weights}' hold a {network.config.model_type}, not a DINOv2")
    if missing := sorted(key for key in loaded["missing_keys"] if "mask_token" not in key):
        raise InputError(f"weights '{weights}' lack {len(missing)} tensors, such as {missing[0]}")
    if not all(tensor.isfinite().all() for tensor in network.parameters()):
        raise InputError(f"weights '{weights}' are damaged: they hold NaN or infinite values")
    return network
