"""The head of `small_targets`.

python -m recipes.small_targets                # train the built-in head, on all frames
python -m recipes.small_targets unseen=true    # keep a third back, and score it
python -m recipes.small_targets unseen=true control=true    # the same, with no decomposition
python -m recipes.small_targets unseen=true sensor=true steps=7000   # fit to a new sensor
"""

import math
import random
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms.v2.functional import gaussian_blur, jpeg
from tqdm import tqdm

import lrtorch
from benchmarks.common import arguments, load, show, split
from lrtorch.app.tasks.infrared import InfraredTask
from lrtorch.imaging.batch import resize
from lrtorch.imaging.morphology import dilate, top_hat
from lrtorch.infrared import InfraredMetrics
from lrtorch.infrared.head_detector import false_alarms
from lrtorch.infrared.head_planes import SIDE
from lrtorch.nn import Example, MaskHead, Schedule, collect, fit_head, head_bytes
from lrtorch.nn.head_file import BUILT_IN

Pair = tuple[Tensor, Tensor]  # a frame (1, H, W) in [0, 1], and its mask (H, W)
_VARIANTS = {"sirst": 36, "nudt": 100, "empty": 80}
_STAMP = 12  # pixels from a planted target's centre to its edge
# Each round's share of the steps, its learning rate, and the times that a real target counts.
_ROUNDS = (0.3, 0.03, 12), (0.45, 0.02, 24), (0.25, 0.007, 72)


def pairs_of(name: str) -> list[Pair]:
    frames, truths = load(name)
    greys = [frame.float().mean(0, keepdim=True) for frame in frames]
    masks = [torch.as_tensor(x > 0).float() for x in truths] or [0 * x[0] for x in greys]
    return [((x - x.min()) / (x.max() - x.min()), y) for x, y in zip(greys, masks, strict=True)]


class Planter:
    """Plants real targets from other frames, and drawn ones, on a frame that is changed too."""

    def __init__(self, sets: dict[str, list[Pair]]) -> None:
        self.rng = random.Random(0)
        self.generator = torch.Generator().manual_seed(0)
        stamps = ([x for pair in pairs for x in _stamps(*pair)] for pairs in sets.values())
        self.stamps = [some for some in stamps if some]

    def between(self, low: float, high: float) -> float:
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def varied(self, frame: Tensor, mask: Tensor) -> Pair:
        frame, mask = self._reframed(frame, mask)
        frame = (frame - frame.min()) / (frame.max() - frame.min() + 1e-3)
        frame = frame ** self.between(0.7, 1.5)
        if mask.any() and self.chance(0.3):
            glow = top_hat(frame[None], 21)[0] * (dilate(mask, 1) + dilate(mask, 2)) / 2
            frame = frame - self.rng.uniform(0, 0.5) * glow
        for _ in range(self.rng.choice([0, 0, 0, 1, 1, 2])):
            frame, mask = self._planted(frame, mask)
        return self._recorded(frame[None]), mask

    def _reframed(self, frame: Tensor, mask: Tensor) -> Tensor:
        both = torch.cat([frame, mask[None]])
        if self.chance(0.35 if mask.any() else 0.5):
            scale = self.between(0.75, 1.4) if mask.any() else self.between(0.4, 1.2)
            both = resize(both[None], [round(side * scale) for side in mask.shape])[0]
        height, width = (min(288, round(side * self.between(0.7, 1))) for side in both.shape[1:])
        top = self.rng.randint(0, both.shape[1] - height)
        left = self.rng.randint(0, both.shape[2] - width)
        return both[:, top : top + height, left : left + width]

    def _planted(self, frame: Tensor, mask: Tensor) -> Pair:
        """With one more target, which stands out of the clutter. It may lie at the frame's edge."""
        rng = self.rng
        stamp = rng.choice(rng.choice(self.stamps)) if self.chance(0.65) else self._drawn()
        row, column = (rng.randint(2, side - 3) for side in frame.shape)
        if self.chance(0.1):
            row = rng.randint(1, 8)
        margins = column, frame.shape[1] - 1 - column, row, frame.shape[0] - 1 - row
        turned = torch.stack(stamp).rot90(rng.randrange(4), (1, 2))
        glow, shape = F.pad(turned, [margin - _STAMP for margin in margins])
        place = slice(max(row - 10, 0), row + 11), slice(max(column - 10, 0), column + 11)
        if mask[place].any():
            return frame, mask
        patch = frame[place][None]
        clutter = float((patch - gaussian_blur(patch, [9, 9], [3.0])).std())
        peak = min(max(self.between(0.03, 0.8), 6 * clutter), 0.9)
        return frame + peak * glow, mask.maximum(shape)

    def _recorded(self, frame: Tensor) -> Tensor:
        """As another camera would give it: sharpened, noisy or compressed."""
        if self.chance(0.2):
            frame = frame + self.between(0.3, 1.5) * (frame - gaussian_blur(frame, [5, 5], [1.0]))
        if self.chance(0.25):
            noise = torch.randn(frame.shape, generator=self.generator)
            frame = frame + self.between(0.002, 0.012) * noise
        levels = (255 * frame / frame.max().clamp_min(1)).clamp_min(0).round().byte()
        return jpeg(levels, self.rng.randint(70, 95)) if self.chance(0.25) else levels

    def _drawn(self) -> Pair:
        """One to three crossing bars, as an aircraft or a boat has, through a lens."""
        x = torch.linspace(-_STAMP, _STAMP, 3 * (2 * _STAMP + 1))
        size = self.between(0.8, 6)
        body = torch.zeros(len(x), len(x))
        for _ in range(self.rng.randint(1, 3)):
            angle = self.rng.uniform(0, math.pi)
            along = x * math.cos(angle) + x[:, None] * math.sin(angle) + self.rng.gauss(0, size / 4)
            across = x[:, None] * math.cos(angle) - x * math.sin(angle)
            width = max(0.7, size * self.between(0.15, 1))
            body = body.maximum(((along / size) ** 2 + (across / width) ** 2 < 1).float())
        glow = gaussian_blur(F.avg_pool2d(body[None], 3), [7, 7], [self.between(0.3, 1.1)])[0]
        glow = glow / glow.max()
        return glow, (glow > 0.28).float()


