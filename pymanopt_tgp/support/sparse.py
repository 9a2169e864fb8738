"""The Cholesky factor of a sparse matrix, by SuperLU without pivoting, which is what scipy ships.

Its defaults suit unsymmetric matrices. Relaxed supernodes are turned off, since in symmetric mode
they can take ten times the time and memory. `qdldl` was measured as well: it is about as fast on
light fill, and up to four times slower on heavy fill.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spilu, splu

_SYMMETRIC = {
    "diag_pivot_thresh": 0.0,
    "relax": 1,
    "panel_size": 8,
    "options": {"SymmetricMode": True},
}


def fill_reducing_order(matrix: Any) -> np.ndarray:
    """A minimum-degree order of the rows of a symmetric matrix, from its pattern alone."""
    links = scipy.sparse.csr_array(matrix != 0).astype(float)
    degrees = np.diff(links.indptr)
    # Dense rows make the ordering quadratic in time, so they go last, by the rule of AMD.
    is_dense = degrees > 10 * math.sqrt(len(degrees))
    sparse_rows = np.flatnonzero(~is_dense)
    if not len(sparse_rows):
        return np.arange(len(degrees))
    dominant = permuted(links + scipy.sparse.diags(degrees + 1.0), sparse_rows)
    # scipy offers the order only with a factor, so this one drops nearly all its entries.
    factor = spilu(_columns(dominant), 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC)
    return np.concatenate([sparse_rows[np.argsort(factor.perm_c)], np.flatnonzero(is_dense)])


def permuted(matrix: Any, order: np.ndarray) -> Any:
    """The rows and columns with these indices."""
    return scipy.sparse.csr_array(matrix)[order][:, order]


def definite_factor(matrix: Any, margin: float = 0.0) -> Any:
    """The LU factor of a symmetric matrix in its given order, or None unless it is definite.

    Each pivot must also be above `margin` times its entry of the diagonal.
    """
    diagonal = matrix.diagonal()
    if not (diagonal > 0).all():
        return None
    try:
        factor = splu(_columns(matrix.T), "NATURAL", **_SYMMETRIC)
    except RuntimeError:  # A pivot is zero.
        return None
    is_symmetric = np.array_equal(factor.perm_r, factor.perm_c)
    pivots = factor.U.diagonal()[factor.perm_c]
    return factor if is_symmetric and (pivots > margin * diagonal).all() else None


def drop_copies(factor: Any) -> None:
    """Free the copies of L and U that a factor keeps once they are read. It can still solve."""
    for triangle in (factor.L, factor.U):
        triangle.data, triangle.indices = np.empty(0), np.empty(0, np.intc)


def triangular_solver(lower: Any) -> Any:
    return splu(_columns(lower), "NATURAL", **_SYMMETRIC)


def _columns(matrix: Any) -> Any:
    """A copy, which SuperLU may sort, with the 32-bit indices that it needs."""
    columns = matrix.tocsc()
    parts = columns.data.copy(), columns.indices.astype(np.intc), columns.indptr.astype(np.intc)
    return type(columns)(parts, shape=columns.shape)
