"""The contour-driven hierarchy: what it costs to merge two regions."""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_number
from lrtorch.imaging.superpixels import pool
from lrtorch.ops.segments import take
from lrtorch.segmentation.agglomeration import Cost, Merges, merge
from lrtorch.segmentation.boundaries import GROUPS, Borders
from lrtorch.segmentation.cuts import CONTOUR_POWER
from lrtorch.segmentation.regions import SLOTS, Regions

_EDGES_A_REGION = 4  # a planar graph has fewer than three
_USUAL_AREA = 0.065  # of the image
_LEVELLING = 0.3
_CONTACT = 0.1
_HALF_COST = 0.285  # the cost that comes out at a level of one half
# The share of mean colour in a border, and multiples of the embedding, colour and texture weights.
_VOTERS = ((0.125, 1, 1, 1), (0.125, 0, 2, 0), (0, 0, 0, 1.5), (0.5, 1, 1, 0.5))


@dataclass(frozen=True)
class Hierarchy:
    """Regions merge in the order of

        (border + embedding * its jump + colour * chi2 + texture * chi2) * area^size / contact^0.1

    The first two are means along the common border, the chi-squared distances are between the
    regions' histograms, and contact is the border's length for their area. One early mistake can
    spoil a greedy hierarchy, so four that favour different cues are built, and their mean contour
    map is merged once more.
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
        once = regions.length.clone()
        once[..., : SLOTS // 2] = 0
        length, slots = once.flatten(1).topk(_EDGES_A_REGION * regions.count, sorted=False)
        first = slots // SLOTS
        second = torch.where(length > 0, take(regions.neighbours.flatten(1), slots), first)
        unit = _USUAL_AREA * regions.labels[0].numel()
        chroma_and_texture = F.interpolate(bins[:, GROUPS[0] :], regions.labels.shape[1:])
        histograms, area = pool(chroma_and_texture, regions.labels, regions.count)
        nodes = torch.cat([area[:, None], area[:, None] * histograms], 1) / unit

        def merged(strength: Tensor, cost: Cost) -> Merges:
            edges = torch.stack([length, length * strength], 1) / unit**0.5
            return merge(first, second, edges, nodes, cost)

        jumps = (regions.gap(embedding).square_().sum(1) + 1e-20) ** (CONTOUR_POWER / 2)
        votes = torch.zeros_like(length)
        for share, jump, colour, texture in _VOTERS:
            strength = borders.mixed(share, _LEVELLING) + jump * self.embedding * jumps
            cost = _cost(colour * self.colour, texture * self.texture, self.size, _CONTACT)
            votes += merged(take(strength.flatten(1), slots), cost).height(first, second)
        # The votes have weighed regions already, so this pass does so more lightly.
        cost = _cost(self.colour / 2, self.texture / 2, self.size / 3, _CONTACT / 2)
        merges = merged(votes / len(_VOTERS), cost)
        return replace(merges, levels=merges.levels / (merges.levels + _HALF_COST))


def _cost(colour: float, texture: float, size: float, contact: float) -> Cost:
    def cost(edges: Tensor, a: Tensor, b: Tensor) -> Tensor:
        p, q = a[:, 1:] / a[:, :1], b[:, 1:] / b[:, :1]
        chi = (p - q).square_().div_(p.add_(q).add_(0.01))
        by_colour, by_texture = (part.sum(1) for part in chi.tensor_split([-GROUPS[-1]], 1))
        length, total = edges.unbind(1)
        area = a[:, 0] * b[:, 0] / (a[:, 0] + b[:, 0])
        unlike = total / length + (colour * by_colour + texture * by_texture) / 2
        return unlike * area ** (size + contact / 2) / length**contact

    return cost
