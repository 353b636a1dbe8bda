"""The pretrained network from which saliency and segmentation take their learnt features."""

import copy
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lrtorch.errors import check_choice, check_number
from lrtorch.fingerprint import fingerprint
from lrtorch.imaging.batch import per_channel, resize
from lrtorch.imaging.cache import Cache, Entry, cached
from lrtorch.imaging.networks import (
    any_maps,
    dinov2_maps,
    kind_of,
    load_network,
    patch_of,
    statistics_of,
)
from lrtorch.ops.devices import in_graph, is_traced, on_host

_SMALL_MARK = 1138.17  # the sum of the last layer norm's weights in facebook/dinov2-small


class Backbone(nn.Module):
    """A frozen network that gives feature maps. Of a DINOv2, it reads the last keys and tokens.

    Args:
        weights: a name on the Hugging Face hub, timm's included, or a folder written by
            `save_pretrained`. Or a module of your own, from images with ImageNet's normalisation
            to maps (B, C, h, w). A frozen copy of it is used.
        side: images are resized to about side x side pixels.
        precision: "float32", "bfloat16", or "auto" for bfloat16 where the hardware has it.

    Raises:
        InputError: if the weights cannot be loaded, or are not those of a vision model.
    """

    _cache: Cache | None = None

    def __init__(self, weights: str | Path | nn.Module, side: int, precision: str) -> None:
        super().__init__()
        check_number("side", side, least=56, whole=True)
        check_choice("precision", precision, ("auto", "float32", "bfloat16"))
        self.side = side
        self.precision = precision
        if isinstance(weights, nn.Module):
            self.weights = type(weights).__name__
            self.network: Any = copy.deepcopy(weights)
        else:
            self.weights = str(weights)
            self.network = load_network(self.weights)
        self.network.requires_grad_(False).eval()

    def train(self, mode: bool = True) -> "Backbone":
        """Stay in evaluation mode, whatever the model round it does."""
        return super().train(False)

    def is_dinov2_small(self) -> bool:
        """By its weights, since it may have come from a folder of any name."""
        if kind_of(self.network) != "dinov2":
            return False
        return abs(float(self.network.layernorm.weight.sum()) - _SMALL_MARK) < 0.5

    def describe(
        self, rgb: Tensor, key_share: float, keep_shape: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """Features as unit vectors (B, C, h, w), and a DINOv2's attention (B, 1, h, w).

        Args:
            rgb: (B, 3, H, W) in [0, 1].
            key_share: a DINOv2's keys' share of the squared length; its tokens have the rest.
            keep_shape: lay the patches out in the image's proportions, and not in a square.
        """
        maps = self.named_maps(rgb, keep_shape)
        return unit_features(maps, key_share), maps.get("attention")

    def maps(self, rgb: Tensor, keep_shape: bool = False) -> tuple[Any, Any, Tensor]:
        """Keys, attention and tokens, each (B, C, h, w). Only a DINOv2 has the first two.

        Args:
            rgb: (B, 3, H, W) in [0, 1].
            keep_shape: lay the patches out in the image's proportions, and not in a square.
        """
        maps = self.named_maps(rgb, keep_shape)
        return maps.get("keys"), maps.get("attention"), maps["tokens"]

    def named_maps(self, rgb: Tensor, keep_shape: bool = False) -> Entry:
        """All of its maps, under their names. The arguments are those of `maps`."""
        # On the CPU a picture alone is as quick, and its rounding is then not its batch's.
        pieces = rgb.split(1) if on_host(rgb) and not is_traced(rgb) else [rgb]
        compute = partial(self._through_network, keep_shape=keep_shape)
        settings = self._cache and (fingerprint(self), keep_shape, self._halves(rgb.device))
        found = [cached(self._cache, settings, compute, piece) for piece in pieces]
        return {name: torch.cat([each[name] for each in found]).to(rgb.dtype) for name in found[0]}

    def _through_network(self, rgb: Tensor, keep_shape: bool) -> Entry:
        patch = patch_of(self.network)
        side = self.side // patch
        stretch = (rgb.shape[2] / rgb.shape[3]) ** 0.5 if keep_shape else 1
        grid = max(1, round(side * stretch)), max(1, round(side / stretch))
        rgb = resize(rgb, (grid[0] * patch, grid[1] * patch))
        mean, deviation = (per_channel(x, rgb) for x in statistics_of(self.network))
        weights = next(self.network.parameters(), rgb)
        if weights.device != rgb.device:
            with torch.inference_mode(False):
                self.network.to(rgb.device)
        pixels = ((rgb - mean) / deviation).to(weights.dtype)
        halves = self._halves(rgb.device) and not in_graph()
        with torch.autocast(rgb.device.type, torch.bfloat16) if halves else nullcontext():
            if kind_of(self.network).startswith("dinov2"):
                return dinov2_maps(self.network, pixels)
            return {"tokens": any_maps(self.network, pixels)}

    def _halves(self, device: torch.device) -> bool:
        if self.precision != "auto":
            return self.precision == "bfloat16"
        if device.type == "cuda":
            return torch.cuda.is_bf16_supported(including_emulation=False)
        return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def unit_features(maps: Entry, key_share: float) -> Tensor:
    """Unit vectors (B, C, h, w): any keys, with this share of the squared length, and tokens."""
    tokens = F.normalize(maps["tokens"])
    if "keys" not in maps:
        return tokens
    return torch.cat(
        [F.normalize(maps["keys"]) * key_share**0.5, tokens * (1 - key_share) ** 0.5], 1
    )
