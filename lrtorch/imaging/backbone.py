"""The pretrained network from which saliency and segmentation take their learnt features."""

import copy
import inspect
import json
import math
import os
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lrtorch.errors import InputError, check_choice, check_number, import_extra
from lrtorch.fingerprint import fingerprint
from lrtorch.imaging.batch import IMAGENET_MEAN, IMAGENET_STD, per_channel, resize
from lrtorch.imaging.cache import Cache, Entry, cached
from lrtorch.imaging.probe import Layout, Size, probe
from lrtorch.ops.devices import full_precision, in_graph, is_traced, on_host


class Colours(NamedTuple):
    """A network takes (rgb - mean) / deviation, of colours in [0, 1]."""

    mean: Sequence[float]
    deviation: Sequence[float]
    blue_first: bool = False


class Backbone(nn.Module):
    """A frozen network that gives feature maps. Of a DINOv2, it reads the last keys and tokens.

    Args:
        weights: a name on the Hugging Face hub, timm's included, or a folder written by
            `save_pretrained`. Or a module of your own, from images with ImageNet's normalisation
            to maps (B, C, h, w). A frozen copy of it is used.
        side: images are resized to about side x side pixels.
        precision: "float32", "bfloat16", or "auto" for bfloat16 where the hardware has it.

    Raises:
        InputError: if the weights cannot be loaded, or are not those of a vision model. The
            network is also tried once, and refused unless its maps repeat and lie as the picture.

    References:
        Oquab and others, DINOv2: Learning Robust Visual Features without Supervision, 2024.
    """

    _cache: Cache | None = None
    _fingerprint: str | None = None  # set by an owner who will change nothing, to spare hashing
    # These are what a pickle from 0.3.0 or before ran with.
    colours: Colours | None = None
    layout = Layout()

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
            self.colours = load_colours(self.weights, self.network)
        self.network.requires_grad_(False).eval()
        self.layout = self._probed()

    def _probed(self) -> Layout:
        device = next(self.network.parameters(), torch.empty(0, device="cpu")).device

        def tokens(rgb: Tensor) -> Tensor:
            return self._maps_of(rgb.to(device))["tokens"].cpu()

        generators = torch.random.fork_rng([device] if device.type == "cuda" else [])
        with generators, torch.no_grad(), full_precision(device):
            try:
                return probe(tokens, self._sizes_to_try())
            except InputError as error:
                cause = f"weights '{self.weights}' cannot be a backbone: {error}"
                raise InputError(cause) from None

    def _sizes_to_try(self) -> list[Size]:
        patch = patch_of(self.network)
        # A network that takes odd numbers of patches, and no square, takes any.
        rows = max(128 // patch, least_patches(self.network), 7) | 1
        odd = rows * patch, (rows + 2) * patch
        own = (self.side // patch * patch,) * 2
        usual = [(side, side) for side in (224, 256, 384)]  # for a module that declares none
        return [odd, own, *declared_sizes(self.network), *usual]

    def train(self, mode: bool = True) -> "Backbone":
        """Stay in evaluation mode, whatever the model round it does."""
        return super().train(False)

    def is_dinov2_small(self) -> bool:
        """Judged by its weights, since it may have come from a folder of any name."""
        if kind_of(self.network) != "dinov2":
            return False
        # This is the sum of the last layer norm's weights in facebook/dinov2-small.
        return abs(float(self.network.layernorm.weight.sum()) - 1138.17) < 0.5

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
        settings = None
        if self._cache is not None:
            hashed = self._fingerprint or fingerprint(self)
            settings = hashed, keep_shape, self._uses_bfloat16(rgb.device)
        found = [cached(self._cache, settings, compute, piece) for piece in pieces]
        return {name: torch.cat([each[name] for each in found]).to(rgb.dtype) for name in found[0]}

    def _through_network(self, rgb: Tensor, keep_shape: bool) -> Entry:
        patch = patch_of(self.network)
        side = self.side // patch
        stretch = (rgb.shape[2] / rgb.shape[3]) ** 0.5 if keep_shape else 1
        least = least_patches(self.network)
        grid = max(least, round(side * stretch)), max(least, round(side / stretch))
        rgb = resize(rgb, self.layout.size or (grid[0] * patch, grid[1] * patch))
        if next(self.network.parameters(), rgb).device != rgb.device:
            with torch.inference_mode(False):
                self.network.to(rgb.device)
        in_bfloat16 = self._uses_bfloat16(rgb.device) and not in_graph()
        with torch.autocast(rgb.device.type, torch.bfloat16) if in_bfloat16 else nullcontext():
            maps = self._maps_of(rgb)
        return {"tokens": maps["tokens"].movedim(3, 1)} if self.layout.channels_last else maps

    def _maps_of(self, rgb: Tensor) -> Entry:
        colours = self.colours or usual_colours(self.network)
        rgb = rgb.flip(1) if colours.blue_first else rgb
        pixels = (rgb - per_channel(colours.mean, rgb)) / per_channel(colours.deviation, rgb)
        pixels = pixels.to(next(self.network.parameters(), rgb).dtype)
        if kind_of(self.network).startswith("dinov2"):
            return dinov2_maps(self.network, pixels)
        return {"tokens": any_maps(self.network, pixels)}

    def _uses_bfloat16(self, device: torch.device) -> bool:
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


def load_network(weights: str) -> Any:
    """From the Hugging Face hub or a folder, in float32 on the CPU."""
    transformers = import_extra("transformers", "dino", "a pretrained backbone")
    advice = (
        "With no network, save the model on another machine with save_pretrained(FOLDER) "
        "and pass model.features.weights=FOLDER"
    )
    source = Path(os.path.expanduser(weights))
    if weights.startswith("timm/") and not source.is_dir():
        import_extra("timm", "timm", f"'{weights}'")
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
    network = getattr(network, "vision_model", network)
    if network.main_input_name != "pixel_values":
        kind = network.config.model_type
        raise InputError(f"weights '{weights}' hold a {kind}, not a DINOv2 or another vision model")
    unread = "mask_token", "pooler"
    if missing := sorted(k for k in loaded["missing_keys"] if not any(x in k for x in unread)):
        raise InputError(f"weights '{weights}' lack {len(missing)} tensors, such as {missing[0]}")
    if not all(tensor.isfinite().all() for tensor in network.parameters()):
        raise InputError(f"weights '{weights}' are damaged: they hold NaN or infinite values")
    return network.float()  # a checkpoint loads in the type that it was saved in


def kind_of(network: nn.Module) -> str:
    """A network's `model_type`, or nothing for a module of the caller's own."""
    return getattr(getattr(network, "config", None), "model_type", "")


def load_colours(weights: str, network: Any) -> Colours | None:
    """Those of the network's own preprocessor_config.json, or None if it has no such file."""
    if kind_of(network) == "timm_wrapper":
        return None  # its config has them
    transformers = import_extra("transformers", "dino", "a pretrained backbone")
    folder = os.path.expanduser(weights)
    source = folder if os.path.isdir(folder) else weights
    # From transformers 5, a processor of text and images keeps both in one file.
    for name in ("preprocessor_config.json", "processor_config.json"):
        try:
            path = transformers.utils.cached_file(source, name)
        except OSError:
            continue
        try:
            settings = json.loads(Path(path).read_bytes())
            return _colours_in(settings.get("image_processor", settings), usual_colours(network))
        except (OSError, ValueError, TypeError, AttributeError) as error:
            raise InputError(f"weights '{weights}' have a damaged {name}: {error}") from None
    if not kind_of(network).startswith("dinov2"):
        warnings.warn(
            f"weights '{weights}' have no preprocessor_config.json, so their colour statistics are "
            "guessed; save the image processor beside them, with its save_pretrained",
            stacklevel=2,
        )
    return None


def _colours_in(settings: dict[str, Any], usual: Colours) -> Colours:
    """A processor scales 8-bit colours, may move them down by one, and then normalises them."""
    given = {key: value for key, value in settings.items() if value is not None}
    mean, deviation = np.zeros(3), np.ones(3)
    blue_first = bool(given.get("do_flip_channel_order"))
    # MobileViT's processor, which turns the channels round, has no such step.
    if given.get("do_normalize", not blue_first):
        mean += given.get("image_mean", usual.mean)
        deviation *= given.get("image_std", usual.deviation)
    if given.get("include_top"):  # EfficientNet's divides a second time
        deviation *= given.get("image_std", usual.deviation)
    scale = 255 * given.get("rescale_factor", 1 / 255) if given.get("do_rescale", True) else 255
    mean += bool(given.get("rescale_offset"))
    if not (np.isfinite([mean, deviation]).all() and (deviation * scale > 0).all()):
        raise ValueError("its means must be finite, and its scale and deviations above 0")
    return Colours((mean / scale).tolist(), (deviation / scale).tolist(), blue_first)


def usual_colours(network: Any) -> Colours:
    """Those on which networks of its kind are trained."""
    if kind_of(network) == "timm_wrapper":
        trained = network.config.pretrained_cfg
        return Colours(trained["mean"], trained["std"])
    half = (0.5, 0.5, 0.5)
    if kind_of(network) in ("vit", "beit", "siglip_vision_model"):
        return Colours(half, half)
    return Colours(IMAGENET_MEAN, IMAGENET_STD)


def declared_sizes(network: Any) -> list[Size]:
    """The height and width for which transformers or timm built it, if either did."""
    config = getattr(network, "config", None)
    trained = getattr(config, "pretrained_cfg", None) or getattr(network, "pretrained_cfg", {})
    size = trained.get("input_size") or getattr(config, "image_size", None)
    if isinstance(size, int):
        return [(size, size)]
    return [(size[-2], size[-1])] if size else []


def patch_of(network: Any) -> int:
    """The side in pixels of which an input's sides should be multiples."""
    patch = getattr(getattr(network, "config", None), "patch_size", 0)
    return patch if isinstance(patch, int) and patch >= 8 else 32


def least_patches(network: Any) -> int:
    """Along a side. transformers' Swin is spoilt for good by a picture smaller than its window."""
    return network.config.window_size if kind_of(network).endswith("swin") else 1


def dinov2_maps(network: Any, pixels: Tensor) -> dict[str, Tensor]:
    """Maps (B, C, h, w), under their names.

    They are the last layer's `keys` and `tokens`; `attention`, the share of its heads whose class
    token attends; and `context`, what an earlier layer's attention gathers for each patch.
    """
    config = network.config
    grid = [side // config.patch_size for side in pixels.shape[2:]]
    count = math.prod(grid)
    *earlier, last = network.encoder.layer
    # Asking the network for its hidden states would leave hooks on it that do not pickle.
    hidden = network.embeddings(pixels)
    context = hidden
    for layer in earlier[:-1]:
        hidden, context = _through_layer(layer, hidden)
    for layer in earlier[-1:]:
        hidden, _ = _through_layer(layer, hidden)
    normed = last.norm1(hidden)
    tokens = network.layernorm(_through_layer(last, hidden)[0])[:, -count:].float()
    keys = _projection(last, "key", "k_proj")(normed)[:, -count:].float()
    query = _projection(last, "query", "q_proj")(normed[:, :1]).float()
    heads = (keys * query).unflatten(-1, (config.num_attention_heads, -1))
    attention = (heads.sum(-1) / heads.shape[-1] ** 0.5).softmax(1)
    share = torch.sigmoid(4 * torch.log(attention * count + 1e-6)).mean(-1, keepdim=True)
    maps = {"keys": keys, "attention": share, "tokens": tokens, "context": context[:, -count:]}
    return {name: x.mT.unflatten(2, grid) for name, x in maps.items()}


def any_maps(network: Any, pixels: Tensor) -> Tensor:
    """The last feature maps (B, C, h, w) of a transformer, a convolutional network or a module."""
    if kind_of(network) == "timm_wrapper":
        output, pixels = _timm_output(network.timm_model, pixels)
    elif kind_of(network):
        output = network(pixels, **_options_for(network, pixels))
    else:
        output = network(pixels)
    output = getattr(output, "last_hidden_state", output)
    if isinstance(output, dict | list | tuple):
        output = list(output.values() if isinstance(output, dict) else output)[-1]
    if not isinstance(output, Tensor) or output.ndim not in (3, 4):
        found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise InputError(f"a backbone must give maps (B, C, h, w) or tokens (B, n, C), not {found}")
    return (output if output.ndim == 4 else _on_grid(output, pixels)).float()


def _options_for(network: Any, pixels: Tensor) -> dict[str, Any]:
    """What makes a network of transformers take any size, and see every patch in its place."""
    options: dict[str, Any] = {}
    if "interpolate_pos_encoding" in inspect.signature(network.forward).parameters:
        options["interpolate_pos_encoding"] = True
    if kind_of(network) == "vit_mae":
        # A masked autoencoder sorts its patches by this noise, and drops a share of them.
        network.config.mask_ratio = 0.0
        count = math.prod(side // network.config.patch_size for side in pixels.shape[2:])
        options["noise"] = torch.arange(count, device=pixels.device).expand(len(pixels), -1)
    return options


def _timm_output(model: Any, pixels: Tensor) -> tuple[Tensor, Tensor]:
    """Most of timm's transformers take one size alone, so the input that was used comes too."""
    if size := getattr(getattr(model, "patch_embed", None), "img_size", None):
        pixels = resize(pixels, size)
    output = model.forward_features(pixels)
    return output.movedim(3, 1) if getattr(model, "output_fmt", "") == "NHWC" else output, pixels


def _on_grid(tokens: Tensor, pixels: Tensor) -> Tensor:
    """Tokens (B, n, C) as maps. A few class tokens and registers may come first."""
    height, width = pixels.shape[2:]
    for patch in range(4, 65):
        rows, columns = height // patch, width // patch
        if 0 <= tokens.shape[1] - rows * columns <= 8 and not (height % patch or width % patch):
            return tokens[:, -rows * columns :].mT.unflatten(2, (rows, columns))
    raise InputError(f"the backbone's {tokens.shape[1]} tokens lie on no grid of the picture")


def _through_layer(layer: Any, hidden: Tensor) -> tuple[Tensor, Tensor]:
    """A DINOv2 layer's output, and that of its attention."""
    gathered = layer.attention(layer.norm1(hidden))
    if isinstance(gathered, tuple):
        gathered = gathered[0]
    hidden = hidden + layer.layer_scale1(gathered)
    return hidden + layer.layer_scale2(layer.mlp(layer.norm2(hidden))), gathered


def _projection(layer: nn.Module, *names: str) -> nn.Module:
    # transformers has renamed these between releases.
    return next(part for name, part in layer.named_modules() if name.split(".")[-1] in names)
