"""The Cholesky factor of a sparse symmetric matrix: by CHOLMOD if installed, else by SuperLU.

CHOLMOD comes with scikit-sparse, whose versions 0.4 and 0.5 have different interfaces. SuperLU,
which scipy ships, is run without pivoting, so that its LU factors are those of L D L'. Its relaxed
supernodes are turned off, since in symmetric mode they can take ten times the time and memory.

Both factor a matrix in its given order. If either runs out of memory, MemoryError is raised.
"""

import abc
import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spilu, splu

from pymanopt_tgp.support import checks

_SYMMETRIC = {
    "diag_pivot_thresh": 0.0,
    "relax": 1,
    "panel_size": 8,
    "options": {"SymmetricMode": True},
}
_NO_MEMORY = "The sparse Cholesky factor does not fit in memory"


def _installed_cholmod() -> Any:
    """scikit-sparse's module `cholmod`, or None. Warns if it is installed but cannot be used."""
    try:
        from sksparse import cholmod
    except Exception as error:  # After an upgrade of numpy, for example, it raises ValueError.
        if isinstance(error, ModuleNotFoundError) and error.name == "sksparse":
            return None
        fault = f"importing it raised {error!r}. Build it again, or uninstall it"
    else:
        if hasattr(cholmod, "analyze") or hasattr(cholmod, "CholeskyFactor"):
            return cholmod
        fault = "its interface is not that of version 0.4 or 0.5"
    checks.warn(f"SciPy makes the sparse factors in place of scikit-sparse, since {fault}")
    return None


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
        """Free the copies of L and U that `pivots` makes in SuperLU. Only `solve` works then."""
        return


def fill_reducing_order(matrix: Any) -> np.ndarray:
    """A minimum-degree order of the rows of a symmetric matrix, from its pattern alone."""
    links = scipy.sparse.csr_array(matrix != 0).astype(float)
    degrees = np.diff(links.indptr)
    return order_of_dominant(_columns(links + scipy.sparse.diags(degrees + 1.0)), degrees)


def order_of_dominant(matrix: Any, degrees: np.ndarray) -> np.ndarray:
    """A minimum-degree order of a diagonally dominant CSC matrix with `degrees` entries a row."""
    # Dense rows make the ordering quadratic in time, so they go last, by the rule of AMD.
    is_dense = degrees > 10 * math.sqrt(len(degrees))
    sparse_rows = np.flatnonzero(~is_dense)
    if not len(sparse_rows):
        return np.arange(len(degrees))
    if is_dense.any():
        matrix = _columns(permuted(matrix, sparse_rows))
    order = _cholmod_interface().order(matrix) if CHOLMOD else _superlu_order(matrix)
    return np.concatenate([sparse_rows[order], np.flatnonzero(is_dense)])


def permuted(matrix: Any, order: np.ndarray) -> Any:
    """The matrix with only the rows and columns in `order`, and in that order."""
    return scipy.sparse.csr_array(matrix)[order][:, order]


def factorizer(pattern: Any) -> Callable[[Any], Factor | None]:
    """A function that factors the matrices with this pattern. It gives None at a zero pivot.

    CHOLMOD's supernodal method gives None at a negative pivot too.
    The pattern and the matrices are in CSC format, with sorted 32-bit indices.
    """
    if not CHOLMOD:
        return _superlu_factor
    interface = _cholmod_interface()
    return functools.partial(interface.of, interface.analysis(pattern))


def peak_bytes_per_entry() -> int:
    """The memory for each entry of L, while `definite_factor` runs and an earlier factor exists.

    SuperLU stores U as well, and gives the pivots only with a copy of both.
    """
    return 36 if CHOLMOD else 60


