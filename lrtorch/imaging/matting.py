"""A soft edge for a cut-out, with the old background's colour taken out of it."""

import numpy as np
from scipy import ndimage

from lrtorch.imaging.objects import Array

# The mask's edge may be off by so many pixels, at the working size.
_EDGE_ERROR = 3


def matte(colour: Array, mask: Array) -> tuple[Array, Array]:
    """The object's own colours (H, W, C) and its alpha (H, W), from a picture and its mask.

    Near the mask's edge, each pixel I is taken for alpha F + (1 - alpha) B. F and B are the mean
    colours a little inside and a little outside it. All four arrays are uint8.
    """
    # The colours on the two sides of the edge are estimated at a side of about 400 pixels.
    stride = max(1, round(max(mask.shape) / 400))
    small = colour[::stride, ::stride] / np.float32(255)
    inside = mask[::stride, ::stride] > 0
    core = ndimage.minimum_filter(inside, 2 * _EDGE_ERROR + 1)
    reach = ndimage.maximum_filter(inside, 2 * _EDGE_ERROR + 1)
    sides = _mean_nearby(small, core + 1e-3 * inside), _mean_nearby(small, ~reach + 1e-3 * ~inside)
    prior = ndimage.gaussian_filter(inside.astype(np.float32), _EDGE_ERROR / 2)
    planes = np.dstack([*sides, prior])
    band = (reach & ~core).repeat(stride, 0).repeat(stride, 1)[: len(mask), : mask.shape[1]]
    own = colour.copy()
    alpha = (mask > 0) * np.uint8(255)
    every = np.argwhere(band)
    at_once = 2**20  # pixels, which bounds the memory
    for start in range(0, len(every), at_once):
        places = every[start : start + at_once].T
        near = [
            ndimage.map_coordinates(x, places / stride, order=1, mode="nearest")
            for x in np.moveaxis(planes, 2, 0)
        ]
        pixels = tuple(places)
        unmixed = _unmixed(colour[pixels] / np.float32(255), np.stack(near, 1))
        own[pixels], alpha[pixels] = ((255 * x).round() for x in unmixed)
    return own, alpha


def _mean_nearby(picture: Array, weights: Array) -> Array:
    weights = weights[..., None].astype(np.float32)
    sums = ndimage.gaussian_filter(
        np.dstack([picture * weights, weights]), (_EDGE_ERROR, _EDGE_ERROR, 0)
    )
    return sums[..., :-1] / sums[..., -1:].clip(1e-12)


def _unmixed(pixels: Array, near: Array) -> tuple[Array, Array]:
    """Colours (n, C) and alphas (n,), from each pixel's F, B and blurred mask (n, 2 C + 1)."""
    front, back = np.split(near[:, :-1], 2, 1)
    prior = near[:, -1]
    line = front - back
    length = np.square(line).sum(1)
    along = (((pixels - back) * line).sum(1) / length.clip(1e-9)).clip(0, 1)
    # The colours count most at the mask's edge, so that alpha meets 0 and 1 smoothly.
    # Where the two sides differ by under 0.1, the mask decides, and not the colours.
    trust = length / (length + 0.1**2) * np.sqrt((4 * prior * (1 - prior)).clip(0))
    alpha = (1.5 * (prior + trust * (along - prior)) - 0.25).clip(0, 1)
    at_edge = (10 * (1 - prior)).clip(0, 1)
    unmixed = pixels + (at_edge * (1 - along))[:, None] * line
    return (front + alpha[:, None] * (unmixed - front)).clip(0, 1), alpha
