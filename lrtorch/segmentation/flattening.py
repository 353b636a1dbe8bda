"""The decompose stage: from an image's graph to its piecewise flat embedding."""

from dataclasses import dataclass
from operator import itemgetter
from types import NoneType
from typing import NamedTuple

from torch import Tensor

from lrtorch.errors import check_part
from lrtorch.imaging.model import as_inference
from lrtorch.ops.batches import join, map_tensors
from lrtorch.segmentation.affinity import ImageGraph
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
        return self.embed_all([description])[0]

    def embed_all(self, descriptions: list[Description]) -> list[Embedded]:
        """Graphs of one `padded_size` are embedded as one batch."""
        # A caller's own part knows nothing of padding.
        knows_padding = type(self.start) in (Start, Eigenmaps)
        knows_padding = knows_padding and type(self.solver) in (FlatEmbedding, NoneType)
        if not knows_padding:
            return [self._embedded(each.varies, each.graph) for each in descriptions]
        joined = ImageGraph.joined([each.graph for each in descriptions])
        varies = join([each.varies for each in descriptions])
        embedding, start, status = as_inference(self._embedded, varies, joined)
        results = []
        end = 0
        for each in descriptions:
            count, nodes = each.graph.area.shape
            own = slice(end, end + count)
            end += count
            own_status = map_tensors(itemgetter(own), status)
            results.append(Embedded(embedding[own, :, :nodes], start[own, :nodes], own_status))
        return results

    def _embedded(self, varies: Tensor, image: ImageGraph) -> Embedded:
        start = self.start(image) * varies[..., None]
        if self.solver is None:
            start = start.where(image.present, start[:, :1])
            channels = (start - start.amin(1, keepdim=True)).mT
            channels = channels / channels.amax((1, 2), True).clamp_min(1e-20)
            return Embedded(channels, start, Status.at_once(start))
        volume = _VOLUME if image.features is None else _VOLUME * _FLATTER
        known = {} if image.sizes is None else {"present": image.present, "groups": image.groups}
        flat = self.solver.solve(image.graph, start, image.degree, image.pairs, volume, **known)
        return Embedded(flat.weighted.mT, start, flat.status)
