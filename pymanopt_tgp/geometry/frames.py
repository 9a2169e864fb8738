"""Matrices with orthonormal columns: Stiefel, Grassmann, SO(n) and U(n), alone or stacked.

The nearest point to Y is its polar factor. The tangent part of V at X is V - X sym(X'V), and on
Grassmann the horizontal part V - X X'V. Here X' is the conjugate transpose, and sym and skew are
the Hermitian and skew-Hermitian parts. pymanopt stores a tangent vector X W of a group as W. A run
keeps X W, so that vectors at different points can be added.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_tgp.geometry import plane
from pymanopt_tgp.geometry.polar import has_direct_rotations, polar, special_polar
from pymanopt_tgp.geometry.projected import ProjectedGeometry, Stacked
from pymanopt_tgp.geometry.stacks import (
    blocks_last,
    has_many_small_blocks,
    in_chunks,
    multiply_across_blocks,
    one_product_pays,
    product,
)
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import adjoint, hermitian_part, skew_part
from pymanopt_tgp.support.returned import to_vector


@in_chunks
def _tangent_across_blocks(point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
    X, V = blocks_last(point), blocks_last(ambient)
    overlaps = multiply_across_blocks(X.conj().swapaxes(0, 1), V)
    multiplier = overlaps + overlaps.conj().swapaxes(0, 1)
    multiplier *= 0.5
    V -= multiply_across_blocks(X, multiplier)
    return V.transpose(2, 0, 1)


@in_chunks
def _skew_overlap_across_blocks(point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
    overlaps = multiply_across_blocks(blocks_last(adjoint(point)), blocks_last(ambient))
    skew = overlaps - overlaps.conj().swapaxes(0, 1)
    skew *= 0.5
    return skew.transpose(2, 0, 1)


class StiefelGeometry(ProjectedGeometry):
    block_axes = (-2, -1)

    def for_stacks(self, shape: tuple[int, ...]) -> Stacked:
        return Stacked(self, shape[-2:])

    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        return polar(ambient)

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        if point.ndim == 2:
            normal = point.dot(hermitian_part(point.conj().T.dot(ambient)))
        elif plane.is_planar(point):
            return plane.tangent(point, ambient)
        elif has_many_small_blocks(point):
            return _tangent_across_blocks(point, ambient)
        else:
            normal = point @ hermitian_part(adjoint(point) @ ambient)
        return np.subtract(ambient, normal, out=normal)

    def tangent_basis(self, point: np.ndarray) -> np.ndarray | None:
        """X W on square blocks, for W in the standard basis of the skew-Hermitian matrices."""
        X = self.coordinates(point)
        size = point.shape[-1]
        if X.shape[-2] != size or self.manifold.dim == 0:
            return None
        phases = (1, 1j) if self.is_complex else (1,)
        entries = list(itertools.product(itertools.combinations(range(size), 2), phases))
        on_diagonal = size if self.is_complex else 0
        basis = np.zeros((len(entries) + on_diagonal, *X.shape), X.dtype)
        scaled = X * math.sqrt(0.5)
        for vector, ((i, j), phase) in zip(basis, entries, strict=False):
            vector[..., i] = scaled[..., j] * phase
            vector[..., j] = scaled[..., i] * -phase.conjugate()
        for i, vector in enumerate(basis[len(entries) :]):
            vector[..., i] = X[..., i] * 1j
        return basis

    def weingarten(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> Callable:
        multiplier = hermitian_part(adjoint(point) @ euclidean_gradient)
        return lambda vector: product(vector, multiplier)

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
        # In a square matrix, one column is determined by the rest up to its sign or phase.
        return 2 if point.shape[-1] == point.shape[-2] else 1


class GrassmannGeometry(StiefelGeometry):
    """Subspaces stored as n x p bases."""

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        multiply = np.ndarray.dot if point.ndim == 2 else np.matmul  # dot has less overhead.
        vertical = multiply(point, multiply(adjoint(point), ambient))
        return np.subtract(ambient, vertical, out=vertical)

    def tangent_basis(self, point: np.ndarray) -> None:
        """None, since the basis X W of the Stiefel manifold does not change the subspace."""
        return None


class GroupGeometry(StiefelGeometry):
    """Square blocks, whose tangent vector X W is W in pymanopt's coordinates."""

    def to_native(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        if plane.is_planar(point):
            return plane.skew_overlap(point, vector)
        if one_product_pays(point):
            return _skew_overlap_across_blocks(point, vector)
        return skew_part(adjoint(point) @ vector)

    def from_native(self, point: np.ndarray, native: Any, name: str) -> np.ndarray:
        return product(point, to_vector(native, point, name))


class RotationGeometry(GroupGeometry):
    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        return special_polar(ambient)

    def move(self, point: np.ndarray, direction: np.ndarray, tau: float) -> np.ndarray | None:
        if has_direct_rotations(point):
            return super().move(point, direction, tau)
        step = direction * -tau
        # The singular values of a rotation are 1. So a step shorter than 1 cannot reach a singular
        # matrix, the determinant stays positive, and the polar factor is the nearest rotation.
        is_short = np.einsum("...ij,...ij->...", step, step).max() < 0.9
        step += point
        return polar(step) if is_short else special_polar(step)

    def parts(self, point: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, Callable]:
        """The parts are pairs of columns, since reflecting a single one would give det = -1."""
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
