"""The two heads of `regions`. They learn from the people who segmented BSDS500's training images.

python -m recipes.regions
"""

import random
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torchvision.transforms.v2 import functional as colour
from tqdm import tqdm

import lrtorch
from benchmarks.common import arguments, load
from lrtorch.nn import Example, MaskHead, Schedule, collect, fit_head, head_bytes
from lrtorch.nn.mask_head import BUILT_IN


def varied(photo: Tensor, truths: list[Any], rng: random.Random) -> tuple[Tensor, list[Any]]:
    """A crop in other colours. The model enlarges it, so that it shows another scale."""
    share = rng.uniform(0.6, 1)
    height, width = (round(side * share * rng.uniform(0.85, 1)) for side in photo.shape[1:])
    top = rng.randint(0, photo.shape[1] - height)
    left = rng.randint(0, photo.shape[2] - width)
    window = (..., slice(top, top + height), slice(left, left + width))
    photo = colour.adjust_saturation(photo[window] / 255, rng.uniform(0.5, 1.5))
    photo = colour.adjust_hue(photo, rng.gauss(0, 0.04)) ** rng.uniform(0.7, 1.4)
    return photo.clamp(0, 1), [truth[window] for truth in truths]


def examples_of(model: Any, copies: int) -> Iterator[Example]:
    rng = random.Random(0)
    for pair in zip(tqdm((pairs := load("bsds train"))[0], "planes"), pairs[1], strict=True):
        shown = [pair, *(varied(*pair, rng) for _ in range(copies))]
        yield from model.examples(*zip(*shown, strict=True))


def widened(plain: MaskHead, wide: MaskHead) -> MaskHead:
    """The plain head's weights, with none yet on the planes of the features."""
    weights = plain.state_dict()
    extra = torch.zeros_like(wide.first.weight[:, plain.planes :])
    wide.load_state_dict(weights | {"first.weight": torch.cat([weights["first.weight"], extra], 1)})
    return wide


def train(model: Any, copies: int, schedule: Schedule) -> None:
    model.head = fit_head(model.head, collect(examples_of(model, copies), 2**32), schedule)
    (BUILT_IN / f"{model.head.task}.safetensors").write_bytes(head_bytes(model.head))


if __name__ == "__main__":
    steps = arguments(steps=10000).steps
    plain = lrtorch.create_model("regions", head=None)
    plain.head = plain.new_head()
    train(plain, 7, Schedule(steps, 8, 96, 0.02))
    dino = lrtorch.create_model("regions", head=None, features="dino")
    dino.head = widened(plain.head, dino.new_head())
    train(dino, 2, Schedule(steps // 3, 8, 96, 0.01))
