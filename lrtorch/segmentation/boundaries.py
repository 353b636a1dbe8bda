"""Boundaries in a picture: local ones from colour and texture, or learnt ones from a head."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.imaging.batch import resize
from lrtorch.imaging.cache import Entry
from lrtorch.imaging.filters import halved
from lrtorch.imaging.statistics import kmeans, one_hot, weighted_means
from lrtorch.io.pixels import as_picture, as_regions, nearest
from lrtorch.nn import MaskHead
from lrtorch.ops.batches import Batched
from lrtorch.ops.portable import constant
from lrtorch.segmentation.regions import Regions, boundary_of

# The line's normal takes so many angles, from the x axis towards the y axis.
ORIENTATIONS = 8
# Every kernel has this radius, in pixels of its own scale.
_RADIUS = 3
_TEXTONS = PALETTE = 24  # the clusters of textures, and of colours
# A step of so much lightness counts as much as wholly unlike histograms.
_STEEP = 30.0
# Squared steps of a and b weigh so many times as much as those of lightness.
_CHROMA_WEIGHT = 4
_BINS = ((0.0, 100.0, 12), (-36.0, 48.0, 12), (-42.0, 63.0, 12))  # first, last and count in Lab
GROUPS = [*(count for _, _, count in _BINS), _TEXTONS]  # the bins of L, a, b and textons


def _axes(count: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each kernel pixel's distance across and along `count` lines."""
    y, x = np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1]
    angle = np.arange(count)[:, None, None] * np.pi / count
    return x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)


@lru_cache
def _half_discs() -> NDArray[np.float64]:
    """The whole disc, and then its halves' difference at each angle."""
    across, along = _axes(ORIENTATIONS)
    # The disc fades over 0.7 pixels past its radius.
    disc = np.clip(_RADIUS + 0.7 - np.hypot(across, along), 0, 1)
    signed = disc * np.clip(2 * across, -1, 1)
    kernels = np.concatenate([disc[:1], signed])
    return 2 * kernels / np.abs(kernels).sum((1, 2), keepdims=True)


@lru_cache
def _edges_and_bars(count: int) -> NDArray[np.float64]:
    across, along = _axes(count)
    # The variance is three along the line, and one across it.
    bell = np.exp(-(across**2) / 2 - along**2 / (2 * 3))
    kernels = np.concatenate([across * bell, (across**2 - 1) * bell])
    kernels -= kernels.mean((1, 2), keepdims=True)
    return 2 * kernels / np.abs(kernels).sum((1, 2), keepdims=True)


def _filter(images: Tensor, kernels: NDArray[np.float64]) -> Tensor:
    """(B, C, H, W) -> (B, C, kernels, H, W).

    conv2d is slow with one channel. Here a row's shifts lie together, so that the neighbourhoods
    of a whole row of the result are one matrix.
    """
    batch, channels, height, width = images.shape
    side = 2 * _RADIUS + 1
    shifts = F.pad(images, (_RADIUS,) * 4, mode="replicate").unfold(3, width, 1)
    rows = shifts.permute(2, 3, 0, 1, 4).reshape(-1, batch * channels * width)
    weights = constant(kernels, images).flatten(1).expand(height, -1, -1)
    filtered = torch.bmm(weights, rows.unfold(0, side * side, side).mT)
    return filtered.unflatten(2, (batch, channels, width)).permute(2, 3, 1, 0, 4)


def oriented_gradients(images: Tensor) -> Tensor:
    """The size of the derivative over all channels: (B, 8, H, W)."""
    slopes = _filter(images, _edges_and_bars(ORIENTATIONS)[:ORIENTATIONS])
    return slopes.square_().sum(1).add_(1e-12).sqrt_()


def _textons(lightness: Tensor) -> Tensor:
    responses = _filter(lightness, _edges_and_bars(count=4))[:, 0].flatten(2)
    # Compressing the contrast keeps strong edges from claiming every texton.
    squares = responses.square().sum(1, keepdim=True) + 3**2
    responses = responses * squares.pow(-0.7 / 2)
    return _nearest_of(responses, _TEXTONS).unflatten(2, lightness.shape[2:])


