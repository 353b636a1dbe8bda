"""The decompose stage: from an image's graph to its piecewise flat embedding."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from lrtorch.errors import check_part
from lrtorch.segmentation.description import Description
from lrtorch.segmentation.starts import Eigenmaps, Start
from lrtorch.solvers import FlatEmbedding, Status

_VOLUME = 6e5  # the sum of the degrees at which the solver's weights were chosen
_FLATTER = 10  # learnt features drift inside an object, and need a stronger pull to lie flat


class Embedded(NamedTuple):
    """The n nodes of each graph, in d channels."""

    embedding: Tensor  # (B, d, n) in [0, 1]
    start: Tensor  # (B, n, d)
    status: Status


@dataclass(frozen=True)
class Embed:
    """`SegmentationModel` documents these settings."""

    start: Start | Eigenmaps
    solver: FlatEmbedding | None

    def __post_init__(self) -> None:
        check_part("solver", self.solver, FlatEmbedding | None)

    def __call__(self, description: Description) -> Embedded:
        """Embed each image's graph."""
        image = description.graph
        start = self.start(image) * description.varies[..., None]
        if self.solver is None:
            channels = (start - start.amin(1, keepdim=True)).mT
            channels = channels / channels.amax((1, 2), True).clamp_min(1e-20)
            return Embedded(channels, start, Status.at_once(start))
        volume = _VOLUME if image.features is None else _VOLUME * _FLATTER
        flat = self.solver.solve(image.graph, start, image.degree, image.pairs, volume)
        return Embedded(flat.weighted.mT, start, flat.status)
