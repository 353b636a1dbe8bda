"""The score stage: from an embedding to all that a cut needs, such as a hierarchy's merges."""

from dataclasses import dataclass, replace

from torch import Tensor

from lrtorch.errors import check_choice
from lrtorch.imaging.batch import resize
from lrtorch.imaging.superpixels import paint, pool
from lrtorch.segmentation.affinity import ImageGraph
from lrtorch.segmentation.cuts import Partitions, with_constant
from lrtorch.segmentation.description import Description
from lrtorch.segmentation.flattening import Embedded
from lrtorch.segmentation.hierarchy import Hierarchy


@dataclass(frozen=True)
class Score:
    """`SegmentationModel` documents these settings."""

    hierarchy: Hierarchy | None
    clustering: str

    def __post_init__(self) -> None:
        check_choice("clustering", self.clustering, ("kmeans", "ncut"))

    def __call__(self, description: Description, embedded: Embedded) -> Partitions:
        """The partitions of each image, at its working size."""
        return self.score_all([description], [embedded])[0]

    def score_all(
        self, descriptions: list[Description], embeddings: list[Embedded]
    ) -> list[Partitions]:
        """Stacks of different sizes share a hierarchy's rounds of merging."""
        pairs = list(zip(descriptions, embeddings, strict=True))
        if self.hierarchy is None:
            return [self._for_clustering(description.graph, own) for description, own in pairs]
        stacks = [(x.regions, x.borders, x.bins, _on_superpixels(x, own)) for x, own in pairs]
        if type(self.hierarchy) is Hierarchy:
            merged = self.hierarchy.merge_all(stacks)
        else:  # a caller's own part knows one stack at a time
            merged = [self.hierarchy(*stack) for stack in stacks]
        partitions = []
        for description, (regions, *_, embedding), merges in zip(
            descriptions, stacks, merged, strict=True
        ):
            merges = replace(merges, levels=merges.levels * description.varies)
            partitions.append(Partitions(regions.labels, embedding, regions.area, merges))
        return partitions

    def _for_clustering(self, graph: ImageGraph, embedded: Embedded) -> Partitions:
        eigenvectors = None
        if self.clustering == "ncut":
            eigenvectors = with_constant(embedded.start, graph.degree)
        return Partitions(graph.labels, embedded.embedding, graph.area, None, eigenvectors)


def _on_superpixels(description: Description, embedded: Embedded) -> Tensor:
    """A graph's nodes may be pixels, and a hierarchy merges superpixels."""
    graph = description.graph
    if graph.pairs is not None:
        return embedded.embedding
    regions = description.regions
    painted = resize(paint(embedded.embedding, graph.labels), regions.labels.shape[1:])
    return pool(painted, regions.labels, regions.count)[0]
