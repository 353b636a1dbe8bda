from functools import partial

import kornia
import numpy as np
import printed
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, optimize
from skimage.color import rgb2lab

from lrtorch.imaging.colour import hue_and_saturation, luma, to_lab
from lrtorch.imaging.filters import dilate, erode
from lrtorch.imaging.statistics import otsu, squared_distances
from lrtorch.infrared.patches import Patches
from lrtorch.ops import threshold
from lrtorch.ops.graph import Graph, Sparse, laplacian
from lrtorch.ops.linear import solve_laplacian
from lrtorch.ops.multilevel import TwoLevel, aggregate, lowest_eigenvectors
from lrtorch.ops.robust import masked_median
from lrtorch.ops.spectral import Subspace, eigenpairs, shrink_by_gram, shrink_by_svd
from lrtorch.penalties.graph import project_simplex

RULES = [
    (threshold.soft_threshold, 1),
    (threshold.two_thirds_threshold, 2 / 3),
    (threshold.half_threshold, 1 / 2),
    *((partial(threshold.power_threshold, p=p), p) for p in (0.05, 0.3, 0.8, 0.99)),
]


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def grid_graph(side, decades=0):
    own = torch.arange(side * side)
    place = torch.stack([own // side, own % side], 1).double()
    near = torch.cdist(place, place, p=1) == 1
    weights = 10 ** (-decades * randn(len(own), len(own)).sigmoid()).triu()
    return ((weights.triu() + weights.triu().T) * near)[None]


@pytest.mark.parametrize(("rule", "p"), RULES)
@given(x=st.floats(-6, 6), step=st.floats(0, 4))
def test_thresholds_minimise_their_objective(rule, p, x, step):
    def objective(y):
        return (y - x) ** 2 / 2 + step * np.abs(y) ** p

    found = rule(*torch.tensor([x, step], dtype=torch.float64)).item()
    assert objective(found) <= objective(np.linspace(-6, 6, 120_001)).min() + 1e-9


@pytest.mark.parametrize(("rule", "p"), RULES)
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_thresholds_hold_at_any_scale(rule, p, scale):
    x, step = torch.linspace(-4, 4, 51), torch.tensor(0.7)
    scaled = rule(x * scale, step * scale ** (2 - p)) / scale
    torch.testing.assert_close(scaled, rule(x, step), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float32, 2e-6), (torch.float64, 1e-13)])
def test_the_two_thirds_threshold_has_the_value_of_the_papers_closed_form(dtype, rtol):
    x = np.geomspace(1.476, 1e6, 300_000).reshape(1, 600, 500)  # from just past the cut
    found = threshold.two_thirds_threshold(torch.tensor(x, dtype=dtype), torch.ones(1, dtype=dtype))
    np.testing.assert_allclose(found, printed.two_thirds(x, 2.0), rtol=rtol)


def test_the_softened_half_threshold_has_no_jump():
    x, step = torch.linspace(0, 4, 4001), torch.tensor(1.0)
    assert threshold.half_threshold(x, step).diff().max() > 0.9
    assert threshold.softened_half_threshold(x, step).diff().max() < 0.01


@pytest.mark.parametrize("shape", [(12, 30), (30, 12)])
def test_each_route_shrinks_singular_values_as_numpy_does(shape):
    x = randn(2, shape[0], 3) @ randn(2, 3, shape[1], seed=1) + 0.01 * randn(2, *shape, seed=2)
    u, s, vt = np.linalg.svd(x.numpy(), full_matrices=False)
    expected = torch.tensor(u * np.maximum(s - 1, 0)[:, None] @ vt)

    def shrink(values):
        return (values - 1).relu()

    space = Subspace.of(x + 0.1 * randn(2, *shape, seed=3), 5).follow(x).follow(x).follow(x)
    carried = space.basis * space.gain(shrink) @ space.rows
    for found in (shrink_by_svd(x, shrink), shrink_by_gram(x, shrink), carried):
        torch.testing.assert_close(found, expected)


@given(
    rows=st.sampled_from([32, 53, 3000]),
    columns=st.sampled_from([1, 5, 32]),
    rank=st.integers(0, 32),
    decades=st.sampled_from([0, 3, 9]),
    scale=st.sampled_from([1e-25, 1, 1e25]),
    cut=st.sampled_from([0, 1e-6, 1e-3, 0.5]),
)
def test_a_thin_factor_is_shrunk_to_all_of_float32s_digits(
    rows, columns, rank, decades, scale, cut
):
    values = torch.logspace(0, -decades, columns).double() * (torch.arange(columns) < rank)
    left, right = (torch.linalg.qr(randn(1, n, columns, seed=n)).Q for n in (rows, columns))
    x = (scale * left * values @ right.mT).float()
    found = shrink_by_svd(x, lambda values: (values - scale * cut).relu())
    expected = left * (values - cut).relu() @ right.mT
    assert torch.linalg.matrix_norm(found.double() / scale - expected, 2) < 5e-6


def test_conjugate_gradient_agrees_with_a_dense_solve():
    weights, rhs = grid_graph(8, 1), randn(1, 64, 3)
    shift = torch.full((1, 64, 1), 0.1, dtype=torch.float64)
    found = solve_laplacian(Graph.from_dense(weights, 4), shift, rhs, rhs * 0, 200)
    torch.testing.assert_close(
        found, torch.linalg.solve(laplacian(weights) + 0.1 * torch.eye(64), rhs)
    )


