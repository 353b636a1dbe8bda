"""The hierarchy of 0.2.0, for the configs, folders and pickles from before 0.3.0."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from lrtorch.segmentation.boundaries import Borders
from lrtorch.segmentation.hierarchy import Edges, Hierarchy, Merges
from lrtorch.segmentation.regions import Regions

# The share of mean colour in a border, and multiples of embedding, colour, texture and palette.
_VOTERS = (
    (0.125, 1, 1, 1, 1),
    (0.125, 0, 2, 0, 0),
    (0, 0, 0, 1.5, 1),
    (0.5, 1, 1, 0.5, 0),
    (0.125, 3, 0, 0, 1.5),
    (0, 1, 0, 0, 2.5),
    (0.3, 2, 0.5, 1.5, 0.5),
    (0, 0, 1.5, 1, 1.5),
)


@dataclass(frozen=True)
class VotingHierarchy(Hierarchy):
    """Builds eight hierarchies, which favour different cues, and merges by their mean contours."""

    upright: ClassVar[bool] = True  # a tall picture is not laid on its side

    def __call__(
        self, regions: Regions, borders: Borders, bins: Tensor, embedding: Tensor
    ) -> Merges:
        """Each image's hierarchy, given its superpixels' embedding (B, d, n)."""
        edges = Edges.of(regions)
        votes = []
        # At least this share of the regions may merge in a round.
        share = 0.24
        for colour_share, jump, colour, texture, palette in _VOTERS:
            voter = self._times(embedding=jump, colour=colour, texture=texture, palette=palette)
            strength = voter._strength(edges, borders, embedding, colour_share)
            merges = voter._merged(regions, bins, edges, strength, least_share=share)
            votes.append(merges.height(edges.first, edges.second))
        # The votes have weighed the regions already, so this pass does so more lightly.
        last = self._times(
            colour=0.2, texture=0.2, palette=0.2, features=0.5, size=1 / 3, contact=0.5
        )
        mean = torch.stack(votes).mean(0)
        merges = last._merged(regions, bins, edges, mean, least_share=share)
        return self._within_unit(merges, regions)

    def _times(self, **multiples: float) -> Hierarchy:
        return replace(self, **{name: x * getattr(self, name) for name, x in multiples.items()})
