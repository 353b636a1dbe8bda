"""The heads of `dino` and `salient_objects`. Both learn from dino's masks, and from no truth.

A third of ECSSD and of DUTS-TE is kept back, and only ever scored.

python -m recipes.photographs                 # train the two built-in heads, and score them
python -m recipes.photographs control=true    # score the same heads with no decomposition
"""

import random
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms.v2 import functional as colour
from tqdm import tqdm

import lrtorch
from benchmarks.common import arguments, load, show, split_photographs, with_cache
from lrtorch.imaging.batch import resize
from lrtorch.imaging.filters import dilate
from lrtorch.io.pixels import as_bytes
from lrtorch.nn import Example, MaskHead, Schedule, collect, fit_head, head_bytes
from lrtorch.nn.mask_head import BUILT_IN
from lrtorch.saliency import SaliencyMetrics
from lrtorch.saliency.heads import feature_planes

_SCORED, _OTHERS = ("ecssd", "duts"), ("bsds train", "bsds")
_TRUSTED = 0.45  # the least confidence of a mask that teaches
_SIDE = 128
_RANK = 128  # of the backgrounds' subspace
_ROUNDS = 3

Labelled = tuple[Tensor, Tensor]  # a photograph, and dino's map of it (H, W)


def labelled(teacher: Any, photos: list[Tensor]) -> list[Labelled]:
    results = (teacher.predict(photo) for photo in tqdm(photos, "dino"))
    return [(x, y.map[0]) for x, y in zip(photos, results, strict=True) if y.confidence > _TRUSTED]


def backgrounds(pairs: list[Labelled], count: int) -> list[Labelled]:
    """Crops that hold no object, so that a head learns to give an empty mask."""
    rng = random.Random(0)
    crops = []
    for photo, soft in rng.choices(pairs, k=20 * count):
        height, width = (round(side * rng.uniform(0.3, 0.5)) for side in soft.shape)
        top = rng.randint(0, len(soft) - height)
        left = rng.randint(0, soft.shape[1] - width)
        if soft[top : top + height, left : left + width].max() < 0.3:
            crop = photo[:, top : top + height, left : left + width]
            crops.append((crop, torch.zeros(height, width)))
    return crops[:count]


def examples_of(model: Any, pairs: Iterable[Labelled], batch: int) -> Iterator[Example]:
    remaining = iter(tqdm(pairs, "planes"))
    while chunk := list(islice(remaining, batch)):
        yield from model.examples(*zip(*chunk, strict=True))


def background_subspace(examples: list[Example], channels: int) -> Tensor:
    """The mean and principal components (1 + k, C) of the features that lie off any object."""
    rows = [x.planes[:channels, dilate(x.target[0].float()) < 0.1].T[::4] for x in examples]
    features = F.normalize(torch.cat(rows).float())
    mean = features.mean(0, keepdim=True)
    features -= mean
    components = torch.linalg.eigh(features.T @ features).eigenvectors[:, -_RANK:]
    return torch.cat([mean, components.T])


def self_train(dino: Any, photos: list[Tensor], with_subspace: bool = True) -> None:
    """Each round's head learns from the masks of the round before."""
    channels = dino.new_head().planes
    for _ in range(_ROUNDS):
        pairs = labelled(dino, photos)
        examples = collect(examples_of(dino, pairs, 1), 2**32)
        dino.head = dino.new_head()
        if with_subspace:
            subspace = background_subspace(examples, channels)
            dino.head = MaskHead("dino", channels + 1, dino.head.widths, subspace=subspace)
            unit = (F.normalize(x.planes[None, :channels].float()) for x in examples)
            planes = (feature_planes(maps, subspace)[0].half() for maps in unit)
            examples = [x._replace(planes=y) for x, y in zip(examples, planes, strict=True)]
        dino.head = fit_head(dino.head, examples, Schedule(200, 12, 28, 0.02, upright=True))


def varied(pairs: list[Labelled], times: int) -> Iterator[Labelled]:
    """Under crops, wider views and colour changes, and with objects moved to other scenes."""
    rng = random.Random(0)
    small = [
        resize(torch.cat([photo.expand(3, -1, -1) / 255, soft[None]])[None], (192, 192))[0]
        for photo, soft in pairs
    ]
    scenes = [
        resize(x.expand(3, -1, -1)[None] / 255, (_SIDE, _SIDE))[0]
        for x, _ in backgrounds(pairs, 600)
    ]
    yield from ((scene, torch.zeros(_SIDE, _SIDE)) for scene in scenes)
    for both in small * times:
        moved = rng.random() < 0.2
        zoom = rng.uniform(1, 2) if moved else rng.uniform(0.65, 1.15)
        shift = [rng.uniform(-1, 1) * max(abs(1 - zoom), 0.05) for _ in range(2)]
        turn = rng.gauss(0, 0.05)
        view = torch.tensor(
            [[[zoom * rng.uniform(0.85, 1.15), turn, shift[0]], [-turn, zoom, shift[1]]]]
        )
        grid = F.affine_grid(view, [1, 4, _SIDE, _SIDE], align_corners=False)
        padding = "zeros" if moved else "reflection"
        photo, soft = F.grid_sample(both[None], grid, "bilinear", padding, False)[0].split([3, 1])
        photo = rng.choice(scenes).lerp(photo, soft) if moved else photo
        photo = colour.adjust_saturation(photo.clamp(0, 1), rng.uniform(0.6, 1.4))
        tint = torch.tensor([rng.uniform(0.9, 1.1) for _ in range(3)])[:, None, None]
        yield (photo ** rng.uniform(0.7, 1.4) * tint).clamp(0, 1), soft[0]


def picture_head(model: Any, pairs: list[Labelled], steps: int) -> MaskHead:
    examples = collect(examples_of(model, varied(pairs, 24), 16), 2**33)
    return fit_head(model.new_head(), examples, Schedule(steps, 24, 64, 0.02, upright=True))


def measured(name: str, model: Any, sets: dict[str, list[Any]]) -> dict[str, Any]:
    row: dict[str, Any] = {"model": name}
    for which, pairs in sets.items():
        results = [model.predict(photo) for photo, _ in pairs]
        each = zip(results, pairs, strict=True)
        scores = torch.tensor(
            [SaliencyMetrics.measure(as_bytes(x.map), y[1])["iou"] for x, y in each]
        )
        order = torch.stack([x.confidence for x in results]).argsort(descending=True)
        row[which] = float(scores.mean())
        row[f"{which}, the surer half"] = float(scores[order[: len(order) // 2]].mean())
    return row


if __name__ == "__main__":
    args = arguments(control=False, steps=6000)
    sets = {name: split_photographs(name) for name in _SCORED}
    photos = [photo for seen, _ in sets.values() for photo, _ in seen]
    photos += [photo for name in _OTHERS for photo in load(name)[0]]
    unseen = {name: kept_back for name, (_, kept_back) in sets.items()}

    changes = {"solver": None} if args.control else {}
    dino = with_cache(lrtorch.create_model("dino", head=None, **changes))
    self_train(dino, photos, with_subspace=not args.control)
    teacher = dino
    if args.control:  # both students have the same teacher
        teacher = with_cache(lrtorch.create_model("dino"))
    student = lrtorch.create_model("salient_objects", head=None, **changes)
    student.head = picture_head(student, labelled(teacher, photos), args.steps)
    if not args.control:
        for head in (dino.head, student.head):
            (BUILT_IN / f"{head.task}.safetensors").write_bytes(head_bytes(head))
    rows = [measured("dino", dino, unseen), measured("salient_objects", student, unseen)]
    show("IoU on the third that was kept back", rows)
