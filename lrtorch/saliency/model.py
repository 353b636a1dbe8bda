"""Salient objects: the background's features are low-rank, and the object is what is left."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lrtorch.errors import InputError, check_flag, check_number, check_part
from lrtorch.imaging.batch import Batch, Images, resize, unit_rgb
from lrtorch.imaging.frames import crop, picture_box, uncrop
from lrtorch.imaging.guided import apply_guided, fit_guided
from lrtorch.imaging.model import ImageModel, Prediction, in_chunks
from lrtorch.imaging.statistics import colour_varies, min_max, weighted_means
from lrtorch.imaging.superpixels import paint
from lrtorch.ops.host import has_values
from lrtorch.penalties import FactoredSchatten, Laplacian, Penalty, TreeNorm
from lrtorch.penalties.schatten import within_rank
from lrtorch.saliency.backbone import from_maps
from lrtorch.saliency.confidence import confidence
from lrtorch.saliency.features import Features, sample_at
from lrtorch.saliency.head import Head
from lrtorch.saliency.prior import Belief, Prior
from lrtorch.saliency.refinement import MeanField, Refinement
from lrtorch.saliency.scene import Scene, Superpixels
from lrtorch.solvers import Admm
from lrtorch.solvers.loop import Ending

_CPU_CHUNK = 2**12  # superpixels at a time: more fall out of the cache
_GUIDED_RADIUS = 1
_GUIDED_EPSILON = 1e-3
_CENTRING_POWER = 4
_LEAST_WEIGHT = 0.01
_OWN_SAY = 0.5  # the weight of an image's own result beside a head's logits
_SUREST = 0.02


@dataclass(frozen=True)
class Saliency(Prediction):
    mask: Any  # booleans, the map at 0.5
    confidence: Tensor  # (B,) in [0, 1]


class SaliencyModel(ImageModel):
    """min f(L) + sum_j w_j g(S_j) + h(S)  subject to  F = L + S;  saliency is |S_j|_1.

    Column j of F holds superpixel j's features. Its prior p enters as
    F_j * p^prior_on_features and as w_j = (1 - p)^prior_on_weights. With `centred`, the likely
    background's mean is taken from F first. With no solver, S = F * p.
    """

    task = "saliency"

    def __init__(
        self,
        regions: Superpixels,
        features: nn.Module,
        prior: Prior | None,
        low_rank: Penalty | FactoredSchatten,
        sparse: Penalty,
        graph: Laplacian | None,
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
        check_part("low_rank", low_rank, Penalty | FactoredSchatten)
        check_part("sparse", sparse, Penalty)
        check_part("solver", solver, Admm | None)
        check_part("graph", graph, Laplacian | None)
        check_part("head", head, Head | str | Path | None)
        check_number("prior_on_features", prior_on_features, least=0)
        check_number("prior_on_weights", prior_on_weights, least=0)
        check_flag("centred", centred)
        check_flag("normalized", normalized)
        self.regions, self.features, self.prior = regions, features, prior
        self.low_rank, self.sparse, self.graph, self.solver = low_rank, sparse, graph, solver
        self.prior_on_features, self.prior_on_weights = prior_on_features, prior_on_weights
        self.refinement, self.centred, self.normalized = refinement, centred, normalized
        self.head = Head.load(head) if isinstance(head, str | Path) else head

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
            small = self._shrink(photos)
            given = _given(features, "features", batch, small), _given(prior, "prior", batch, small)
            chunk = max(1, _CPU_CHUNK // self.regions.grid**2)
            guides, *rows = in_chunks(self._solve, chunk, small, *given)
            maps = [
                apply_guided(guide.to(photo.dtype), photo).clamp_(0, 1).to(home)
                for guide, photo in zip(batch.split(guides), photos, strict=True)
            ]
            converged, iterations, residual, trust = (batch.restore_rows(x.to(home)) for x in rows)
            masks = batch.restore([soft >= 0.5 for soft in maps])
            return Saliency(batch.restore(maps), converged, iterations, residual, masks, trust)

    def pseudo_labels(self, images: Images) -> tuple[Tensor, Tensor, Tensor]:
        """For fitting a head: its inputs (B, C, h, w), labels (B, 1, h, w) and confidences."""
        with self._working_on(images) as (batch, _):
            small = self._shrink([unit_rgb(stack, self.normalized) for stack in batch.stacks])
            scene, rgb = self._scene(small, self._box(small))
            features = self.features(scene, rgb)
            inputs = _learnt(features)
            scores, _ = self._score(scene, features, None)
            labels = F.adaptive_avg_pool2d(
                paint(scores[:, None], scene.labels), (inputs.shape[2], inputs.shape[3])
            )
            trust = confidence(scores, scene, features)
            return batch.restore_rows(inputs), batch.restore_rows(labels), batch.restore_rows(trust)

    def _shrink(self, photos: list[Tensor]) -> Tensor:
        side = max(self.regions.side, getattr(self.features, "side", 0))
        return torch.cat([resize(photo, (side, side)) for photo in photos])

    def _box(self, small: Tensor) -> Tensor:
        return picture_box(resize(small, (self.regions.side,) * 2))

    def _scene(self, small: Tensor, box: Tensor) -> tuple[Scene, Tensor]:
        rgb = crop(small, box, small.shape[-1])
        return self.regions(resize(rgb, (self.regions.side,) * 2)), rgb

    def _solve(self, small: Tensor, maps: Tensor | None, prior: Tensor | None) -> list[Tensor]:
        box = self._box(small)
        scene, rgb = self._scene(small, box)
        if maps is None:
            features = self.features(scene, rgb)
        else:
            features = from_maps(crop(maps, box, max(maps.shape[-2:])), scene)
        if prior is not None:
            prior = sample_at(crop(prior, box, self.regions.side), scene)[:, 0]
        scores, ending = self._score(scene, features, prior)
        guides = self._guides(scores, scene, small, box)
        trust = confidence(scores, scene, features)
        return [guides, ending.converged, ending.iterations, ending.residual, trust]

    def _score(
        self, scene: Scene, features: Features, prior: Tensor | None
    ) -> tuple[Tensor, Ending]:
        belief = None if self.prior is None or prior is not None else self.prior(scene, features)
        if prior is not None:
            belief = Belief(prior, scene.border * (1 - prior))
        varies = colour_varies(scene.lab)
        matrix, low_rank = features.matrix * varies[..., None], self.low_rank
        if features.maps is not None:  # the caller's own may have few channels
            low_rank = within_rank(low_rank, matrix.shape[1])
        sparse, ending = self._decompose(scene, matrix, low_rank, belief)
        scores = min_max(sparse.abs().sum(1))
        if self.refinement is not None:
            neutral = Belief(torch.ones_like(scores), torch.zeros_like(scores))
            scores = self.refinement(scores, scene, features, belief or neutral)
        if self.head is not None:
            logits = sample_at(self.head(_learnt(features)), scene)[:, 0]
            logits = logits + _OWN_SAY * scores.logit(_SUREST)
            if isinstance(self.refinement, MeanField):
                scores = self.refinement.snap(logits, scene)
            else:
                scores = logits.sigmoid()
        return scores * varies, ending

    def _decompose(
        self,
        scene: Scene,
        matrix: Tensor,
        low_rank: Penalty | FactoredSchatten,
        belief: Belief | None,
    ) -> tuple[Tensor, Ending]:
        prior = None if belief is None else belief.foreground[:, None]
        doubt = torch.ones_like(matrix[:, :1]) if prior is None else 1 + _LEAST_WEIGHT - prior
        if self.centred:
            matrix = matrix - weighted_means(matrix, doubt**_CENTRING_POWER)[0]
        if self.solver is None:
            return matrix if prior is None else matrix * prior, Ending.at_once(matrix)
        if prior is not None and self.prior_on_features:
            matrix = matrix * prior**self.prior_on_features
        parts = self.solver.solve(
            matrix,
            low_rank,
            self.sparse,
            self.graph,
            graph=None if self.graph is None else scene.graph,
            groups=scene.tree() if isinstance(self.sparse, TreeNorm) else None,
            column_weights=doubt**self.prior_on_weights,
        )
        return parts.sparse, Ending(parts.converged, parts.iterations, parts.residual)

    def _guides(self, scores: Tensor, scene: Scene, small: Tensor, box: Tensor) -> Tensor:
        """Guided-filter coefficients, which carry the scores to the colour edges at any size."""
        half = (self.regions.side // 2,) * 2
        coarse = uncrop(F.adaptive_avg_pool2d(paint(scores[:, None], scene.labels), half), box)
        rgb = F.adaptive_avg_pool2d(small, half)
        return fit_guided(rgb, coarse, _GUIDED_RADIUS, _GUIDED_EPSILON)


def _learnt(features: Features) -> Tensor:
    if features.maps is None:
        raise InputError("a head needs learnt features: use model=dino")
    return features.maps


def _given(maps: Any, name: str, batch: Batch, like: Tensor) -> Tensor | None:
    """The caller's own maps, checked and put in the order of the batch's stacks."""
    if maps is None:
        return None
    if not isinstance(maps, Tensor):
        raise InputError(f"{name} must be a tensor, got {type(maps).__name__}")
    maps = maps[None] if maps.ndim == 3 and batch.form == "single" else maps
    channels = "1" if name == "prior" else "C"
    if maps.ndim != 4 or len(maps) != len(batch) or (name == "prior" and maps.shape[1] != 1):
        wanted = f"({len(batch)}, {channels}, h, w)"
        raise InputError(f"{name} must have shape {wanted}, got {tuple(maps.shape)}")
    maps = maps.detach().to(like)[batch.order]
    if has_values(maps) and not maps.isfinite().all():
        raise InputError(f"{name} must not hold NaN or infinite values")
    if name == "prior" and has_values(maps) and (maps.min() < 0 or maps.max() > 1):
        raise InputError(f"prior must lie in [0, 1], got {maps.min():.3g} to {maps.max():.3g}")
    return maps
