"""The DINOv2 network, from which saliency and segmentation take their learnt features."""

import os
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lrtorch.errors import InputError, check_choice, check_number, import_extra
from lrtorch.imaging.batch import IMAGENET_MEAN, IMAGENET_STD, per_channel, resize

_SMALL_MARK = 1138.17  # the sum of the last layer norm's weights in facebook/dinov2-small


class Backbone(nn.Module):
    """A frozen DINOv2 network, which gives its last layer's keys and tokens.

    Args:
        weights: a name on the Hugging Face hub, or a folder written by `save_pretrained`.
        side: images are resized to about side x side pixels.
        precision: "float32", "bfloat16", or "auto" for bfloat16 where the hardware has it.

    Raises:
        InputError: if the weights cannot be loaded, or are not those of a DINOv2.
    """

    def __init__(self, weights: str, side: int, precision: str) -> None:
        super().__init__()
        check_number("side", side, least=56, whole=True)
        check_choice("precision", precision, ("auto", "float32", "bfloat16"))
        self.weights = str(weights)
        self.side = side
        self.precision = precision
        self.network = _load(self.weights).requires_grad_(False).eval()

    def train(self, mode: bool = True) -> "Backbone":
        """Stay in evaluation mode, whatever the model round it does."""
        return super().train(False)

    def is_dinov2_small(self) -> bool:
        """By its weights, since it may have come from a folder of any name."""
        return abs(float(self.network.layernorm.weight.sum()) - _SMALL_MARK) < 0.5

    def describe(
        self, rgb: Tensor, key_share: float, keep_shape: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Keys and tokens as one unit vector (B, C, h, w), and the attention (B, 1, h, w).

        Args:
            rgb: (B, 3, H, W) in [0, 1].
            key_share: the keys' share of the squared length; the tokens have the rest.
            keep_shape: lay the patches out in the image's proportions, and not in a square.
        """
        found = self.maps(rgb, keep_shape)
        keys, attention, tokens = (maps.to(rgb.dtype) for maps in found)
        parts = F.normalize(keys) * key_share**0.5, F.normalize(tokens) * (1 - key_share) ** 0.5
        return torch.cat(parts, 1), attention

    def maps(self, rgb: Tensor, keep_shape: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Keys, the share of heads whose class token attends, and tokens; each (B, C, h, w).

        keep_shape: lay the patches out in the image's proportions, and not in a square.
        """
        config = self.network.config
        side = self.side // config.patch_size
        stretch = (rgb.shape[2] / rgb.shape[3]) ** 0.5 if keep_shape else 1
        grid = max(1, round(side * stretch)), max(1, round(side / stretch))
        count = grid[0] * grid[1]
        rgb = resize(rgb, (grid[0] * config.patch_size, grid[1] * config.patch_size))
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
            normed = last.norm1(hidden)
            output = self.network.layernorm(_through(last, hidden))
            keys = _projection(last, "key", "k_proj")(normed)[:, -count:].float()
            query = _projection(last, "query", "q_proj")(normed[:, :1]).float()
        heads = (keys * query).unflatten(-1, (config.num_attention_heads, -1))
        attention = (heads.sum(-1) / heads.shape[-1] ** 0.5).softmax(1)
        share = torch.sigmoid(4 * torch.log(attention * count + 1e-6)).mean(-1, keepdim=True)
        tokens = output[:, -count:].float()
        keys, share, tokens = (x.mT.unflatten(2, grid) for x in (keys, share, tokens))
        return keys, share, tokens

    def _halves(self, device: torch.device) -> bool:
        if self.precision != "auto":
            return self.precision == "bfloat16"
        if device.type == "cuda":
            return torch.cuda.is_bf16_supported(including_emulation=False)
        return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def _through(layer: nn.Module, hidden: Tensor) -> Tensor:
    output = layer(hidden)
    if isinstance(output, tuple):
        return output[0]
    return output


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
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.device("cpu"):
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
    return network.float()  # a checkpoint loads in the type that it was saved in
