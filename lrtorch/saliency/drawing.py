"""From the superpixels' values to a map of the photograph's size."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.imaging.batch import resize
from lrtorch.imaging.filters import fit_guided, three_tap_blur
from lrtorch.imaging.letterbox import uncrop
from lrtorch.imaging.model import ImageDecomposition
from lrtorch.ops.portable import pool_to
from lrtorch.saliency.scene import Scene


class Flat:
    """Each superpixel has its own score, as in the papers."""

    least_side = 0  # pixels, of the working image

    def draw(self, scores: Tensor, scene: Scene, guide: Tensor, box: Tensor) -> Tensor:
        """Planes at a working size, from scores (B, n).

        `guide` is the working image, and `box` the part of it that is within any letterbox bars.
        """
        return uncrop(scene.paint(scores, scene.labels.shape[1:]), box)

    def enlarge(self, planes: Tensor, photos: Tensor) -> Tensor:
        """The maps (B, 1, H, W) of photographs (B, 3, H, W), from their planes."""
        return resize(planes.to(photos.dtype), photos.shape[2:]).clamp_(0, 1)


class Guided(Flat):
    """A guided filter carries the scores to the colour edges, at a working size."""

    least_side = 160
    most_side = 256  # the grain of a finer picture would give specks

    def draw(self, scores: Tensor, scene: Scene, guide: Tensor, box: Tensor) -> Tensor:
        """Maps (B, 1, s, s), from scores (B, n)."""
        side = min(guide.shape[-1], self.most_side)
        guide = resize(guide, (side, side))
        size = (scene.labels.shape[-1] // 2,) * 2
        coarse = uncrop(scene.paint(scores, size), box)
        coefficients = fit_guided(resize(guide, size), coarse, radius=1, epsilon=1e-4)
        slopes, offset = resize(coefficients, (side, side)).split([3, 1], 1)
        fine = (slopes * guide).sum(1).add_(offset[:, 0]).clamp_(0, 1)
        return _without_specks(fine)[:, None]


class FullSize(Flat):
    """A guided filter on the photograph itself. Its maps are the sharpest, and have specks."""

    def draw(self, scores: Tensor, scene: Scene, guide: Tensor, box: Tensor) -> Tensor:
        """The filter's three slopes and its offset (B, 4, s, s), from scores (B, n)."""
        size = (scene.labels.shape[-1] // 2,) * 2
        coarse = uncrop(scene.paint(scores, size), box)
        return fit_guided(pool_to(guide, size), coarse, radius=1, epsilon=1e-3)

    def enlarge(self, planes: Tensor, photos: Tensor) -> Tensor:
        """One colour at a time, which bounds the memory of a large photograph."""
        *slopes, offset = planes.to(photos.dtype).split(1, 1)
        maps = resize(offset, photos.shape[2:])
        for slope, colour in zip(slopes, photos.split(1, 1), strict=True):
            maps = maps.addcmul(resize(slope, photos.shape[2:]), colour)
        return maps.clamp_(0, 1)


DRAWINGS = {"guided": Guided(), "full_size": FullSize(), "flat": Flat()}


def _without_specks(maps: Tensor) -> Tensor:
    """(B, s, s), with each pixel on the side of one half that a blurred copy gives it.

    Where a pixel is surer than that copy it keeps its own value, so edges stay sharp.
    """
    # One blur would leave specks of the guide's grain, and three would lose thin parts.
    blurred = three_tap_blur(three_tap_blur(maps, 1, centre=2.0), 1, centre=2.0)
    # The contrast is at most tripled, so that a small change in the blurred map stays small.
    surest = (3 * blurred).sub_(1)
    return maps.maximum(blurred.minimum(surest)).minimum(blurred.maximum(surest))


@dataclass(frozen=True, kw_only=True)
class SuperpixelDecomposition(ImageDecomposition):
    """What `SaliencyModel.decomposition` returns. Its matrices are (B, features, n superpixels).

    Attributes:
        matrix: F, after any centring and any product with the prior.
        superpixels: (B, 1, H, W), or a list for a list of images. Each pixel has the number of
            its column, or -1 on letterbox bars.

    Example:
        >>> parts = lrtorch.create_model("bfmn").decomposition(torch.rand(2, 3, 60, 80))
        >>> parts.sparse.shape, parts.paint(parts.sparse.abs().sum(1)).shape
        (torch.Size([2, 53, 256]), torch.Size([2, 1, 60, 80]))
    """

    superpixels: Any = field(repr=False)

    def paint(self, values: Any) -> Any:
        """Pictures (B, C, H, W), in which each superpixel has its own value. Bars are zero.

        Args:
            values: (B, n), or (B, C, n) for several channels. One image has no B.

        Raises:
            InputError: for any other shape.
        """
        values = torch.as_tensor(values, device=self.matrix.device)
        *batch, _, count = self.matrix.shape
        channels = values[..., None, :] if values.ndim == len(batch) + 1 else values
        if channels.ndim < 2 or (*channels.shape[:-2], channels.shape[-1]) != (*batch, count):
            one, several = (", ".join(map(str, [*batch, *c, count])) for c in ("", "C"))
            raise InputError(f"values must be ({one}) or ({several}), got {tuple(values.shape)}")
        # The label -1 takes the zero at the end.
        channels = torch.cat([channels, torch.zeros_like(channels[..., :1])], -1)
        if not batch:
            return channels[:, self.superpixels[0]]
        pictures = [x[:, labels[0]] for x, labels in zip(channels, self.superpixels, strict=True)]
        return pictures if isinstance(self.superpixels, list) else torch.stack(pictures)


def enlarged_labels(labels: Tensor, box: Tensor, photos: Tensor) -> Tensor:
    """Labels (B, s, s) of the picture within `box`, as (B, 1, H, W) with -1 outside it."""
    side = labels.shape[-1]
    places = []
    for (first, last), size in zip(box.T[..., None].chunk(2), photos.shape[2:], strict=True):
        centres = torch.arange(0.5, size, device=box.device) / size
        places.append(((centres - first) / (last - first) * side).floor().clamp(-1, side).long())
    rows, columns = places
    # The places -1 and `side` both fall on the padding.
    padded = torch.nn.functional.pad(labels, (0, 1, 0, 1), value=-1)
    images = torch.arange(len(labels), device=labels.device)
    return padded[images[:, None, None], rows[:, :, None], columns[:, None]][:, None]
