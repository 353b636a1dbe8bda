"""The head of `foreground`.

python -m recipes.foreground                       # train the built-in head, on all clips
python -m recipes.foreground folds=3 ship=false    # score each clip by a head that never saw it
python -m recipes.foreground folds=3 control=true  # the same, with no low-rank term
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

import lrtorch
from benchmarks.clips import as_clip, clip_names, load_clip, scores, show_by_clip
from benchmarks.common import arguments
from lrtorch.foreground.scene import (
    CHROMA_FROM_MEDIAN,
    LUMA_FROM_FIT,
    LUMA_FROM_MEDIAN,
    TRAVELLING,
)
from lrtorch.foreground.working import reduction
from lrtorch.nn import Example, Schedule, collect, fit_head, head_bytes
from lrtorch.nn.mask_head import BUILT_IN
from recipes.planted_clips import Planter

_LABELLED = 36  # frames of each clip as it is
_LENGTH = 36  # frames of a varied clip
_TAKEN = 10  # of those


def examples_of(name: str, model: Any, variants: int) -> Iterator[Example]:
    frames, truths = load_clip(name)
    clip = as_clip(frames)
    labels = {at: truth.label() for at, truth in truths.items()}
    numbers = sorted(labels)
    chosen = np.linspace(0, len(numbers) - 1, min(_LABELLED, len(numbers))).astype(int)
    yield from model.examples(clip, {numbers[at]: labels[numbers[at]] for at in chosen})

    factor = reduction(*clip.shape[2:])
    planter = Planter(sum(name.encode()))
    for _ in range(2):
        spread = clip[:: 1 + len(clip) // 16]
        varied, masks = planter.with_insects_alone(F.avg_pool2d(spread / 255, factor))
        yield from model.examples(varied, {at: masks[at, 0] for at in range(2, _TAKEN)})
    for _ in range(variants):
        picked, run = _pick(numbers, len(clip), planter)
        small = F.avg_pool2d(clip[picked] / 255, factor)
        unknown = torch.full(clip.shape[2:], torch.nan)
        masks = _shrunk(torch.stack([labels.get(at, unknown) for at in picked]), factor)
        varied, masks = planter.varied(small, masks, run)
        taken = planter.rng.sample(range(run.start, run.stop), _TAKEN)
        with suppress(lrtorch.InputError):  # too wild to be a clip
            yield from map(_visible, model.examples(varied, {at: masks[at, 0] for at in taken}))


def _travels(example: Example) -> bool:
    return bool(example.planes[TRAVELLING].max() > 0)


def _visible(example: Example) -> Example:
    """In a short clip an object may hide in the background, and would teach the head to guess."""
    planes = example.planes
    if _travels(example):
        return example
    differs = planes[[LUMA_FROM_MEDIAN, LUMA_FROM_FIT]].abs().amax(0) + planes[CHROMA_FROM_MEDIAN]
    shows = (F.avg_pool2d((differs > 0.75).float()[None], 5, 1, 2) > 0.15) | (differs > 0.6)
    return example._replace(weight=example.weight * (shows | (example.target < 0.1)))


def _pick(numbers: list[int], length: int, planter: Planter) -> tuple[list[int], slice]:
    """A run of labelled frames: alone, or among frames from all over the clip."""
    rng = planter.rng
    count = 16 if length > 200 and planter.chance(0.5) else min(_LENGTH, len(numbers))
    stride = rng.randint(1, max(1, min(2 if count == 16 else 6, len(numbers) // count)))
    first = rng.randint(0, len(numbers) - stride * count)
    run = numbers[first::stride][:count]
    if count > 16:
        return run, slice(0, count)
    return [*sorted(rng.sample(range(length), 32)), *run], slice(32, 48)


def _shrunk(labels: Tensor, factor: int) -> Tensor:
    """Unknown only where all of a small pixel is."""
    known = F.avg_pool2d(labels[:, None].isfinite().float(), factor)
    return F.avg_pool2d(labels[:, None].nan_to_num(0), factor) / known


if __name__ == "__main__":
    args = arguments(ship=True, folds=0, control=False, variants=14, steps=1200)
    model = lrtorch.create_model(
        "foreground", head=None, **{"low_rank": None} if args.control else {}
    )
    names = clip_names()
    examples = {name: collect(examples_of(name, model, args.variants)) for name in tqdm(names)}

    def trained(on: list[str]) -> Any:
        learnt_from = [each for name in on for each in examples[name]]
        as_filmed = [each for name in on for each in examples[name][:_LABELLED]]
        learnt_from += 2 * as_filmed
        learnt_from += filter(_travels, learnt_from.copy())
        return fit_head(model.new_head(), learnt_from, Schedule(args.steps, 12, 80, 0.035))

    if args.ship and not args.control:
        (BUILT_IN / "foreground.safetensors").write_bytes(head_bytes(trained(names)))
    found = {}
    for fold in range(args.folds):
        unseen = names[fold :: args.folds]
        model.head = trained([name for name in names if name not in unseen])
        found |= {name: scores(model, name, also_streamed=not args.control) for name in unseen}
    if found:
        show_by_clip(found)
