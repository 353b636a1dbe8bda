"""Ordinary kinds of matrix whose low-rank part is known. Each function draws one of its kind."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

Random = np.random.Generator


class Planted(NamedTuple):
    matrix: Any
    low_rank: Any
    mask: Any = None


KINDS: dict[str, Callable[[Random], Planted]] = {}


def kind(draw: Callable[[Random], Planted]) -> Callable[[Random], Planted]:
    KINDS[draw.__name__.replace("_", " ")] = draw
    return draw


def _product(rng: Random, rows: int = 120, columns: int = 100, rank: int = 4) -> Any:
    return rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns)) / rank**0.5


def _spoilt(rng: Random, low_rank: Any, share: float = 0.05, size: float = 10) -> Planted:
    outliers = (rng.random(low_rank.shape) < share) * rng.uniform(-size, size, low_rank.shape)
    return Planted(low_rank + outliers, low_rank)


def _pictures(rng: Random, count: int, shape: tuple[int, int] = (24, 32)) -> Any:
    """Smooth, and between 0.2 and 0.6."""
    pictures = ndimage.gaussian_filter(rng.normal(size=(count, *shape)), (0, 1.5, 1.5))
    return 0.2 + 0.4 * (pictures - pictures.min()) / np.ptp(pictures)


def _under_a_square(rng: Random, scene: Any, speed: float) -> Planted:
    """A white square bounces about in a clip. A frame is a row."""
    clip = scene.copy()
    room = np.array(scene.shape[1:]) - 6
    start, step = rng.uniform(0, room), speed * rng.uniform(0.6, 1, 2)
    for time, frame in enumerate(clip):
        top, left = np.abs((start + time * step) % (2 * room) - room).astype(int)
        frame[top : top + 6, left : left + 6] = 1
    return Planted(clip.reshape(len(clip), -1), scene.reshape(len(clip), -1))


@kind
def scattered_outliers(rng: Random) -> Planted:
    return _spoilt(rng, _product(rng), rng.uniform(0, 0.2))


@kind
def small_outliers(rng: Random) -> Planted:
    return _spoilt(rng, _product(rng), 0.1, size=1)


@kind
def outliers_of_all_sizes(rng: Random) -> Planted:
    low_rank = _product(rng)
    outliers = (rng.random(low_rank.shape) < 0.1) * 10 * rng.standard_cauchy(low_rank.shape)
    return Planted(low_rank + outliers, low_rank)


@kind
def many_outliers_of_one_sign(rng: Random) -> Planted:
    low_rank = _product(rng)
    return Planted(low_rank + 5 * (rng.random(low_rank.shape) < rng.uniform(0.2, 0.3)), low_rank)


@kind
def one_no_data_value(rng: Random) -> Planted:
    found = _spoilt(rng, _product(rng))
    found.matrix[rng.integers(120), rng.integers(100)] = rng.choice([1e9, 9.97e36, -3.4e38])
    return found


@kind
def many_no_data_values(rng: Random) -> Planted:
    found = _spoilt(rng, _product(rng), 0.02)
    found.matrix[rng.random((120, 100)) < rng.uniform(0.01, 0.15)] = rng.choice([-9999, 1e20])
    return found


@kind
def a_few_strong_rows(rng: Random) -> Planted:
    low_rank = _product(rng, rows=rng.choice([120, 600]))
    low_rank[rng.integers(len(low_rank), size=rng.integers(1, 4))] *= rng.uniform(20, 100)
    return _spoilt(rng, low_rank)


@kind
def rows_of_all_strengths(rng: Random) -> Planted:
    return _spoilt(rng, _product(rng) * rng.lognormal(0, 1, (120, 1)))


@kind
def columns_in_other_units(rng: Random) -> Planted:
    found, units = _spoilt(rng, _product(rng)), rng.lognormal(0, rng.uniform(1, 3), 100)
    return Planted(found.matrix * units, found.low_rank * units)


@kind
def columns_with_own_offsets(rng: Random) -> Planted:
    return _spoilt(rng, _product(rng) + rng.lognormal(3, 2, 100).clip(0, 1e4))


@kind
def a_large_offset(rng: Random) -> Planted:
    return _spoilt(rng, _product(rng) + 10 ** rng.uniform(1, 3.5))


@kind
def outliers_in_one_patch(rng: Random) -> Planted:
    found, (height, width) = _spoilt(rng, _product(rng), 0), rng.integers(20, 41, 2)
    found.matrix[20 : 20 + height, 30 : 30 + width] += rng.uniform(-10, 10, (height, width))
    return found


@kind
def outliers_in_flat_patches(rng: Random) -> Planted:
    found = _spoilt(rng, _product(rng), 0)
    for top, left in rng.integers(90, size=(6, 2)):
        found.matrix[top : top + 10, left : left + 10] += rng.choice([-6, 6])
    return found


@kind
def bursts_across_rows(rng: Random) -> Planted:
    found = _spoilt(rng, _product(rng), 0.01)
    for row in rng.integers(120, size=12):
        found.matrix[row] += (rng.random(100) < 0.4) * rng.uniform(-10, 10, 100)
    return found


@kind
def bursts_down_columns(rng: Random) -> Planted:
    found = _spoilt(rng, _product(rng), 0.01)
    for top, column in rng.integers(90, size=(25, 2)):
        found.matrix[top : top + 25, column] += rng.normal(rng.choice([0, 5]), 3, 25)
    return found


@kind
def a_run_in_each_row(rng: Random) -> Planted:
    found = _spoilt(rng, _product(rng, rows=80), 0)
    for row, left in enumerate(rng.integers(90, size=80)):
        found.matrix[row, left : left + 10] += 6
    return found


@kind
def a_high_rank(rng: Random) -> Planted:
    return _spoilt(rng, _product(rng, rank=rng.integers(15, 31)))


@kind
def a_fading_spectrum(rng: Random) -> Planted:
    left = rng.normal(size=(120, 8)) * 0.5 ** np.arange(8)
    return _spoilt(rng, left @ rng.normal(size=(8, 100)))


@kind
def a_still_scene(rng: Random) -> Planted:
    return _under_a_square(rng, _pictures(rng, 1).repeat(60, 0), rng.uniform(1, 4))


@kind
def a_slow_scene(rng: Random) -> Planted:
    light = 1 + 0.3 * np.sin(np.linspace(0, [3, 7], 60) + rng.uniform(0, 6, 2))
    scene = np.tensordot(light / 2, _pictures(rng, 2), 1)
    return _under_a_square(rng, scene, rng.uniform(1, 4))


@kind
def a_slow_object(rng: Random) -> Planted:
    scene = _pictures(rng, 1) * np.linspace(0.7, 1.3, 60)[:, None, None]
    return _under_a_square(rng, scene, 0.6)


@kind
def a_short_stack_of_pictures(rng: Random) -> Planted:
    count, lights = rng.integers(8, 21), rng.integers(1, 3)
    stack = np.tensordot(rng.uniform(0.3, 1, (count, lights)), _pictures(rng, lights), 1)
    return _under_a_square(rng, stack, 9)


@kind
def salt_and_pepper(rng: Random) -> Planted:
    low_rank = rng.random((120, 3)) @ rng.random((3, 100)) / 3
    extremes = rng.integers(2, size=low_rank.shape)
    return Planted(np.where(rng.random(low_rank.shape) < 0.15, extremes, low_rank), low_rank)


@kind
def counts(rng: Random) -> Planted:
    low_rank = 1.0 * rng.poisson(2, (120, 4)) @ rng.poisson(2, (4, 100))
    outliers = (rng.random(low_rank.shape) < 0.05) * rng.integers(20, 200, low_rank.shape)
    return Planted(low_rank + outliers, low_rank)


@kind
def skewed_factors(rng: Random) -> Planted:
    low_rank = rng.lognormal(size=(120, 3)) @ rng.lognormal(size=(3, 100))
    return _spoilt(rng, low_rank, size=50)


@kind
def waves_with_spikes(rng: Random) -> Planted:
    waves = np.sin(np.arange(300)[:, None] * rng.uniform(0.02, 0.5, 4) + rng.uniform(0, 6, 4))
    return _spoilt(rng, waves @ rng.normal(size=(4, 30)) + 5, 0.03)


@kind
def a_narrow_table(rng: Random) -> Planted:
    return _spoilt(rng, _product(rng, 500, 15, 2), 0.03)


@kind
def idle_rows(rng: Random) -> Planted:
    return _spoilt(rng, _product(rng) * (rng.random((120, 1)) < 0.4))


@kind
def groups_of_rows_and_columns(rng: Random) -> Planted:
    groups = rng.integers(3, 6)
    blocks = np.kron(np.eye(groups), np.ones((120 // groups,) * 2))
    return _spoilt(rng, blocks * np.outer(*rng.uniform(1, 2, (2, 120))))


@kind
def scattered_gaps(rng: Random) -> Planted:
    found = _spoilt(rng, _product(rng))
    return found._replace(mask=rng.random((120, 100)) > rng.uniform(0.2, 0.6))


@kind
def long_gaps(rng: Random) -> Planted:
    found = _spoilt(rng, _product(rng))
    return found._replace(mask=(rng.random((6, 100)) > 0.2).repeat(20, 0) | (np.eye(120, 100) > 0))
