"""The describe stage: superpixels, local boundaries and the graph that is embedded."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_part
from lrtorch.imaging.backbone import Backbone, unit_features
from lrtorch.imaging.cache import Cache, Entry, cached
from lrtorch.imaging.colour import to_lab
from lrtorch.imaging.statistics import colour_varies, principal_components
from lrtorch.imaging.superpixels import pool
from lrtorch.nn import MaskHead
from lrtorch.ops.batches import in_chunks
from lrtorch.ops.portable import sample_bilinear
from lrtorch.segmentation.affinity import Affinity, ImageGraph
from lrtorch.segmentation.boundaries import (
    WITH_FEATURES,
    Borders,
    boundary_planes,
    histograms,
    learnt_boundaries,
    local_boundaries,
    palette,
)
from lrtorch.segmentation.regions import Oversegmentation, Regions

_COMPONENTS = 24  # of learnt features, which are kept for each superpixel
_KEY_SHARE = 0.25  # of learnt features; the rest are tokens


class Description(NamedTuple):
    """A batch of working images. What follows this stage works on their superpixels."""

    regions: Regions
    borders: Borders
    bins: Tensor  # (B, C, h, w), the pixels' own histograms, which a caller's hierarchy may read
    graph: ImageGraph
    varies: Tensor  # (B, 1), false for an image of one flat colour


@dataclass(frozen=True)
class Describe:
    """`SegmentationModel` documents these settings."""

    regions: Oversegmentation
    affinity: Affinity
    features: Backbone | None
    head: MaskHead | None
    cache: Cache | None = None

    def __post_init__(self) -> None:
        check_part("regions", self.regions, Oversegmentation)
        check_part("features", self.features, Backbone | None)

    def __call__(
        self, small: Tensor, maps: Tensor | None = None, boundaries: Tensor | None = None
    ) -> Description:
        """Describe working images.

        Args:
            small: (B, 3, H, W) in [0, 1], at the superpixels' working size.
            maps: the caller's own features, (B, C, h, w).
            boundaries: the caller's own, (B, 1, H, W).
        """
        lab, strength, bins, regions, borders = in_chunks(self._recall, 1, small, maps, boundaries)
        object.__setattr__(regions, "length", borders.length)  # spares a pass over the pixels
        varies = colour_varies(lab)
        if boundaries is not None:
            varies = varies | (boundaries.amax((1, 2, 3))[:, None] > 0)
        graph = self.affinity(lab, regions, strength, borders)
        return Description(regions, borders, bins, graph, varies)

    def planes(self, small: Tensor) -> Tensor:
        """What the head reads of working images (B, 3, H, W)."""
        lab = to_lab(small)
        maps = self._feature_maps(small) if self._head_reads_features else None
        return boundary_planes(lab, local_boundaries(lab, histograms(lab)), maps)

    @property
    def _head_reads_features(self) -> bool:
        return self.head is not None and self.head.task == WITH_FEATURES

    def _feature_maps(self, rgb: Tensor) -> Entry | None:
        if self.features is None:
            return None
        return self.features.named_maps(rgb, keep_shape=True)

    def _recall(
        self, rgb: Tensor, maps: Tensor | None, boundaries: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Regions, Borders]:
        settings = self.regions, self.features, self.head
        found = cached(self.cache, settings, self._measure, rgb, maps, boundaries)
        own = {field.name: found.get(f"regions.{field.name}") for field in fields(Regions)}
        regions = Regions(**own | {"columns": rgb.shape[3] // self.regions.cell})  # type: ignore[arg-type]
        borders = Borders(*(found[f"borders.{field.name}"] for field in fields(Borders)))
        return found["lab"], found["strength"], found["bins"], regions, borders

    def _measure(self, rgb: Tensor, maps: Tensor | None, boundaries: Tensor | None) -> Entry:
        """All the work on pixels. On the CPU one image at a time fits the cache."""
        own = self._feature_maps(rgb) if maps is None or self._head_reads_features else None
        if maps is None and own is not None:
            maps = unit_features(own, _KEY_SHARE)
        lab = to_lab(rgb)
        regions = self.regions(lab)
        bins = histograms(lab)
        strength = local_boundaries(lab, bins) if boundaries is None else boundaries
        is_local = boundaries is None and self.head is None
        if boundaries is None and self.head is not None:
            strength = learnt_boundaries(self.head, lab, strength, own)
        borders = Borders.of(regions, strength, with_colour=is_local)
        half = regions.labels[:, ::2, ::2][:, : bins.shape[2], : bins.shape[3]]
        pooled = torch.cat([pool(x, half, regions.count)[0] for x in (bins, palette(lab))], 1)
        features = None
        if maps is not None:
            points = F.normalize(_sample(maps, regions), dim=1)
            features = principal_components(points, regions.area, _COMPONENTS)
        regions = replace(regions, histograms=pooled, features=features)
        planes = {"lab": lab, "strength": strength, "bins": bins}
        return planes | _tensors_of("regions", regions) | _tensors_of("borders", borders)


def _tensors_of(name: str, part: Regions | Borders) -> Entry:
    values = {f"{name}.{field.name}": getattr(part, field.name) for field in fields(part)}
    return {key: x for key, x in values.items() if isinstance(x, Tensor)}


def _sample(maps: Tensor, regions: Regions) -> Tensor:
    """(B, C, h, w) maps at the superpixels' centroids."""
    (height, width) = regions.labels.shape[1:]
    (row, column) = regions.position.unbind(1)
    grid = torch.stack([column * (2 / width) - 1, row * (2 / height) - 1], -1)[:, None]
    return sample_bilinear(maps, grid)[:, :, 0]
