"""Planted inputs, whose answers are known."""

import csv
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scipy import ndimage

ROOT = Path(__file__).parents[1]


def planted(batch, rows, columns, rank, corrupted=0.05, seed=0, dtype=torch.float32):
    rng = np.random.default_rng(seed)
    low_rank = rng.normal(size=(batch, rows, rank)) @ rng.normal(size=(batch, rank, columns))
    sparse = (rng.random(low_rank.shape) < corrupted) * rng.choice([-8, 8], low_rank.shape)
    return torch.tensor(low_rank, dtype=dtype), torch.tensor(sparse, dtype=dtype)


def planted_tensor(kind, shape, rank, corrupted, seed=0):
    """An array of that "tubal" or "tucker" rank and of unit spread, and its outliers."""
    rng = np.random.default_rng(seed)
    rows, columns, tubes = shape
    if kind == "tubal":
        sizes = (rows, rank, tubes), (rank, columns, tubes)
        left, right = (np.fft.fft(rng.normal(size=size)) for size in sizes)
        low_rank = np.fft.ifft(np.einsum("irk,rjk->ijk", left, right)).real
    else:
        factors = [rng.normal(size=(size, rank)) for size in shape]
        core = rng.normal(size=(rank,) * 3)
        low_rank = np.einsum("abc,ia,jb,kc->ijk", core, *factors, optimize=True)
    return low_rank / low_rank.std(), (rng.random(shape) < corrupted) * rng.choice([-8, 8], shape)


def object_photo(seed=0, height=96, width=128):
    """A red ellipse on mottled green: (H, W, 3) uint8, and its mask."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((height, width)) / np.array([height, width])[:, None, None]
    cy, cx = rng.uniform(0.42, 0.58, 2)
    mask = ((y - cy) / 0.24) ** 2 + ((x - cx) / 0.18) ** 2 < 1
    mottle = ndimage.gaussian_filter(rng.normal(0, 40, (height, width, 3)), (2, 2, 0))
    photo = np.where(mask[..., None], (205, 55, 45), (70, 125, 85)) + mottle
    return photo.clip(0, 255).astype(np.uint8), mask


def sky(targets=((30, 50),), seed=0, height=96, width=128):
    """Soft clouds and noise with small bright spots at (row, column): (H, W) floats."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((height, width))
    frame = (
        80 + ndimage.gaussian_filter(rng.normal(0, 400, y.shape), 12) + rng.normal(0, 1, y.shape)
    )
    return frame + sum(70 * np.exp(-((y - r) ** 2 + (x - c) ** 2) / 4) for r, c in targets)


def quadrants(height=90, width=120, seed=0):
    """Four noisy fields of colour, and their labels."""
    y, x = np.indices((height, width))
    labels = 2 * (y > 0.4 * height) + (x > 0.55 * width)
    colours = np.array([(200, 60, 50), (60, 170, 70), (50, 80, 200), (220, 210, 90)])
    photo = colours[labels] + np.random.default_rng(seed).normal(0, 4, (height, width, 3))
    return photo.clip(0, 255).astype(np.uint8), labels


def tensor(image):
    return torch.from_numpy(np.atleast_3d(image).copy()).permute(2, 0, 1)


def iou(a, b):
    a, b = np.asarray(a).squeeze() > 0, np.asarray(b).squeeze() > 0
    return (a & b).sum() / (a | b).sum()


def picture(path):
    with Image.open(path) as image:
        return np.asarray(image)


def rows(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def results(folder):
    """The bytes of everything that two equal runs must agree on."""
    files = [*Path(folder).glob("ma*s/**/*.png"), *Path(folder).glob("*.csv")]
    files += Path(folder).glob("metrics.json")
    assert files
    return {path.relative_to(folder): path.read_bytes() for path in files}
