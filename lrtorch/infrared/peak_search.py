"""Which of a frame's peaks the head of `small_targets` examines."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lrtorch.infrared.candidates import peaks
from lrtorch.infrared.head_planes import COUNT, Contrasts
from lrtorch.nn import MaskHead
from lrtorch.ops.batches import pick
from lrtorch.ops.devices import is_traced, known_true
from lrtorch.ops.segments import take

_SMALL_FRAME = 163_840  # pixels. A larger frame has more of its peaks examined, in proportion.
_CLEAR = 8  # times the clutter round it: such a peak is examined, however many there are
MOST_PEAKS = 1024  # in a frame
_GRAPH_PEAKS = 32  # the least that a graph examines, whose number is fixed


@dataclass(frozen=True)
class Search:
    """Takes every clear peak, and the best of the others."""

    count: int = 16  # of the best peaks in a small frame
    faintest: float = 0.2  # of the best peak's rank, under which only a clear peak is taken

    def count_in(self, frames: Tensor) -> int:
        """The same for frames (B, H, W) of any size."""
        return max(self.count, self.count * frames.shape[1] * frames.shape[2] // _SMALL_FRAME)

    def __call__(self, contrasts: Contrasts) -> tuple[Tensor, Tensor, Tensor]:
        """Peaks (B, K), best first; which of them are wanted; and which frames may have more."""
        strength = contrasts.strength
        rank = strength * contrasts.clutter.rsqrt().clamp_max_(10)
        usual = self.count_in(strength)
        count = max(_GRAPH_PEAKS, usual + 1)
        most = max(MOST_PEAKS, 2 * usual)
        while True:
            places, real = peaks(strength, rank, count)
            ranks, heights, clutter = (
                take(x.flatten(1), places) for x in (rank, strength, contrasts.clutter)
            )
            is_early = torch.arange(places.shape[1], device=places.device) < usual
            is_clear = heights > _CLEAR * clutter
            wanted = real & (is_clear | (is_early & (ranks > self.faintest * ranks[:, :1])))
            crowded = wanted[:, -1] & (places.shape[1] == count)
            if count >= most or not known_true(crowded.any()):
                return places, wanted, crowded
            count = min(4 * count, most)


def search_for(head: MaskHead) -> Search:
    """A head of an earlier release keeps the peaks on which it was fitted."""
    if head.planes < COUNT:
        return Search(count=10, faintest=0)
    return Search()


def listed(places: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The frame and the place (N,) of each peak, and whether it is wanted.

    Only a graph lists the others, which cost it as much. The list is never empty.
    """
    frames = torch.arange(places.shape[0], device=places.device)[:, None].expand_as(places)
    every = frames.flatten(), places.flatten(), wanted.flatten()
    if is_traced(places):
        return every
    chosen = every[2].nonzero()[:, 0]
    return pick(every, chosen if len(chosen) else chosen.new_zeros(1))
