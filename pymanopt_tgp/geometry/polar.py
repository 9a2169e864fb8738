"""The polar factor Y (Y'Y)^(-1/2) of Y: the nearest matrix with orthonormal columns.

It is U V' for the singular value decomposition Y = U S V'. That is the last resort here, since
after a step Y is nearly orthonormal and cheaper methods are as accurate:

- One matrix: the Taylor series of (I + E)^(-1/2) in E = Y'Y - I if E is small, and otherwise the
  eigendecomposition of Y'Y if that is well conditioned.
- A stack: the Newton-Schulz iteration, which repeats a short series, on all blocks at once.
- A stack of real 3 x 3 blocks: Newton's iteration. Real 2 x 2 blocks have a closed form.
  Without these, L-BFGS on thousands of rotations takes up to 1.6 and 2.3 times as long if the cost
  is cheap, and up to 1.2 times on pose graphs.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.special import binom

from pymanopt_tgp.geometry import plane
from pymanopt_tgp.geometry.stacks import (
    blocks_last,
    has_many_small_blocks,
    in_chunks,
    multiply_across_blocks,
)
from pymanopt_tgp.support.arrays import adjoint, epsilon_of

# The Taylor coefficients of (1 + e)^(-1/2).
_SERIES = [float(binom(-0.5, power)) for power in range(10)]
# A polar factor that is computed from Y'Y has an error of eps times the condition number of Y'Y. Up
# to the first bound that is below 1e-14. Up to the second, repeating the method removes it.
_ONE_PASS_CONDITION = 10.0
_TWO_PASS_CONDITION = 1e4
# A stack of fewer blocks than this is faster block by block than all at once.
_FEWEST_BLOCKS = 4
# A block that the iterations have not made orthonormal by then is nearly singular.
_MAX_SWEEPS = 12
# The positions of rows and columns 1, 2, 0, 1 of a 3 x 3 block. Its cofactors are the 2 x 2 minors
# of adjacent rows and columns of that matrix.
_CYCLIC = np.arange(9).reshape(3, 3)[np.ix_([1, 2, 0, 1], [1, 2, 0, 1])]


def polar(matrices: np.ndarray) -> np.ndarray | None:
    """The polar factor of an n x p matrix, or of each in a stack; None if not finite."""
    if matrices.ndim == 2:
        return _polar_from_gram(matrices)
    count, _, columns = matrices.shape
    if count < _FEWEST_BLOCKS or (columns > 16 and count < columns):
        factors = [_polar_from_gram(matrix) for matrix in matrices]
        finite = [factor for factor in factors if factor is not None]
        return np.stack(finite) if len(finite) == count else None
    return _polar_of_stack(matrices, special=False)


def has_direct_rotations(stack: np.ndarray) -> bool:
    """Whether the method for this stack finds the nearest rotations at no extra cost."""
    is_spatial = stack.shape[1:] == (3, 3) and stack.dtype.kind == "f"
    return plane.is_planar(stack) or (is_spatial and len(stack) >= _FEWEST_BLOCKS)


def special_polar(matrices: np.ndarray) -> np.ndarray | None:
    """The nearest rotation: the polar factor, its weakest direction flipped if det < 0."""
    if has_direct_rotations(matrices):
        return _polar_of_stack(matrices, special=True)
    rotations = polar(matrices)
    if rotations is None:
        return None
    reflected = np.linalg.det(rotations) < 0
    if reflected.any():
        rotations[reflected] = _polar_by_svd(matrices[reflected], special=True)
    return rotations


@in_chunks
def _polar_of_stack(stack: np.ndarray, *, special: bool) -> np.ndarray | None:
    """The polar factors of a stack, or with `special` its nearest rotations.

    `special` needs `has_direct_rotations(stack)`.
    """
    if plane.is_planar(stack):
        factors = plane.nearest(stack, special)
        return _polar_by_svd(stack, special) if factors is None else factors
    if has_direct_rotations(stack):
        with np.errstate(all="ignore"):  # Singular blocks are found by their results.
            return _polar_by_newton(stack, special)
    return _polar_by_newton_schulz(stack)


@functools.lru_cache(maxsize=16)
def _identity(size: int, dtype: np.dtype) -> np.ndarray:
    return np.eye(size, dtype=dtype)


def _series_degree(size: float, eps: float) -> int:
    """The degree at which the series is exact to rounding, for an excess of this size."""
    if size * size <= eps:
        return 1
    if size < 0.5:
        return math.ceil(math.log(eps) / math.log(size)) - 1
    return len(_SERIES)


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
    """The polar factor of one matrix Y, from Y'Y unless that is ill conditioned."""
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


