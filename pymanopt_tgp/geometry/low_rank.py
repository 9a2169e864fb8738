"""Matrices of fixed rank, which are never formed: the point and its vectors stay in factors.

`PSDFixedRank` is the quotient of the factors Y of Y Y' by rotations, and steps in a straight line.
`FixedRankEmbedded` is embedded in the matrices, and retracts by the truncated SVD. Its gradient
differs from pymanopt's in that it stays finite where singular values are equal.
"""

import math
from typing import Any, NoReturn

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.geometry.base import HessianRule, PlainGeometry, read_array, read_sequence
from pymanopt_tgp.geometry.cache import PointCache
from pymanopt_tgp.geometry.polar import polar
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.returned import to_vector

# These manifolds have no size of their own, since each multiple of a point is a point. A step may
# be this many times the point's norm, which soon brings a random start to the size of the data.
_LONGEST_STEP = 8.0
# The chain rule through the SVD divides by the gap between two singular values. That is accurate
# enough if their relative gap exceeds eps to this power.
_TIE = 1 / 3


class _ConeGeometry(PlainGeometry):
    def step_scale(self, point: Point) -> float:
        return _LONGEST_STEP * self.manifold_scale(point)


class FactorGeometry(_ConeGeometry):
    """Y Y', stored as Y. The cost ignores rotations of Y, so they need not be projected out."""

    block_axes = (1,)

    def accepts(self, shape: tuple[int, ...]) -> bool:
        return shape == self.shape()

    def make_feasible(self, point: np.ndarray, name: str) -> np.ndarray:
        smallest = np.linalg.svd(point, compute_uv=False)[-1]
        self.require(smallest > _rank_tolerance(point), name, "have full column rank")
        return point

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        return ambient.copy()

    def gradient(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> np.ndarray:
        return euclidean_gradient.copy()

    def hessian(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> HessianRule:
        return lambda vector, product: product.copy()

    def move(self, point: np.ndarray, direction: np.ndarray, tau: float) -> np.ndarray | None:
        moved = point - tau * direction
        tolerance = _rank_tolerance(moved)
        if not 0 < tolerance < math.inf:
            return None
        # A minimum often has lower rank, but a result must have full rank to be a valid start. So
        # singular values are kept just above the tolerance. Those of a few rows are lower bounds
        # for those of the whole matrix, which mostly saves its SVD.
        rows = moved[:: max(len(moved) // (2 * moved.shape[1]), 1)]
        if np.linalg.svd(rows, compute_uv=False)[-1] >= 2 * tolerance:
            return moved
        left, values, right = np.linalg.svd(moved, full_matrices=False)
        return moved + left * np.maximum(2 * tolerance - values, 0) @ right

    def manifold_scale(self, point: np.ndarray) -> float:
        return arrays.norm(point)


def _rank_tolerance(factor: np.ndarray) -> float:
    """The rounding error of a computed singular value. A smaller one counts as zero."""
    return 2 * arrays.epsilon_of(factor.dtype) * arrays.norm(factor)


class ComplexFactorGeometry(FactorGeometry):
    is_complex = True


class FixedRankGeometry(_ConeGeometry):
    """U diag(s) V'. A working vector stacks A over B, and stands for A (V Qv)' + (U Qu) B'.

    B is orthogonal to V. The SVD may turn, swap or flip singular vectors from step to step. The
    rotations Qu and Qv undo that, so that vectors at nearby points can be compared.

    The learnt scaling gives all its entries one weight. In matrix completion, a weight for each row
    would let the rows with few samples grow without bound, and it has gained nothing elsewhere.
    """

    def __init__(self, manifold: Manifold) -> None:
        super().__init__(manifold)
        self._rows, self._columns, self._rank = bridge.fixed_rank_sizes(manifold)
        self._rotations = PointCache()

    def _rotations_of(self, point: Point) -> np.ndarray:
        known = self._rotations.get(point[0])
        identity = np.eye(self._rank, dtype=point[0].dtype)
        return np.array([identity, identity]) if known is None else known

    def _join(
        self, point: Point, left: np.ndarray, middle: np.ndarray, right: np.ndarray
    ) -> Vector:
        """The working vector of pymanopt's (Up, M, Vp)."""
        Qu, Qv = self._rotations_of(point)
        return np.concatenate([(left + point[0] @ middle) @ Qv, right @ Qu])

    def _split(self, point: Point, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """pymanopt's (Up, M, Vp) for the tangent part of a working vector."""
        u, _, vt = point
        Qu, Qv = self._rotations_of(point)
        left, right = vector[: self._rows] @ Qv.T, vector[self._rows :] @ Qu.T
        middle = u.T @ left
        return left - u @ middle, middle, right - vt.T @ (vt @ right)

    def read(self, given: Any, name: str) -> Point:
        factors = [read_array(part, name, False) for part in read_sequence(given, name, 3)]
        shapes = [factor.shape for factor in factors]
        needed = [(self._rows, self._rank), (self._rank,), (self._rank, self._columns)]
        if shapes != needed:
            raise ValueError(f"{name} has shapes {shapes}, but the manifold needs shapes {needed}")
        dtype = np.result_type(*factors)
        return bridge.FixedRankPoint(*(factor.astype(dtype, copy=False) for factor in factors))

    def make_feasible(self, point: Point, name: str) -> Point:
        u, s, vt = point
        left, left_rest = np.linalg.qr(u)
        right, right_rest = np.linalg.qr(vt.T)
        core = (left_rest * s) @ right_rest.T
        departure = np.abs(np.stack([u.T @ u, vt @ vt.T]) - np.eye(len(s))).max()
        is_svd = departure <= 1e3 * arrays.epsilon(point) and (s > 0).all()
        self.require(is_svd or np.linalg.matrix_rank(core) == len(s), name, f"have rank {len(s)}")
        if is_svd:
            return point
        core_u, core_s, core_vt = np.linalg.svd(core)
        return bridge.FixedRankPoint(left @ core_u, core_s, core_vt @ right.T)

    def tangent(self, point: Point, ambient: np.ndarray) -> np.ndarray:
        vt = point[2]
        tangent = ambient.copy()
        tangent[self._rows :] -= vt.T @ (vt @ ambient[self._rows :])
        return tangent

    def gradient(self, point: Point, euclidean_gradient: Vector) -> np.ndarray:
        u, s, vt = point
        du, ds, dvt = euclidean_gradient
        left, right = u.T @ du, vt @ dvt.T
        turn_left, turn_right = left - left.T, right - right.T
        middle = _symmetric_middle(s, left, ds, right)
        middle += (turn_left - turn_right) / (2 * (s + s[:, None]))
        np.fill_diagonal(middle, ds)
        return self._join(point, (du - u @ left) / s, middle, (dvt.T - vt.T @ right) / s)

    def hessian(self, point: Point, euclidean_gradient: Vector) -> NoReturn:
        raise NotImplementedError

    def move(self, point: Point, direction: np.ndarray, tau: float) -> Point | None:
        """The truncated SVD of X - tau H, from that of a 2k x 2k matrix."""
        u, s, vt = point
        rank = self._rank
        left, middle, right = self._split(point, direction * -tau)
        grams = np.array([left.T @ left, right.T @ right])
        if not (np.isfinite(grams).all() and np.isfinite(middle).all()):
            return None
        values, vectors = np.linalg.eigh(grams)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
        core = np.zeros((2 * rank, 2 * rank), s.dtype)
        core[:rank, :rank] = middle + np.diag(s)
        core[rank:, :rank] = roots[0].T
        core[:rank, rank:] = roots[1]
        core_u, new_s, core_vt = np.linalg.svd(core)
        new_s = new_s[:rank]
        if not new_s[-1] > 0:
            return None
        turn_u, turn_v = core_u[:rank, :rank], core_vt[:rank, :rank].T
        new_u = polar(u @ turn_u + left @ (turn_v / new_s))
        new_v = polar(vt.T @ turn_v + right @ (turn_u / new_s))
        if new_u is None or new_v is None:
            return None
        overlaps = np.array([turn_u.T, turn_v.T]) @ self._rotations_of(point)
        outer, _, inner = np.linalg.svd(overlaps)
        self._rotations.put(new_u, outer @ inner)
        return bridge.FixedRankPoint(new_u, new_s, np.ascontiguousarray(new_v.T))

    def to_native(self, point: Point, vector: np.ndarray) -> Vector:
        return bridge.FixedRankVector(*self._split(point, vector))

    def from_native(self, point: Point, native: Any, name: str) -> np.ndarray:
        u, _, vt = point
        return self._join(point, *to_vector(native, [u, u[: self._rank], vt.T], name))

    def manifold_scale(self, point: Point) -> float:
        return arrays.norm(point[1])


def _symmetric_middle(
    s: np.ndarray, left: np.ndarray, ds: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """The symmetric part of U' grad V off its diagonal, from left = U' dU, ds and right = V' dV.

    dU, ds and dV are the gradients of the cost with respect to U, s and V.

    The chain rule through the SVD divides by s_j - s_i, which magnifies rounding near a tie. For a
    cost that is a function of U diag(s) and V, the matrix is also left / s, with no such division;
    likewise with the sides swapped. That estimate is used where it satisfies the chain rule's
    equation to rounding, or where s_i is near s_j and the residual is too large to be real.
    """
    sums, gaps = s + s[:, None], s - s[:, None]
    # A function of U diag(s) and V has diag(left) = s ds, and one of U and V diag(s) has
    # diag(right) = s ds. The smaller misfit tells which of the two the cost is.
    misfits = [arrays.norm(side.diagonal() - s * ds) for side in (left, right)]
    estimate = arrays.hermitian_part((left, right)[np.argmin(misfits)] / s)
    numerators = (left - left.T + right - right.T) / 2
    residuals = np.abs(numerators - gaps * estimate)
    eps = arrays.epsilon_of(s.dtype)
    closeness = np.abs(gaps) / sums
    is_rounding = residuals <= eps * (arrays.norm(left) + arrays.norm(right))
    # In exact arithmetic the residual is about closeness times the misfit. A much larger one comes
    # from rounding, which the division by a small gap would magnify.
    is_noise = (closeness <= eps**_TIE) & (residuals >= np.sqrt(closeness) * min(misfits))
    is_tie = is_rounding | is_noise
    return np.where(is_tie, estimate, numerators / np.where(is_tie, 1, gaps))
