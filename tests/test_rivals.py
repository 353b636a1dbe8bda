"""The baselines, each against a plain loop."""

import numpy as np
import pytest
import torch
from samples import quadrants, sky, tensor
from scipy.linalg import eigh, polar
from sklearn.metrics import adjusted_rand_score

import lrtorch
from lrtorch.infrared.filters import max_median, mpcm
from lrtorch.segmentation.cuts import normalized_cut

FRAME = sky([(9, 12)], height=20, width=24) / 255
LINES = [(0, 1), (1, 0), (1, 1), (1, -1)]


def test_max_median():
    padded, expected = np.pad(FRAME, 2, "edge"), np.zeros_like(FRAME)
    for y, x in np.ndindex(FRAME.shape):
        lines = [[padded[y + 2 + n * a, x + 2 + n * b] for n in range(-2, 3)] for a, b in LINES]
        expected[y, x] = max(FRAME[y, x] - max(map(np.median, lines)), 0)
    np.testing.assert_allclose(max_median(torch.tensor(FRAME)[None])[0], expected, atol=1e-12)


def test_mpcm():
    padded, expected = np.pad(FRAME, 13, "edge"), np.zeros_like(FRAME)

    def mean(y, x, cell):
        return padded[y + 13 - cell // 2 :, x + 13 - cell // 2 :][:cell, :cell].mean()

    for y, x in np.ndindex(FRAME.shape):
        for cell in (1, 3, 5, 7, 9):
            products = []
            for a, b in LINES:
                sides = [mean(y + n * cell * a, x + n * cell * b, cell) for n in (-1, 1)]
                products.append(np.prod(np.maximum(mean(y, x, cell) - sides, 0)))
            expected[y, x] = max(expected[y, x], min(products))
    np.testing.assert_allclose(mpcm(torch.tensor(FRAME)[None])[0] ** 2, expected, atol=1e-12)


@pytest.mark.parametrize("name", ["max_median", "mpcm"])
def test_a_filter_finds_a_planted_target(name):
    found = lrtorch.create_model(name).predict(tensor(sky())).detections
    assert found.centroid[0].tolist() == pytest.approx([50, 30], abs=1)


@pytest.mark.parametrize("count", [2, 3, 5])
def test_normalized_cut(count):
    points = np.random.default_rng(count).normal(size=(120, 2))
    weights = np.exp(-((points[:, None] - points) ** 2).sum(2))
    degree = np.diag(weights.sum(1))
    vectors = eigh(degree - weights, degree)[1][:, :8]
    rows = vectors[:, :count] / np.linalg.norm(vectors[:, :count], axis=1, keepdims=True)
    picked = [rows[0]]
    while len(picked) < count:
        picked.append(rows[np.abs(rows @ np.array(picked).T).sum(1).argmin()])
    rotation = np.array(picked).T
    for _ in range(50):
        labels = (rows @ rotation).argmax(1)
        rotation = polar(rows.T @ np.eye(count)[labels])[0]
    ours = normalized_cut(torch.tensor(vectors.T)[None], torch.ones(1, 120).double(), count)
    assert adjusted_rand_score(ours[0], labels) > 0.97


def test_ncut_finds_planted_regions_and_can_be_cut_again():
    photo, truth = quadrants()
    result = lrtorch.create_model("ncut", segments=4).predict(tensor(photo))
    assert adjusted_rand_score(result.labels.flatten(), truth.ravel()) > 0.95
    assert result.cuts.cut(segments=2).max() == 1
    assert not lrtorch.create_model("ncut").predict(torch.ones(3, 40, 40)).labels.any()
