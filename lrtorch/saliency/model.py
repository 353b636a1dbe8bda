"""Salient objects: the background's features are low-rank, and the object is what is left."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from lrtorch.errors import InputError, check_flag, check_part
from lrtorch.imaging.batch import Images, unit_rgb
from lrtorch.imaging.guided import apply_guided
from lrtorch.imaging.model import ImageModel, Prediction
from lrtorch.imaging.statistics import colour_varies
from lrtorch.ops.batches import in_chunks
from lrtorch.ops.device_reads import has_values
from lrtorch.penalties import Term
from lrtorch.saliency.backbone import from_maps
from lrtorch.saliency.canvas import Canvas, shrink
from lrtorch.saliency.confidence import confidence
from lrtorch.saliency.features import Features, sample_at
from lrtorch.saliency.head import Head
from lrtorch.saliency.prior import Belief, Prior
from lrtorch.saliency.refinement import MeanField, Refinement
from lrtorch.saliency.scene import Scene, Superpixels
from lrtorch.saliency.separation import Separation
from lrtorch.solvers import Admm, Status

_CPU_CHUNK = 2**12  # superpixels at a time: more fall out of the cache
_OWN_SAY = 0.5  # the weight of an image's own result beside a head's logits
_SUREST = 0.02


@dataclass(frozen=True)
class Saliency(Prediction):
    mask: Any  # booleans, the map at 0.5
    confidence: Tensor  # (B,) in [0, 1]


class SaliencyModel(ImageModel):
    """Superpixels, their features, a prior, a `Separation`, and refinement, in that order.

    The arguments are the keys of a saliency model's config. Those from `low_rank` to `solver`,
    the prior's two powers and `centred` are described in `Separation`.
    """

    task = "saliency"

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
        head: Head | str | Path | None = None,
    ) -> None:
        super().__init__()
        check_part("regions", regions, Superpixels)
        check_part("features", features, nn.Module)
        check_part("head", head, Head | str | Path | None)
        check_flag("normalized", normalized)
        self.regions, self.features, self.prior = regions, features, prior
        self.low_rank, self.sparse, self.graph, self.solver = low_rank, sparse, graph, solver
        self.prior_on_features, self.prior_on_weights = prior_on_features, prior_on_weights
        self.refinement, self.centred, self.normalized = refinement, centred, normalized
        self.head = Head.load(head) if isinstance(head, str | Path) else head
        Separation.of(self)  # checks its settings

    def forward(
        self, images: Images, features: Tensor | None = None, prior: Tensor | None = None
    ) -> Any:
        return self.predict(images, features, prior).map

    def predict(
        self, images: Images, features: Tensor | None = None, prior: Tensor | None = None
    ) -> Saliency:
        """`features` (B, C, h, w) and `prior` (B, 1, h, w) replace the model's own."""
        with self._working_on(images) as (batch, home):
            photos = [unit_rgb(stack, self.normalized) for stack in batch.stacks]
            small = shrink(photos, self._side)
            features = batch.beside(features, "features", small)
            prior = _within_unit(batch.beside(prior, "prior", small, channels=1))
            chunk = max(1, _CPU_CHUNK // self.regions.grid**2)
            guides, *rows = in_chunks(self._solve, chunk, small, features, prior)
            maps = [
                apply_guided(guide.to(photo.dtype), photo).clamp_(0, 1).to(home)
                for guide, photo in zip(batch.split(guides), photos, strict=True)
            ]
            status, trust = batch.restore_rows(tuple(rows), home)
            masks = batch.restore([soft >= 0.5 for soft in maps])
            return Saliency(batch.restore(maps), **status._asdict(), mask=masks, confidence=trust)

    def pseudo_labels(self, images: Images) -> tuple[Tensor, Tensor, Tensor]:
        """For fitting a head: its inputs (B, C, h, w), labels (B, 1, h, w) and confidences."""
        with self._working_on(images) as (batch, _):
            small = shrink([unit_rgb(stack, self.normalized) for stack in batch.stacks], self._side)
            canvas = Canvas.of(small, self.regions)
            features = self.features(canvas.scene, canvas.rgb)
            inputs, (scores, _) = _learnt(features), self._score(canvas.scene, features, None)
            labels = canvas.paint(scores, inputs.shape[2:])
            trust = confidence(scores, canvas.scene, features)
            return batch.restore_rows((inputs, labels, trust), small.device)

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
            belief = Belief(prior, scene.border * (1 - prior))
        scores, status = self._score(scene, features, belief)
        return canvas.guides(scores), status, confidence(scores, scene, features)

    def _score(
        self, scene: Scene, features: Features, belief: Belief | None
    ) -> tuple[Tensor, Status]:
        if belief is None and self.prior is not None:
            belief = self.prior(scene, features)
        scores, status = Separation.of(self)(scene, features, belief)
        if self.refinement is not None:
            scores = self.refinement(scores, scene, features, belief or Belief.neutral(scores))
        if self.head is not None:
            logits = sample_at(self.head(_learnt(features)), scene)[:, 0]
            logits = logits + _OWN_SAY * scores.logit(_SUREST)
            if isinstance(self.refinement, MeanField):
                scores = self.refinement.snap(logits, scene)
            else:
                scores = logits.sigmoid()
        return scores * colour_varies(scene.lab), status


def _learnt(features: Features) -> Tensor:
    if features.maps is None:
        raise InputError("a head needs learnt features: use model=dino")
    return features.maps


def _within_unit(prior: Tensor | None) -> Tensor | None:
    if prior is not None and has_values(prior) and (prior.min() < 0 or prior.max() > 1):
        raise InputError(f"prior must lie in [0, 1], got {prior.min():.3g} to {prior.max():.3g}")
    return prior
