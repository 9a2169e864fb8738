"""The Cholesky factor of a sparse symmetric matrix: by CHOLMOD if installed, else by SuperLU.

CHOLMOD comes with scikit-sparse 0.4. SuperLU, which scipy ships, is run without pivoting. Its
defaults suit unsymmetric matrices. Relaxed supernodes are turned off, since in symmetric mode they
can take ten times the time and memory. `qdldl` was measured as well: it is about as fast as SuperLU
on light fill, and up to four times slower on heavy fill.

Both factor a matrix in its given order. If either runs out of memory, MemoryError is raised.
"""

import abc
import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spilu, splu

_SYMMETRIC = {
    "diag_pivot_thresh": 0.0,
    "relax": 1,
    "panel_size": 8,
    "options": {"SymmetricMode": True},
}
_NO_MEMORY = "The sparse Cholesky factor does not fit in memory"


def _installed_cholmod() -> Any:
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    return cholmod if hasattr(cholmod, "analyze") else None  # Version 0.5 has another interface.


CHOLMOD = _installed_cholmod()


class Triangle(NamedTuple):
    """The sparse L with L L' = A[order][:, order], and the solves with L and with L'."""

    lower: Any
    order: np.ndarray
    solve: Callable[[np.ndarray], np.ndarray]
    solve_transposed: Callable[[np.ndarray], np.ndarray]