def _stamps(frame: Tensor, mask: Tensor) -> Iterator[Pair]:
    """A frame's lone target: its glow over the background, with a peak of one, and its mask."""
    places = mask.nonzero()
    if not len(places) or (places.amax(0) - places.amin(0)).max() > 2 * _STAMP - 6:
        return
    row, column = ((places.amax(0) + places.amin(0)) // 2).tolist()
    near = (dilate(mask, 1) + dilate(mask, 2)) / 2
    both = F.pad(torch.stack([top_hat(frame, 21)[0], mask, near]), (_STAMP,) * 4)
    glow, shape, near = both[:, row : row + 2 * _STAMP + 1, column : column + 2 * _STAMP + 1]
    glow = (glow - glow[near == 0.5].median()).relu() * near
    if glow.max() > 0.1:
        yield glow / glow.max(), shape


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
                (windows.real if shown is pair else windows.varied).extend(targets)
                windows.varied.extend(rivals[:2])
                windows.rivals.append(rivals if shown is pair else rivals[:5])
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


if __name__ == "__main__":
    args = arguments(unseen=False, control=False, sensor=False, steps=14000)
    model = lrtorch.create_model(
        "small_targets", head=None, **{"solver": None} if args.control else {}
    )
    whole = {name: pairs_of(name) for name in _VARIANTS}
    seen = {name: split(pairs)[0] if args.unseen else pairs for name, pairs in whole.items()}
    unseen = {name: split(pairs)[1] for name, pairs in whole.items()}
    own_sensor = seen.pop("nudt")[:50] if args.sensor else []
    model.head = trained(model.new_head(), windows_of(model, seen), args.steps)
    if not (args.unseen or args.control or args.sensor):
        (BUILT_IN / "small_targets.safetensors").write_bytes(head_bytes(model.head))
        raise SystemExit
    rows = [measured("rs12nipi_fast", lrtorch.create_model("rs12nipi_fast"), unseen)]
    rows.append(measured("small_targets", model, unseen))
    if own_sensor:
        began = time.perf_counter()
        examples = collect(model.examples(*zip(*own_sensor, strict=True)))
        model.head = fit_head(model.head, examples, InfraredTask.schedule)
        name = f"fitted to 50 frames of NUDT-SIRST, in {time.perf_counter() - began:.0f} s"
        rows.append(measured(name, model, unseen))
    show("nIoU, Pd and false alarms a frame, on the third that was kept back", rows)
