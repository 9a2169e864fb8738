"""The polar factor: the nearest matrix with orthonormal columns, by the cheapest safe route."""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.special import binom

from pymanopt_tgp.support.arrays import adjoint, epsilon_of

# The Taylor coefficients of (1 + e)^(-1/2).
_SERIES = [float(binom(-0.5, power)) for power in range(10)]
# The Gram route loses eps times the condition number of Y'Y. Up to the first bound that
# is below 1e-14; up to the second, another pass restores orthonormality.
_ONE_PASS_CONDITION = 10.0
_TWO_PASS_CONDITION = 1e4
_MAX_SWEEPS = 12


def polar(matrices: np.ndarray) -> np.ndarray | None:
    """The polar factor of an n x p matrix, or of each in a stack; None if not finite."""
    if matrices.ndim == 2:
        return _polar_from_gram(matrices)
    count, _, columns = matrices.shape
    if count < 4 or (columns > 16 and count < columns):
        factors = [_polar_from_gram(matrix) for matrix in matrices]
        finite = [factor for factor in factors if factor is not None]
        return np.stack(finite) if len(finite) == count else None
    return _polar_by_newton_schulz(matrices)


def has_many_small_blocks(array: np.ndarray) -> bool:
    """Whether products are faster with the blocks as their inner loop."""
    return array.ndim == 3 and array.shape[1] * array.shape[2] ** 2 <= 64 <= len(array)


@functools.lru_cache(maxsize=16)
def _identity(size: int, dtype: np.dtype) -> np.ndarray:
    return np.eye(size, dtype=dtype)


def _series_degree(size: float, eps: float) -> int:
    """The degree at which the series is exact to rounding, for an excess of this size."""
    if size * size <= eps:
        return 1
    return math.ceil(math.log(eps) / math.log(size)) - 1 if size < 0.5 else len(_SERIES)


def _inverse_root(
    excess: np.ndarray, identity: np.ndarray, degree: int, multiply: Callable
) -> np.ndarray:
    """(I + excess)^(-1/2), by Horner's rule on its series."""
    root = excess * _SERIES[degree]
    for power in range(degree - 1, 0, -1):
        root += identity * _SERIES[power]
        root = multiply(root, excess)
    root += identity
    return root


def _polar_from_gram(matrix: np.ndarray) -> np.ndarray | None:
    eps = epsilon_of(matrix.dtype)
    identity = _identity(matrix.shape[1], matrix.dtype)
    gram = matrix.conj().T.dot(matrix)
    excess = gram - identity
    size = math.sqrt(np.vdot(excess, excess).real)
    degree = _series_degree(size, eps)
    if degree < len(_SERIES):
        return matrix.dot(_inverse_root(excess, identity, degree, np.ndarray.dot))
    if not size < math.inf:
        return _polar_by_svd(matrix)
    values, vectors = np.linalg.eigh(gram)
    smallest, largest = float(values[0]), float(values[-1])
    if not smallest > max(largest / _TWO_PASS_CONDITION, eps**4):
        return _polar_by_svd(matrix)
    factor = matrix.dot((vectors / np.sqrt(values)).dot(vectors.conj().T))
    return factor if largest < _ONE_PASS_CONDITION * smallest else _polar_from_gram(factor)


def _multiply_across_blocks(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b for stacks in Fortran order, where the inner loop can run over the blocks."""
    return np.einsum("kij,kjl->kil", a, b, order="F")


def _multiply_by_block(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # The copy keeps numpy from a symmetric routine that is slow on small blocks.
    return np.ascontiguousarray(a) @ b


def _polar_by_newton_schulz(stack: np.ndarray) -> np.ndarray | None:
    """Repeat a short series on all blocks at once: LAPACK's overhead is paid per block."""
    columns = stack.shape[2]
    eps = epsilon_of(stack.dtype)
    current, multiply = stack, _multiply_by_block
    if has_many_small_blocks(stack):
        current, multiply = np.asfortranarray(stack), _multiply_across_blocks
    identity = np.empty_like(current[:, :columns])  # Broadcasting over small blocks is slow.
    identity[:] = _identity(columns, stack.dtype)
    for sweep in range(_MAX_SWEEPS):
        excess = multiply(adjoint(current), current)
        excess -= identity
        squared_sizes = np.einsum("kij,kij->k", excess.conj(), excess).real
        size = math.sqrt(squared_sizes.max())
        if not size < 1e15:
            break
        degree = _series_degree(size, eps)
        if degree <= 4:
            root = _inverse_root(excess, identity, degree, multiply)
            return np.ascontiguousarray(multiply(current, root))
        if sweep == _MAX_SWEEPS - 2:
            # What is still far from orthonormal is nearly singular.
            current[squared_sizes > eps] = _polar_by_svd(stack[squared_sizes > eps])
            continue
        if sweep == 0 and size > 1:
            # The iteration needs eigenvalues below 7/3, and a scale leaves the factor alone.
            shrink = (2 / np.maximum(1 + np.sqrt(squared_sizes), 2))[:, None, None]
            current, excess = current * np.sqrt(shrink), (excess + identity) * shrink - identity
        current = multiply(current, _inverse_root(excess, identity, 2, multiply))
    return _polar_by_svd(stack)


def _polar_by_svd(matrices: np.ndarray) -> np.ndarray | None:
    if not np.isfinite(matrices).all():
        return None
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


def special_polar(matrices: np.ndarray) -> np.ndarray | None:
    """The nearest rotation: the polar factor, its weakest direction flipped if det < 0."""
    rotations = polar(matrices)
    if rotations is None:
        return None
    reflected = _determinant(rotations) < 0
    if reflected.any():
        left, _, right = np.linalg.svd(matrices[reflected])
        left[..., -1] *= np.sign(np.linalg.det(left @ right))[..., None]
        rotations[reflected] = left @ right
    return rotations


def _determinant(matrices: np.ndarray) -> np.ndarray:
    if matrices.shape[1:] != (3, 3) or len(matrices) < 64:
        return np.linalg.det(matrices)
    (a, b, c), (d, e, f), (g, h, i) = matrices.transpose(1, 2, 0)
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
