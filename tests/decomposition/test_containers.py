"""decompose gives back the kind of container that it was given."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import lrtorch
from tests.decomposition.test_measured import EXACT, GAPS, X


@pytest.mark.parametrize("noise", [None, "auto"])
def test_containers_come_back_in_their_own_kind(noise):
    gaps = GAPS[:80]
    expected = lrtorch.decompose(EXACT, mask=~gaps, noise=noise).low_rank
    frame = pd.DataFrame(
        EXACT, pd.date_range("2024", periods=80), [f"c{n}" for n in range(40)]
    ).mask(gaps)
    for matrix in (
        np.ma.masked_array(np.where(gaps, -999, EXACT), gaps),
        frame,
        frame.convert_dtypes(),
        frame.astype(object).where(~gaps, None),
    ):
        parts = lrtorch.decompose(matrix, noise=noise)
        assert type(parts.low_rank) is type(parts.filled) is type(matrix)
        np.testing.assert_allclose(parts.low_rank, expected, atol=1e-5)
    assert parts.sparse.index.equals(frame.index)
    assert parts.sparse.columns.equals(frame.columns)
    expected = lrtorch.decompose(EXACT, noise=noise).sparse
    for kind in (scipy.sparse.csc_array, scipy.sparse.coo_matrix):
        sparse = lrtorch.decompose(kind(EXACT), noise=noise).sparse
        assert type(sparse) is kind
        np.testing.assert_allclose(sparse.toarray(), expected)
    sparse = lrtorch.decompose(torch.tensor(EXACT).to_sparse(), noise=noise).sparse
    np.testing.assert_allclose(sparse.coalesce().to_dense(), expected)


@pytest.mark.parametrize(
    ("matrix", "settings", "message"),
    [
        (pd.DataFrame({"a": [1, 2], "site": ["x", "y"]}), {}, "column 'site' holds string"),
        (pd.DataFrame({"day": pd.date_range("2024", periods=2)}), {}, "column 'day'"),
        (X, {"noise": "some"}, "noise must be"),
        (X, {"noise": -1}, "noise must be"),
        (X, {"noise": np.ones(3)}, "noise must broadcast"),
        (X, {"noise": "auto", "weight": 0.1}, "weight"),
        (X * 1j, {"differentiable": True}, "complex"),
    ],
)
def test_bad_tables_and_settings_are_named(matrix, settings, message):
    with pytest.raises(lrtorch.InputError, match=message):
        lrtorch.decompose(matrix, **settings)


@pytest.mark.parametrize("library", ["scipy", "torch"])
def test_a_huge_sparse_matrix_is_refused_with_its_dense_size(library):
    shape = (2_000_000, 1_000_000)
    matrix = scipy.sparse.coo_matrix(([1.0], ([3], [4])), shape)
    if library == "torch":
        matrix = torch.sparse_coo_tensor([[3], [4]], [1.0], shape, check_invariants=True).double()
    with pytest.raises(lrtorch.InputError, match=r"matrix is sparse.*16,000.0 GB"):
        lrtorch.decompose(matrix)
