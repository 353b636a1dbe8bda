"""Salient objects, as BFMN, DNN-EMR, SMD and the thesis find them. They differ only in their terms.

`SaliencyModel` follows the papers from picture to map, in `_describe`, `_decompose` and `_score`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lrtorch.compat.defaults import BEFORE_0_3
from lrtorch.errors import InputError, check_choice, check_flag, check_number, check_part
from lrtorch.imaging.batch import Batch, Images, resize, unit_rgb
from lrtorch.imaging.letterbox import crop, picture_box, whole_box
from lrtorch.imaging.model import ImageModel, Prediction, Stages, as_inference
from lrtorch.imaging.objects import Objects, WithObjects
from lrtorch.imaging.statistics import min_max, weighted_means
from lrtorch.io.masks import as_label
from lrtorch.nn import Example, MaskHead, load_head
from lrtorch.nn.mask_head import BUILT_IN_NAMES, FIRST_FORMAT, HeadChoice, converted
from lrtorch.ops.batches import in_chunks
from lrtorch.ops.devices import known_true
from lrtorch.parts import Unused
from lrtorch.penalties import Term
from lrtorch.saliency.drawing import DRAWINGS, Flat, SuperpixelDecomposition, enlarged_labels
from lrtorch.saliency.features import Dino, Features, from_maps, sample_at
from lrtorch.saliency.heads import HEADS, PICTURE_PLANES, Evidence, feature_planes, picture_planes
from lrtorch.saliency.objects import Patches, salient_objects
from lrtorch.saliency.prior import Prior, PriorMaps, SemanticPrior
from lrtorch.saliency.refinement import MeanField, Refinement, confidence
from lrtorch.saliency.scene import Scene, Superpixels
from lrtorch.solvers import Admm, Decomposition, Status
from lrtorch.tracing import foreign_part, obstacle_to_graph, run_compiled, wants_whole_graph


class Description(NamedTuple):
    """A batch of photographs, less any letterbox bars, as superpixels."""

    box: Tensor  # (B, 4), the picture within its bars
    guide: Tensor  # (B, 3, S, S), with the bars; the scores are carried to its colour edges
    scene: Scene
    features: Features
    prior: PriorMaps | None


class Separated(NamedTuple):
    """What the decomposition found."""

    scores: Tensor  # (B, n) in [0, 1]
    status: Status


class Scored(NamedTuple):
    """A batch of maps, at the working size."""

    scores: Tensor  # (B, n), one for each superpixel
    map: Tensor  # (B, c, s, s), which the drawing enlarges
    confidence: Tensor  # (B,)
    patches: Patches | None  # with learnt features


@dataclass(frozen=True)
class Saliency(Prediction, WithObjects):
    """What `SaliencyModel.predict` returns. It also has `converged`, `iterations` and `residual`.

    Attributes:
        map: (B, 1, H, W) in [0, 1], or a list if the images were one.
        mask: booleans, the map cut at 0.5.
        confidence: (B,) in [0, 1]. It ranks results, and is not a probability.
        objects: each image's masks, boxes and scores. Learnt features split objects that touch.
    """

    mask: Any
    confidence: Tensor
    _patches: Patches | None = field(default=None, repr=False)

    def objects_of(self, at: int) -> Objects:
        """The objects of the image at this place in the batch, as a plane of numbers."""
        patches = self._patches
        if patches is not None and not self._is_single:
            patches = Patches(patches.maps[at], patches.box[at])
        return salient_objects(self._plane(self.map, at), patches)


class SaliencyModel(ImageModel):
    """Finds the main object in photographs. `create_model` builds one from its config.

        min f(L) + sum_j w_j g(S_j) + h(S)  subject to  F = L + S

    Column j of F holds the features of superpixel j. The background is the low-rank part L, and
    a superpixel's saliency is |S_j|_1. f, g and h are `low_rank`, `sparse` and `graph`, and the
    weights w come from the prior. BFMN's terms are

        (2 |U|_* + |V|_F^2) / 3 + lambda sum |S|^(2/3) + gamma trace(S Q S^T),  where L = U V^T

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
        tree_levels: the levels of a tree norm's groups: 4, or 5 as in DNN-EMR.
        drawing: how scores become a map. "guided" carries them to the colour edges at a working
            size, and "full_size" on the photograph itself. "flat" paints each superpixel.
        prior_margin: is added to 1 - p, so that the sparse term of a sure object is not free.
        crop_bars: first cut off letterbox bars and plain frames.
        split: part objects that touch, where learnt features differ. With False, each connected
            piece of the mask is one object.

    Example:
        >>> photo = torch.zeros(3, 60, 80)
        >>> photo[0, 20:40, 30:50] = 1
        >>> mask = lrtorch.create_model("salient_objects").predict(photo).mask
        >>> bool(mask[0, 30, 40]), bool(mask[0, 5, 5])
        (True, False)

    References:
        Li, Zhang, Xiao, Zhang and Sun, Unsupervised Learning for Salient Object Detection via
        Minimization of Bilinear Factor Matrix Norm, equations (5) and (11).
        Liu, Zhou, Liu, Sun, Li and Fang, Saliency detection via double nuclear norm maximization
        and ensemble manifold regularization, section 3.
        Zhang, master's thesis on saliency by non-convex low-rank decomposition, Shenzhen
        University, chapter 3.
        Peng, Li, Ling, Hu, Xiong and Maybank, Salient Object Detection via Structured Matrix
        Decomposition, 2017.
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
        split: bool = True,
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
        self.split = split
        self.head = self.read_head(head)
        self._check_settings()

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
        self._check_settings()
        with self._working_on(images) as (batch, output_device):
            photos, small, features, prior = self._checked(batch, features, prior)
            if features is None and prior is None and wants_whole_graph(self):
                scored, status = run_compiled(self, SaliencyModel._run, small)
            else:
                run = partial(as_inference, self._run) if self._has_our_parts() else self._run
                # More than 4,096 superpixels at a time fall out of a CPU's cache.
                chunk = max(1, 2**12 // self.regions.grid**2)
                scored, status = in_chunks(run, chunk, small, features, prior)
            drawn = map(self._drawing.enlarge, batch.split(scored.map), photos)
            maps = [soft.to(output_device) for soft in drawn]
            rows = status, scored.confidence, scored.patches
            status, trust, patches = batch.restore_rows(rows, output_device)
            masks = batch.restore([soft >= 0.5 for soft in maps])
            rest = status._asdict() | {"mask": masks, "confidence": trust, "_patches": patches}
            return Saliency(batch.restore(maps), **rest)

    def decomposition(
        self, images: Images, features: Tensor | None = None, prior: Tensor | None = None
    ) -> SuperpixelDecomposition:
        """F = L + S as the model solves it, with the history of that solve.

        Args:
            images: as in `predict`.
            features: as in `predict`.
            prior: as in `predict`.

        Raises:
            InputError: as `predict` does, and if the model has no solver.
        """
        self._check_settings()
        self._check_has_solver()
        with self._working_on(images) as (batch, device):
            photos, *given = self._checked(batch, features, prior)
            description = self._describe(*given)
            matrix, weights = self._matrix_and_weights(description)
            parts = self._solve(description, matrix, weights, history=True)
            assert parts.history is not None
            each = batch.split(description.scene.labels), batch.split(description.box), photos
            labels = [enlarged_labels(*stack).to(device) for stack in zip(*each, strict=True)]
            restored: Any = partial(batch.restore_rows, output_device=device)
            return SuperpixelDecomposition(
                *restored((parts.low_rank, parts.sparse, *parts.status)),
                history=parts.history.map(restored),
                state=restored(parts.state),
                matrix=restored(matrix),
                superpixels=batch.restore(labels),
            )

    def _checked(
        self, batch: Batch, features: Tensor | None, prior: Tensor | None
    ) -> tuple[list[Tensor], Tensor, Any, Any]:
        """The photographs in [0, 1], and then what `_describe` takes."""
        photos = [unit_rgb(stack, self.normalized) for stack in batch.stacks]
        small = self._shrink(photos)
        features = batch.check_aligned(features, "features", small)
        prior = _within_unit(batch.check_aligned(prior, "prior", small, channels=1))
        return photos, small, features, prior

    def _run(
        self, small: Tensor, maps: Tensor | None = None, prior: Tensor | None = None
    ) -> tuple[Scored, Status]:
        """The three stages, on what `_describe` takes."""
        description = self._describe(small, maps, prior)
        separated = self._decompose(description)
        # The head of dino can read no features but its own.
        with_head = maps is None or getattr(self.head, "task", "") != "dino"
        return self._score(description, separated, with_head), separated.status

    def _shrink(self, photos: list[Tensor]) -> Tensor:
        """Stacks (b, 3, H, W) of any sizes, as one batch of working images (B, 3, S, S)."""
        side = max(self.regions.side, getattr(self.features, "side", 0), self._drawing.least_side)
        return torch.cat([resize(photo, (side, side)) for photo in photos])

    def _describe(
        self, small: Tensor, maps: Tensor | None = None, prior: Tensor | None = None
    ) -> Description:
        """Step 1: superpixels, their features, and the prior.

        Args:
            small: (B, 3, S, S) in [0, 1], from `_shrink`.
            maps: the caller's own features, (B, C, h, w).
            prior: the caller's own prior, (B, 1, h, w).
        """
        side = self.regions.side
        working = resize(small, (side, side))
        box = picture_box(working) if self.crop_bars else whole_box(working)
        source = small if getattr(self.features, "side", 0) > side else working
        rgb = crop(source, box, source.shape[-1])
        scene = self.regions(resize(rgb, (side, side)))

        if maps is None:
            features = self.features(scene, rgb)
        else:
            features = from_maps(crop(maps, box, max(maps.shape[-2:])), scene)

        prior_maps = None
        if prior is not None:
            foreground = sample_at(crop(prior, box, side), scene)[:, 0]
            prior_maps = PriorMaps(foreground, scene.border * (1 - foreground))
        elif self.prior is not None:
            prior_maps = self.prior(scene, features)
        return Description(box, small, scene, features, prior_maps)

    def _decompose(self, description: Description) -> Separated:
        """Step 2: F = L + S, and each superpixel's raw score |S_j|_1. With no solver, S = F."""
        matrix, weights = self._matrix_and_weights(description)
        if self.solver is None:
            return Separated(min_max(matrix.abs().sum(1)), Status.at_once(matrix))
        parts = self._solve(description, matrix, weights)
        return Separated(min_max(parts.sparse.abs().sum(1)), parts.status)

    def _matrix_and_weights(self, description: Description) -> tuple[Tensor, Tensor]:
        """F (B, m, n) and w (B, 1, n).

        The prior p enters twice: as  F_j p_j^prior_on_features,  and as the sparse term's weights
        w_j = (1 + prior_margin - p_j)^prior_on_weights.  With no solver, the power on F is one.
        """
        matrix = description.features.matrix * description.scene.varies[..., None]
        prior = None if description.prior is None else description.prior.foreground[:, None]
        background = torch.ones_like(matrix[:, :1])
        if prior is not None:
            background = 1 + self.prior_margin - prior
        if self.centred:
            # The fourth power leaves the mean to the superpixels that are surely background.
            matrix = matrix - weighted_means(matrix, background**4)[0]
        power = 1 if self.solver is None else self.prior_on_features
        if prior is not None and power:
            matrix = matrix * prior**power
        return matrix, background**self.prior_on_weights

    def _solve(
        self, description: Description, matrix: Tensor, weights: Tensor, **options: Any
    ) -> Decomposition[Tensor]:
        assert self.solver is not None
        scene = description.scene
        features = description.features
        low_rank = self.low_rank
        if features.maps is not None:  # the caller's own may have few channels
            low_rank = low_rank.within_rank(matrix.shape[1])
        needs = self._needs()
        graph = None
        if "graph" in needs:
            graph = (
                scene.graph if self.graph_on == "colour" else scene.feature_graph(features.matrix)
            )
        return self.solver.solve(
            matrix,
            low_rank,
            self.sparse,
            self.graph,
            graph=graph,
            groups=scene.tree(self.tree_levels) if "groups" in needs else None,
            column_weights=weights,
            **options,
        )

    def _score(
        self, description: Description, separated: Separated, with_head: bool = True
    ) -> Scored:
        """Step 3: refine the scores, let any head replace them, and draw them as a map."""
        box, guide, scene, features, _ = description
        evidence = self._evidence(description, separated)
        head = None
        if self.head is not None and with_head:
            head = HEADS[self.head.task](self.head, self.refinement)
        scores = head(evidence) if head else evidence.refined
        scores = scores * scene.varies
        trust = confidence(scores, scene, features)
        shown = scores * (trust[:, None] > head.least_confidence) if head else scores
        maps = features.maps if features.context is None else features.context
        patches = Patches(maps, box) if self.split and maps is not None else None
        return Scored(scores, self._drawing.draw(shown, scene, guide, box), trust, patches)

    def _evidence(self, description: Description, separated: Separated) -> Evidence:
        """The raw and the refined scores, with all else that a head may read."""
        _, _, scene, features, prior = description
        refined = raw = separated.scores
        prior = prior or PriorMaps.neutral(raw)
        if self.refinement is not None:
            refined = self.refinement(raw, scene, features, prior)
        return Evidence(scene, features, raw, refined, prior)

    @property
    def _drawing(self) -> Flat:
        return DRAWINGS[self.drawing]

    def _needs(self) -> set[str]:
        """What the terms need of the scene: "graph", "groups", both or neither."""
        terms = filter(None, (self.low_rank, self.sparse, self.graph))
        return {need for term in terms for need in term.needs}

    def stages(self) -> Stages:
        """The describe, decompose and score stages, under the model's settings as they are now."""
        return Stages.of(self)

    def maps_of(self, images: Tensor) -> Tensor:
        """The stages alone, with no checks, which is what `export` traces.

        Args:
            images: floats (B, 3, H, W).
        """
        photos = unit_rgb(images, self.normalized)
        scored, _ = self._run(self._shrink([photos]))
        return self._drawing.enlarge(scored.map, photos)

    def obstacle_to_graph(self) -> str | None:
        """Why the model cannot be one graph, or None if it can."""
        parts = self._parts("regions", "features", "prior", "refinement")
        if self.solver is None:
            return foreign_part(parts)
        terms = self.low_rank, self.sparse, self.graph
        return foreign_part(parts) or obstacle_to_graph(self.solver, *terms)

    def pseudo_labels(self, images: Images) -> tuple[Tensor, Tensor, Tensor]:
        """For `Head.fit`: features (B, C, h, w), labels (B, 1, h, w) and confidences (B,).

        Args:
            images: as in `predict`.
        """
        with self._working_on(images) as (batch, _):
            description = self._described(batch)
            maps = description.features.maps_for_head()
            scored = self._score(description, self._decompose(description))
            labels = description.scene.paint(scored.scores, maps.shape[2:])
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

    def _described(self, batch: Batch) -> Description:
        return self._describe(*self._checked(batch, None, None)[1:])

    def _planes(self, description: Description) -> Tensor:
        """What this model's head reads."""
        if isinstance(self.features, Dino):
            subspace = getattr(self.head, "subspace", None)
            return feature_planes(description.features.maps_for_head(), subspace)
        return picture_planes(self._evidence(description, self._decompose(description)))

    def _parts(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def _has_our_parts(self) -> bool:
        """A user's own part may call on autograd, and so may a backbone of theirs."""
        parts = self._parts("regions", "features", "prior", "refinement")
        parts |= self._parts("low_rank", "sparse", "graph", "solver")
        parts["penalty"] = getattr(self.low_rank, "penalty", None)
        return foreign_part(parts) is None and not isinstance(self.features, Dino)

    def _check_settings(self) -> None:
        """A user may change any attribute, so each call checks them again."""
        check_part("low_rank", self.low_rank, Term)
        check_part("sparse", self.sparse, Term)
        check_part("graph", self.graph, Term | None)
        check_part("solver", self.solver, Admm | None)
        for name in ("prior_on_features", "prior_on_weights", "prior_margin"):
            check_number(name, getattr(self, name), least=0)
        check_flag("centred", self.centred)
        check_choice("graph_on", self.graph_on, ("colour", "features"))
        check_number("tree_levels", self.tree_levels, least=4, most=5, whole=True)
        check_choice("drawing", self.drawing, DRAWINGS)
        check_part("regions", self.regions, Superpixels)
        check_part("features", self.features, nn.Module)
        check_flag("crop_bars", self.crop_bars)
        check_flag("split", self.split)
        check_part("head", self.head, MaskHead | None)

    def unused_settings(self) -> Iterator[Unused]:
        """The settings that have no effect under the others."""
        needs = self._needs()
        if self.solver is None:
            keys = "low_rank sparse graph prior_on_features prior_on_weights graph_on tree_levels"
            yield Unused(keys, "with no solver", "choose a solver, or a model that has one")
        if not self.centred and (self.solver is None or not self.prior_on_weights):
            condition = "unless the prior weighs the sparse term or the mean"
            yield Unused("prior_margin", condition, "set prior_on_weights")
        if self.graph is None:
            yield Unused("solver.graph_first", "with no graph term", "set graph=laplacian")
        if "graph" not in needs:
            condition = "unless a term uses the superpixels' graph"
            yield Unused("graph_on", condition, "set graph=laplacian")
        if "groups" not in needs:
            yield Unused("tree_levels", "unless the sparse term is a tree", "set sparse=tree")
        prior_uses_graph = not isinstance(self.prior, SemanticPrior | None)
        refinement_uses_graph = not isinstance(self.refinement, MeanField | None)
        if not (needs or prior_uses_graph or refinement_uses_graph):
            condition = "unless a term, the prior or the refinement uses the graph"
            yield Unused("regions.max_neighbours", condition, "set graph=laplacian")
        if self.prior is None:
            keys = "prior_on_features prior_on_weights prior_margin"
            yield Unused(keys, "with no prior", "choose a prior, or pass one to predict")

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


def _within_unit(prior: Tensor | None) -> Tensor | None:
    if prior is not None and known_true(((prior < 0) | (prior > 1)).any()):
        raise InputError(f"prior must lie in [0, 1], got {prior.min():.3g} to {prior.max():.3g}")
    return prior