def _multiply_in_fortran_order(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return multiply_across_blocks(b.T, a.T).T


def _multiply_by_block(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # The copy keeps numpy from a symmetric routine that is slow on small blocks.
    return np.ascontiguousarray(a) @ b


def _polar_by_newton_schulz(stack: np.ndarray) -> np.ndarray | None:
    """Repeat a short series on all blocks at once: LAPACK's overhead is paid per block."""
    columns = stack.shape[2]
    eps = epsilon_of(stack.dtype)
    current = stack
    multiply = _multiply_by_block
    if has_many_small_blocks(stack):
        current = np.asfortranarray(stack)
        multiply = _multiply_in_fortran_order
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
            return multiply(current, root)
        if sweep == _MAX_SWEEPS - 2:
            # A block that is still far from orthonormal is nearly singular, and needs the SVD.
            current[squared_sizes > eps] = _polar_by_svd(stack[squared_sizes > eps])
            continue
        if sweep == 0 and size > 1:
            # The iteration converges if the eigenvalues of Y'Y are below 7/3. So large blocks are
            # scaled down, which does not change their polar factors.
            shrink = (2 / np.maximum(1 + np.sqrt(squared_sizes), 2))[:, None, None]
            current = current * np.sqrt(shrink)
            excess = (excess + identity) * shrink - identity
        current = multiply(current, _inverse_root(excess, identity, 2, multiply))
    return _polar_by_svd(stack)


def _polar_by_newton(stack: np.ndarray, special: bool) -> np.ndarray | None:
    """Y <- Y + w (inv(Y)' - Y) on real 3 x 3 blocks, with the inverse from the cofactors.

    Newton's iteration has w = 1/2. Here w = r / (1 + r) with r = sqrt|det Y|, which tends to 1/2
    and ends in one sweep if the singular values are (s, s, 1), as they are after a tangent step.
    """
    current = blocks_last(stack)
    tolerance = 4 * epsilon_of(stack.dtype)  # A sweep leaves an error of about size / 4.
    for sweep in range(_MAX_SWEEPS):
        cyclic = current.reshape(9, -1).take(_CYCLIC, axis=0)
        change = cyclic[:3, :3] * cyclic[1:, 1:]
        change -= cyclic[:3, 1:] * cyclic[1:, :3]
        determinants = np.einsum("jk,jk->k", current[0], change[0])
        change *= 1 / determinants
        change -= current
        sizes = np.einsum("ijk,ijk->k", change, change)
        size = sizes.max()
        volumes = determinants if special else np.abs(determinants)
        if sweep == 0:
            # Cofactors are accurate only while the singular values are within a factor 10 of 1.
            bound = _ONE_PASS_CONDITION**2
            if not (size < bound and volumes.min() > 1 / bound):
                far = ~((sizes < bound) & (volumes > 1 / bound))
                factors = _polar_by_svd(stack[far], special)
                if factors is None:
                    return None
                current[..., far] = factors.transpose(1, 2, 0)
                continue
        roots = np.sqrt(volumes)
        change *= roots / (1 + roots)
        current += change
        if size <= tolerance:
            return current.transpose(2, 0, 1)
    return _polar_by_svd(stack, special)


def _polar_by_svd(matrices: np.ndarray, special: bool = False) -> np.ndarray | None:
    if not np.isfinite(matrices).all():
        return None
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    if special:
        left[..., -1] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right