def _nearest_of(points: Tensor, count: int) -> Tensor:
    """Which of so many k-means centres each of (B, C, P) points is nearest to: (B, count, P)."""
    # k-means takes about 2,000 of the points.
    sample = points[:, :, :: 1 + 2 * (points.shape[-1] // 4096)]
    ones = torch.ones_like(sample[:, 0])
    clusters = kmeans(sample, ones, count, iterations=3)
    centres, _ = weighted_means(sample, one_hot(clusters, count, ones))
    nearness = torch.baddbmm(centres.square().sum(1)[..., None] / -2, centres.mT, points)
    members = nearness.eq_(nearness.amax(1, keepdim=True))
    return members.div_(members.sum(1, keepdim=True))


def palette(lab: Tensor) -> Tensor:
    """Bins of the image's own commonest colours, at half size."""
    half = halved(lab)
    light, chroma = half.flatten(2).split([1, 2], 1)
    points = torch.cat([light, chroma * _CHROMA_WEIGHT**0.5], 1)
    return _nearest_of(points, PALETTE).unflatten(2, half.shape[2:])


def histograms(lab: Tensor) -> Tensor:
    """Soft bins of L, a, b and textons, at half size. Each of the four sums to one."""
    parts = []
    for channel, (first, last, count) in zip(halved(lab).split(1, 1), _BINS, strict=True):
        place = ((channel - first) * ((count - 1) / (last - first))).clamp_(0, count - 1)
        bins = torch.arange(count, dtype=lab.dtype, device=lab.device)[:, None, None]
        parts.append((1 - (place - bins).abs_()).relu_())
    return torch.cat([*parts, halved(_textons(lab[:, :1]))], 1)


def _filter_in_turn(images: Tensor, kernels: NDArray[np.float64]) -> Iterator[Tensor]:
    """As `_filter`, for many channels: (B, C, H, W) for each kernel, to be changed in place."""
    if images.dtype == torch.float64:  # conv2d would take one channel at a time
        yield from (each.clone() for each in _filter(images, kernels).unbind(2))
        return
    channels = images.shape[1]
    padded = F.pad(images, (_RADIUS,) * 4, mode="replicate")
    padded = padded.contiguous(memory_format=torch.channels_last)  # twice as fast, depthwise
    for kernel in constant(kernels, images):
        yield F.conv2d(padded, kernel.expand(channels, 1, -1, -1), groups=channels)


def _chi_squared(bins: Tensor) -> Tensor:
    """Between the halves of a disc round each pixel: (B, 8, h, w)."""
    sums = _filter_in_turn(bins, _half_discs())
    # The addition keeps chi-squared quiet where a bin is nearly empty.
    weights = next(sums).add_(0.02).reciprocal_()
    distances = [difference.square_().mul_(weights).sum(1) for difference in sums]
    return torch.stack(distances, 1).div_(2)


def local_boundaries(lab: Tensor, bins: Tensor) -> Tensor:
    """(B, 8, H, W), mostly below one: half discs 14 and 28 pixels in radius, and a fine gradient.

    The gradient says where a boundary is; the histograms say whether it is more than texture.

    References:
        Martin, Fowlkes and Malik, Learning to Detect Natural Image Boundaries Using Local
        Brightness, Color, and Texture Cues, 2004.
    """
    quarter = halved(bins, ceil_mode=True)
    near, far = (_chi_squared(x) for x in (quarter, halved(quarter, ceil_mode=True)))
    halves = resize(near.add_(resize(far, near.shape[2:]), alpha=0.5), lab.shape[2:])
    # The cues of a strong boundary add up to about seven.
    return halves.add_(oriented_gradients(lab[:, :1]), alpha=1 / _STEEP).div_(7)


@dataclass(frozen=True)
class Borders(Batched):
    """Two cues on the borders between superpixels, each (B, n, SLOTS)."""

    local: Tensor
    colour: Tensor
    length: Tensor

    @classmethod
    def of(cls, regions: Regions, strength: Tensor, with_colour: bool) -> "Borders":
        """From local boundaries (B, 8, H, W). `with_colour` adds the step in mean colour."""
        local = regions.along(strength)
        if not with_colour:
            return cls(local, local, regions.length)
        light, green_red, blue_yellow = regions.gap(regions.lab).square_().unbind(1)
        colour = (light + _CHROMA_WEIGHT * (green_red + blue_yellow) + 1e-12).sqrt_() / _STEEP
        # Any two flat colours have wholly unlike histograms, so only the step can rank them.
        return cls(local + colour * regions.is_drawing, colour, regions.length)

    def mixed(self, colour_share: float, levelling: float) -> Tensor:
        """Their blend, over the image's own mean to the power `levelling`."""
        blend = self.local.lerp(self.colour, colour_share)
        # Rows first: threads would share one long sum only in a batch of one, and round otherwise.
        total = (blend * self.length).sum(2, True).sum(1, True)
        mean = total / self.length.sum((1, 2), True)
        usual = 0.22  # the mean along all borders of a typical photograph
        return blend * (usual / mean.clamp_min(usual / 4)) ** levelling


# A head's task, and the planes that it reads.
PLAIN, WITH_FEATURES = "regions", "regions_dino"
PLANES = {PLAIN: 6, WITH_FEATURES: 13}
WIDTHS = (16, 24, 32, 48, 64)


def boundary_planes(lab: Tensor, strength: Tensor, maps: Entry | None) -> Tensor:
    """(B, 6 or 13, H / 2, W / 2): colour, local boundaries, and where learnt features change.

    Args:
        lab: (B, 3, H, W).
        strength: its local boundaries at each angle, (B, 8, H, W).
        maps: DINOv2's, each (B, C, h, w), if the head reads them.
    """
    half = halved(lab)
    grain = (halved(lab[:, :1].square()) - half[:, :1].square()).relu().sqrt()
    local = halved(torch.cat([strength.amax(1, True), strength.amin(1, True)], 1))
    planes = [(half[:, :1] - 50) / 20, half[:, 1:] / 15, (grain / 4).log1p(), 5 * local - 1]
    if maps is not None:
        learnt = _feature_changes(maps), 3 * maps["attention"] - 1
        planes += [resize(x, half.shape[2:]) for x in learnt]
    return torch.cat(planes, 1)


def learnt_boundaries(head: MaskHead, lab: Tensor, strength: Tensor, maps: Entry | None) -> Tensor:
    """(B, 1, H, W), the chance that a person would draw a boundary at each pixel."""
    if head.task == WITH_FEATURES and maps is None:
        raise InputError("this head reads learnt features: add model/features=dino")
    planes = boundary_planes(lab, strength, maps if head.task == WITH_FEATURES else None)
    return resize(head(planes), lab.shape[2:]).sigmoid()


def boundary_label(labels: Any, picture: Tensor, size: tuple[int, int]) -> Tensor:
    """(1, size / 2), the share of one or more segmentations of `picture` with a boundary there."""
    drawn = []
    for given in labels if isinstance(labels, list | tuple) else [labels]:
        regions = as_regions(as_picture(given, "a label"))
        if regions.shape != picture.shape[-2:]:
            sizes = (f"{x.shape[-1]} x {x.shape[-2]}" for x in (regions, picture))
            raise InputError("a label is {}, but its picture is {}".format(*sizes))
        drawn.append(boundary_of(nearest(regions, size)))
    return F.max_pool2d(torch.from_numpy(np.stack(drawn)).float(), 2).mean(0, keepdim=True)


def _feature_changes(maps: Entry) -> Tensor:
    """(B, 6, 2h, 2w): where the features change, and where the patches that they resemble do."""
    keys, tokens, context = (F.normalize(maps[name]) for name in ("keys", "tokens", "context"))
    wider = F.normalize(F.avg_pool2d(tokens, 3, 1, 1))
    parts = keys, tokens, context, wider, _likenesses(keys), _likenesses(tokens)
    return 6 * torch.cat([_change(part) for part in parts], 1) - 2


def _likenesses(features: Tensor) -> Tensor:
    """(B, h w, h, w): each patch as a unit vector of its likeness to every other."""
    patches = features.flatten(2)
    # Two patches cease to be alike over a cosine distance of 0.25.
    alike = ((patches.mT @ patches - 1) / 0.25).exp()
    return F.normalize(alike).unflatten(2, features.shape[2:])


def _change(maps: Tensor) -> Tensor:
    """The distance between neighbouring patches, laid between them: (B, 1, 2h, 2w)."""
    steps = []
    for axis, padding in ((2, (0, 0, 1, 1)), (3, (1, 1, 0, 0))):
        step = F.pad(maps.diff(dim=axis).square().sum(1, keepdim=True), padding)
        size = [2 * side for side in maps.shape[2:]]
        size[axis - 2] += 2
        steps.append(resize(step, size).narrow(axis, 1, size[axis - 2] - 2))
    return (steps[0] + steps[1]).sqrt()
