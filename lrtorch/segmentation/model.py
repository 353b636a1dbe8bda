"""Segmentation by piecewise flat embedding: k-means on it, or a hierarchy of its contours."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, islice, starmap
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lrtorch.errors import InputError, check_flag, check_number
from lrtorch.imaging.backbone import Backbone
from lrtorch.imaging.batch import FULL_SCALE, Batch, Images, resize, unit_rgb, working_dtype
from lrtorch.imaging.cache import Cache
from lrtorch.imaging.filters import dilate
from lrtorch.imaging.model import ImageModel, Prediction
from lrtorch.nn import Example, MaskHead, load_head
from lrtorch.nn.mask_head import HeadChoice
from lrtorch.ops.batches import join, map_tensors
from lrtorch.ops.devices import known_true, on_host
from lrtorch.ops.multilevel import padded_size
from lrtorch.ops.portable import max_pool_to
from lrtorch.parts import Unused
from lrtorch.segmentation.affinity import Affinity, PixelAffinity
from lrtorch.segmentation.boundaries import PLAIN, PLANES, WIDTHS, WITH_FEATURES, boundary_label
from lrtorch.segmentation.cuts import Cuts, cut_all, enlarge
from lrtorch.segmentation.description import Describe, Description
from lrtorch.segmentation.flattening import Embed
from lrtorch.segmentation.hierarchy import Hierarchy
from lrtorch.segmentation.regions import Oversegmentation
from lrtorch.segmentation.scoring import Score
from lrtorch.segmentation.starts import Eigenmaps, Start
from lrtorch.solvers import FlatEmbedding

_CPU_CHUNK = 8  # graphs of superpixels at a time: more fall out of the cache


class Stages(NamedTuple):
    """The tensor code of a segmentation model, in the order in which it runs."""

    describe: Describe
    decompose: Embed
    score: Score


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

    labels: Any  # int64, from 0
    cuts: Any  # a Cuts for each image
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

    It embeds a graph of the image so that each channel is flat within regions. Then it clusters
    the embedding, or merges superpixels by its contours.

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
        self.stages()  # each checks its own settings
        if segments is not None or hierarchy is None:
            check_number("segments", segments, least=1, most=regions.count // 2, whole=True)
        check_number("level", level, least=0, most=1)
        check_flag("normalized", normalized)
        if clustering == "ncut" and not (isinstance(start, Eigenmaps) and not start.weighted):
            raise InputError("clustering=ncut needs start=eigenmaps, with start.weighted=false")
        if clustering == "ncut" and (solver is not None or hierarchy is not None):
            raise InputError("clustering=ncut takes no solver and no hierarchy")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A model from before 0.3.0, which had no head, merges as it did then."""
        from lrtorch.compat.voting import VotingHierarchy

        super().__setstate__(state)
        if "head" not in state and type(self.hierarchy) is Hierarchy:
            self.hierarchy = VotingHierarchy(**vars(self.hierarchy))

    def stages(self) -> Stages:
        """The describe, decompose and score stages, under the model's settings as they are now."""
        describe = Describe(self.regions, self.affinity, self.features, self.head, self._cache)
        decompose = Embed(self.start, self.solver)
        return Stages(describe, decompose, Score(self.hierarchy, self.clustering))

    def unused_settings(self) -> Iterator[Unused]:
        """Those that have no effect under the others."""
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
        # A backbone must see a picture upright, and so must the caller's maps be.
        stays_upright = any(x is not None for x in (self.features, boundaries, features))
        stays_upright = stays_upright or getattr(self.hierarchy, "upright", False)
        may_turn = self.hierarchy is not None and not stays_upright
        with self._working_on(images) as (batch, output_device):
            # On their sides, tall pictures share a batch with the wide ones.
            turned = [may_turn and x.shape[1] > x.shape[2] for x in batch.each()]
            if any(turned):
                lying = Batch.of(list(map(_turned, batch.each(), turned)))
                batch = replace(lying, form=batch.form)
            described = starmap(self._described, self._chunks(batch, boundaries, features))
            runs = self._together(described)
            pieces = [piece for run in runs for piece in self._solved(run, output_device)]
            *planes, statuses = (list(x) for x in zip(*pieces, strict=True))
            status = batch.restore_rows(join(statuses), output_device)._asdict()
            soft, regions, cuts = (_restored(batch, each, turned) for each in planes)
            return Segmentation(soft, **status, labels=regions, cuts=cuts, _form=batch.form)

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
                planes = self.stages().describe.planes(resize(photo, size))[0]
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

    def _described(
        self, stack: Tensor, boundary_maps: list[Tensor] | None, maps: Tensor | None
    ) -> _Described:
        photo = unit_rgb(stack, self.normalized)
        small = resize(photo, self.regions.working_size(*photo.shape[2:]))
        lines = None
        if boundary_maps is not None:
            lines = torch.stack([_fit_boundary(x, small) for x in boundary_maps])
        return _Described(photo, small, self.stages().describe(small, maps, lines))

    def _together(self, chunks: Iterator[_Described]) -> Iterator[list[_Described]]:
        """Runs of chunks, of any sizes, whose graphs can be solved as one batch."""

        def kind(chunk: _Described) -> tuple[int, torch.dtype, bool]:
            area = chunk.description.graph.area
            return padded_size(area.shape[1]), area.dtype, on_host(area)

        on_cpu = 1 if isinstance(self.affinity, PixelAffinity) else _CPU_CHUNK
        for (*_, is_on_cpu), alike in groupby(chunks, kind):
            while run := list(islice(alike, on_cpu if is_on_cpu else None)):
                yield run

    def _solved(self, run: list[_Described], device: torch.device) -> Iterator[tuple[Any, ...]]:
        """For each chunk: its contours, labels, cuts and status."""
        stages = self.stages()
        descriptions = [chunk.description for chunk in run]
        embedded = stages.decompose.embed_all(descriptions)
        partitions = []
        for chunk, parts in zip(run, stages.score.score_all(descriptions, embedded), strict=True):
            small = resize(chunk.small, parts.nodes.shape[1:])
            nodes = enlarge(parts.nodes, small, chunk.photo)
            partitions.append(replace(parts, nodes=nodes))
        labels = cut_all(partitions, self.segments, self.level if self.segments is None else None)
        for parts, own, (*_, status) in zip(partitions, labels, embedded, strict=True):
            planes = parts.contours().to(device), own.to(device)
            yield *planes, map_tensors(lambda x: x.to(device), parts).each(), status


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
