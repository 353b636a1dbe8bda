"""The score stage: from an embedding to all that a cut needs, such as a hierarchy's merges."""

from dataclasses import dataclass, replace

from lrtorch.errors import check_choice
from lrtorch.imaging.batch import resize
from lrtorch.imaging.superpixels import paint, pool
from lrtorch.segmentation.cuts import Partitions
from lrtorch.segmentation.description import Description
from lrtorch.segmentation.flattening import Embedded
from lrtorch.segmentation.hierarchy import Hierarchy
from lrtorch.segmentation.normalized_cut import with_constant


@dataclass(frozen=True)
class Score:
    """`SegmentationModel` documents these settings."""

    hierarchy: Hierarchy | None
    clustering: str

    def __post_init__(self) -> None:
        check_choice("clustering", self.clustering, ("kmeans", "ncut"))

    def __call__(self, description: Description, embedded: Embedded) -> Partitions:
        """The partitions of each image, at its working size."""
        regions, borders, bins, graph, varies = description
        embedding = embedded.embedding
        if self.clustering == "ncut":
            eigenvectors = with_constant(embedded.start, graph.degree)
            return Partitions(graph.labels, embedding, graph.area, None, eigenvectors)
        if self.hierarchy is None:
            return Partitions(graph.labels, embedding, graph.area, None)
        if graph.pairs is None:  # its nodes are pixels, and a hierarchy merges superpixels
            painted = resize(paint(embedding, graph.labels), regions.labels.shape[1:])
            embedding = pool(painted, regions.labels, regions.count)[0]
        merges = self.hierarchy(regions, borders, bins, embedding)
        merges = replace(merges, levels=merges.levels * varies)
        return Partitions(regions.labels, embedding, regions.area, merges)
