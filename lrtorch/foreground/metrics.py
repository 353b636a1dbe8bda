"""Scores of masks as CDnet counts them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lrtorch.imaging.metric import Metric, Sums, plane, same_size
from lrtorch.imaging.objects import average_precision
from lrtorch.io.masks import MaskReader, as_mask

_COUNTS = "counts:"


class ForegroundMetrics(Metric):
    """F, precision and recall, from pixels pooled within each clip, and averaged over the clips.

    A truth is any mask that `lrtorch.io.load_mask` reads. It may also have 255 for moving, 0 for
    static, 50 for shadow, which is static, and 85 and 170 for pixels that are not scored. A clip
    with no scored pixel stays out of the mean, and with none at all each score is NaN.
    """

    def update(self, mask: ArrayLike, truth: ArrayLike, clip: str = "") -> None:
        """Add one frame.

        Args:
            mask: (H, W), above zero where something moves.
            truth: (H, W), as the class describes it.
            clip: the name of the frame's clip.

        Raises:
            InputError: if the two differ in size.
        """
        self.add(self.of_clip(self.measure(mask, truth), clip))

    @staticmethod
    def measure(mask: ArrayLike, truth: ArrayLike) -> Sums:
        """The sums that one frame adds, for `add`. The arguments are those of `update`."""
        found = plane(mask, "mask") > 0
        true = as_mask(truth, "truth", MaskReader(codes=True))
        same_size(found, true)
        moving = true.binary
        static = true.without_void(~moving)
        if not (moving.any() or static.any()):
            return {"images": 0}
        counts = found & moving, found & static, ~found & moving
        return {"images": 1, _COUNTS: [np.count_nonzero(pixels) for pixels in counts]}

    @staticmethod
    def of_clip(sums: Sums, clip: str) -> Sums:
        """A frame's sums, filed under the name of its clip."""
        return _filed(sums, clip)

    @classmethod
    def resampled(cls, units: Sequence[Sums], counts: NDArray[Any]) -> Iterator[Metric]:
        """As for any metric. A clip that is drawn twice is two clips in the mean."""
        for row in counts:
            metric = cls()
            for draw, at in enumerate(np.repeat(np.arange(len(units)), row)):
                metric.add(_filed(units[int(at)], f" {draw}"))
            yield metric

    def compute(self) -> dict[str, float]:
        """`f`, `precision` and `recall`. Raises InputError if no frame was added."""
        if self.sums and not self.sums["images"]:
            return dict.fromkeys(("f", "precision", "recall"), float("nan"))
        self.mean("images")  # there must be some
        clips = [x for key, x in self.sums.items() if key.startswith(_COUNTS)]
        hit, false, missed = np.array(clips).T
        wholes = {"f": hit + (false + missed) / 2, "precision": hit + false, "recall": hit + missed}
        # Where there was nothing to find, finding nothing is right.
        scores = {
            name: float(np.where(x > 0, hit / x.clip(0.5), 1).mean()) for name, x in wholes.items()
        }
        return scores | average_precision(self.sums)


def _filed(sums: Sums, suffix: str) -> Sums:
    return {key + suffix if key.startswith(_COUNTS) else key: x for key, x in sums.items()}
