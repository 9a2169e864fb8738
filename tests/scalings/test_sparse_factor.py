"""The sparse Cholesky factor and its ordering, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.problems import hard, unfactorable
from pymanopt_tgp import GeneralizedStiefel
from pymanopt_tgp.support.sparse import definite_factor, drop_copies, fill_reducing_order, permuted


@given(st.integers(1, 60), st.floats(-0.5, 0.5), st.integers(0, 99))
def test_a_factor_exists_exactly_if_the_matrix_is_definite(n, lowest, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.1)
    A += A.T
    lowest += 1e-3 if lowest >= 0 else -1e-3
    A += np.eye(n) * (lowest - np.linalg.eigvalsh(A)[0])
    order = fill_reducing_order(scipy.sparse.csr_array(A))
    assert sorted(order) == list(range(n))
    factor = definite_factor(permuted(scipy.sparse.csr_array(A), order))
    assert (factor is not None) == (lowest > 0)
    if factor is not None:
        drop_copies(factor)
        b = rng.standard_normal(n)
        np.testing.assert_allclose(
            factor.solve(b[order], "T"), np.linalg.solve(A, b)[order], atol=1e-6
        )


@pytest.mark.parametrize("hub", [0, 1234])
def test_a_dense_row_goes_last_and_causes_no_fill(hub):
    n = 5000
    others = np.delete(np.arange(n), hub)
    B = hard.chain(n) + unfactorable.laplacian(np.full(n - 1, hub), others, np.full(n - 1, 1e-3))
    order = fill_reducing_order(B)
    assert order[-1] == hub
    assert definite_factor(permuted(B, order)).L.nnz < 4 * n
    X = GeneralizedStiefel(n, 2, B).random_point()
    np.testing.assert_allclose(X.T @ (B @ X), np.eye(2), atol=1e-10)
