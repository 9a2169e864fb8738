"""Closed forms for stacks of real 2 x 2 blocks: rotations and reflections of the plane.

With the quarter turn J = [[0, -1], [1, 0]], the tangent space at an orthogonal X is spanned by X J.
The rotation nearest to Y is a multiple of Y + cof(Y), and the nearest reflection one of Y - cof(Y),
where cof(Y) = J Y J' is the matrix of cofactors. The sign of det(Y) says which of them is nearer.

Each block is handled as a row of four entries, so that a linear map of all blocks is one matrix
product. The matrices of these maps are exact in single precision, and so widen no argument.
"""

import numpy as np

_J = np.array([[0, -1], [1, 0]], np.float32)
_TIMES_J = np.kron(np.eye(2, dtype=np.float32), _J)
_COFACTORS = np.kron(_J, _J)
# The map that puts half the sum of a block's entries in each of them.
_HALF_SUM = np.full((4, 4), 0.5, np.float32)


def is_planar(array: np.ndarray) -> bool:
    return array.shape[1:] == (2, 2) and array.dtype.kind == "f"


def tangent(point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
    """The tangent part of V at X, which is X J <X J, V> / 2."""
    turned = point.reshape(-1, 4).dot(_TIMES_J)
    result = (turned * ambient.reshape(-1, 4)).dot(_HALF_SUM)
    result *= turned
    return result.reshape(point.shape)


def skew_overlap(point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
    """skew(X'V), which is J <X J, V> / 2."""
    terms = point.reshape(-1, 4).dot(_TIMES_J) * ambient.reshape(-1, 4)
    return terms.dot(_HALF_SUM * _J.ravel()).reshape(point.shape)


def nearest(stack: np.ndarray, special: bool) -> np.ndarray | None:
    """The nearest orthogonal matrices, or rotations if `special`.

    None if the formula would overflow or underflow, or has no direction to normalize.
    """
    rows = stack.reshape(-1, 4)
    if not np.vdot(rows, rows) < 1e30:
        return None
    result = rows.dot(_COFACTORS)
    if not special:
        determinants = (result * rows).dot(_HALF_SUM)
        np.negative(result, out=result, where=determinants < 0)
    result += rows
    squares = (result * result).dot(_HALF_SUM[0])
    if not squares.min() > 1e-30:
        return None
    result *= (1 / np.sqrt(squares)).repeat(4).reshape(-1, 4)  # Broadcasting over 4 is slower.
    return result.reshape(stack.shape)
