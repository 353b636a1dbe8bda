"""The score stage: from raw scores, through the refinement and any head, to a map."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from lrtorch.errors import check_part
from lrtorch.imaging.guided import apply_guided, fit_guided
from lrtorch.imaging.letterbox import uncrop
from lrtorch.imaging.statistics import colour_varies
from lrtorch.nn import MaskHead
from lrtorch.saliency.confidence import confidence
from lrtorch.saliency.description import Description
from lrtorch.saliency.heads import HEADS, Evidence
from lrtorch.saliency.prior import PriorMaps
from lrtorch.saliency.refinement import Refinement
from lrtorch.saliency.separation import Separated


class Scored(NamedTuple):
    """A batch of maps, in a form that can be drawn at any size."""

    scores: Tensor  # (B, n), of the superpixels
    coefficients: Tensor  # (B, 4, s, s), of the guided filter
    confidence: Tensor  # (B,)


def draw(coefficients: Tensor, photos: Tensor) -> Tensor:
    """The maps (B, 1, H, W) of photographs (B, 3, H, W), from their `Scored.coefficients`."""
    return apply_guided(coefficients.to(photos.dtype), photos).clamp_(0, 1)


@dataclass(frozen=True)
class Score:
    """`SaliencyModel` documents these settings."""

    refinement: Refinement | None
    head: MaskHead | None

    def __post_init__(self) -> None:
        check_part("head", self.head, MaskHead | None)

    def evidence(self, description: Description, separated: Separated) -> Evidence:
        """All that a head may read."""
        raw = separated.scores
        prior = description.prior or PriorMaps.neutral(raw)
        if self.refinement is None:
            return Evidence(description, raw, raw, prior)
        refined = self.refinement(raw, description.scene, description.features, prior)
        return Evidence(description, raw, refined, prior)

    def __call__(self, description: Description, separated: Separated) -> Scored:
        """Score each image's superpixels, and carry the scores to its colour edges."""
        scene = description.scene
        evidence = self.evidence(description, separated)
        head = self.head and HEADS[self.head.task](self.head, self.refinement)
        scores = head(evidence) if head else evidence.refined
        scores = scores * colour_varies(scene.lab)
        trust = confidence(scores, scene, description.features)
        shown = scores * (trust[:, None] > head.least_confidence) if head else scores
        coarse = uncrop(description.paint(shown, description.guide.shape[2:]), description.box)
        coefficients = fit_guided(description.guide, coarse, radius=1, epsilon=1e-3)
        return Scored(scores, coefficients, trust)
