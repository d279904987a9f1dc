"""The square root of a quadratic form's matrix is that matrix, in any units."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from grasp_cvx._arrays import dense
from grasp_cvx._model.read.factor import square_root

formats = pytest.mark.parametrize("form", [np.array, sp.csc_array])


@formats
@given(seed=st.integers(0, 10**6), rank=st.integers(1, 12), spread=st.sampled_from([0, 6]))
def test_a_semidefinite_matrix_keeps_its_rank(form, seed, rank, spread):
    rng = np.random.default_rng(seed)
    B = rng.standard_normal((rank, 9)) * (rng.random((rank, 9)) < 0.4)
    units = 10 ** rng.uniform(-spread, spread, 9)
    root, deficit = square_root(form((B * units).T @ (B * units)))
    root = dense(root) / units
    assert deficit is None
    np.testing.assert_allclose(root.T @ root, B.T @ B, atol=1e-10)
    assert np.linalg.matrix_rank(root, 1e-9) == np.linalg.matrix_rank(B, 1e-9)


@formats
@pytest.mark.parametrize("large", [1, 1e8, 1e20])
@pytest.mark.parametrize("block", [[[1, 2], [2, 1]], [[1, 1.001], [1.001, 1]]])
def test_a_large_entry_hides_no_indefinite_block(form, large, block):
    Q = sp.block_diag([block, [[large]]]).toarray()
    root, deficit = square_root(form(Q))
    np.testing.assert_allclose(dense(root.T @ root) - np.diag(deficit), Q, rtol=1e-9, atol=1e-9)


def test_a_row_of_rounding_errors_is_no_indefinite_block():
    Q = np.array([[2, 1, 1e-16], [1, 2, -2e-16], [1e-16, -2e-16, -1e-16]])
    root, deficit = square_root(Q)
    assert deficit is None
    np.testing.assert_allclose(root.T @ root, Q, atol=1e-14)
