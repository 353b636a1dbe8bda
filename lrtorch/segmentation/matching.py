"""Matching boundary pixels one to one, as the BSDS benchmark does."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree
from skimage.morphology import thin

from lrtorch.imaging.metric import strips

_TOLERANCE = 0.0075  # of the diagonal
_CHOICES = 24  # the nearest found pixels that a true one may match
_MARGIN = 32  # the rows beside a strip that have a say in its thinning
_OPT_OUT = 100  # times the tolerance; costs are whole numbers, on which the solver cannot cycle


def boundary_of(labels: NDArray[Any]) -> NDArray[np.bool_]:
    """The pixels whose 2 x 2 block, to the right and below, holds more than one label."""
    padded = np.pad(labels, ((0, 1), (0, 1)), mode="edge")
    return (labels != padded[1:, :-1]) | (labels != padded[:-1, 1:]) | (labels != padded[1:, 1:])


def thinned(boundary: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The (k, 2) pixels of the boundary at a width of one."""
    found = []
    for rows in strips(boundary, _MARGIN):
        top = max(rows.start - _MARGIN, 0)
        strip = thin(boundary[top : rows.stop + _MARGIN])[rows.start - top : rows.stop - top]
        found.append(np.argwhere(strip) + np.array([rows.start, 0]))
    return np.concatenate(found)


def match(
    found: NDArray[np.intp], truths: list[NDArray[np.intp]], shape: tuple[int, ...]
) -> NDArray[np.float64]:
    """Truth pixels matched, all truth pixels, found pixels that match any truth, and all found."""
    reach = _TOLERANCE * np.hypot(shape[0], shape[1])
    tree = KDTree(found)
    useful = np.zeros(len(found), bool)
    recalled = 0
    for truth in truths:
        if not (len(truth) and len(found)):
            continue
        distance, nearest = tree.query(truth, _CHOICES, distance_upper_bound=reach)
        partners = _assign(distance, nearest, len(found), reach)
        useful[partners] = True
        recalled += len(partners)
    return np.array([recalled, sum(map(len, truths)), useful.sum(), len(found)], dtype=np.float64)


def _assign(
    distance: NDArray[np.float64], nearest: NDArray[np.intp], count: int, reach: float
) -> NDArray[np.intp]:
    """The found pixels in a least-cost matching. Each truth pixel may opt out, at a price."""
    has_partner = nearest[:, 0] < count
    distance = distance[has_partner]
    nearest = nearest[has_partner]
    rows = np.arange(len(nearest))
    near = nearest < count
    costs = np.concatenate(
        [1 + np.rint(distance[near] * 4), np.full(len(rows), _OPT_OUT * (1 + reach))]
    )
    ends = np.concatenate([near.nonzero()[0], rows]), np.concatenate([nearest[near], count + rows])
    pairs = csr_array((np.rint(costs), np.array(ends, np.int32)), (len(rows), count + len(rows)))
    partners = min_weight_full_bipartite_matching(pairs)[1]
    return np.asarray(partners[partners < count])
