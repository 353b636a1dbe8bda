"""All that is measured on the pixels. What follows works on the superpixels alone."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.imaging.colour import to_lab
from lrtorch.imaging.statistics import principal_components
from lrtorch.imaging.superpixels import pool
from lrtorch.ops.portable import sample_bilinear
from lrtorch.segmentation.boundaries import Borders, histograms, local_boundaries, palette
from lrtorch.segmentation.regions import Oversegmentation, Regions

_COMPONENTS = 24  # of learnt features


class Survey(NamedTuple):
    """Tensors alone, so that pieces of a batch can be joined."""

    lab: Tensor
    strength: Tensor
    bins: Tensor  # the pixels' own histograms, which a caller's hierarchy may read
    of_regions: tuple[Tensor, ...]
    histograms: Tensor
    features: Tensor | None
    of_borders: tuple[Tensor, Tensor, Tensor]

    @classmethod
    def of(
        cls, rgb: Tensor, maps: Tensor | None, boundaries: Tensor | None, split: Oversegmentation
    ) -> "Survey":
        """`maps` are (B, C, h, w) features, and `boundaries` replace the local ones."""
        lab = to_lab(rgb)
        regions = split(lab)
        bins = histograms(lab)
        strength = local_boundaries(lab, bins) if boundaries is None else boundaries
        borders = Borders.of(regions, strength, with_colour=boundaries is None)
        half = regions.labels[:, ::2, ::2][:, : bins.shape[2], : bins.shape[3]]
        pooled = torch.cat([pool(x, half, regions.count)[0] for x in (bins, palette(lab))], 1)
        features = None
        if maps is not None:
            points = F.normalize(_sample(maps, regions), dim=1)
            features = principal_components(points, regions.area, _COMPONENTS)
        of_regions = regions.labels, regions.area, regions.lab, regions.position
        of_borders = borders.local, borders.colour, borders.length
        return cls(lab, strength, bins, of_regions, pooled, features, of_borders)

    def parts(self, cell: int) -> tuple[Regions, Borders]:
        """The superpixels and their borders, for a grid with cells of this side."""
        labels, area, lab, position = self.of_regions
        columns = labels.shape[2] // cell
        regions = Regions(labels, columns, area, lab, position, self.histograms, self.features)
        borders = Borders(*self.of_borders)
        vars(regions)["length"] = borders.length  # spares a second pass over the pixels
        return regions, borders


def _sample(maps: Tensor, regions: Regions) -> Tensor:
    """(B, C, h, w) maps at the superpixels' centroids."""
    (height, width) = regions.labels.shape[1:]
    (row, column) = regions.position.unbind(1)
    grid = torch.stack([column * (2 / width) - 1, row * (2 / height) - 1], -1)[:, None]
    return sample_bilinear(maps, grid)[:, :, 0]
