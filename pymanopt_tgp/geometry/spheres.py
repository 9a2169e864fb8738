"""Unit vectors: the sphere, and the manifolds with unit columns, rows or entries.

For each unit vector x, the nearest point to y is y / |y|, and the tangent part of v is
v - <x, v> x. The Riemannian Hessian has the curvature term <x, g> v, for the Euclidean gradient g.
"""

import math
from collections.abc import Callable

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.geometry.projected import ProjectedGeometry, Stacked
from pymanopt_tgp.support import arrays, bridge


class SphereGeometry(ProjectedGeometry):
    block_axes: tuple[int, ...] | None = ()

    def for_stacks(self, shape: tuple[int, ...]) -> Stacked:
        return Stacked(ElliptopeGeometry(self.manifold), (math.prod(shape),))

    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        length = arrays.norm(ambient)
        if not length < math.inf:
            return None
        if length == 0:  # Every point is equally near.
            ambient.flat[0] = 1.0
            return ambient
        ambient /= length
        return ambient

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        tangent = point * -np.vdot(point, ambient)
        tangent += ambient
        return tangent

    def weingarten(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> Callable:
        multiplier = np.vdot(point, euclidean_gradient)
        return lambda vector: vector * multiplier

    def accepts(self, shape: tuple[int, ...]) -> bool:
        return math.prod(shape) == math.prod(self.shape()) and shape != ()

    def is_degenerate(self, ambient: np.ndarray) -> bool:
        return not ambient.any()


class SubspaceSphereGeometry(SphereGeometry):
    """The unit vectors of a linear subspace."""

    block_axes = None

    def __init__(self, manifold: Manifold) -> None:
        super().__init__(manifold)
        self._projector = bridge.subspace_projector(manifold)

    def for_stacks(self, shape: tuple[int, ...]) -> Stacked:
        return Stacked(_SubspaceRows(self.manifold), (math.prod(shape),))

    def _restrict(self, ambient: np.ndarray) -> np.ndarray:
        return arrays.cast_like(self._projector @ ambient.ravel(), ambient).reshape(ambient.shape)

    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        inside = self._restrict(ambient)
        kept, whole = arrays.norm(inside), arrays.norm(ambient)
        if kept < 0.5 * whole or whole == 0:
            if self.is_degenerate(ambient):  # Every point is equally near.
                inside.flat[:] = self._projector[self._projector.diagonal().argmax()]
            inside = self._restrict(inside)  # Cancellation left rounding outside the subspace.
        return super().nearest(inside)

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        return super().tangent(point, self._restrict(ambient))

    def is_degenerate(self, ambient: np.ndarray) -> bool:
        rounding = 16 * arrays.epsilon(ambient) * arrays.norm(ambient)
        return arrays.norm(self._restrict(ambient)) <= rounding


class ObliqueGeometry(ProjectedGeometry):
    """Matrices with unit columns."""

    block_axes: tuple[int, ...] = (0,)

    def for_stacks(self, shape: tuple[int, ...]) -> Stacked:
        return Stacked(self, shape)

    def _dots(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The inner products of matching unit vectors, shaped to broadcast against them."""
        if a.ndim == 3:
            return np.einsum("kij,kij->kj", a, b)[:, None]
        return np.einsum("ij,ij->j", a, b)

    def _largest(self, ambient: np.ndarray) -> np.ndarray:
        return np.abs(ambient).max(axis=-2, keepdims=True)

    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        squares = self._dots(ambient, ambient)
        if not (squares.min() > 1e-30 and squares.max() < 1e30):
            if not np.isfinite(ambient).all():
                return None
            # Every unit vector is equally near to a zero vector, so that is replaced by ones.
            np.copyto(ambient, 1, where=self._largest(ambient) == 0)
            ambient /= self._largest(ambient)
            squares = self._dots(ambient, ambient)
        ambient *= 1 / np.sqrt(squares)
        return ambient

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        normal = point * self._dots(point, ambient)
        return np.subtract(ambient, normal, out=normal)

    def tangent_basis(self, point: np.ndarray) -> np.ndarray | None:
        """The other columns of the Householder reflection whose first column is x or -x."""
        axis = self.block_axes[0]
        if point.shape[axis] == 1:
            return None
        x = np.moveaxis(point, axis, 0)
        mirror = x.copy()
        mirror[0] += np.copysign(1, x[0])
        basis = (x[1:] / -np.abs(mirror[0]))[:, None] * mirror
        for index, vector in enumerate(basis, start=1):
            vector[index] += 1
        return np.ascontiguousarray(np.moveaxis(basis, 1, axis + 1))

    def weingarten(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> Callable:
        multipliers = self._dots(point, euclidean_gradient)
        return lambda vector: vector * multipliers

    def accepts(self, shape: tuple[int, ...]) -> bool:
        return shape == self.shape()

    def is_degenerate(self, ambient: np.ndarray) -> bool:
        return not self._largest(ambient).all()

    def parts(self, point: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, Callable]:
        values = self._dots(point, gradient)
        return values.ravel(), lambda w: point * w.astype(values.dtype).reshape(values.shape)


class ElliptopeGeometry(ObliqueGeometry):
    """Matrices with unit rows."""

    block_axes = (1,)

    def for_stacks(self, shape: tuple[int, ...]) -> Stacked:
        return Stacked(self, shape[1:])

    def _dots(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a * b).dot(np.ones(a.shape[1], a.dtype))[:, None]  # einsum is slow on short rows.

    def _largest(self, ambient: np.ndarray) -> np.ndarray:
        return np.abs(ambient).max(axis=1, keepdims=True)


class _SubspaceRows(ElliptopeGeometry):
    """Matrices whose rows are unit vectors of a linear subspace."""

    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        return super().nearest(ambient @ bridge.subspace_projector(self.manifold))

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        return super().tangent(point, ambient @ bridge.subspace_projector(self.manifold))


class CircleGeometry(ObliqueGeometry):
    """Complex entries of modulus one."""

    is_complex = True
    block_axes = ()

    def accepts(self, shape: tuple[int, ...]) -> bool:
        return math.prod(shape) == math.prod(self.shape()) and shape != ()

    def _dots(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a.conj() * b).real

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        """The tangent part of v at x, which is i Im(conj(x) v) x."""
        tangent = point.conj() * ambient
        tangent.real = 0
        tangent *= point
        return tangent

    def tangent_basis(self, point: np.ndarray) -> np.ndarray:
        return (point * 1j)[None]

    def _largest(self, ambient: np.ndarray) -> np.ndarray:
        return np.abs(ambient)
