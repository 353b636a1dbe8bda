"""An object's pixels as polygons, which is how COCO and YOLO store it."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from lrtorch.imaging.objects import Objects, connected
from lrtorch.io.source import Array

# Marching squares. A cell lies between four pixels, and its outline runs from the middle of one
# side to that of another. Each middle is given as (x, y), in half pixels from the top left pixel.
_TOP, _LEFT, _RIGHT, _BOTTOM = (1, 0), (0, 1), (2, 1), (1, 2)
_CLOCKWISE = (_TOP, _RIGHT, _BOTTOM, _LEFT)  # the side that follows each corner
_CORNER_BITS = (1, 2, 8, 4)  # clockwise from the top left


def _steps_of(cell: int) -> list[tuple[int, int, int, int]]:
    """From x, y to x, y. A step cuts off a run of empty corners, so diagonal pixels stay joined."""
    full = [bool(cell & bit) for bit in _CORNER_BITS] * 2
    steps = []
    for corner in range(4):
        if full[corner] and not full[corner + 1]:
            last_empty = full.index(True, corner + 1) - 1
            steps.append((*_CLOCKWISE[corner], *_CLOCKWISE[last_empty % 4]))
    steps.sort(key=lambda step: step[1] + step[3])
    return steps + [(0, 0, 0, 0)] * (2 - len(steps))


_STEPS = np.array([_steps_of(cell) for cell in range(16)])


def rings_of(piece: Array) -> list[Array]:
    """The closed outlines (n, 2), as x and y, of booleans (H, W) whose border is empty.

    They are those of scikit-image's `find_contours` at one half, which takes five times as long.
    """
    pixels = piece.view(np.uint8)
    pairs = pixels[:, :-1] + 2 * pixels[:, 1:]
    cells = (pairs[:-1] + 4 * pairs[1:]).ravel()
    crossed = np.flatnonzero((cells > 0) & (cells < 15))
    y, x = np.divmod(crossed, pairs.shape[1])
    steps = _STEPS[cells[crossed]]
    steps = (steps + 2 * np.stack([x, y, x, y], 1)[:, None])[steps.any(2)]
    starts, ends = (steps.reshape(-1, 2, 2) @ (1, 2 * piece.shape[1])).T
    following = np.empty(len(steps), int)
    following[ends.argsort()] = starts.argsort()
    points = steps[:, 2:] / 2
    return [points[cycle] for cycle in _cycles(following.tolist())]


def _cycles(following: list[int]) -> Iterator[list[int]]:
    """Those of a permutation, in the order of their least members. Each starts at its greatest."""
    left = set(following)
    for first in filter(left.__contains__, range(len(following))):
        cycle = [first]
        at = following[first]
        while at != first:
            cycle.append(at)
            at = following[at]
        left.difference_update(cycle)
        last = cycle.index(max(cycle))
        yield cycle[last:] + cycle[:last]


def polygons_of(objects: Objects, at: int) -> list[Array]:
    """One polygon (n, 2) of x and y for each piece of an object. Pixel i spans i to i + 1.

    A polygon can have no hole, so it goes in round each one along a slit of no width.
    """
    mask = objects.within_box(at)
    corner = objects.boxes[at, :2] - 0.5
    rings = _corners_of(mask)
    # A hole's ring runs the other way round.
    if sum(_signed_area(ring) > 0 for ring in rings) == 1:
        return [joined(rings) + corner]
    pieces = connected(mask)
    windows = ndimage.find_objects(pieces)
    return [
        joined(_corners_of(pieces[rows, columns] == number)) + corner + (columns.start, rows.start)
        for number, (rows, columns) in enumerate(windows, 1)
    ]


def _corners_of(mask: Array) -> list[Array]:
    return [_corners(ring) for ring in rings_of(np.pad(mask, 1))]


def _signed_area(ring: Array) -> float:
    x, y = ring.T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1] + x[-1] * y[0] - x[0] * y[-1]) / 2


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
    closed = np.concatenate([ring[-1:], ring, ring[:1]])
    return ring[np.diff(closed, 2, 0).any(1)]
