"""Positive numbers and positive definite matrices, in coordinates relative to the point.

In these coordinates the affine-invariant metric is the Euclidean one.

A step z multiplies a value by exp(asinh z) = 1 + z + z^2 / 2 + ..., which is pymanopt's retraction
for small z. Unlike that, it is monotone in z. Unlike exp it grows no faster than z, so that
no value is left far behind the others, where its gradient would vanish whatever the cost.
"""

import abc
import copy
import math
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.geometry.base import HessianRule, PlainGeometry
from pymanopt_tgp.geometry.cache import PointCache
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import adjoint, hermitian_part
from pymanopt_tgp.support.returned import to_vector

# Up to this size of its entries or eigenvalues, a step is short. A longer one makes L-BFGS
# drop its pairs, since the curvature of a typical cost changes with the values.
_SHORT = 0.5
# The z of a long step, for each value. It multiplies or divides the value by about 4.
_LONG_STEP = 2.0


class RelativeGeometry(PlainGeometry):
    """A set of points whose values, which are their entries or eigenvalues, are positive.

    Attributes:
        has_boundary: Whether a value can tend to zero while the others stay finite.
    """

    has_boundary = True

    @abc.abstractmethod
    def _values(self, point: np.ndarray) -> np.ndarray:
        """The values, or the pivots of each matrix, which lie between its extreme eigenvalues."""

    @abc.abstractmethod
    def euclidean_gradient(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The inverse of `gradient`."""

    @abc.abstractmethod
    def clip(self, ambient: np.ndarray) -> np.ndarray | None:
        """The nearest point whose values are at least `_floor`; None if the floor is zero."""

    def straight_step_units(self, point: np.ndarray) -> np.ndarray | float:
        """The unit of each entry in a straight step, which can move a value away from zero."""
        return 1.0

    def _count(self, point: np.ndarray) -> int:
        """The number of values."""
        return point.size

    def clearance(self, point: np.ndarray) -> float:
        values = self._values(point)
        return (
            float((values.min(axis=-1) / values.max(axis=-1)).min()) if self.has_boundary else 1.0
        )

    @abc.abstractmethod
    def weighted(self, point: np.ndarray, vector: np.ndarray, power: float) -> np.ndarray:
        """The vector, with each part multiplied by a power of the value that it changes."""

    def rounding_scale(self, point: np.ndarray) -> float:
        return math.sqrt(self._count(point))

    def step_scale(self, point: np.ndarray) -> float:
        return _LONG_STEP * self.rounding_scale(point)

    def embed(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self.to_native(point, vector)


def _floor(values: np.ndarray) -> np.ndarray:
    """eps^0.75 times the largest value, so that a quarter of its digits survive rounding."""
    return arrays.epsilon_of(values.dtype) ** 0.75 * np.abs(values).max(axis=-1, keepdims=True)


class PositiveGeometry(RelativeGeometry):
    """A working vector z stands for x z, whatever the units. They only tell which x are small."""

    block_axes = ()
    takes_units = True

    def with_units(self, units: list) -> "PositiveGeometry":
        scaled = copy.copy(self)
        scaled.units = units[0]
        return scaled

    def straight_step_units(self, point: np.ndarray) -> np.ndarray:
        return self.entry_sizes(point)

    def accepts(self, shape: tuple[int, ...]) -> bool:
        return math.prod(shape) == math.prod(self.shape()) and shape != ()

    def contains(self, point: np.ndarray) -> bool:
        return bool(point.min() > 0 and point.max() < math.inf)

    def make_feasible(self, point: np.ndarray, name: str) -> np.ndarray:
        self.require(self.contains(point), name, "have positive entries")
        return point

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        return ambient.copy()

    def weighted(self, point: np.ndarray, vector: np.ndarray, power: float) -> np.ndarray:
        return vector * point**power

    def gradient(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> np.ndarray:
        return point * euclidean_gradient

    def hessian(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> HessianRule:
        gradient = point * euclidean_gradient
        return lambda vector, product: point * product + vector * gradient

    def move(self, point: np.ndarray, direction: np.ndarray, tau: float) -> np.ndarray | None:
        moved = point * np.exp(np.arcsinh(direction * -tau))
        return moved if self.contains(moved) else None

    def displacement(
        self, source: np.ndarray, target: np.ndarray, direction: np.ndarray, tau: float
    ) -> np.ndarray:
        return np.arcsinh(direction * -tau)

    def invalidates_pairs(self, point: np.ndarray, step: np.ndarray, length: float) -> bool:
        return bool(length > _SHORT and np.abs(step).max() > _SHORT)

    def to_native(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return point * vector

    def from_native(self, point: np.ndarray, native: Any, name: str) -> np.ndarray:
        return to_vector(native, point, name) / point

    def _values(self, point: np.ndarray) -> np.ndarray:
        return (point / self.entry_sizes(point)).ravel()

    def euclidean_gradient(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return gradient / point

    def clip(self, ambient: np.ndarray) -> np.ndarray | None:
        clipped = np.maximum(ambient, _floor(self.entry_sizes(ambient)[..., None])[..., 0])
        return clipped if self.contains(clipped) else None


def _eigenvalue_bound(square: np.ndarray) -> float:
    """A bound on the eigenvalues of Hermitian matrices Z, from Z^2: the 4th root of tr(Z^4)."""
    return float(np.einsum("...ij,...ji->...", square, square).real.max(initial=0)) ** 0.25


def _is_short(step: np.ndarray) -> bool:
    """Whether no eigenvalue exceeds `_SHORT` in size. Two cheap bounds come first."""
    if arrays.norm(step) <= _SHORT or _eigenvalue_bound(step @ step) <= _SHORT:
        return True
    return bool(np.abs(np.linalg.eigvalsh(step)).max() <= _SHORT)


class DefiniteGeometry(RelativeGeometry):
    """A working vector Z stands for L Z L', where L is the Cholesky factor of the point."""

    block_axes = (-2, -1)

    def __init__(self, manifold: Manifold) -> None:
        super().__init__(manifold)
        self._factors = PointCache()
        self._spectra = PointCache()

    def _factor(self, point: np.ndarray) -> np.ndarray:
        factor = self._factors.get(point)
        return self._factors.put(point, np.linalg.cholesky(point)) if factor is None else factor

    def contains(self, point: np.ndarray) -> bool:
        """Whether it is so clearly positive definite that the user's own Cholesky succeeds."""
        try:
            pivots = self._values(point)
        except np.linalg.LinAlgError:
            return False
        entries = np.diagonal(point, axis1=-2, axis2=-1).real
        return bool((pivots > 4 * arrays.epsilon_of(point.dtype) * entries).all())

    def make_feasible(self, point: np.ndarray, name: str) -> np.ndarray:
        point = hermitian_part(point)
        self.require(self.contains(point), name, "be positive definite")
        return point

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        return hermitian_part(ambient)

    def weighted(self, point: np.ndarray, vector: np.ndarray, power: float) -> np.ndarray:
        spectrum = self._spectra.get(point)
        if spectrum is None:
            factor = self._factor(point)
            spectrum = self._spectra.put(point, np.linalg.eigh(adjoint(factor) @ factor))
        values, vectors = spectrum
        values = np.maximum(values, arrays.epsilon_of(point.dtype) * values[..., -1:])
        side = vectors * values[..., None, :] ** (power / 2) @ adjoint(vectors)
        return side @ vector @ side

    def _pulled(self, point: np.ndarray, euclidean: np.ndarray) -> np.ndarray:
        factor = self._factor(point)
        return adjoint(factor) @ euclidean @ factor

    def gradient(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> np.ndarray:
        return self.tangent(point, self._pulled(point, euclidean_gradient))

    def hessian(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> HessianRule:
        gradient = hermitian_part(self._pulled(point, euclidean_gradient))
        return lambda vector, product: self.tangent(
            point, self._pulled(point, product) + vector @ gradient
        )

    def move(self, point: np.ndarray, direction: np.ndarray, tau: float) -> np.ndarray | None:
        step = direction * -tau
        square = step @ step
        bound = _eigenvalue_bound(square)
        if not bound < math.inf:
            return None
        if bound <= _SHORT:
            return self._checked(point + self.to_native(point, step + 0.5 * square))
        values, vectors = np.linalg.eigh(step)
        root = self._factor(point) @ (vectors * np.exp(np.arcsinh(values)[..., None, :] / 2))
        return self._checked(root @ adjoint(root))

    def _checked(self, point: np.ndarray) -> np.ndarray | None:
        point = hermitian_part(point)
        return point if self.contains(point) else None

    def displacement(
        self, source: np.ndarray, target: np.ndarray, direction: np.ndarray, tau: float
    ) -> np.ndarray:
        step = direction * -tau
        if _is_short(step):
            return step
        values, vectors = np.linalg.eigh(step)
        return self.tangent(target, vectors * np.arcsinh(values)[..., None, :] @ adjoint(vectors))

    def invalidates_pairs(self, point: np.ndarray, step: np.ndarray, length: float) -> bool:
        return length > _SHORT and not _is_short(step)

    def to_native(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        factor = self._factor(point)
        return factor @ vector @ adjoint(factor)

    def from_native(self, point: np.ndarray, native: Any, name: str) -> np.ndarray:
        factor = self._factor(point)
        half = np.linalg.solve(factor, to_vector(native, point, name))
        return self.tangent(point, np.linalg.solve(factor, adjoint(half)))

    def _count(self, point: np.ndarray) -> int:
        return point.size // point.shape[-1]

    def _values(self, point: np.ndarray) -> np.ndarray:
        return np.diagonal(self._factor(point), axis1=-2, axis2=-1).real ** 2

    def euclidean_gradient(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        upper = adjoint(self._factor(point))
        return hermitian_part(np.linalg.solve(upper, adjoint(np.linalg.solve(upper, gradient))))

    def clip(self, ambient: np.ndarray) -> np.ndarray | None:
        values, vectors = np.linalg.eigh(ambient)
        clipped = np.maximum(values, _floor(values))
        return self._checked(vectors * clipped[..., None, :] @ adjoint(vectors))


class HermitianDefiniteGeometry(DefiniteGeometry):
    is_complex = True


class SpecialDefiniteGeometry(HermitianDefiniteGeometry):
    """Determinant 1, so working vectors have trace 0."""

    has_boundary = False

    def _size(self, point: np.ndarray) -> np.ndarray:
        """The n-th root of the determinant."""
        return np.exp(np.log(self._values(point)).mean(axis=-1))[..., None, None]

    def make_feasible(self, point: np.ndarray, name: str) -> np.ndarray:
        """Scale the determinant to 1, unless it is within its rounding, eps times the condition."""
        point = super().make_feasible(point, name)
        size = self._size(point)
        rounding = arrays.epsilon_of(point.dtype) * np.linalg.cond(point)
        is_unit = (np.abs(np.log(size[..., 0, 0])) <= point.shape[-1] * rounding).all()
        return point if is_unit else super().make_feasible(point / size, name)

    def _checked(self, point: np.ndarray) -> np.ndarray | None:
        definite = super()._checked(point)
        return None if definite is None else super()._checked(definite / self._size(definite))

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        tangent = hermitian_part(ambient)
        diagonal = np.einsum("...ii->...i", tangent)
        diagonal -= diagonal.mean(axis=-1, keepdims=True)
        return tangent