def test_the_coarse_level_beats_jacobi_on_a_stiff_system():
    weights, rhs = grid_graph(30, 4), randn(1, 900, 1)
    graph, shift = Graph.from_dense(weights, 4), torch.full((1, 900, 1), 1e-5, dtype=torch.float64)
    exact = torch.linalg.solve(laplacian(weights) + torch.diag(shift.flatten()), rhs)
    two_level = TwoLevel.of(graph, shift, aggregate(graph)).solve(rhs, rhs * 0, 40)
    jacobi = solve_laplacian(graph, shift, rhs, rhs * 0, 40)
    assert (two_level - exact).norm() < 0.01 * (jacobi - exact).norm()


def test_lowest_eigenvalues_agree_with_scipy():
    weights = grid_graph(24, 2)
    graph = Graph.from_dense(weights, 4)
    exact = scipy.linalg.eigvalsh(laplacian(weights)[0], np.diag(weights[0].sum(1)))[1:5]
    values = lowest_eigenvectors(graph, graph.degree, 8, 6)[1]
    np.testing.assert_allclose(values[0, 0, :4], exact, rtol=0.02)


@given(st.lists(st.floats(-5, 5), min_size=2, max_size=6))
def test_simplex_projection_agrees_with_a_root_finder(values):
    x = np.array(values)
    level = optimize.brentq(lambda t: np.maximum(x - t, 0).sum() - 1, -7, 7)
    np.testing.assert_allclose(
        project_simplex(torch.tensor(x)), np.maximum(x - level, 0), atol=1e-9
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.int8, torch.uint8, torch.bool])
@given(st.integers(1, 20), st.integers(1, 20), st.integers(0, 7))
def test_dilation_and_erosion_agree_with_scipy(dtype, height, width, radius):
    x = (3 * randn(height, width)).long().to(dtype)
    for ours, theirs in ((dilate, ndimage.maximum_filter), (erode, ndimage.minimum_filter)):
        expected = theirs(x.numpy(), 2 * radius + 1, mode="nearest")
        np.testing.assert_array_equal(ours(x, radius), expected)


@given(st.integers(8, 40), st.integers(8, 40), st.integers(1, 8))
def test_patches_cover_every_pixel_and_average_back(height, width, step):
    images = randn(2, height, width)
    patches = Patches.over(images, (8, 8), (step, step))
    torch.testing.assert_close(patches.cut(images)[:, -1], images[:, -8:, -8:])
    torch.testing.assert_close(patches.average(patches.cut(images)), images)


def test_otsu_agrees_with_brute_force():
    x = randn(40).exp()
    cuts = x.sort().values[:-1]
    within = [sum(len(s) * s.var(correction=0) for s in (x[x <= c], x[x > c])) for c in cuts]
    assert torch.equal(x > otsu(x[None])[0], x > cuts[np.argmin(within)])


@given(
    size=st.sampled_from([1, 2, 5, 16, 53]),
    decades=st.sampled_from([0, 1, 8]),
    rank=st.integers(0, 53),
    turned=st.booleans(),
)
def test_eigenpairs_recover_a_planted_spectrum(size, decades, rank, turned):
    values = torch.logspace(0, -decades, size).double() * (torch.arange(size) < rank)
    frame = torch.linalg.qr(randn(1, size, size)).Q if turned else torch.eye(size)[None].flip(1)
    matrix = frame * values @ frame.mT.double()
    found, vectors = eigenpairs(matrix)
    torch.testing.assert_close(found[0], values, atol=1e-8, rtol=1e-5)
    torch.testing.assert_close(vectors * found @ vectors.mT, matrix, atol=1e-7, rtol=0)


@given(st.lists(st.tuples(st.floats(-9, 9), st.booleans()), min_size=1, max_size=9))
def test_the_masked_median_agrees_with_torchs(pairs):
    values, present = map(torch.tensor, zip(*pairs, strict=True))
    expected = torch.where(present, values, torch.nan).nanmedian()
    torch.testing.assert_close(masked_median(values, present)[0], expected, equal_nan=True)


@given(st.integers(0, 99), st.sampled_from([2, 5, 256]))
def test_hue_saturation_and_grey_agree_with_kornia(seed, levels):
    rgb = (randn(2, 3, 9, 9, seed=seed).sigmoid() * levels).floor() / (levels - 1)
    hue, saturation = hue_and_saturation(rgb)
    expected = kornia.color.rgb_to_hsv(rgb)
    torch.testing.assert_close(2 * torch.pi * hue, expected[:, :1])
    torch.testing.assert_close(saturation, expected[:, 1:2])
    torch.testing.assert_close(luma(rgb), kornia.color.rgb_to_grayscale(rgb))


@given(st.integers(0, 99), st.integers(1, 9), st.integers(1, 9), st.floats(0, 1))
def test_a_sparse_product_agrees_with_a_dense_one(seed, height, width, share):
    dense = randn(3, height, width, seed=seed)
    dense = dense * (randn(3, height, width, seed=seed + 1).sigmoid() < share)
    order = randn(3, height * width, seed=seed + 2).argsort(1)
    values = dense.flatten(1).gather(1, order)
    sparse = Sparse.of(order // width, order % width, values, (height, width))
    x = randn(3, width, 2)
    torch.testing.assert_close(sparse @ x, dense @ x)


def test_lab_agrees_with_scikit_image():
    rgb = randn(1, 3, 30, 30).mul(3).sigmoid()
    np.testing.assert_allclose(to_lab(rgb)[0], rgb2lab(rgb[0].numpy(), channel_axis=0), atol=2e-3)


@given(st.integers(1, 4), st.integers(1, 40), st.integers(1, 40))
def test_squared_distances_agree_with_cdist(channels, n, k):
    a, b = randn(2, channels, n), 1 + randn(2, channels, k)
    torch.testing.assert_close(squared_distances(a, b), torch.cdist(a.mT, b.mT).square())
