"""Sparse factors. SuperLU is the one that scipy ships, so it stands in for a Cholesky factor."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

_WITHOUT_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def definite_factor(matrix: Any, margin: float = 0.0) -> Any:
    """The LU factor of a symmetric matrix, or None unless it is positive definite.

    Each pivot must also be above `margin` times its entry of the diagonal.
    """
    diagonal = matrix.diagonal()
    if not (diagonal > 0).all():
        return None
    try:
        factor = splu(_with_narrow_indices(matrix), "MMD_AT_PLUS_A", **_WITHOUT_PIVOTING)
    except RuntimeError:  # A pivot is zero.
        return None
    pivots = factor.U.diagonal()[factor.perm_c]
    is_symmetric = np.array_equal(factor.perm_r, factor.perm_c)
    return factor if is_symmetric and (pivots > margin * diagonal).all() else None


def triangular_solver(lower: Any) -> Any:
    return splu(_with_narrow_indices(lower), "NATURAL", **_WITHOUT_PIVOTING)


def _with_narrow_indices(matrix: Any) -> Any:
    columns = matrix.tocsc(copy=True)  # splu sorts it in place.
    parts = columns.data, columns.indices.astype(np.intc), columns.indptr.astype(np.intc)
    return type(columns)(parts, shape=columns.shape)
