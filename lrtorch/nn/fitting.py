"""Training a head: its examples, and the loop that `fit` and the recipes run."""

import copy
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import trange

from lrtorch.errors import InputError
from lrtorch.nn.mask_head import MaskHead
from lrtorch.ops.devices import full_precision

# One fit holds at most so many bytes of examples.
MOST_BYTES = 2**30


class Example(NamedTuple):
    """One picture, as a head sees it.

    Attributes:
        planes: (P, h, w).
        target: (1, h, w), the share of each pixel that is object.
        weight: (1, h, w), zero where the label is ignored.
    """

    planes: Tensor
    target: Tensor
    weight: Tensor

    @classmethod
    def of(cls, planes: Tensor, label: Tensor) -> "Example":
        """From a label (1, h, w) in [0, 1], with NaN where it is to be ignored.

        Args:
            planes: (P, h, w).
            label: (1, h, w) in [0, 1].
        """
        return cls(planes, label.nan_to_num(0), label.isfinite().to(planes.dtype))


def collect(examples: Iterable[Example], most_bytes: int = MOST_BYTES) -> list[Example]:
    """Store examples for `fit_head`, in half precision on the CPU.

    Args:
        examples: from a model's `examples`.
        most_bytes: a bound on their size. Of more than fit, an even sample is kept.

    Returns:
        Those that have a labelled pixel.
    """
    rng = random.Random(0)
    kept: list[Example] = []
    share = 1.0
    size = 0
    for example in examples:
        if rng.random() >= share or not example.weight.any():
            continue
        kept.append(Example(*(x.detach().to("cpu", torch.half, copy=True) for x in example)))
        size += _bytes(kept[-1])
        if size > most_bytes and len(kept) > 4:
            kept = rng.sample(kept, len(kept) * 3 // 4)
            share *= 3 / 4
            size = sum(map(_bytes, kept))
    return kept


def _bytes(example: Example) -> int:
    return sum(x.nbytes for x in example)


def random_crop(example: Example, side: int, upright: bool, rng: random.Random) -> Tensor:
    """Planes, target and weight as one (P + 2, side, side), mirrored or turned at random.

    Half of the crops hold a pixel of an object, however small the objects are.
    """
    height, width = example.target.shape[1:]
    top = rng.randint(0, max(height - side, 0))
    left = rng.randint(0, max(width - side, 0))
    if min(height, width) > side and rng.random() < 0.5:
        places = (example.target[0] > 0.25).nonzero()
        if len(places):
            row, column = rng.choice(places).tolist()
            top = min(max(row - rng.randrange(side), 0), height - side)
            left = min(max(column - rng.randrange(side), 0), width - side)
    crop = torch.cat([x[:, top : top + side, left : left + side] for x in example])
    if rng.random() < 0.5:
        crop = crop.flip(2)
    if not upright:
        crop = crop.rot90(rng.randrange(4), (1, 2))
    return F.pad(crop, (0, side - crop.shape[2], 0, side - crop.shape[1]))


class Schedule(NamedTuple):
    """How long a head trains, and on what at each step.

    Attributes:
        steps: the optimiser's steps.
        batch: the crops in each step.
        crop: the side, in the head's pixels.
        learning_rate: at its peak, after 20 steps of warming up.
        upright: crops are only mirrored, and never turned.
        anchor: times the learning rate, the share of the way back to the first weights that each
            step takes. It keeps a head that works from forgetting.
    """

    steps: int
    batch: int
    crop: int
    learning_rate: float
    upright: bool = False
    anchor: float = 0.0


class Adapted(NamedTuple):
    """What `adapt_head` returns.

    Attributes:
        head: the best that it met, which is the start itself if none was better.
        before: the start's score.
        after: that of `head`.
        moved_far: whether it moved all the way, and so may have forgotten other scenes.
    """

    head: MaskHead
    before: float
    after: float
    moved_far: bool = False


def fit_head(
    start: MaskHead, examples: Sequence[Example], schedule: Schedule, progress: bool | None = None
) -> MaskHead:
    """A trained copy of `start`, on its device. The same arguments give the same weights.

    The loss is cross-entropy plus one minus a soft Dice score. Convolutions learn by Muon
    (Jordan et al., 2024), and the rest by Adam.

    Args:
        start: a new head, or a built-in one to go on from.
        examples: from a model's `examples`, through `collect`.
        schedule: the number of steps, and their size.
        progress: show a bar. None shows it on a terminal.

    Raises:
        InputError: if no example holds an object.
    """
    return _training(start, examples, schedule, progress)[-1]


def adapt_head(
    start: MaskHead,
    examples: Sequence[Example],
    score: Callable[[MaskHead], float],
    schedule: Schedule,
    progress: bool | None = None,
) -> Adapted:
    """As `fit_head`, but it gives the weights on the way that score best.

    A head forgets other scenes as it moves. So it moves all the way only for a gain of 0.1, and
    otherwise a quarter of the way. A second try, with longer steps and no anchor, is for labels of
    quite another kind. It must gain a further 0.1.

    Args:
        start: a head that already works.
        examples: to learn from.
        score: a head's IoU on other pictures, such as `overlap` on their examples.
        schedule: the number of steps, and their size.
        progress: show a bar. None shows it on a terminal.

    Raises:
        InputError: if no example holds an object.
    """
    before = score(start)

    def best_of(heads: list[MaskHead], moved_far: bool) -> Adapted:
        stored = (head.half().float() for head in heads)  # as a file holds them
        tried = (Adapted(head, before, score(head), moved_far) for head in stored)
        return max(Adapted(start, before, before), *tried, key=lambda each: each.after)

    heads = _training(start, examples, schedule, progress)
    best = best_of(heads, moved_far=True)
    clear_gain = 0.1  # in IoU
    if best.after < before + clear_gain:
        for head in heads:
            _pull(head, start, share=0.75)
        best = best_of(heads, moved_far=False)
    if best.after + clear_gain >= 1:
        return best
    free = schedule._replace(learning_rate=4 * schedule.learning_rate, anchor=0)
    freed = best_of(_training(start, examples, free, progress), moved_far=True)
    return freed if freed.after > best.after + clear_gain else best


def _training(
    start: MaskHead, examples: Sequence[Example], schedule: Schedule, progress: bool | None
) -> list[MaskHead]:
    """Copies of the head from a few points on the way. The last is from the end."""
    if not any((each.target * each.weight).any() for each in examples):
        raise InputError("fit found no object to learn from: every label is empty")
    rng = random.Random(0)
    device = next(start.parameters()).device
    side = min(schedule.crop, max(max(each.target.shape) for each in examples))
    copies = []
    hidden = None if progress is None else not progress
    with torch.inference_mode(False), torch.enable_grad(), full_precision(device), _repeatable():
        head = copy.deepcopy(start).float().requires_grad_()
        inner = [x for x in head.parameters() if x.ndim == 4 and len(x) > 1]
        momenta = [torch.zeros_like(x) for x in inner]
        adam = torch.optim.Adam([x for x in head.parameters() if x.ndim < 4 or len(x) == 1])
        for step in trange(schedule.steps, desc="fitting", disable=hidden, leave=False):
            chosen = rng.choices(examples, k=schedule.batch)
            crops = [random_crop(each, side, schedule.upright, rng) for each in chosen]
            batch = torch.stack(crops).to(device, torch.float32)
            planes, target, weight = batch.split([head.planes, 1, 1], 1)
            head.zero_grad()
            _loss(head(planes), target, weight).backward()
            torch.nn.utils.clip_grad_norm_(head.parameters(), 1.0)
            rate = schedule.learning_rate * min((step + 1) / 20, 1 - step / schedule.steps)
            adam.param_groups[0]["lr"] = rate / 2
            adam.step()
            for weights, momentum in zip(inner, momenta, strict=True):
                _muon_step(weights, momentum, rate)
            if schedule.anchor:
                _pull(head, start, min(1, schedule.anchor * rate))
            # Keep six copies on the way, among which `adapt_head` chooses.
            if (schedule.steps - 1 - step) % max(1, schedule.steps // 6) == 0:
                head.zero_grad()
                copies.append(copy.deepcopy(head).requires_grad_(False))
    return copies or [head.requires_grad_(False)]


@torch.no_grad()
def _pull(head: MaskHead, start: MaskHead, share: float) -> None:
    for weights, first in zip(head.parameters(), start.parameters(), strict=True):
        weights.lerp_(first.to(weights), share)


@contextmanager
def _repeatable() -> Iterator[None]:
    """By default, cuDNN may choose convolutions whose sums come in any order."""
    cudnn = torch.backends.cudnn
    before = cudnn.deterministic, cudnn.benchmark
    cudnn.deterministic, cudnn.benchmark = True, False
    try:
        yield
    finally:
        cudnn.deterministic, cudnn.benchmark = before


def overlap(head: MaskHead, examples: Sequence[Example]) -> float:
    """The IoU of the head's masks with the examples' labels, pooled over their pixels.

    Args:
        head: one for the examples' task.
        examples: from a model's `examples`, through `collect`.
    """
    shared = either = 0.0
    for planes, target, weight in examples:
        found = head(planes[None].float())[0] > 0
        true = target > 0.5
        shared += float(((found & true) * weight.float()).sum())
        either += float(((found | true) * weight.float()).sum())
    return shared / either if either else 1.0


def _loss(logits: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    """Each crop's errors count against the size of its objects, as they do in IoU and in F."""
    pixels = (1, 2, 3)
    entropy = F.binary_cross_entropy_with_logits(logits, target, weight, reduction="none")
    found = logits.sigmoid() * weight
    area = (target * weight).sum(pixels)
    dice = (2 * (found * target).sum(pixels) + 1) / (found.sum(pixels) + area + 1)
    return (entropy.sum(pixels) / (4 * area + 0.05 * target[0].numel()) + 1 - dice).mean()


@torch.no_grad()
def _muon_step(weights: Tensor, momentum: Tensor, rate: float) -> None:
    """Move along the gradient's momentum, with all of its singular values set to about one."""
    assert weights.grad is not None
    momentum.lerp_(weights.grad, 0.1)
    direction = weights.grad.lerp(momentum, 0.9).flatten(1)
    direction = direction / (direction.norm() + 1e-12)
    for _ in range(5):  # Newton-Schulz steps, with Muon's coefficients
        gram = direction @ direction.T
        direction = 3.4445 * direction + (2.0315 * gram @ gram - 4.775 * gram) @ direction
    weights.mul_(1 - 0.05 * rate).sub_(direction.view(weights.shape), alpha=rate)
