"""Matrices with orthonormal columns: Stiefel, Grassmann, SO(n) and U(n), alone or stacked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_tgp.geometry.polar import has_many_small_blocks, polar, special_polar
from pymanopt_tgp.geometry.projected import ProjectedGeometry
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import adjoint, hermitian_part, skew_part
from pymanopt_tgp.support.returned import to_vector


def _tangent_across_blocks(point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
    X, V = point.transpose(1, 2, 0).copy(), ambient.transpose(1, 2, 0).copy()
    overlaps = np.einsum("jik,jlk->ilk", X.conj(), V)
    multiplier = overlaps + overlaps.conj().swapaxes(0, 1)
    multiplier *= 0.5
    V -= np.einsum("ijk,jlk->ilk", X, multiplier)
    return V.transpose(2, 0, 1).copy()


class StiefelGeometry(ProjectedGeometry):
    block_axes = (-2, -1)

    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        return polar(ambient)

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        if has_many_small_blocks(point):
            return _tangent_across_blocks(point, ambient)
        multiply = np.ndarray.dot if point.ndim == 2 else np.matmul  # dot has less overhead.
        normal = multiply(point, hermitian_part(multiply(adjoint(point), ambient)))
        return np.subtract(ambient, normal, out=normal)

    def weingarten(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> Callable:
        multiplier = hermitian_part(adjoint(point) @ euclidean_gradient)
        return lambda vector: vector @ multiplier

    def is_degenerate(self, ambient: np.ndarray) -> bool:
        excess = adjoint(ambient) @ ambient - np.eye(ambient.shape[-1])
        if arrays.norm(excess) < 0.5:
            return False
        values = np.linalg.svd(ambient, compute_uv=False)
        threshold = values[..., 0] * arrays.epsilon(ambient) * max(ambient.shape[-2:])
        return bool((values[..., -1] <= threshold).any())

    def parts(self, point: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, Callable]:
        """The parts are X v v', for the eigenvectors v of the multiplier sym(X'G)."""
        values, vectors = np.linalg.eigh(hermitian_part(adjoint(point) @ gradient))

        def combine(weights: np.ndarray) -> np.ndarray:
            weighted = vectors * weights.astype(values.dtype).reshape(values.shape)[..., None, :]
            return point @ (weighted @ adjoint(vectors))

        return values.ravel(), combine

    def fewest_parts(self, point: np.ndarray) -> int:
        return 2 if point.shape[-1] == point.shape[-2] else 1  # The others fix a last column.


class GrassmannGeometry(StiefelGeometry):
    """Subspaces stored as n x p bases."""

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        vertical = point @ (adjoint(point) @ ambient)
        return np.subtract(ambient, vertical, out=vertical)


class GroupGeometry(StiefelGeometry):
    """Square factors, whose native tangent vectors v stand for X v."""

    def to_native(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return skew_part(adjoint(point) @ vector)

    def from_native(self, point: np.ndarray, native: Any, name: str) -> np.ndarray:
        return point @ to_vector(native, point, name)


class RotationGeometry(GroupGeometry):
    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        return special_polar(ambient)

    def move(self, point: np.ndarray, direction: np.ndarray, tau: float) -> np.ndarray | None:
        step = direction * -tau
        # A step shorter than 1 cannot reach a singular matrix, so the determinant keeps its sign.
        is_short = np.einsum("...ij,...ij->...", step, step).max() < 0.9
        step += point
        return polar(step) if is_short else special_polar(step)

    def parts(self, point: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, Callable]:
        """The parts are pairs of columns: the others and det = 1 fix a single one."""
        values, combine_columns = super().parts(point, gradient)
        by_block = values.reshape(-1, point.shape[-1])
        pairs = by_block[:, 1:] + by_block[:, :-1]

        def combine(weights: np.ndarray) -> np.ndarray:
            padded = np.pad(weights.reshape(pairs.shape), ((0, 0), (1, 1)))
            return combine_columns(np.maximum(padded[:, 1:], padded[:, :-1]))

        return pairs.ravel(), combine

    def fewest_parts(self, point: np.ndarray) -> int:
        return 1


class ComplexStiefelGeometry(StiefelGeometry):
    is_complex = True


class ComplexGrassmannGeometry(GrassmannGeometry):
    is_complex = True


class UnitaryGeometry(GroupGeometry):
    is_complex = True
