"""Salient objects: the background's features are low-rank, and the object is what is left."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lrtorch.compat.defaults import BEFORE_0_3
from lrtorch.errors import InputError, check_choice, check_flag
from lrtorch.imaging.batch import Batch, Images, resize, unit_rgb
from lrtorch.imaging.letterbox import crop
from lrtorch.imaging.model import ImageModel, Prediction, as_inference
from lrtorch.imaging.objects import Objects, WithObjects
from lrtorch.io.masks import as_label
from lrtorch.nn import Example, MaskHead, load_head
from lrtorch.nn.mask_head import BUILT_IN_NAMES, FIRST_FORMAT, HeadChoice, converted
from lrtorch.ops.batches import in_chunks
from lrtorch.ops.devices import known_true
from lrtorch.parts import Unused
from lrtorch.penalties import Term
from lrtorch.saliency.description import Describe, Description
from lrtorch.saliency.drawing import DRAWINGS
from lrtorch.saliency.features import Dino
from lrtorch.saliency.heads import PICTURE_PLANES, feature_planes, picture_planes
from lrtorch.saliency.objects import Patches, salient_objects
from lrtorch.saliency.prior import Prior, SemanticPrior
from lrtorch.saliency.refinement import MeanField, Refinement
from lrtorch.saliency.scene import Superpixels
from lrtorch.saliency.scoring import Score, Scored
from lrtorch.saliency.separation import Separation
from lrtorch.solvers import Admm, Status
from lrtorch.tracing import foreign_part, obstacle_to_graph, run_compiled, wants_whole_graph

_CPU_CHUNK = 2**12  # superpixels at a time: more fall out of the cache


class Stages(NamedTuple):
    """The tensor code of a saliency model, in the order in which it runs."""

    describe: Describe
    decompose: Separation
    score: Score

    def run(self, small: Tensor, *own: Tensor | None) -> tuple[Scored, Status]:
        """All three, on what `Describe` takes."""
        description = self.describe(small, *own)
        separated = self.decompose(description)
        return self.score(description, separated), separated.status


@dataclass(frozen=True)
class Saliency(Prediction, WithObjects):
    """What `SaliencyModel.predict` returns. It also has `converged`, `iterations` and `residual`.

    Attributes:
        map: (B, 1, H, W) in [0, 1], or a list if the images were one.
        mask: booleans, the map cut at 0.5.
        confidence: (B,) in [0, 1]. It ranks results, and is not a probability.
        objects: each image's masks, boxes and scores. Learnt features split objects that touch.
    """

    mask: Any  # booleans, the map at 0.5
    confidence: Tensor  # (B,) in [0, 1]
    _patches: Patches | None = field(default=None, repr=False)

    def objects_of(self, at: int) -> Objects:
        """The objects of the image at this place in the batch, as a plane of numbers."""
        patches = self._patches
        if patches is not None and not self._is_single:
            patches = Patches(patches.maps[at], patches.box[at])
        return salient_objects(self._plane(self.map, at), patches)


class SaliencyModel(ImageModel):
    """Finds the main object in photographs. `create_model` builds one from its config.

    The superpixels' features are the columns of F = L + S. The background is the low-rank part
    L, and a superpixel's saliency is the l1 norm of its column of S.

    Args:
        regions: how to make the superpixels.
        features: what describes each, such as `ColourTexture` or `Dino`.
        prior: where an object is likely to be.
        low_rank: the term on L.
        sparse: the term on S.
        graph: the term that smooths S over neighbouring superpixels.
        solver: with None there is no decomposition, and S is F times the prior.
        refinement: what cleans the scores up.
        prior_on_features: the power of the prior p that scales each column of F.
        prior_on_weights: the power of 1 - p that weighs each column's sparse term.
        centred: take the likely background's mean from F first.
        normalized: images come normalised with ImageNet's mean and std.
        head: "builtin", a head's file, or None.
        graph_on: "colour" is the graph of SMD's code, and "features" the one in the papers.
        tree_levels: of a tree norm's groups: 4, or 5 as in DNN-EMR.
        drawing: how scores become a map. "guided" carries them to the colour edges at a working
            size, and "full_size" on the photograph itself. "flat" paints each superpixel.
        prior_margin: is added to 1 - p, so that the sparse term of a sure object is not free.
        crop_bars: first cut off letterbox bars and plain frames.

    Example:
        >>> photo = torch.zeros(3, 60, 80)
        >>> photo[0, 20:40, 30:50] = 1
        >>> mask = lrtorch.create_model("salient_objects").predict(photo).mask
        >>> bool(mask[0, 30, 40]), bool(mask[0, 5, 5])
        (True, False)
    """

    task = "saliency"
    graph_on = "colour"
    tree_levels = 4

    def __init__(
        self,
        regions: Superpixels,
        features: nn.Module,
        prior: Prior | None,
        low_rank: Term,
        sparse: Term,
        graph: Term | None,
        solver: Admm | None,
        refinement: Refinement | None,
        prior_on_features: float,
        prior_on_weights: float,
        centred: bool,
        normalized: bool = False,
        head: HeadChoice = None,
        graph_on: str = "colour",
        tree_levels: int = 4,
        drawing: str = "guided",
        prior_margin: float = 0.01,
        crop_bars: bool = True,
    ) -> None:
        super().__init__()
        check_flag("normalized", normalized)
        self.regions = regions
        self.features = features
        self.prior = prior
        self.low_rank = low_rank
        self.sparse = sparse
        self.graph = graph
        self.solver = solver
        self.prior_on_features = prior_on_features
        self.prior_on_weights = prior_on_weights
        self.refinement = refinement
        self.centred = centred
        self.normalized = normalized
        self.graph_on = graph_on
        self.tree_levels = tree_levels
        self.drawing = drawing
        self.prior_margin = prior_margin
        self.crop_bars = crop_bars
        self.head = self.read_head(head)
        self.stages()  # each checks its own settings

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A model from before 0.3.0, which kept its features among its modules, gives its maps."""
        super().__setstate__(state)
        if "features" in state:
            return
        self.drawing = BEFORE_0_3["SaliencyModel"]["drawing"]
        for name, part in self.arguments().items():
            if is_dataclass(part) and (earlier := BEFORE_0_3.get(type(part).__name__)):
                setattr(self, name, replace(part, **earlier))  # type: ignore[type-var]

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Before 0.3.0, a head of format 1 had other names for its weights."""
        head = f"{prefix}head."
        first = {name: state.pop(head + name) for name in FIRST_FORMAT if head + name in state}
        state.update({head + name: x for name, x in converted(first).items()})
        super()._load_from_state_dict(state, prefix, *rest)

    def stages(self) -> Stages:
        """The describe, decompose and score stages, under the model's settings as they are now."""
        separation = Separation(*(getattr(self, each.name) for each in fields(Separation)))
        check_choice("drawing", self.drawing, DRAWINGS)
        drawing = DRAWINGS[self.drawing]
        describe = Describe(
            self.regions, self.features, self.prior, drawing.least_side, self.crop_bars
        )
        return Stages(describe, separation, Score(self.refinement, self.head, drawing))

    def unused_settings(self) -> Iterator[Unused]:
        """Those that have no effect under the others."""
        separation = self.stages().decompose
        yield from separation.unused_settings()
        parts_use_no_graph = isinstance(self.prior, SemanticPrior | None) and isinstance(
            self.refinement, MeanField | None
        )
        if parts_use_no_graph and not separation.needs():
            condition = "unless a term, the prior or the refinement uses the graph"
            yield Unused("regions.max_neighbours", condition, "set graph=laplacian")
        if self.prior is None:
            instead = "choose a prior, or pass one to predict"
            yield Unused(
                "prior_on_features prior_on_weights prior_margin", "with no prior", instead
            )

    def forward(
        self, images: Images, features: Tensor | None = None, prior: Tensor | None = None
    ) -> Any:
        """The `map` of `predict`, which takes the same arguments."""
        return self.predict(images, features, prior).map

    def predict(
        self, images: Images, features: Tensor | None = None, prior: Tensor | None = None
    ) -> Saliency:
        """Find the main object in each image.

        Args:
            images: photographs (B, C, H, W), one (C, H, W), or a list of any sizes. They have one
                or three channels, as uint8, uint16 or floats in [0, 1].
            features: (B, C, h, w), to use in place of the model's own.
            prior: (B, 1, h, w) in [0, 1], to use in place of the model's own.

        Returns:
            A `Saliency`, at the images' size and on their device.

        Raises:
            InputError: for a wrong shape, type or range, or for NaN.
        """
        stages = self.stages()
        if features is not None and getattr(self.head, "task", "") == "dino":
            stages = stages._replace(score=replace(stages.score, head=None))  # it knows no others
        with self._working_on(images) as (batch, output_device):
            photos = [unit_rgb(stack, self.normalized) for stack in batch.stacks]
            small = stages.describe.shrink(photos)
            features = batch.check_aligned(features, "features", small)
            prior = _within_unit(batch.check_aligned(prior, "prior", small, channels=1))
            chunk = max(1, _CPU_CHUNK // self.regions.grid**2)
            if features is None and prior is None and wants_whole_graph(self):
                scored, status = run_compiled(self, _through_stages, small)
            else:
                run = partial(as_inference, stages.run) if self._has_our_parts() else stages.run
                scored, status = in_chunks(run, chunk, small, features, prior)
            drawn = map(stages.score.drawing.enlarge, batch.split(scored.map), photos)
            maps = [soft.to(output_device) for soft in drawn]
            rows = status, scored.confidence, scored.patches
            status, trust, patches = batch.restore_rows(rows, output_device)
            masks = batch.restore([soft >= 0.5 for soft in maps])
            rest = status._asdict() | {"mask": masks, "confidence": trust, "_patches": patches}
            return Saliency(batch.restore(maps), **rest)

    def maps_of(self, images: Tensor) -> Tensor:
        """The stages alone, with no checks, which is what `export` traces.

        Args:
            images: floats (B, 3, H, W).
        """
        stages = self.stages()
        photos = unit_rgb(images, self.normalized)
        scored, _ = stages.run(stages.describe.shrink([photos]))
        return stages.score.drawing.enlarge(scored.map, photos)

    def obstacle_to_graph(self) -> str | None:
        """Why the model cannot be one graph, or None if it can."""
        parts = {
            name: getattr(self, name) for name in ("regions", "features", "prior", "refinement")
        }
        if self.solver is None:
            return foreign_part(parts)
        terms = self.low_rank, self.sparse, self.graph
        return foreign_part(parts) or obstacle_to_graph(self.solver, *terms)

    def pseudo_labels(self, images: Images) -> tuple[Tensor, Tensor, Tensor]:
        """For `Head.fit`: features (B, C, h, w), labels (B, 1, h, w) and confidences (B,).

        Args:
            images: as in `predict`.
        """
        stages = self.stages()
        with self._working_on(images) as (batch, _):
            description = self._described(batch)
            maps = description.feature_maps()
            scored = stages.score(description, stages.decompose(description))
            labels = description.paint(scored.scores, maps.shape[2:])
            return batch.restore_rows((maps, labels, scored.confidence), maps.device)

    def examples(self, images: Sequence[Tensor], labels: Sequence[Any]) -> Iterator[Example]:
        """What a head learns from, for `lrtorch.nn.fit_head`.

        Args:
            images: photographs (C, H, W).
            labels: their masks, as `lrtorch.io.load_mask` reads them. Void pixels are ignored.
        """
        with self._working_on(list(images)) as (batch, _):
            description = self._described(batch)
            planes = self._planes(description)
            planes, boxes = batch.restore_rows((planes, description.box), planes.device)
        for own, box, image, given in zip(planes, boxes, images, labels, strict=True):
            label = as_label(given, image)
            known = torch.stack([label.nan_to_num(0), label.isfinite().to(label)]).to(own)
            known = crop(resize(known[None], own.shape[1:]), box[None], own.shape[-1])[0]
            yield Example(own, known[:1] / known[1:].clamp_min(1e-3), known[1:])

    def new_head(self) -> MaskHead:
        """An untrained head that reads this model's planes."""
        if isinstance(self.features, Dino):
            blank = torch.zeros(1, 3, 64, 64, device=self.placed_on)
            return MaskHead("dino", self.features.describe(blank, 0.5)[0].shape[1], (16,))
        return MaskHead("salient_objects", PICTURE_PLANES, (12, 24, 32, 48, 64))

    def read_head(self, choice: HeadChoice) -> MaskHead | None:
        """The head that a `head` setting asks for.

        Args:
            choice: "builtin", a file of either format, a head, or None.
        """
        if not isinstance(self.features, Dino):
            return load_head(choice, "salient_objects")
        if choice in BUILT_IN_NAMES and not self.features.is_dinov2_small():
            return None  # the built-in head knows no other network's features
        return load_head(choice, "dino")

    def _has_our_parts(self) -> bool:
        """A user's own part may call on autograd, and so may a backbone of theirs."""
        names = (
            "regions",
            "features",
            "prior",
            "low_rank",
            "sparse",
            "graph",
            "solver",
            "refinement",
        )
        parts = {name: getattr(self, name) for name in names}
        parts["penalty"] = getattr(self.low_rank, "penalty", None)
        return foreign_part(parts) is None and not isinstance(self.features, Dino)

    def _described(self, batch: Batch) -> Description:
        describe = self.stages().describe
        return describe(describe.shrink([unit_rgb(x, self.normalized) for x in batch.stacks]))

    def _planes(self, description: Description) -> Tensor:
        if isinstance(self.features, Dino):
            return feature_planes(description.feature_maps(), getattr(self.head, "subspace", None))
        stages = self.stages()
        return picture_planes(stages.score.evidence(description, stages.decompose(description)))


def _through_stages(model: SaliencyModel, small: Tensor) -> tuple[Scored, Status]:
    return model.stages().run(small)


def _within_unit(prior: Tensor | None) -> Tensor | None:
    if prior is not None and known_true(((prior < 0) | (prior > 1)).any()):
        raise InputError(f"prior must lie in [0, 1], got {prior.min():.3g} to {prior.max():.3g}")
    return prior
