"""The base of all metrics: sums over images, which stream and merge in any order."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lrtorch.errors import InputError

Sums = dict[str, Any]  # numbers and arrays; "images" counts what was added
# A strip has about so many pixels.
_STRIP = 2**21


class Metric:
    """Scores that are worked out from sums over images."""

    def __init__(self) -> None:
        self.sums: Sums = {}

    def add(self, sums: Sums) -> None:
        """Add one image's sums, or another metric's.

        Args:
            sums: from `measure`, or another metric's `sums`.
        """
        for name, value in sums.items():
            self.sums[name] = self.sums.get(name, 0) + np.asarray(value, dtype=np.float64)

    def merge(self, other: "Metric") -> None:
        """Add the images that another metric of the same class has seen.

        Args:
            other: a metric of the same class.
        """
        self.add(other.sums)

    def mean(self, name: str) -> Any:
        """One of the sums, over the number of images. Raises InputError if there are none.

        Args:
            name: a key of `sums`.
        """
        if not self.sums:
            raise InputError("no image has been scored: call update first")
        return self.sums[name] / self.sums["images"]

    def compute(self) -> dict[str, float]:
        """Each score so far, under its name."""
        raise NotImplementedError

    @classmethod
    def resampled(cls, units: Sequence[Sums], counts: NDArray[Any]) -> Iterator["Metric"]:
        """A metric for each row of `counts`, in which each of the `units` counts so many times.

        Args:
            units: the sums of U images, or of U clips.
            counts: (R, U).
        """
        totals = {}
        for name in dict.fromkeys(name for sums in units for name in sums):
            having = [at for at, sums in enumerate(units) if name in sums]
            values = np.array([units[at][name] for at in having], np.float64)
            totals[name] = np.tensordot(counts[:, having], values, 1)
        for row in range(len(counts)):
            metric = cls()
            metric.sums = {name: total[row] for name, total in totals.items()}
            yield metric

    def curves(self) -> dict[tuple[str, str], tuple[Any, Any]]:
        """Points to plot, under the names of their x and y axes."""
        return {}


Tally = Metric  # its released name


def as_array(values: Any) -> NDArray[Any]:
    """An array, or a tensor from any device. Half precision becomes single."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        return array.astype(np.float32) if array.dtype == np.float16 else array
    values = values.detach().cpu()
    if values.is_floating_point() and values.element_size() < 4:
        values = values.float()
    return values.numpy()


def plane(image: Any, name: str) -> NDArray[Any]:
    """An (H, W) or (1, H, W) array or tensor, as an (H, W) array."""
    array = as_array(image)
    if array.ndim == 3 and len(array) == 1:
        array = array[0]
    if array.ndim != 2:
        raise InputError(f"{name} must have shape (H, W) or (1, H, W), got {array.shape}")
    return array


def same_size(prediction: NDArray[Any], truth: Any) -> None:
    """Raise InputError unless two (H, W) arrays have the same size."""
    if prediction.shape != truth.shape:
        sizes = ["{1} x {0}".format(*array.shape) for array in (truth, prediction)]
        raise InputError(f"the truth is {sizes[0]} pixels, but the image is {sizes[1]}")


def strips(array: NDArray[Any], least_rows: int = 1) -> list[slice]:
    """The rows of (H, W) in runs, which bound a large picture's temporaries."""
    rows = max(least_rows, _STRIP // max(1, array.shape[1]))
    return [slice(top, top + rows) for top in range(0, len(array), rows)]