def definite_factor(matrix: Any, margin: float = 0.0) -> Factor | None:
    """The factor of a symmetric matrix, or None unless it is positive definite.

    Each pivot must also be above `margin` times its entry of the diagonal.
    """
    diagonal = matrix.diagonal()
    if not (diagonal > 0).all():
        return None
    matrix = _columns(matrix.T)  # Under the same name, so that a temporary argument is freed.
    factor = factorizer(matrix)(matrix)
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
    # scipy gives the order only along with a factor. An incomplete factor that drops nearly all
    # its entries is the cheapest one.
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
    """CHOLMOD fails when memory runs out, and when its 32-bit indices do."""
    try:
        yield
    except (CHOLMOD.CholmodOutOfMemoryError, _cholmod_interface().overflow_error()) as error:
        raise MemoryError(_NO_MEMORY) from error


class _Cholmod04(Factor):
    """A factor by scikit-sparse 0.4."""

    def __init__(self, factor: Any) -> None:
        self._factor = factor

    @staticmethod
    def overflow_error() -> type[Exception]:
        return CHOLMOD.CholmodTooLargeError

    @staticmethod
    @_cholmod_errors()
    def order(matrix: Any) -> np.ndarray:
        return CHOLMOD.analyze(matrix, mode="simplicial", ordering_method="amd").P().copy()

    @staticmethod
    @_cholmod_errors()
    def analysis(pattern: Any) -> Any:
        return CHOLMOD.analyze(pattern, ordering_method="natural")

    @staticmethod
    @_cholmod_errors()
    def of(analysis: Any, matrix: Any) -> Factor | None:
        try:
            return _Cholmod04(analysis.cholesky(matrix))
        except CHOLMOD.CholmodNotPositiveDefiniteError:
            return None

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


class _Cholmod05(Factor):
    """A factor by scikit-sparse 0.5. As in 0.4, it is L L' if supernodal, and else L D L'."""

    def __init__(self, factor: Any) -> None:
        self._factor = factor

    @staticmethod
    def overflow_error() -> type[Exception]:
        return CHOLMOD.CholmodOverflowError

    @staticmethod
    @_cholmod_errors()
    def order(matrix: Any) -> np.ndarray:
        return CHOLMOD.CholeskyFactor(matrix, order="amd", supernodal_mode="simplicial").get_perm()

    @staticmethod
    @_cholmod_errors()
    def analysis(pattern: Any) -> Any:
        return CHOLMOD.CholeskyFactor(pattern, order="natural")

    @staticmethod
    @_cholmod_errors()
    def of(analysis: Any, matrix: Any) -> Factor | None:
        factor = analysis.copy()
        try:
            factor.factorize(matrix, ldl=not analysis.is_super)
        except CHOLMOD.CholmodNotPositiveDefiniteError:
            return None
        return _Cholmod05(factor) if factor.rcond > 0 else None  # Else `solve` would raise.

    @_cholmod_errors()
    def solve(self, right: np.ndarray, system: str = "A") -> np.ndarray:
        right = np.asarray(right, float)
        if self._factor.rcond >= len(right) * np.finfo(float).eps:
            return self._factor.solve(right, system)
        # scikit-sparse warns of pivots this far apart, which unknowns in different units cause.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CHOLMOD.CholmodWarning)
            return self._factor.solve(right, system)

    @_cholmod_errors()
    def pivots(self) -> np.ndarray:
        if not self._factor.is_super:
            diagonal = self._factor.factor.diagonal()
        else:  # Reading `factor` would take the supernodes apart, and slow the later solves.
            diagonal = self._factor.copy().factor.diagonal()
        return diagonal**2 if self._factor.is_ll else diagonal

    @_cholmod_errors()
    def triangle(self) -> Triangle:
        factor = self._factor.copy()
        factor.change_factor("LL")
        lower = scipy.sparse.csc_array(factor.get_factor("LL"))
        solve = _Cholmod05(factor).solve
        return Triangle(lower, factor.get_perm(), lambda b: solve(b, "L"), lambda b: solve(b, "Lt"))


def _cholmod_interface() -> type[_Cholmod04] | type[_Cholmod05]:
    return _Cholmod04 if hasattr(CHOLMOD, "analyze") else _Cholmod05
