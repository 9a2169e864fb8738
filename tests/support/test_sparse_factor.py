"""The sparse Cholesky factor and its ordering, against dense algebra."""

import sys

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.problems import hard, unfactorable
from pymanopt_tgp import GeneralizedStiefel
from pymanopt_tgp.support import sparse
from pymanopt_tgp.support.sparse import definite_factor, fill_reducing_order, permuted


@pytest.fixture(scope="module", params=["SuperLU", "CHOLMOD"])
def route(request):
    """Each library that can make a sparse factor."""
    if request.param == "CHOLMOD" and not sparse.CHOLMOD:
        pytest.skip("scikit-sparse is not installed")
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "SuperLU":
            patch.setattr(sparse, "CHOLMOD", None)
        yield request.param


@given(st.integers(1, 60), st.floats(-0.5, 0.5), st.integers(0, 99))
def test_a_factor_exists_exactly_if_the_matrix_is_definite(route, n, lowest, seed):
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
        factor.drop_copies()
        b = rng.standard_normal(n)
        np.testing.assert_allclose(factor.solve(b[order]), np.linalg.solve(A, b)[order], atol=1e-6)


@pytest.mark.parametrize("hub", [0, 1234])
def test_a_dense_row_goes_last_and_causes_no_fill(route, hub):
    n = 5000
    others = np.delete(np.arange(n), hub)
    B = hard.chain(n) + unfactorable.laplacian(np.full(n - 1, hub), others, np.full(n - 1, 1e-3))
    order = fill_reducing_order(B)
    assert order[-1] == hub
    assert definite_factor(permuted(B, order)).triangle().lower.nnz < 4 * n
    X = GeneralizedStiefel(n, 2, B).random_point()
    np.testing.assert_allclose(X.T @ (B @ X), np.eye(2), atol=1e-10)


def test_a_dense_indefinite_matrix_has_no_factor(route, rng):
    """CHOLMOD takes its supernodal method here, which fails where the other one goes on."""
    A = rng.standard_normal((200, 200))
    A = A @ A.T
    assert definite_factor(scipy.sparse.csr_array(A - np.eye(200))) is None
    pivots = definite_factor(scipy.sparse.csr_array(A + np.eye(200))).pivots()
    np.testing.assert_allclose(pivots, np.linalg.cholesky(A + np.eye(200)).diagonal() ** 2)


def failing(error):
    def fail(*arguments, **options):
        raise error

    return fail


@pytest.mark.parametrize("function", ["splu", "spilu"])
@pytest.mark.parametrize(
    "error",
    [
        SystemError("gstrf was called with invalid arguments"),
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"),
        MemoryError(),
    ],
    ids=repr,
)
def test_superlu_without_memory_raises_memory_error(monkeypatch, function, error):
    monkeypatch.setattr(sparse, "CHOLMOD", None)
    monkeypatch.setattr(sparse, function, failing(error))
    with pytest.raises(MemoryError, match="does not fit in memory"):
        GeneralizedStiefel(50, 2, hard.chain(50) + scipy.sparse.identity(50))


@pytest.mark.skipif(not sparse.CHOLMOD, reason="scikit-sparse is not installed")
def test_cholmod_without_memory_raises_memory_error(monkeypatch):
    entry = "analyze" if hasattr(sparse.CHOLMOD, "analyze") else "CholeskyFactor"
    monkeypatch.setattr(sparse.CHOLMOD, entry, failing(sparse.CHOLMOD.CholmodOutOfMemoryError))
    with pytest.raises(MemoryError, match="does not fit in memory"):
        GeneralizedStiefel(50, 2, hard.chain(50) + scipy.sparse.identity(50))


def test_a_singular_matrix_has_no_factor(route):
    assert definite_factor(scipy.sparse.csr_array(np.ones((3, 3)))) is None


@pytest.mark.parametrize("density", [0.02, 1], ids=["simplicial", "supernodal"])
def test_the_factors_of_one_pattern_stay_apart_and_take_any_units(route, rng, density):
    n = 150
    A = rng.standard_normal((n, n)) * (rng.random((n, n)) < density / 2) + np.eye(n)
    A = A @ A.T + np.eye(n)
    factorize = sparse.factorizer(scipy.sparse.csc_matrix(A))
    units = [np.ones(n), np.geomspace(1e-8, 1e8, n)]
    factors = [factorize(scipy.sparse.csc_matrix(A * np.outer(u, u))) for u in units]
    b = rng.standard_normal((n, 2))
    L = np.linalg.cholesky(A)
    for factor, u in zip(factors, units, strict=True):
        column = u[:, None]
        np.testing.assert_allclose(factor.pivots(), (u * L.diagonal()) ** 2)
        triangle = factor.triangle()
        np.testing.assert_array_equal(triangle.order, np.arange(n))
        np.testing.assert_allclose(triangle.lower.toarray() / column, L, atol=1e-10)
        np.testing.assert_allclose(L @ triangle.solve(column * b), b, atol=1e-9)
        np.testing.assert_allclose(L.T @ (column * triangle.solve_transposed(b)), b, atol=1e-9)
        np.testing.assert_allclose(A @ (column * factor.solve(column * b)), b, atol=1e-9)


def test_an_installed_scikit_sparse_is_used():
    assert sparse.CHOLMOD is pytest.importorskip("sksparse.cholmod")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("raise ValueError('numpy.dtype size changed')", "numpy.dtype size changed"),
        ("raise ImportError('libcholmod.so.3: cannot open')", "libcholmod.so.3"),
        ("import a_missing_dependency", "a_missing_dependency"),
        ("", "not that of version 0.4 or 0.5"),
    ],
)
def test_a_broken_scikit_sparse_gives_a_warning(monkeypatch, tmp_path, source, cause):
    (tmp_path / "sksparse").mkdir()
    (tmp_path / "sksparse/__init__.py").touch()
    (tmp_path / "sksparse/cholmod.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("sksparse", "sksparse.cholmod"):
        monkeypatch.setitem(sys.modules, name, None)  # So that the entry is restored afterwards.
        del sys.modules[name]
    with pytest.warns(UserWarning, match=f"SciPy makes the sparse factors.*{cause}"):
        assert sparse._installed_cholmod() is None


def test_a_missing_scikit_sparse_gives_no_warning(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse", None)
    assert sparse._installed_cholmod() is None
