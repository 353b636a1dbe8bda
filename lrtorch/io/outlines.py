"""An object's pixels as polygons, which is how COCO and YOLO store it."""

from functools import reduce

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.measure import find_contours

from lrtorch.imaging.objects import Objects, connected
from lrtorch.io.source import Array


def polygons_of(objects: Objects, at: int) -> list[Array]:
    """One polygon (n, 2) of x and y for each piece of an object. Pixel i spans i to i + 1.

    A polygon can have no hole, so it goes in round each one along a slit of no width.
    """
    pieces = connected(objects.within_box(at))
    polygons = []
    for number, (rows, columns) in enumerate(ndimage.find_objects(pieces), 1):
        piece = np.pad(pieces[rows, columns] == number, 1)
        rings = [_corners(x[:-1, ::-1]) for x in find_contours(piece, 0.5, fully_connected="high")]
        corner = objects.boxes[at, :2] + (columns.start, rows.start)
        polygons.append(joined(rings) + corner - 0.5)
    return polygons


def joined(polygons: list[Array]) -> Array:
    """One polygon that goes round them all, and crosses between them where they are nearest."""
    return reduce(_spliced, sorted(polygons, key=len, reverse=True))


def _spliced(first: Array, second: Array) -> Array:
    distances, nearest = KDTree(first).query(second)
    entry = distances.argmin()
    leave = nearest[entry]
    return np.concatenate([first[: leave + 1], second[entry:], second[: entry + 1], first[leave:]])


def _corners(ring: Array) -> Array:
    """Without the points along its straight runs."""
    steps = ring - np.roll(ring, 1, 0)
    return ring[(steps != np.roll(steps, -1, 0)).any(1)]
