"""An image as superpixels: what features, prior, graph and refinement all start from."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_number
from lrtorch.imaging.colour import to_lab
from lrtorch.imaging.statistics import colour_varies, squared_distances
from lrtorch.imaging.superpixels import (
    adjacency,
    merge_tree,
    on_border,
    paint,
    pixel_positions,
    pool,
    slic,
)
from lrtorch.ops.batches import Batched, lazy
from lrtorch.ops.graph import Graph
from lrtorch.ops.portable import fill_diagonal, pool_to

# For a tree of so many levels: the thresholds of merging, in pixels of a 400 x 300 image.
_TREES = {4: (30, 100, 300), 5: (100, 400, 2000)}
# The width of the graph's heat kernel is SMD's.
_BANDWIDTH = 0.05


@dataclass(frozen=True)
class Scene(Batched):
    """A batch of square working images, each as n superpixels."""

    rgb: Tensor  # (B, 3, S, S)
    labels: Tensor  # (B, S, S)
    area: Tensor  # (B, n), shares of the image
    mean_rgb: Tensor  # (B, 3, n)
    lab: Tensor  # (B, 3, n)
    position: Tensor  # (B, 2, n), row and column in [0, 1]
    touching: Tensor  # (B, n, n), 0 or 1
    border: Tensor  # (B, n), 0 or 1
    max_neighbours: int | None = 24  # as in `Superpixels`

    @lazy
    def varies(self) -> Tensor:
        """(B, 1), false for an image of one flat colour."""
        return colour_varies(self.lab)

    @lazy
    def colour_gap(self) -> Tensor:
        """Lab distances, (B, n, n)."""
        centred = self.lab - self.lab.mean(-1, keepdim=True)
        return squared_distances(centred, centred).sqrt_()

    @lazy
    def scaled_gap(self) -> Tensor:
        """Lab distances over the largest between regions that touch."""
        largest = (self.colour_gap * self.touching).amax((1, 2), keepdim=True)
        return self.colour_gap / largest.clamp_min(1.0)

    @lazy
    def affinity(self) -> Tensor:
        """SMD's graph, (B, n, n): first and second neighbours, and all pairs on the border."""
        linked = torch.baddbmm(self.touching, self.touching, self.touching)
        linked = linked.addcmul_(self.border[:, :, None], self.border[:, None]).sign_()
        linked = fill_diagonal(linked, 0)
        return (self.scaled_gap / (-2 * _BANDWIDTH)).clamp_min_(-30).exp_().mul_(linked)

    @lazy
    def graph(self) -> Graph:
        """`affinity` as a sparse graph, with the strongest edges of each superpixel."""
        return self._sparse(self.affinity)

    @lazy
    def edges(self) -> Graph:
        """Regions that touch, with scaled distances as weights and infinity in unused slots."""
        # A superpixel seldom touches more than ten others.
        slots = self.area.shape[1] if self.max_neighbours is None else 10
        # Adding one keeps an edge of length zero an edge.
        near = Graph.from_dense(self.touching / (1 + self.scaled_gap), slots)
        return Graph(near.neighbours, (1 / near.weights - 1).clamp_min(0))

    def paint(self, scores: Tensor, size: Sequence[int]) -> Tensor:
        """The superpixels' scores (B, n), as maps (B, 1, *size)."""
        return pool_to(paint(scores[:, None], self.labels), size)

    def tree(self, levels: int = 4) -> Tensor:
        """(B, levels, n): the superpixels, three levels of merging, and as a fifth the image."""
        scales = [threshold / (400 * 300) for threshold in _TREES[levels]]
        merged = merge_tree(self.edges.neighbours, self.edges.weights, self.area, scales)
        return F.pad(merged, (0, 0, 0, levels - merged.shape[1]))

    def feature_graph(self, features: Tensor) -> Graph:
        """The papers' graph: a heat kernel of (B, m, n) features, between regions that touch."""
        distances = squared_distances(features, features)
        kernel = (distances / (-2 * _BANDWIDTH)).clamp_min_(-30).exp_()
        return self._sparse(kernel.mul_(self.touching))

    def _sparse(self, weights: Tensor) -> Graph:
        return Graph.from_dense(weights, self.max_neighbours or weights.shape[-1])


@dataclass(frozen=True)
class Superpixels:
    """SLIC on a square working image.

    Args:
        grid: the superpixels along a side.
        cell: the pixels along a superpixel's side.
        compactness: the weight of distance against Lab colour.
        iterations: of SLIC.
        max_neighbours: each superpixel keeps so many of its strongest edges in the graph, which
            the prior, the graph term and the refinement share. None keeps every edge.

    References:
        Achanta, Shaji, Smith, Lucchi, Fua and Susstrunk, SLIC Superpixels Compared to State-of-the-
        Art Superpixel Methods, 2012.
    """

    grid: int
    cell: int
    compactness: float
    iterations: int
    max_neighbours: int | None = 24

    def __post_init__(self) -> None:
        check_number("grid", self.grid, least=8, most=64, whole=True)
        check_number("cell", self.cell, least=2, most=64, whole=True)
        check_number("compactness", self.compactness, above=0)
        check_number("iterations", self.iterations, least=1, whole=True)
        if self.max_neighbours is not None:
            check_number("max_neighbours", self.max_neighbours, least=1, whole=True)

    @property
    def side(self) -> int:
        """The side of the working image, in pixels."""
        return self.grid * self.cell

    def __call__(self, rgb: Tensor) -> Scene:
        """The superpixels of (B, 3, side, side) in [0, 1].

        Args:
            rgb: (B, 3, H, W) in [0, 1].
        """
        count = self.grid**2
        lab = to_lab(rgb)
        labels = slic(lab, self.cell, self.compactness, self.iterations)
        means, area = pool(
            torch.cat([rgb, lab, pixel_positions(rgb) / self.side], 1), labels, count
        )
        # The rare empty region takes the image's mean colour, so that it stands out nowhere.
        colours, position = means.split([6, 2], 1)
        colours = colours + (area == 0)[:, None] * (colours @ area[..., None]) / self.side**2
        mean_rgb, mean_lab = colours.chunk(2, 1)
        return Scene(
            rgb,
            labels,
            area / self.side**2,
            mean_rgb,
            mean_lab,
            position,
            adjacency(labels, count, rgb.dtype),
            on_border(labels, count, rgb.dtype),
            self.max_neighbours,
        )
