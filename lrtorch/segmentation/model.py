"""Segmentation by piecewise flat embedding: k-means on it, or a hierarchy of its contours.

`SegmentationModel` follows the paper from picture to regions, in `_describe`, `_embed`,
`_partition` and `_segment`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import groupby, islice, starmap
from operator import itemgetter
from types import NoneType
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import InputError, check_choice, check_flag, check_number, check_part
from lrtorch.imaging.backbone import Backbone, unit_features
from lrtorch.imaging.batch import FULL_SCALE, Batch, Images, resize, unit_rgb, working_dtype
from lrtorch.imaging.cache import Cache, Entry, cached
from lrtorch.imaging.colour import to_lab
from lrtorch.imaging.filters import dilate
from lrtorch.imaging.model import ImageModel, Prediction, Stages, as_inference
from lrtorch.imaging.statistics import colour_varies, principal_components
from lrtorch.imaging.superpixels import paint, pool
from lrtorch.nn import Example, MaskHead, load_head
from lrtorch.nn.mask_head import HeadChoice
from lrtorch.ops.batches import in_chunks, join, map_tensors
from lrtorch.ops.devices import known_true, on_host
from lrtorch.ops.multilevel import padded_size
from lrtorch.ops.portable import max_pool_to, sample_bilinear
from lrtorch.parts import Unused
from lrtorch.segmentation.affinity import Affinity, ImageGraph, PixelAffinity, SuperpixelAffinity
from lrtorch.segmentation.boundaries import (
    PLAIN,
    PLANES,
    WIDTHS,
    WITH_FEATURES,
    Borders,
    boundary_label,
    boundary_planes,
    histograms,
    learnt_boundaries,
    local_boundaries,
    palette,
)
from lrtorch.segmentation.cuts import Cuts, Partitions, cut_all, enlarge, with_constant
from lrtorch.segmentation.hierarchy import Hierarchy
from lrtorch.segmentation.regions import Oversegmentation, Regions
from lrtorch.segmentation.starts import Eigenmaps, Start
from lrtorch.solvers import Embedding, FlatEmbedding, History, Status


class Description(NamedTuple):
    """A batch of working images. What follows this stage works on their superpixels."""

    regions: Regions
    borders: Borders
    # (B, C, h, w), the pixels' own histograms, which a caller's hierarchy may read. With a cache
    # and no such hierarchy, it has no channels.
    bins: Tensor
    graph: ImageGraph
    varies: Tensor  # (B, 1), false for an image of one flat colour


class Embedded(NamedTuple):
    """The n nodes of each graph, in d channels."""

    embedding: Tensor  # (B, d, n) in [0, 1]
    start: Tensor  # (B, n, d)
    status: Status


class _Described(NamedTuple):
    photo: Tensor  # (B, 3, H, W) in [0, 1]
    small: Tensor  # at the working size
    description: Description


@dataclass(frozen=True)
class Segmentation(Prediction):
    """What `SegmentationModel.predict` returns. It also has the fields of a `Status`.

    Attributes:
        map: (B, 1, H, W) in [0, 1], the strength of each contour.
        labels: (B, 1, H, W), the regions' numbers from 0.
        cuts: a `Cuts` for each image, to cut it again at another level of detail.
    """

    labels: Any
    cuts: Any
    _form: str

    @cached_property
    def embedding(self) -> Any:
        """(B, d, H, W) in [0, 1]. It is large, so it is painted when first asked for."""
        if self._form == "single":
            return self.cuts.embedding()
        painted = [cuts.embedding() for cuts in self.cuts]
        if self._form == "list":
            return painted
        return torch.stack(painted)


class SegmentationModel(ImageModel):
    """Divides photographs into regions. `create_model` builds one from its config.

        min sum_ij |W_ij (y_i - y_j)|_1^p  subject to  Y^T D Y = I

    W is a graph of the image, whose edges are weak across boundaries, and D holds its degrees. Each
    channel of the embedding Y comes out flat within regions. The model then clusters Y, or merges
    superpixels by its contours.

    Args:
        regions: how to make the superpixels.
        affinity: how to weigh the graph's edges.
        start: where the embedding starts.
        solver: with None, the embedding is the start itself.
        hierarchy: how to merge. With None, the embedding is clustered.
        segments: the most regions. A hierarchy may leave it None.
        level: where a hierarchy is then cut, from 0 to 1.
        normalized: images come normalised with ImageNet's mean and std.
        features: a backbone, whose features go into the graph, the start and the hierarchy.
        clustering: "kmeans", or "ncut" for a normalized cut of the start's eigenvectors.
        head: "builtin" or a head's file, whose boundaries take the place of the local ones.

    Example:
        >>> photo = torch.zeros(3, 60, 80)
        >>> photo[0, :, 40:] = 1
        >>> lrtorch.create_model("pfe", segments=2).predict(photo).labels.unique()
        tensor([0, 1])

    References:
        Fang, Liao and Yu, Piecewise Flat Embedding for Image Segmentation, section 4.
    """

    task = "segmentation"
    clustering = "kmeans"
    _cache: Cache | None = None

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
        features: Backbone | None = None,
        clustering: str = "kmeans",
        head: HeadChoice = None,
    ) -> None:
        super().__init__()
        self.clustering = clustering
        self.regions = regions
        self.affinity = affinity
        self.start = start
        self.solver = solver
        self.hierarchy = hierarchy
        self.segments = segments
        self.level = level
        self.normalized = normalized
        self.features = features
        self.head = self.read_head(head)
        self._check_settings()
        if segments is not None or hierarchy is None:
            check_number("segments", segments, least=1, most=regions.count // 2, whole=True)
        check_number("level", level, least=0, most=1)
        check_flag("normalized", normalized)
        if clustering == "ncut" and not (isinstance(start, Eigenmaps) and not start.weighted):
            raise InputError("clustering=ncut needs start=eigenmaps, with start.weighted=false")
        if clustering == "ncut" and (solver is not None or hierarchy is not None):
            raise InputError("clustering=ncut takes no solver and no hierarchy")

    def forward(
        self, images: Images, boundaries: Images | None = None, features: Tensor | None = None
    ) -> Any:
        """The contour `map` of `predict` if the model has a hierarchy, or else the `embedding`."""
        result = self.predict(images, boundaries, features)
        if self.hierarchy is None:
            return result.embedding
        return result.map

    def predict(
        self, images: Images, boundaries: Images | None = None, features: Tensor | None = None
    ) -> Segmentation:
        """Divide each image into regions.

        Args:
            images: photographs (B, C, H, W), one (C, H, W), or a list of any sizes. They have one
                or three channels, as uint8, uint16 or floats in [0, 1].
            boundaries: a map (1, H, W) in [0, 1] for each image, in place of the local boundaries.
            features: (B, C, h, w), to use in place of the model's own.

        Returns:
            A `Segmentation`, at the images' size and on their device.

        Raises:
            InputError: for a wrong shape, type or range, or for NaN.
        """
        self._check_settings()
        with self._working_on(images) as (batch, output_device):
            batch, turned = self._lying(batch, boundaries, features)
            described = starmap(self._described, self._chunks(batch, boundaries, features))
            runs = self._together(described)
            pieces = [piece for run in runs for piece in self._segment(run, output_device)]
            *planes, statuses = (list(x) for x in zip(*pieces, strict=True))
            status = batch.restore_rows(join(statuses), output_device)._asdict()
            soft, regions, cuts = (_restored(batch, each, turned) for each in planes)
            return Segmentation(soft, **status, labels=regions, cuts=cuts, _form=batch.form)

    def decomposition(
        self, images: Images, boundaries: Images | None = None, features: Tensor | None = None
    ) -> Embedding:
        """The flat embedding of the model's own graph, with its energy in each step.

        `channels` and `weighted` have a row for each node, and are lists for a list of images.
        `predict` has the embedding as a picture.

        Args:
            images: as in `predict`.
            boundaries: as in `predict`.
            features: as in `predict`.

        Raises:
            InputError: as `predict` does, and if the model has no solver.
        """
        self._check_settings()
        self._check_has_solver()
        with self._working_on(images) as (batch, device):
            batch, _ = self._lying(batch, boundaries, features)
            solved = []
            channels = []
            for chunk in self._chunks(batch, boundaries, features):
                description = self._described(*chunk).description
                graph = description.graph
                padded = ImageGraph.joined([graph]) if self._knows_padding() else graph
                start = self.start(padded) * description.varies[..., None]
                flat = self._solve(padded, start, history=True)
                nodes = graph.area.shape[1]
                channels.append([x[:, :nodes].to(device) for x in (flat.channels, flat.weighted)])
                solved.append(flat)
            upright = [False] * len(batch)
            own, weighted = (_restored(batch, [*x], upright) for x in zip(*channels, strict=True))
            status = batch.restore_rows(join([flat.status for flat in solved]), device)
            history = History.joined([flat.history for flat in solved if flat.history])
            history = history.map(lambda x: batch.restore_rows(x, device))
            return Embedding(own, weighted, *status, history)

    def _lying(self, batch: Batch, boundaries: Any, features: Any) -> tuple[Batch, list[bool]]:
        """On their sides, tall pictures share a batch with the wide ones. The list marks them."""
        # A backbone must see a picture upright, and so must the caller's maps be.
        stays_upright = any(x is not None for x in (self.features, boundaries, features))
        stays_upright = stays_upright or getattr(self.hierarchy, "upright", False)
        may_turn = self.hierarchy is not None and not stays_upright
        turned = [may_turn and x.shape[1] > x.shape[2] for x in batch.each()]
        if any(turned):
            lying = Batch.of(list(map(_turned, batch.each(), turned)))
            batch = replace(lying, form=batch.form)
        return batch, turned

    def _describe(
        self, small: Tensor, maps: Tensor | None = None, boundaries: Tensor | None = None
    ) -> Description:
        """Step 1: superpixels, boundaries, and the graph W.

        Args:
            small: (B, 3, H, W) in [0, 1], at the superpixels' working size.
            maps: the caller's own features, (B, C, h, w).
            boundaries: the caller's own, (B, 1, H, W).
        """
        lab, strength, bins, regions, borders = in_chunks(
            self._cached_cues, 1, small, maps, boundaries
        )
        object.__setattr__(regions, "length", borders.length)  # spares a pass over the pixels
        varies = colour_varies(lab)
        if boundaries is not None:
            varies = varies | (boundaries.amax((1, 2, 3))[:, None] > 0)
        graph = self.affinity(lab, regions, strength, borders)
        return Description(regions, borders, bins, graph, varies)

    def _cues(self, rgb: Tensor, maps: Tensor | None, boundaries: Tensor | None) -> Entry:
        """All the work on pixels, which a cache spares."""
        own = self._feature_maps(rgb) if maps is None or self._head_reads_features else None
        if maps is None and own is not None:
            maps = unit_features(own, key_share=0.25)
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
            points = F.normalize(_at_centroids(maps, regions), dim=1)
            features = principal_components(points, regions.area, count=24)
        regions = replace(regions, histograms=pooled, features=features)
        planes = {"lab": lab, "strength": strength, "bins": bins}
        return planes | _tensors_of("regions", regions) | _tensors_of("borders", borders)

    def _cached_cues(
        self, rgb: Tensor, maps: Tensor | None, boundaries: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Regions, Borders]:
        left_out = self._left_out_of_cache()

        def compute(*given: Any) -> Entry:
            return {name: x for name, x in self._cues(*given).items() if name not in left_out}

        settings = self.regions, self.features, self.head, left_out
        found = cached(self._cache, settings, compute, rgb, maps, boundaries)
        lab = found["lab"] if "lab" in found else to_lab(rgb).contiguous()
        strength, bins = (found.get(name, lab[:, :0]) for name in ("strength", "bins"))
        own = {field.name: found.get(f"regions.{field.name}") for field in fields(Regions)}
        regions = Regions(**own | {"columns": rgb.shape[3] // self.regions.cell})  # type: ignore[arg-type]
        borders = Borders(*(found[f"borders.{field.name}"] for field in fields(Borders)))
        return lab, strength, bins, regions, borders

    def _left_out_of_cache(self) -> list[str]:
        """Planes would be most of an entry. Lab is quick to make, and few parts read the others."""
        if self._cache is None:
            return []
        names = ["lab"]
        if type(self.affinity) is SuperpixelAffinity:
            names.append("strength")
        if self.hierarchy is None or type(self.hierarchy) is Hierarchy:
            names.append("bins")
        return names

    def _embed(self, varies: Tensor, image: ImageGraph) -> Embedded:
        """Step 2: the start (section 4.3), and from it the flat embedding Y (section 3)."""
        start = self.start(image) * varies[..., None]
        if self.solver is None:
            start = start.where(image.present, start[:, :1])
            channels = (start - start.amin(1, keepdim=True)).mT
            channels = channels / channels.amax((1, 2), True).clamp_min(1e-20)
            return Embedded(channels, start, Status.at_once(start))
        flat = self._solve(image, start)
        return Embedded(flat.weighted.mT, start, flat.status)

    def _solve(self, image: ImageGraph, start: Tensor, **options: Any) -> Embedding:
        assert self.solver is not None
        # The solver's weights were chosen for a graph whose degrees have this sum.
        volume = 6e5
        if image.features is not None:
            volume *= 10  # learnt features drift inside an object, and need a stronger pull
        if image.sizes is not None:
            options |= {"present": image.present, "groups": image.groups}
        return self.solver.solve(image.graph, start, image.degree, image.pairs, volume, **options)

    def _knows_padding(self) -> bool:
        """A caller's own part does not."""
        has_our_start = type(self.start) in (Start, Eigenmaps)
        return has_our_start and type(self.solver) in (FlatEmbedding, NoneType)

    def _embed_all(self, descriptions: list[Description]) -> list[Embedded]:
        """Graphs of one `padded_size` are embedded as one batch."""
        if not self._knows_padding():
            return [self._embed(each.varies, each.graph) for each in descriptions]
        joined = ImageGraph.joined([each.graph for each in descriptions])
        varies = join([each.varies for each in descriptions])
        embedding, start, status = as_inference(self._embed, varies, joined)
        results = []
        end = 0
        for each in descriptions:
            count, nodes = each.graph.area.shape
            own = slice(end, end + count)
            end += count
            own_status = map_tensors(itemgetter(own), status)
            results.append(Embedded(embedding[own, :, :nodes], start[own, :nodes], own_status))
        return results

    def _partition(
        self, descriptions: list[Description], embeddings: list[Embedded]
    ) -> list[Partitions]:
        """Step 3: all that a cut needs, for clustering (section 4.1) or a hierarchy (4.2).

        Stacks of different sizes share a hierarchy's rounds of merging.
        """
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

    def _segment(self, run: list[_Described], device: torch.device) -> Iterator[tuple[Any, ...]]:
        """Steps 2 and 3, and the cut. For each chunk: its contours, labels, cuts and status."""
        descriptions = [chunk.description for chunk in run]
        embedded = self._embed_all(descriptions)
        partitions = []
        for chunk, parts in zip(run, self._partition(descriptions, embedded), strict=True):
            small = resize(chunk.small, parts.nodes.shape[1:])
            nodes = enlarge(parts.nodes, small, chunk.photo)
            partitions.append(replace(parts, nodes=nodes))
        labels = cut_all(partitions, self.segments, self.level if self.segments is None else None)
        for parts, own, (*_, status) in zip(partitions, labels, embedded, strict=True):
            planes = parts.contours().to(device), own.to(device)
            yield *planes, map_tensors(lambda x: x.to(device), parts).each(), status

    def stages(self) -> Stages:
        """The describe, decompose and score stages, under the model's settings as they are now."""
        return Stages.of(self)

    def _decompose(self, description: Description) -> Embedded:
        return self._embed_all([description])[0]

    def _score(self, description: Description, embedded: Embedded) -> Partitions:
        return self._partition([description], [embedded])[0]

    def examples(self, images: Sequence[Tensor], labels: Sequence[Any]) -> Iterator[Example]:
        """What a head learns from, for `lrtorch.nn.fit_head`.

        Args:
            images: photographs (C, H, W).
            labels: for each, a label image (H, W), or a list of several people's.
        """
        for image, label in zip(images, labels, strict=True):
            with self._working_on(image) as (batch, _):
                photo = unit_rgb(batch.stacks[0], self.normalized)
                size = self.regions.working_size(*photo.shape[2:])
                planes = self._planes(resize(photo, size))[0]
            yield Example.of(planes, boundary_label(label, image, size).to(planes))

    def new_head(self) -> MaskHead:
        """An untrained head that reads this model's planes."""
        return MaskHead(self._head_task(), PLANES[self._head_task()], WIDTHS)

    def read_head(self, choice: HeadChoice) -> MaskHead | None:
        """The head that a `head` setting asks for.

        Args:
            choice: "builtin", a head's file, a head, or None.
        """
        return load_head(choice, self._head_task())

    def _chunks(
        self, batch: Batch, boundaries: Images | None, features: Tensor | None
    ) -> Iterator[tuple[Tensor, list[Tensor] | None, Tensor | None]]:
        """Images of one size that are described together, with the caller's maps of them.

        On the CPU, one image at a time fits the cache.
        """
        boundary_maps = _each(boundaries, len(batch))
        first = batch.stacks[0]
        like = first.new_empty(0, dtype=working_dtype(first))
        features = batch.check_aligned(features, "features", like)
        learnt = [None] * len(batch.stacks) if features is None else batch.split(features)
        for stack, places, maps in zip(batch.stacks, batch.members, learnt, strict=True):
            size = 1 if on_host(stack) else len(stack)
            for start in range(0, len(stack), size):
                chunk = slice(start, start + size)
                own = boundary_maps and [boundary_maps[place] for place in places[chunk]]
                yield stack[chunk], own, None if maps is None else maps[chunk]

    def _head_task(self) -> str:
        """Only the features of DINOv2-small are read by a head."""
        if isinstance(self.features, Backbone) and self.features.is_dinov2_small():
            return WITH_FEATURES
        return PLAIN

    def _planes(self, small: Tensor) -> Tensor:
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

    def _described(
        self, stack: Tensor, boundary_maps: list[Tensor] | None, maps: Tensor | None
    ) -> _Described:
        photo = unit_rgb(stack, self.normalized)
        small = resize(photo, self.regions.working_size(*photo.shape[2:]))
        lines = None
        if boundary_maps is not None:
            lines = torch.stack([_fit_boundary(x, small) for x in boundary_maps])
        return _Described(photo, small, self._describe(small, maps, lines))

    def _together(self, chunks: Iterator[_Described]) -> Iterator[list[_Described]]:
        """Runs of chunks, of any sizes, whose graphs can be solved as one batch."""

        def kind(chunk: _Described) -> tuple[int, torch.dtype, bool]:
            area = chunk.description.graph.area
            return padded_size(area.shape[1]), area.dtype, on_host(area)

        # More than eight graphs of superpixels, or one of pixels, fall out of a CPU's cache.
        on_cpu = 1 if isinstance(self.affinity, PixelAffinity) else 8
        for (*_, is_on_cpu), alike in groupby(chunks, kind):
            while run := list(islice(alike, on_cpu if is_on_cpu else None)):
                yield run

    def _check_settings(self) -> None:
        """A user may change any attribute, so each call checks the parts again."""
        check_part("regions", self.regions, Oversegmentation)
        check_part("features", self.features, Backbone | None)
        check_part("solver", self.solver, FlatEmbedding | None)
        check_choice("clustering", self.clustering, ("kmeans", "ncut"))

    def unused_settings(self) -> Iterator[Unused]:
        """The settings that have no effect under the others."""
        if self.segments is not None:
            instead = "set segments=null, in a model with a hierarchy"
            yield Unused("level", "while segments is given", instead)
        if self.features is None:
            keys = "affinity.features affinity.distant start.components"
            keys += " hierarchy.features hierarchy.feature_cost"
            instead = "choose features=dino, or pass features to predict"
            yield Unused(keys, "without learnt features", instead)
        elif getattr(self.start, "components", 0):
            condition = "while the start is the learnt features' principal components"
            yield Unused("start.method start.channels", condition, "set start.components=0")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A model from before 0.3.0, which had no head, merges as it did then."""
        from lrtorch.compat.voting import VotingHierarchy

        super().__setstate__(state)
        if "head" not in state and type(self.hierarchy) is Hierarchy:
            self.hierarchy = VotingHierarchy(**vars(self.hierarchy))


def _tensors_of(name: str, part: Regions | Borders) -> Entry:
    values = {f"{name}.{field.name}": getattr(part, field.name) for field in fields(part)}
    return {key: x for key, x in values.items() if isinstance(x, Tensor)}


def _at_centroids(maps: Tensor, regions: Regions) -> Tensor:
    """(B, C, h, w) maps at the superpixels' centroids."""
    height, width = regions.labels.shape[1:]
    row, column = regions.position.unbind(1)
    grid = torch.stack([column * (2 / width) - 1, row * (2 / height) - 1], -1)[:, None]
    return sample_bilinear(maps, grid)[:, :, 0]


