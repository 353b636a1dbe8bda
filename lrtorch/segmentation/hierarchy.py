"""The contour-driven hierarchy: what it costs to merge two regions."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_number
from lrtorch.imaging.superpixels import pool
from lrtorch.segmentation.boundaries import GROUPS, Borders
from lrtorch.segmentation.cuts import CONTOUR_POWER
from lrtorch.segmentation.merging import Merges, merge
from lrtorch.segmentation.regions import SLOTS, Regions

_EDGES_A_REGION = 4  # a planar graph has fewer than three
_USUAL_AREA = 0.065  # of the image
_COLOUR_SHARE = 0.125
_LEVELLING = 0.3
_HALF_COST = 0.31  # the cost that comes out at a level of one half
_CONTACT = 0.1


@dataclass(frozen=True)
class Hierarchy:
    """Regions merge in the order of

        (border + embedding * its jump + colour * chi2 + texture * chi2) * area^size / contact^0.1

    The first two are means along the common border, the chi-squared distances are between the
    regions' histograms, and contact is the border's length for their area.
    """

    embedding: float
    colour: float
    texture: float
    size: float

    def __post_init__(self) -> None:
        for name in ("embedding", "colour", "texture", "size"):
            check_number(name, getattr(self, name), least=0)

    def __call__(
        self, regions: Regions, borders: Borders, bins: Tensor, embedding: Tensor
    ) -> Merges:
        jumps = (regions.gap(embedding).square_().sum(1) + 1e-20) ** (CONTOUR_POWER / 2)
        strength = (borders.mixed(_COLOUR_SHARE, _LEVELLING) + self.embedding * jumps).flatten(1)
        once = regions.length.clone()
        once[..., : SLOTS // 2] = 0
        length, slots = once.flatten(1).topk(_EDGES_A_REGION * regions.count, sorted=False)
        first = slots // SLOTS
        second = torch.where(length > 0, regions.neighbours.flatten(1).gather(1, slots), first)
        pixels = regions.labels[0].numel()
        length = length / (_USUAL_AREA * pixels) ** 0.5
        edges = torch.stack([length, length * strength.gather(1, slots)], 1)
        chroma_and_texture = F.interpolate(bins[:, GROUPS[0] :], regions.labels.shape[1:])
        histograms, area = pool(chroma_and_texture, regions.labels, regions.count)
        area = area[:, None] / (_USUAL_AREA * pixels)
        return merge(first, second, edges, torch.cat([area, area * histograms], 1), self._cost)

    def _cost(self, edges: Tensor, a: Tensor, b: Tensor) -> Tensor:
        p, q = a[:, 1:] / a[:, :1], b[:, 1:] / b[:, :1]
        chi = (p - q).square_().div_(p.add_(q).add_(0.01)) / 2
        colour, texture = (part.sum(1) for part in chi.split([sum(GROUPS[1:3]), GROUPS[3]], 1))
        length, total = edges.unbind(1)
        area = a[:, 0] * b[:, 0] / (a[:, 0] + b[:, 0])
        cost = total / length + self.colour * colour + self.texture * texture
        cost = cost * area ** (self.size + _CONTACT / 2) / length**_CONTACT
        return cost / (cost + _HALF_COST)
