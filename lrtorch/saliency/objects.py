"""From a saliency map to separate objects. Learnt features split those that touch."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
import torch.nn.functional as F
from scipy import ndimage
from scipy.spatial.distance import cdist
from torch import Tensor

from lrtorch.imaging.batch import resize
from lrtorch.imaging.letterbox import uncrop
from lrtorch.imaging.objects import Array, Objects, areas_and_means, bounds_of, connected
from lrtorch.io.pixels import nearest
from lrtorch.ops.devices import full_precision

# A part of an object has at least so many patches.
_LEAST_PATCHES = 6


class Patches(NamedTuple):
    """The learnt features that tell objects apart."""

    maps: Tensor  # (B, C, s, s)
    box: Tensor  # (B, 4), the part of the picture that they cover


def salient_objects(soft: Array, patches: Patches | None) -> Objects:
    """The objects in one map (H, W). A large, sure object scores highest."""
    mask = soft >= 0.5
    window = bounds_of(mask)  # the rest of the work is only on what is within it
    numbers = connected(mask[window])
    if patches is not None:
        parts = _parts(mask, patches)[window]
        numbers = _renumbered((numbers * (parts.max() + 1) + parts) * mask[window])
    areas, means = areas_and_means(numbers, soft[window])
    shares = areas / soft.size
    largest = shares.max(initial=0)
    # A score is halved at 2% of the picture, and falls beside a larger object.
    scores = means * shares / (shares + 0.02) * (shares / largest) ** 0.3
    # A piece under 0.3% of the picture is an object only if it is the largest.
    scores[shares < min(0.003, largest)] = np.nan
    return Objects.ranked(numbers, scores).placed(window, soft.shape)


def _renumbered(numbers: Array) -> Array:
    """The same objects, with no number left out."""
    used = np.bincount(numbers.ravel()) > 0
    used[0] = False
    return used.cumsum(dtype=np.int32)[numbers]


def _parts(mask: Array, patches: Patches) -> Array:
    """(H, W): the number of the part of the mask that each pixel is in, or is nearest to."""
    # At most 32 patches along a side keep the eigenproblem small.
    side = min(patches.maps.shape[-1], 32)
    with full_precision(torch.device("cpu")):
        maps = resize(patches.maps[None].cpu().float(), (side, side))
        maps = F.normalize(uncrop(maps, patches.box[None].to(maps)))[0]
    zoom = 8  # so that the borders between parts are smooth
    fine = nearest(mask, (side * zoom,) * 2).reshape(side, zoom, side, zoom)
    inside = fine.mean((1, 3)) > 0.5
    places = np.argwhere(inside)
    if len(places) < 2 * _LEAST_PATCHES:
        return np.zeros(mask.shape, np.int32)
    weights = _affinities(maps.numpy()[:, inside].T, places)
    grid = np.zeros((side, side), np.int64)
    for number, members in enumerate(_divided(weights, np.arange(len(places)))):
        grid[tuple(places[members].T)] = number
    closest = ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True)
    votes = F.one_hot(torch.from_numpy(grid[tuple(closest)])).movedim(2, 0).float()
    parts = resize(votes[None], (side * zoom,) * 2)[0].max(0).indices
    return nearest(parts.int().numpy(), mask.shape)


def _affinities(features: Array, places: Array) -> Array:
    """(n, n), between the unit features (n, C) of patches that lie near each other."""
    # Patches are tied if they lie within 2.5 of each other.
    tied = cdist(places, places) <= 2.5
    distances = 1 - (features @ features.T)[tied].astype(np.float64)
    # Other networks' features vary more from patch to patch than DINOv2's.
    bandwidth = max(0.1, distances.mean() / 2)
    weights = np.zeros(tied.shape)
    weights[tied] = np.exp(-distances / bandwidth)
    np.fill_diagonal(weights, 0)
    return weights + 1e-8  # the graph must be connected


def _divided(weights: Array, members: Array) -> Iterator[Array]:
    """Cut in two, again and again, while the best normalized cut is cheap (Shi and Malik, 2000)."""
    count = len(members)
    if count >= 2 * _LEAST_PATCHES:
        own = weights[np.ix_(members, members)]
        order = np.argsort(embedding_of(own))
        costs = _cut_costs(own[np.ix_(order, order)])
        size = _LEAST_PATCHES + costs[_LEAST_PATCHES - 1 : count - _LEAST_PATCHES].argmin()
        # Times the root of the patches' number, one limit on the cost holds for any size.
        if costs[size - 1] * count**0.5 < 0.6:
            yield from _divided(weights, members[order[:size]])
            yield from _divided(weights, members[order[size:]])
            return
    yield members


def embedding_of(weights: Array) -> Array:
    """(n,), the graph's second eigenvector, along which it is cut."""
    scale = weights.sum(1) ** -0.5
    second = [len(weights) - 2] * 2
    return (
        scipy.linalg.eigh(weights * scale * scale[:, None], subset_by_index=second)[1][:, 0] * scale
    )


def _cut_costs(weights: Array) -> Array:
    """(n - 1,), the normalized cut between the first k nodes and the rest."""
    volume = weights.sum(1).cumsum()
    inner = (2 * np.tril(weights).sum(1) - weights.diagonal()).cumsum()
    first = volume[:-1]
    return (first - inner[:-1]) * (1 / first + 1 / (volume[-1] - first))