def _on_superpixels(description: Description, embedded: Embedded) -> Tensor:
    """A graph's nodes may be pixels, and a hierarchy merges superpixels."""
    graph = description.graph
    if graph.pairs is not None:
        return embedded.embedding
    regions = description.regions
    painted = resize(paint(embedded.embedding, graph.labels), regions.labels.shape[1:])
    return pool(painted, regions.labels, regions.count)[0]


def _each(boundaries: Images | None, count: int) -> list[Tensor] | None:
    if boundaries is None:
        return None
    batch = Batch.of(boundaries, "boundaries")
    if len(batch) != count:
        raise InputError(
            f"boundaries must hold one map for each of {count} images, got {len(batch)}"
        )
    return batch.each()


def _restored(batch: Batch, chunks: list[Any], turned: list[bool]) -> Any:
    """The chunks' planes or `Cuts`, upright and in the caller's order and form."""
    each = list(map(_turned, replace(batch, form="list").restore(chunks), turned))
    if batch.form == "single":
        return each[0]
    if batch.form == "batch" and isinstance(each[0], Tensor):
        return torch.stack(each)
    return each


def _turned(image: Any, wanted: bool) -> Any:
    """A plane (C, H, W), or an image's `Cuts`, with rows for columns if that is `wanted`."""
    if not wanted:
        return image
    if isinstance(image, Cuts):
        return Cuts(replace(image.partitions, nodes=_turned(image.partitions.nodes, True)))
    return image.mT.contiguous()


def _fit_boundary(boundary: Tensor, small: Tensor) -> Tensor:
    scale = FULL_SCALE.get(boundary.dtype, 1)
    values = boundary.to(small.device, working_dtype(small)).mean(0, keepdim=True) / scale
    if known_true(~((values >= 0) & (values <= 1)).all()):
        raise InputError("boundaries must be uint8, uint16 or floats in [0, 1], with no NaN")
    # A thin contour may run a pixel or two beside the superpixels' border.
    return dilate(max_pool_to(values, small.shape[2:]), 2)
