"""Salient objects: the background's features are low-rank, and the object is what is left."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lrtorch.errors import InputError, check_flag, check_part
from lrtorch.imaging.batch import Images, resize, unit_rgb
from lrtorch.imaging.guided import apply_guided
from lrtorch.imaging.letterbox import crop
from lrtorch.imaging.model import ImageModel, Prediction
from lrtorch.imaging.statistics import colour_varies
from lrtorch.nn import Example, MaskHead, load_head
from lrtorch.nn.head_file import HeadChoice, read_file
from lrtorch.ops.batches import in_chunks
from lrtorch.ops.device_reads import known_true
from lrtorch.penalties import Term
from lrtorch.saliency.backbone import Dino, from_maps
from lrtorch.saliency.canvas import Canvas, shrink
from lrtorch.saliency.confidence import confidence
from lrtorch.saliency.features import Features, sample_at
from lrtorch.saliency.head import Head
from lrtorch.saliency.head_planes import (
    PICTURE_PLANES,
    feature_logits,
    feature_planes,
    picture_planes,
)
from lrtorch.saliency.prior import Prior, PriorMaps
from lrtorch.saliency.refinement import MeanField, Refinement
from lrtorch.saliency.scene import Scene, Superpixels
from lrtorch.saliency.separation import Separation
from lrtorch.solvers import Admm, Status

_CPU_CHUNK = 2**12  # superpixels at a time: more fall out of the cache
_NO_OBJECT = 0.03  # the confidence under which a model with a head gives an empty mask
_SCORE_WEIGHT = 0.5  # of an image's own result, beside the logits of a head of format 1


@dataclass(frozen=True)
class Saliency(Prediction):
    """What `SaliencyModel.predict` returns. It also has `converged`, `iterations` and `residual`.

    Attributes:
        map: (B, 1, H, W) in [0, 1], or a list if the images were one.
        mask: booleans, the map cut at 0.5.
        confidence: (B,) in [0, 1]. It ranks results, and is not a probability.
    """

    mask: Any  # booleans, the map at 0.5
    confidence: Tensor  # (B,) in [0, 1]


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

    Example:
        >>> photo = torch.zeros(3, 60, 80)
        >>> photo[0, 20:40, 30:50] = 1
        >>> mask = lrtorch.create_model("salient_objects").predict(photo).mask
        >>> bool(mask[0, 30, 40]), bool(mask[0, 5, 5])
        (True, False)
    """

    task = "saliency"
    graph_on = "colour"  # these two, for a model that was pickled without them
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
        head: Head | HeadChoice = None,
        graph_on: str = "colour",
        tree_levels: int = 4,
    ) -> None:
        super().__init__()
        check_part("regions", regions, Superpixels)
        check_part("features", features, nn.Module)
        check_part("head", head, Head | HeadChoice)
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
        self.head = self.read_head(head)
        Separation.of(self)  # checks its settings

    def forward(
        self, images: Images, features: Tensor | None = None, prior: Tensor | None = None
    ) -> Any:
        """The `map` of `predict`."""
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
        with self._working_on(images) as (batch, output_device):
            photos = [unit_rgb(stack, self.normalized) for stack in batch.stacks]
            small = shrink(photos, self._side)
            features = batch.check_aligned(features, "features", small)
            prior = _within_unit(batch.check_aligned(prior, "prior", small, channels=1))
            chunk = max(1, _CPU_CHUNK // self.regions.grid**2)
            guides, *rows = in_chunks(self._solve, chunk, small, features, prior)
            maps = [
                apply_guided(guide.to(photo.dtype), photo).clamp_(0, 1).to(output_device)
                for guide, photo in zip(batch.split(guides), photos, strict=True)
            ]
            status, trust = batch.restore_rows(tuple(rows), output_device)
            masks = batch.restore([soft >= 0.5 for soft in maps])
            return Saliency(batch.restore(maps), **status._asdict(), mask=masks, confidence=trust)

    def pseudo_labels(self, images: Images) -> tuple[Tensor, Tensor, Tensor]:
        """For fitting a head: its inputs (B, C, h, w), labels (B, 1, h, w) and confidences."""
        with self._working_on(images) as (batch, _):
            small = shrink([unit_rgb(stack, self.normalized) for stack in batch.stacks], self._side)
            canvas = Canvas.of(small, self.regions)
            features = self.features(canvas.scene, canvas.rgb)
            inputs = _learnt(features)
            scores, _ = self._score(canvas.scene, features, None)
            labels = canvas.paint(scores, inputs.shape[2:])
            trust = confidence(scores, canvas.scene, features)
            return batch.restore_rows((inputs, labels, trust), small.device)

    def examples(self, images: Sequence[Tensor], labels: Sequence[Tensor]) -> Iterator[Example]:
        """What a head learns from, for `lrtorch.nn.fit_head`.

        Args:
            images: photographs (C, H, W).
            labels: their masks (H, W) in [0, 1]. NaN says nothing.
        """
        with self._working_on(list(images)) as (batch, _):
            small = shrink([unit_rgb(stack, self.normalized) for stack in batch.stacks], self._side)
            canvas = Canvas.of(small, self.regions)
            features = self.features(canvas.scene, canvas.rgb)
            if isinstance(self.features, Dino):
                planes = feature_planes(_learnt(features), getattr(self.head, "subspace", None))
            else:
                planes = picture_planes(canvas.scene, *self._unlearnt(canvas.scene, features)[:3])
            planes, boxes = batch.restore_rows((planes, canvas.box), small.device)
        for own, box, label in zip(planes, boxes, labels, strict=True):
            known = torch.stack([label.nan_to_num(0), label.isfinite().to(label)]).to(own)
            known = crop(resize(known[None], own.shape[1:]), box[None], own.shape[-1])[0]
            yield Example(own, known[:1] / known[1:].clamp_min(1e-3), known[1:])

    def new_head(self) -> MaskHead:
        """An untrained head that reads this model's planes."""
        if isinstance(self.features, Dino):
            return MaskHead("dino", 2 * self.features.network.config.hidden_size, (16,))
        return MaskHead("salient_objects", PICTURE_PLANES, (12, 24, 32, 48, 64))

    def read_head(self, choice: Head | HeadChoice) -> Head | MaskHead | None:
        """The head that a `head` setting asks for, which may be a file of either format."""
        if choice is None or isinstance(choice, Head):
            return choice
        is_a_path = isinstance(choice, str | Path) and choice not in ("none", "builtin")
        if is_a_path and read_file(str(choice))[0]["version"] == "1":
            return Head.load(str(choice))
        if not isinstance(self.features, Dino):
            return load_head(choice, "salient_objects")
        if choice == "builtin" and not self.features.is_dinov2_small():
            return None  # the built-in head knows no other network's features
        return load_head(choice, "dino")

    @property
    def _side(self) -> int:
        return max(self.regions.side, getattr(self.features, "side", 0))

    def _solve(
        self, small: Tensor, maps: Tensor | None, prior: Tensor | None
    ) -> tuple[Tensor, Any, Any]:
        canvas = Canvas.of(small, self.regions)
        scene = canvas.scene
        if maps is None:
            features = self.features(scene, canvas.rgb)
        else:
            features = from_maps(canvas.crop(maps, max(maps.shape[-2:])), scene)
        belief = None
        if prior is not None:
            prior = sample_at(canvas.crop(prior, self.regions.side), scene)[:, 0]
            belief = PriorMaps(prior, scene.border * (1 - prior))
        scores, status = self._score(scene, features, belief, own_features=maps is None)
        trust = confidence(scores, scene, features)
        if isinstance(self.head, MaskHead):
            scores = scores * (trust[:, None] > _NO_OBJECT)
        return canvas.guides(scores), status, trust

    def _score(
        self, scene: Scene, features: Features, belief: PriorMaps | None, own_features: bool = True
    ) -> tuple[Tensor, Status]:
        raw, scores, belief, status = self._unlearnt(scene, features, belief)
        if isinstance(self.head, Head):
            logits = sample_at(self.head(_learnt(features)), scene)[:, 0]
            scores = self._snapped(logits + _SCORE_WEIGHT * scores.logit(0.02), scene)
        elif self.head is not None and self.head.task != "dino":
            logits = self.head(picture_planes(scene, raw, scores, belief))
            scores = sample_at(logits, scene)[:, 0].sigmoid()
        elif self.head is not None and own_features:
            logits = feature_logits(self.head, _learnt(features), scores, scene)
            scores = self._snapped(logits, scene)
        return scores * colour_varies(scene.lab), status

    def _unlearnt(
        self, scene: Scene, features: Features, belief: PriorMaps | None = None
    ) -> tuple[Tensor, Tensor, PriorMaps, Status]:
        """The scores before and after refinement, and the prior that they came from."""
        if belief is None and self.prior is not None:
            belief = self.prior(scene, features)
        raw, status = Separation.of(self)(scene, features, belief)
        belief = belief or PriorMaps.neutral(raw)
        refined = raw if self.refinement is None else self.refinement(raw, scene, features, belief)
        return raw, refined, belief, status

    def _snapped(self, logits: Tensor, scene: Scene) -> Tensor:
        if isinstance(self.refinement, MeanField):
            return self.refinement.snap(logits, scene)
        return logits.sigmoid()


def _learnt(features: Features) -> Tensor:
    if features.maps is None:
        raise InputError("a head needs learnt features: use model=dino")
    return features.maps


def _within_unit(prior: Tensor | None) -> Tensor | None:
    if prior is not None and known_true(((prior < 0) | (prior > 1)).any()):
        raise InputError(f"prior must lie in [0, 1], got {prior.min():.3g} to {prior.max():.3g}")
    return prior
