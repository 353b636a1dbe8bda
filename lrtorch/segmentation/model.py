"""Segmentation by piecewise flat embedding: k-means on it, or a hierarchy of its contours."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import InputError, check_flag, check_number, check_part
from lrtorch.imaging.batch import FULL_SCALE, Batch, Images, resize, unit_rgb, working_dtype
from lrtorch.imaging.colour import to_lab
from lrtorch.imaging.model import ImageModel, Prediction
from lrtorch.imaging.morphology import dilate
from lrtorch.imaging.statistics import colour_varies
from lrtorch.imaging.superpixels import paint, pool
from lrtorch.ops.batches import join
from lrtorch.ops.device_reads import has_values, on_host
from lrtorch.segmentation.affinity import Affinity, ImageGraph
from lrtorch.segmentation.boundaries import Borders, histograms, local_boundaries
from lrtorch.segmentation.cuts import Partitions, enlarge
from lrtorch.segmentation.hierarchy import Hierarchy
from lrtorch.segmentation.regions import Oversegmentation
from lrtorch.segmentation.starts import Eigenmaps, Start
from lrtorch.solvers import FlatEmbedding
from lrtorch.solvers.loop import Status

_VOLUME = 6e5  # the sum of the degrees at which the solver's weights were chosen


@dataclass(frozen=True)
class Segmentation(Prediction):
    """`map` holds contours: the ultrametric contour map, or else the embedding's own."""

    labels: Any  # int64, from 0
    cuts: Any  # a Cuts for each image
    _form: str

    @cached_property
    def embedding(self) -> Any:
        """(B, d, H, W) in [0, 1]. It is large, so it is painted when first asked for."""
        if self._form == "single":
            return self.cuts.embedding()
        painted = [cuts.embedding() for cuts in self.cuts]
        return painted if self._form == "list" else torch.stack(painted)


class SegmentationModel(ImageModel):
    """Embed a graph of the image, then cluster it into `segments` or merge by its contours.

    With no solver the embedding is the start itself. A hierarchy is cut at `level`, unless
    `segments` is given. Calling the model gives the contour map if it has a hierarchy, and
    otherwise the embedding.
    """

    task = "segmentation"

    def __init__(
        self,
        regions: Oversegmentation,
        affinity: Affinity,
        start: Start | Eigenmaps,
        solver: FlatEmbedding | None,
        hierarchy: Hierarchy | None,
        segments: int | None,
        level: float,
        normalized: bool = False,
    ) -> None:
        super().__init__()
        check_part("regions", regions, Oversegmentation)
        check_part("solver", solver, FlatEmbedding | None)
        if segments is not None or hierarchy is None:
            check_number("segments", segments, least=1, most=regions.count // 2, whole=True)
        check_number("level", level, least=0, most=1)
        check_flag("normalized", normalized)
        self.regions, self.affinity, self.start, self.solver = regions, affinity, start, solver
        self.hierarchy, self.segments, self.level = hierarchy, segments, level
        self.normalized = normalized

    def forward(self, images: Images, boundaries: Images | None = None) -> Any:
        result = self.predict(images, boundaries)
        return result.embedding if self.hierarchy is None else result.map

    def predict(self, images: Images, boundaries: Images | None = None) -> Segmentation:
        """`boundaries`, a (1, H, W) map in [0, 1] for each image, replace the local ones."""
        with self._working_on(images) as (batch, home):
            given = _each(boundaries, len(batch))
            level, pieces = self.level if self.segments is None else None, []
            for stack, places in zip(batch.stacks, batch.members, strict=True):
                # k-means can turn rounding into other regions. On the CPU a batch gains little,
                # so there each image goes alone and gives exactly the same in any batch.
                size = 1 if on_host(stack) else len(stack)
                for top in range(0, len(stack), size):
                    own = given and [given[place] for place in places[top : top + size]]
                    parts, status = self._solve(stack[top : top + size], own, home)
                    planes = parts.contours(), parts.cut(self.segments, level), parts.each()
                    pieces.append((*planes, status))
            maps, labels, cuts, statuses = (list(column) for column in zip(*pieces, strict=True))
            status = batch.restore_rows(join(statuses), home)._asdict()
            if batch.form == "batch":
                maps, labels = [torch.cat(maps)], [torch.cat(labels)]
            each = batch.restore([[image for some in cuts for image in some]])
            soft, regions = batch.restore(maps), batch.restore(labels)
            return Segmentation(soft, **status, labels=regions, cuts=each, _form=batch.form)

    def _solve(
        self, stack: Tensor, given: list[Tensor] | None, home: torch.device
    ) -> tuple[Partitions, Status]:
        photo = unit_rgb(stack, self.normalized)
        small = resize(photo, self.regions.working_size(*photo.shape[2:]))
        lab = to_lab(small)
        regions, bins = self.regions(lab), histograms(lab)
        if given is None:
            strength = local_boundaries(lab, bins)
        else:
            strength = torch.stack([_fit_boundary(boundary, small) for boundary in given])
        borders = Borders.of(regions, strength, with_colour=given is None)
        image = self.affinity(lab, regions, strength, borders)
        varies = colour_varies(lab)
        varies = varies | (given is not None and strength.amax((1, 2, 3))[:, None] > 0)
        embedding, status = self._embed(image, varies)
        nodes, area, merges = image.labels, image.area, None
        if self.hierarchy is not None:
            if image.pairs is None:
                painted = resize(paint(embedding, nodes), lab.shape[2:])
                embedding = pool(painted, regions.labels, regions.count)[0]
            merges = self.hierarchy(regions, borders, bins, embedding)
            merges = replace(merges, levels=merges.levels * varies).to(home)
            nodes, area = regions.labels, regions.area
        nodes = enlarge(nodes, resize(small, nodes.shape[1:]), photo)
        return Partitions(nodes.to(home), embedding.to(home), area.to(home), merges), status

    def _embed(self, image: ImageGraph, varies: Tensor) -> tuple[Tensor, Status]:
        start = self.start(image) * varies[..., None]
        if self.solver is None:
            start = (start - start.amin(1, keepdim=True)).mT
            return start / start.amax((1, 2), keepdim=True).clamp_min(1e-20), Status.at_once(start)
        flat = self.solver.solve(image.graph, start, image.degree, image.pairs, _VOLUME)
        return flat.weighted.mT, flat.status


def _each(boundaries: Images | None, count: int) -> list[Tensor] | None:
    if boundaries is None:
        return None
    batch = Batch.of(boundaries, "boundaries")
    if len(batch) != count:
        raise InputError(
            f"boundaries must hold one map for each of {count} images, got {len(batch)}"
        )
    return list(replace(batch, form="list").restore(batch.stacks))


def _fit_boundary(boundary: Tensor, small: Tensor) -> Tensor:
    scale = FULL_SCALE.get(boundary.dtype, 1)
    values = boundary.to(small.device, working_dtype(small)).mean(0, keepdim=True) / scale
    if has_values(values) and not (values.min() >= 0 and values.max() <= 1):
        raise InputError("boundaries must be uint8, uint16 or floats in [0, 1], with no NaN")
    # A thin contour may run a pixel or two beside the superpixels' border.
    return dilate(F.adaptive_max_pool2d(values, small.shape[2:]), 2)
