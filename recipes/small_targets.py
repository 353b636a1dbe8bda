"""The head of `small_targets`. A fifth of each set is kept back, and scored.

python -m recipes.small_targets                # train the built-in head
python -m recipes.small_targets train=false    # only score it, at each min_probability
python -m recipes.small_targets control=true   # the same, with no decomposition
python -m recipes.small_targets sensor=true    # train with no NUDT-SIRST, and then fit to it
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from tqdm import tqdm

import lrtorch
from benchmarks.common import arguments, load, show, split
from lrtorch.app.tasks.infrared import InfraredTask, mean_iou
from lrtorch.infrared import InfraredMetrics
from lrtorch.infrared.head import false_alarms
from lrtorch.infrared.windows import SIDE
from lrtorch.nn import Example, MaskHead, Schedule, adapt_head, collect, fit_head, head_bytes
from lrtorch.nn.mask_head import BUILT_IN
from recipes.planted_targets import Pair, Planter

_SETS = {"sirst": ("sirst",), "nudt": ("nudt", "more nudt"), "empty": ("empty", "more empty")}
_VARIANTS = {"sirst": 24, "nudt": 40, "empty": 70}
_KEPT_BACK = 5  # one frame in so many
# Each round's share of the steps, its learning rate, and the times that a real target counts.
_ROUNDS = (0.3, 0.03, 12), (0.45, 0.02, 24), (0.25, 0.007, 48)


def pairs_of(name: str) -> list[Pair]:
    frames, truths = load(name)
    greys = [frame.float().mean(0, keepdim=True) for frame in frames]
    masks = [torch.as_tensor(x).float() for x in truths] or [0 * x[0] for x in greys]
    return [((x - x.min()) / (x.max() - x.min()), y) for x, y in zip(greys, masks, strict=True)]


def seen_and_unseen() -> tuple[dict[str, list[Pair]], dict[str, list[Pair]]]:
    wholes = {name: [x for part in parts for x in pairs_of(part)] for name, parts in _SETS.items()}
    halves = {name: split(pairs, every=_KEPT_BACK) for name, pairs in wholes.items()}
    return {name: x[0] for name, x in halves.items()}, {name: x[1] for name, x in halves.items()}


class Windows(NamedTuple):
    real: list[Example]  # round the targets of the frames as they are
    varied: list[Example]  # round the others' targets, and round each frame's first two rivals
    rivals: list[list[Example]]  # each frame's windows with no target, among which to mine


def windows_of(model: Any, sets: dict[str, list[Pair]]) -> Windows:
    planter = Planter(sets)
    windows = Windows([], [], [])
    for name, pairs in sets.items():
        for pair in tqdm(pairs, name):
            varied = [planter.varied(*pair) for _ in range(_VARIANTS[name])]
            for shown in (pair, *varied):
                targets, rivals = map(collect, model.windows(*shown))
                (windows.real if shown is pair else windows.varied).extend(targets[:8])
                windows.varied.extend(rivals[:2])
                windows.rivals.append(rivals if shown is pair else rivals[:2] + rivals[2::3])
    return windows


def trained(head: MaskHead, windows: Windows, steps: int) -> MaskHead:
    """In three rounds. The later ones also learn from the head's own false alarms so far."""
    mined: list[Example] = []
    for share, rate, repeats in _ROUNDS:
        examples = windows.varied + repeats * windows.real + mined
        head = fit_head(head, examples, Schedule(round(share * steps), 24, SIDE, rate))
        mined += [x for rivals in windows.rivals for x in false_alarms(head, rivals)]
    return head


def measured(name: str, model: Any, sets: dict[str, list[Pair]]) -> dict[str, Any]:
    row = {"model": name}
    for which, pairs in sets.items():
        metrics = InfraredMetrics()
        for frame, mask in pairs:
            metrics.update(model.predict(frame).mask, mask)
        scores = metrics.compute()
        keys = ("fa",) if which == "empty" else ("niou", "pd", "fa")
        row[which] = ", ".join(f"{scores[key]:.3f}" for key in keys)
    return row


def fitted(
    name: str, model: Any, pairs: list[Pair], unseen: dict[str, list[Pair]]
) -> dict[str, Any]:
    """As the command fits: the last fifth of the labels chooses the weights."""
    count = len(pairs) - len(pairs) // 5
    examples = collect(model.examples(*zip(*pairs[:count], strict=True)))
    judge = partial(mean_iou, model, pairs[count:])
    head = adapt_head(model.head, examples, judge, InfraredTask.schedule).head
    return measured(name, lrtorch.create_model("small_targets", head=head), unseen)


def train_and_score(
    args: Any, seen: dict[str, list[Pair]], unseen: dict[str, list[Pair]]
) -> list[dict[str, Any]]:
    changes = {"solver": None} if args.control else {}
    model = lrtorch.create_model("small_targets", head=None, **changes)
    own_sensor = seen.pop("nudt") if args.sensor else []
    model.head = trained(model.new_head(), windows_of(model, seen), args.steps)
    if not (args.control or args.sensor):
        (BUILT_IN / "small_targets.safetensors").write_bytes(head_bytes(model.head))
    rows = [measured("small_targets", model, unseen)]
    if own_sensor:
        rows.append(
            fitted("fitted to 50 frames of NUDT-SIRST", model, own_sensor[::2][:50], unseen)
        )
    return rows


if __name__ == "__main__":
    args = arguments(train=True, control=False, sensor=False, steps=12000)
    seen, unseen = seen_and_unseen()
    rows = [measured("rs12nipi_fast", lrtorch.create_model("rs12nipi_fast"), unseen)]
    if args.train:
        rows += train_and_score(args, seen, unseen)
    else:
        for least in (0.1, 0.3, 0.5, 0.7, 0.9):
            model = lrtorch.create_model("small_targets", min_probability=least)
            rows.append(measured(f"small_targets, from {least}", model, unseen))
    show("nIoU, Pd and false alarms a frame, on the fifth that was kept back", rows)
