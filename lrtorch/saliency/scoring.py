"""The score stage: from raw scores, through the refinement and any head, to a map."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from lrtorch.errors import check_part
from lrtorch.imaging.batch import resize
from lrtorch.imaging.filters import three_tap_blur
from lrtorch.imaging.guided import fit_guided
from lrtorch.imaging.letterbox import uncrop
from lrtorch.imaging.statistics import colour_varies
from lrtorch.nn import MaskHead
from lrtorch.saliency.confidence import confidence
from lrtorch.saliency.description import Description
from lrtorch.saliency.heads import HEADS, Evidence
from lrtorch.saliency.objects import Patches
from lrtorch.saliency.prior import PriorMaps
from lrtorch.saliency.refinement import Refinement
from lrtorch.saliency.separation import Separated

_EDGE_VARIANCE = 1e-4  # of the colours in a window, from which the map follows them
_BLURS = 2  # of the map. The guide's grain would leave specks, and more would lose thin parts.
_MOST_CONTRAST = 3  # times that of the blurred map, so that a small change in it stays small


class Scored(NamedTuple):
    """A batch of maps, at the working size."""

    scores: Tensor  # (B, n), of the superpixels
    map: Tensor  # (B, 1, s, s) in [0, 1]
    confidence: Tensor  # (B,)
    patches: Patches | None  # with learnt features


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
        features = description.features
        maps = features.maps if features.context is None else features.context
        patches = None if maps is None else Patches(maps, description.box)
        return Scored(scores, _drawn(shown, description), trust, patches)


def _drawn(scores: Tensor, description: Description) -> Tensor:
    """The superpixels' scores, carried to the colour edges of the guide by a guided filter."""
    guide = description.guide
    size = (description.scene.labels.shape[-1] // 2,) * 2
    coarse = uncrop(description.paint(scores, size), description.box)
    coefficients = fit_guided(resize(guide, size), coarse, radius=1, epsilon=_EDGE_VARIANCE)
    slopes, offset = resize(coefficients, guide.shape[2:]).split([3, 1], 1)
    fine = (slopes * guide).sum(1).add_(offset[:, 0]).clamp_(0, 1)
    return _without_specks(fine)[:, None]


def _without_specks(maps: Tensor) -> Tensor:
    """(B, s, s), with each pixel on the side of one half that a blurred copy gives it.

    Where a pixel is surer than that copy it keeps its own value, so edges stay sharp.
    """
    blurred = maps
    for _ in range(_BLURS):
        blurred = three_tap_blur(blurred, 1, centre=2.0)
    surest = (blurred - 0.5).mul_(_MOST_CONTRAST).add_(0.5)
    return maps.maximum(blurred.minimum(surest)).minimum(blurred.maximum(surest))
