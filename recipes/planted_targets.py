"""Infrared frames, varied and with more targets planted on them, for a head to learn from."""

import math
import random
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms.v2.functional import gaussian_blur, jpeg

from lrtorch.imaging.batch import resize
from lrtorch.imaging.filters import dilate, top_hat

Pair = tuple[Tensor, Tensor]  # a frame (1, H, W) in [0, 1], and its mask (H, W)
_STAMP = 12  # pixels from a planted target's centre to its edge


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
        is_sky = self.chance(0.06)
        if is_sky:
            frame, mask = self._sky(frame), 0 * mask
        count = self.rng.choice([0, 0, 0, 1, 1, 2]) + is_sky
        if self.chance(0.25 if is_sky else 0.02):
            count = round(self.between(5, 45))
        peak = self.between(0.03, 0.8)  # a flock's members are much alike
        for _ in range(count):
            own = peak * self.between(0.6, 1.2) if count > 3 else self.between(0.03, 0.8)
            frame, mask = self._planted(frame, mask, own)
        if is_sky and self.chance(0.5):  # as a simulation gives it, with no noise at all
            return frame[None], mask
        return self._recorded(frame[None]), mask

    def _sky(self, frame: Tensor) -> Tensor:
        """A slope, and the frame's own broad shapes as clouds."""
        coarse = resize(frame[None, None], [self.rng.randint(2, 10)] * 2)
        clouds = F.interpolate(coarse, frame.shape, mode="bicubic")[0, 0]
        slope = torch.linspace(0, self.rng.random(), len(frame))[:, None]
        return self.between(0.02, 0.5) * (clouds * self.chance(0.7) + slope) + 0.05

    def _reframed(self, frame: Tensor, mask: Tensor) -> Tensor:
        both = torch.cat([frame, mask[None]])
        if self.chance(0.35 if mask.any() else 0.5):
            scale = self.between(0.75, 1.4) if mask.any() else self.between(0.4, 1.2)
            both = resize(both[None], [round(side * scale) for side in mask.shape])[0]
        most = 512 if not mask.any() and self.chance(0.25) else 288
        height, width = (min(most, round(side * self.between(0.7, 1))) for side in both.shape[1:])
        top = self.rng.randint(0, both.shape[1] - height)
        left = self.rng.randint(0, both.shape[2] - width)
        return both[:, top : top + height, left : left + width]

    def _planted(self, frame: Tensor, mask: Tensor, peak: float) -> Pair:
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
        peak = min(max(peak, 6 * clutter), 0.9)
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
        size = self.between(0.8, 8)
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
