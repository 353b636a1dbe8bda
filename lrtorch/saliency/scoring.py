"""The score stage: from raw scores, through the refinement and any head, to a map."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from lrtorch.errors import check_part
from lrtorch.nn import MaskHead
from lrtorch.saliency.description import Description
from lrtorch.saliency.drawing import DRAWINGS, Flat
from lrtorch.saliency.heads import HEADS, Evidence
from lrtorch.saliency.objects import Patches
from lrtorch.saliency.prior import PriorMaps
from lrtorch.saliency.refinement import Refinement, confidence
from lrtorch.saliency.separation import Separated


class Scored(NamedTuple):
    """A batch of maps, at the working size."""

    scores: Tensor  # (B, n), of the superpixels
    map: Tensor  # (B, c, s, s), which the drawing enlarges
    confidence: Tensor  # (B,)
    patches: Patches | None  # with learnt features


@dataclass(frozen=True)
class Score:
    """`SaliencyModel` documents these settings."""

    refinement: Refinement | None
    head: MaskHead | None
    drawing: Flat = DRAWINGS["guided"]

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
        """Score each image's superpixels, and draw the scores."""
        scene = description.scene
        evidence = self.evidence(description, separated)
        head = self.head and HEADS[self.head.task](self.head, self.refinement)
        scores = head(evidence) if head else evidence.refined
        scores = scores * scene.varies
        trust = confidence(scores, scene, description.features)
        shown = scores * (trust[:, None] > head.least_confidence) if head else scores
        features = description.features
        maps = features.maps if features.context is None else features.context
        patches = None if maps is None else Patches(maps, description.box)
        return Scored(scores, self.drawing.draw(shown, description), trust, patches)
