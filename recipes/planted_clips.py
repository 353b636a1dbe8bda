"""More clips from one: with planted objects, shadows, camera motion, light and compression."""

import math
import random

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.io import decode_jpeg, encode_jpeg

from lrtorch.imaging.alignment import affine_grid


class Planter:
    """Frames are (T, 3, h, w) in [0, 1]. Labels are (T, 1, h, w), and NaN where unknown."""

    def __init__(self, seed: int) -> None:
        self.rng = random.Random(seed)
        self.generator = torch.Generator().manual_seed(seed)

    def varied(self, frames: Tensor, labels: Tensor, run: slice) -> tuple[Tensor, Tensor]:
        """`run` is the frames that follow each other in time. The rest are from far apart."""
        travels = run == slice(0, len(frames)) and self.chance(0.3)
        if self.chance(0.15):
            frames = self._misted(frames)
        if self.chance(0.55):
            for _ in range(self.rng.choice([1, 1, 2, 4])):
                self._plant(frames, labels)
        if self.chance(0.1):
            self._plant_insects(frames, labels)
        if self.chance(0.45):
            frames = self._relit(frames)
        frames, labels = self._filmed(frames, labels, travels)
        if travels and self.chance(0.6):
            self._plant(frames, labels, followed=True)
        return self._recorded(frames), labels

    def with_insects_alone(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The empty scene, and specks. Beside a larger object they count for nothing in a loss."""
        frames = frames.median(0).values.repeat(12, 1, 1, 1)
        labels = torch.zeros_like(frames[:, :1])
        self._plant_insects(frames, labels)
        return self._recorded(frames + 0.002 * self.noise(*frames.shape)), labels

    def chance(self, share: float) -> bool:
        return self.rng.random() < share

    def between(self, low: float, high: float) -> float:
        """At random, evenly in the logarithm."""
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))

    def noise(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator)

    def smooth_noise(self, channels: int, cells: int, size: tuple[int, ...]) -> Tensor:
        return F.interpolate(self.noise(1, channels, cells, cells), size, mode="bicubic")[0]

    def _plant(self, frames: Tensor, labels: Tensor, followed: bool = False) -> None:
        """One that the camera has `followed` hardly moves in the frame."""
        count, _, height, width = frames.shape
        radius = self.between(1.5, 0.3 * width)
        radius = 0.6 * width if self.chance(0.06) else radius
        radius = self.between(3, 0.15 * width) if followed else radius
        stretch = self.between(0.55, 1.8)
        half = torch.tensor([radius / stretch / width, radius * stretch / height]) * 2
        maps = torch.eye(3).repeat(count, 1, 1)
        maps[:, :2, :2] = torch.diag(1 / (1.5 * half))
        maps[:, 0, 1] = 0.1 * maps[0, 0, 0] * torch.sin(torch.arange(count) * self.between(0.1, 1))
        route = self._route(count, half)
        if followed:
            route = route.mean(0).clamp(-0.6, 0.6) + self.between(0.03, 0.3) * (
                route - route.mean(0)
            )
        maps[:, :2, 2] = -(maps[:, :2, :2] @ route[..., None])[..., 0]
        sprite = self._sprite(frames[self.rng.randrange(count)], max(4, round(3 * radius)))
        shown = F.grid_sample(
            sprite.expand(count, -1, -1, -1), affine_grid(maps, height, width), align_corners=False
        )
        colour, cover = shown.split([3, 1], 1)
        if self.chance(0.4) and radius > 3:
            down, across = (round(self.rng.uniform(-1, 1) * radius) for _ in range(2))
            margin = max(abs(down), abs(across))
            padded = F.avg_pool2d(F.pad(cover, (margin,) * 4), 3, 1, 1)
            shadow = padded[..., margin + down :, margin + across :][..., :height, :width]
            frames *= 1 - self.rng.uniform(0.1, 0.45) * shadow
        frames.mul_(1 - cover).add_(colour)
        labels.lerp_(torch.ones(()), cover)

    def _plant_insects(self, frames: Tensor, labels: Tensor) -> None:
        """Objects of a pixel or two, which lie between pixels and are somewhere else each time."""
        count, _, height, width = frames.shape
        fine = torch.zeros(count, 1, 2 * height, 2 * width)
        side = self.rng.randint(2, 4)
        for frame in fine:
            for _ in range(10):
                top, left = (self.rng.randrange(length - side) for length in frame.shape[1:])
                frame[:, top : top + side, left : left + side] = 1
        cover = F.avg_pool2d(fine, 2)
        frames += self.rng.choice([-1, 1]) * self.between(0.15, 0.5) * cover
        labels.lerp_(torch.ones(()), (3 * cover).clamp_max(1))

    def _route(self, count: int, half: Tensor) -> Tensor:
        """Centres (T, 2) in [-1, 1]: it crosses, sways, or stops for a while."""
        time = torch.arange(count, dtype=torch.float32)
        if self.chance(0.25):
            stop = self.rng.randrange(count // 2)
            time = time.clamp_max(stop) + (time - stop - self.rng.uniform(0.2, 0.6) * count).relu()
        time = time - time[self.rng.randrange(count)]
        angle = self.rng.uniform(0, 2 * math.pi)
        speed = self.between(0.04, 0.5) * max(float(half.mean()), 0.08)
        heading = torch.tensor([math.cos(angle), 0.6 * math.sin(angle)])
        if self.chance(0.2):
            time = 8 * torch.sin(time / 5)
        start = torch.tensor([self.rng.uniform(-0.7, 0.7) for _ in range(2)])
        return start + speed * time[:, None] * heading

    def _sprite(self, frame: Tensor, side: int) -> Tensor:
        """(1, 4, side, side): colour times cover, and cover. Its texture is from the frame."""
        x = torch.linspace(-1.5, 1.5, side)
        power = self.rng.choice([2, 2, 8])
        distance = (x.abs() ** power + x[:, None].abs() ** power) ** (1 / power)
        ragged = self.between(0.02, 0.4) * self.smooth_noise(1, 6, (side, side))
        cover = ((1 - distance + ragged) * side / 3 + 0.5).clamp(0, 1) * (distance < 1.45)
        size = round(self.between(8, min(frame.shape[1:])))
        top, left = (self.rng.randint(0, length - size) for length in frame.shape[1:])
        patch = frame[None, :, top : top + size, left : left + size].mT
        texture = F.interpolate(patch, (side, side), mode="bilinear", antialias=True)[0]
        texture = (texture - texture.mean((1, 2), keepdim=True)) * self.between(0.1, 2)
        lightness = self.rng.betavariate(0.6, 0.6)  # black and white things are common
        tone = lightness + self.between(0.01, 0.25) * self.noise(3, 1, 1)
        clothes = self.between(0.01, 0.2) * self.smooth_noise(1, 4, (side, side)).sign()
        pattern = (texture + clothes) * (not self.chance(0.3))
        return torch.cat([(tone + pattern).clamp(0, 1) * cover, cover])[None]

    def _relit(self, frames: Tensor) -> Tensor:
        """Light changes over all, in patches, and on what faces it, as when the sun comes out."""
        time = torch.arange(len(frames))[:, None, None, None]
        scene = frames.median(0).values
        channel = (scene * self.noise(3, 1, 1).add(1)).mean(0, keepdim=True)
        facing = (3 * (channel - channel.mean()) / (channel.std() + 0.01)).sigmoid()
        patches = self.smooth_noise(1, 4, frames.shape[2:]).mul(self.between(1, 5)).tanh()
        gain = torch.zeros(())
        for pattern in (torch.ones(()), patches, facing):
            wave = torch.sin(time * self.between(0.05, 0.4) + self.rng.uniform(0, 6))
            tint = 1 + 0.15 * self.noise(3, 1, 1)
            gain = gain + self.between(0.04, 0.4) * tint * wave * pattern
        return frames * gain.exp()

    def _misted(self, frames: Tensor) -> Tensor:
        """Smoke, spray or ripples, which drift and change."""
        count, _, height, width = frames.shape
        mist = torch.zeros(())
        for cells in (5, round(self.between(10, 60))):
            noise = self.noise(1, 1, round(self.between(4, count)), cells, cells)
            mist = mist + F.interpolate(noise, (count, height, width), mode="trilinear")[0, 0]
        region = (3 * self.smooth_noise(1, 3, (height, width))).sigmoid()
        return frames + self.between(0.02, 0.12) * region * mist[:, None]

    def _filmed(self, frames: Tensor, labels: Tensor, travels: bool) -> tuple[Tensor, Tensor]:
        """Through a camera that is closer, shakes, pans or zooms. Part of the scene may sway."""
        count, _, height, width = frames.shape
        if not travels and self.chance(0.35):
            return frames, labels
        zoom = self.between(0.55, 1)
        maps = torch.diag(torch.tensor([zoom, zoom, 1])).repeat(count, 1, 1)
        maps[:, :2, 2] = (1 - zoom) * self.noise(2).tanh()
        if travels:
            time = torch.linspace(-1, 1, count)[:, None]
            maps[:, :2, 2] = 0.25 * time * self.noise(2).tanh()
            maps[:, 0, 0] = maps[:, 1, 1] = 0.6 + 0.15 * time[:, 0] * self.noise(1).tanh()
        elif self.chance(0.25):
            maps[:, :2] += (
                self.between(0.002, 0.02) * self.noise(count, 2, 3) * torch.tensor([0.2, 0.2, 1])
            )
        grid = affine_grid(maps, height, width)
        if self.chance(0.25):
            region = (3 * self.smooth_noise(1, 3, (height, width))).sigmoid()
            sway = F.interpolate(self.noise(count, 2, 12, 16), (height, width), mode="bilinear")
            grid = grid + (self.between(0.005, 0.03) * sway * region).permute(0, 2, 3, 1)
        both = torch.cat([frames, labels], 1)
        both = F.grid_sample(both, grid, padding_mode="reflection", align_corners=False)
        return both[:, :3], both[:, 3:]

    def _recorded(self, frames: Tensor) -> Tensor:
        if self.chance(0.3):
            frames = frames.mean(1, keepdim=True).expand_as(frames)
            frames = 1 - frames if self.chance(0.25) else frames
        elif self.chance(0.3):
            frames = frames[:, self.rng.sample(range(3), 3)]
        frames = (frames - 0.5) * self.between(0.55, 1.25) + self.rng.uniform(0.4, 0.6)
        if self.chance(0.4):
            frames = frames + self.between(0.003, 0.025) * self.noise(*frames[:, :1].shape)
        frames = (255 * frames).round().clamp(0, 255).byte().contiguous()
        if self.chance(0.3):
            frames = torch.stack(decode_jpeg(encode_jpeg(list(frames), self.rng.randint(40, 90))))
        return frames