class Factor(abc.ABC):
    """A = L D L', with a unit diagonal in L."""

    @abc.abstractmethod
    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution x of A x = right."""

    @abc.abstractmethod
    def pivots(self) -> np.ndarray:
        """The diagonal of D. All of it is positive exactly if A is positive definite."""

    @abc.abstractmethod
    def triangle(self) -> Triangle:
        """The factor L D^(1/2) of a positive definite A."""

    def drop_copies(self) -> None:
        """Free what `pivots` has copied. After that, the factor can only solve."""
        return


def fill_reducing_order(matrix: Any) -> np.ndarray:
    """A minimum-degree order of the rows of a symmetric matrix, from its pattern alone."""
    links = scipy.sparse.csr_array(matrix != 0).astype(float)
    degrees = np.diff(links.indptr)
    return order_of_dominant(_columns(links + scipy.sparse.diags(degrees + 1.0)), degrees)


def order_of_dominant(matrix: Any, degrees: np.ndarray) -> np.ndarray:
    """That order, for a diagonally dominant CSC matrix whose rows have these lengths."""
    # Dense rows make the ordering quadratic in time, so they go last, by the rule of AMD.
    is_dense = degrees > 10 * math.sqrt(len(degrees))
    sparse_rows = np.flatnonzero(~is_dense)
    if not len(sparse_rows):
        return np.arange(len(degrees))
    if is_dense.any():
        matrix = _columns(permuted(matrix, sparse_rows))
    order = (_cholmod_order if CHOLMOD else _superlu_order)(matrix)
    return np.concatenate([sparse_rows[order], np.flatnonzero(is_dense)])


def permuted(matrix: Any, order: np.ndarray) -> Any:
    """The rows and columns with these indices."""
    return scipy.sparse.csr_array(matrix)[order][:, order]


def factorizer(pattern: Any) -> Callable[[Any], Factor | None]:
    """A function that factors the matrices with this pattern. It gives None at a zero pivot.

    The pattern and the matrices are in CSC format, with sorted 32-bit indices.
    """
    if not CHOLMOD:
        return _superlu_factor
    with _cholmod_errors():
        analysis = CHOLMOD.analyze(pattern, ordering_method="natural")
    return functools.partial(_cholmod_factor, analysis)


def definite_factor(matrix: Any, margin: float = 0.0) -> Factor | None:
    """The factor of a symmetric matrix, or None unless it is positive definite.

    Each pivot must also be above `margin` times its entry of the diagonal.
    """
    diagonal = matrix.diagonal()
    if not (diagonal > 0).all():
        return None
    columns = _columns(matrix.T)
    factor = factorizer(columns)(columns)
    return factor if factor and (factor.pivots() > margin * diagonal).all() else None


def _columns(matrix: Any) -> Any:
    """A copy in CSC format, with sorted 32-bit indices."""
    given = matrix.tocsc()
    parts = given.data.astype(float), given.indices.astype(np.intc), given.indptr.astype(np.intc)
    columns = scipy.sparse.csc_matrix(parts, shape=given.shape)
    columns.sum_duplicates()
    return columns


@contextlib.contextmanager
def _superlu_errors() -> Iterator[None]:
    """SuperLU reports a failed allocation by one of three exceptions, depending on the place."""
    try:
        yield
    except (MemoryError, SystemError, RuntimeError) as error:
        if "exactly singular" in str(error):
            raise np.linalg.LinAlgError(str(error)) from error
        raise MemoryError(_NO_MEMORY) from error


@_superlu_errors()
def _superlu_order(matrix: Any) -> np.ndarray:
    # scipy offers the order only with a factor, so this one drops nearly all its entries.
    factor = spilu(matrix, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC)
    return np.argsort(factor.perm_c)


def _superlu_factor(matrix: Any) -> Factor | None:
    try:
        with _superlu_errors():
            lu = splu(matrix, "NATURAL", **_SYMMETRIC)
    except np.linalg.LinAlgError:
        return None
    return _SuperLUFactor(lu) if np.array_equal(lu.perm_r, lu.perm_c) else None


class _SuperLUFactor(Factor):
    def __init__(self, lu: Any) -> None:
        self._lu = lu

    @_superlu_errors()
    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._lu.solve(right, "T")  # A is symmetric, and this solve is the faster one.

    @_superlu_errors()
    def pivots(self) -> np.ndarray:
        return self._lu.U.diagonal()[self._lu.perm_c]

    @_superlu_errors()
    def triangle(self) -> Triangle:
        lower = self._lu.L @ scipy.sparse.diags(np.sqrt(self._lu.U.diagonal()))
        solve = _superlu_errors()(splu(_columns(lower), "NATURAL", **_SYMMETRIC).solve)
        return Triangle(lower, np.argsort(self._lu.perm_c), solve, lambda right: solve(right, "T"))

    @_superlu_errors()
    def drop_copies(self) -> None:
        for triangle in (self._lu.L, self._lu.U):
            triangle.data = np.empty(0)
            triangle.indices = np.empty(0, np.intc)


@contextlib.contextmanager
def _cholmod_errors() -> Iterator[None]:
    try:
        yield
    except (CHOLMOD.CholmodOutOfMemoryError, CHOLMOD.CholmodTooLargeError) as error:
        raise MemoryError(_NO_MEMORY) from error


@_cholmod_errors()
def _cholmod_order(matrix: Any) -> np.ndarray:
    return CHOLMOD.analyze(matrix, mode="simplicial", ordering_method="amd").P().copy()


@_cholmod_errors()
def _cholmod_factor(analysis: Any, matrix: Any) -> Factor | None:
    try:
        return _CholmodFactor(analysis.cholesky(matrix))
    except CHOLMOD.CholmodNotPositiveDefiniteError:
        return None


class _CholmodFactor(Factor):
    def __init__(self, factor: Any) -> None:
        self._factor = factor

    @_cholmod_errors()
    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._factor.solve_A(np.asarray(right, float))

    @_cholmod_errors()
    def pivots(self) -> np.ndarray:
        return self._factor.D()

    @_cholmod_errors()
    def triangle(self) -> Triangle:
        def checked(solve: Callable) -> Callable:
            return _cholmod_errors()(lambda right: solve(np.asarray(right, float), False))

        factor = self._factor
        lower = scipy.sparse.csc_array(factor.L())
        return Triangle(lower, factor.P().copy(), checked(factor.solve_L), checked(factor.solve_Lt))
