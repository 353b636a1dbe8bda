"""Linear algebra made of products, against torch.linalg."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from lrtorch.ops import portable, products

seeds, scales = st.integers(0, 10**6), st.sampled_from([1e-3, 1.0, 1e3])


def matrices(seed, rows, columns, least=0.02):
    """With singular values from `least` to one."""
    noise = torch.randn(3, rows, columns, generator=torch.Generator().manual_seed(seed))
    left, _, right = torch.linalg.svd(noise, full_matrices=False)
    return left * torch.linspace(least, 1, min(rows, columns)) @ right


@given(seeds, st.integers(1, 25), scales)
def test_inverse(seed, size, scale):
    x = matrices(seed, 30, size, 0.05)
    gram = scale * x.mT @ x
    expected = torch.linalg.inv(gram)
    assert (products.inverse(gram) - expected).norm() < 1e-3 * expected.norm()


@given(seeds, st.integers(1, 40), scales)
def test_polar(seed, columns, scale):
    x = scale * matrices(seed, 40, columns)
    left, _, right = torch.linalg.svd(x, full_matrices=False)
    torch.testing.assert_close(products.polar(x), left @ right, atol=1e-4, rtol=0)


@given(seeds, st.integers(2, 40), st.integers(2, 40), st.floats(0, 1.2))
def test_singular_values_are_thresholded(seed, rows, columns, cut):
    x = matrices(seed, rows, columns)
    left, values, right = torch.linalg.svd(x, full_matrices=False)
    expected = left * (values - cut).relu()[:, None] @ right
    found = products.soft_threshold_values(x, torch.tensor(cut))
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)


@given(seeds, st.integers(1, 8), scales)
def test_orthonormal(seed, columns, scale):
    x = scale * matrices(seed, 20, columns)
    q, r = torch.linalg.qr(x)
    expected = q * r.diagonal(dim1=1, dim2=2).sign()[:, None]
    torch.testing.assert_close(products.orthonormal(x), expected, atol=1e-4, rtol=0)


@given(seeds, st.integers(1, products.MOST_EIGENVECTORS), scales)
def test_eigenpairs(seed, size, scale):
    x = matrices(seed, 12, size)
    gram = scale * x.mT @ x
    values, vectors = products.eigenpairs(gram)
    close = {"atol": 2e-3 * scale, "rtol": 0}
    torch.testing.assert_close(values, torch.linalg.eigvalsh(gram).flip(1), **close)
    torch.testing.assert_close(vectors * values[:, None] @ vectors.mT, gram, **close)


@given(seeds, *[st.integers(1, 40)] * 4)
def test_antialiased_is_torchs(seed, height, width, rows, columns):
    images = torch.rand(2, 3, height, width, generator=torch.Generator().manual_seed(seed))
    expected = portable.antialiased(images.double(), (rows + 1, columns + 1)).float()
    torch.testing.assert_close(products.antialiased(images, (rows + 1, columns + 1)), expected)


@given(seeds, st.integers(1, 6), st.integers(1, 6))
def test_sums_from_around_are_torchs_fold(seed, rows, columns):
    parts = torch.rand(2, 3, 9, rows, columns, generator=torch.Generator().manual_seed(seed))
    expected = portable.summed_from_around(parts)
    torch.testing.assert_close(products.summed_from_around(parts), expected)
