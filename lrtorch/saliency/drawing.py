"""From the superpixels' scores to a map of the photograph's size."""

from torch import Tensor

from lrtorch.imaging.batch import resize
from lrtorch.imaging.filters import fit_guided, three_tap_blur
from lrtorch.imaging.letterbox import uncrop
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
