"""One of the known manifolds, through pymanopt's own retraction, transport and metric."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt import manifolds

from pymanopt_tgp.geometry.base import Geometry, PlainGeometry
from pymanopt_tgp.geometry.spheres import CircleGeometry, SubspaceSphereGeometry
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point, Vector

# pymanopt's transport makes vectors grow without bound, forms a large matrix, or is missing.
_FAULTY_TRANSPORT = (manifolds.Elliptope, manifolds.ComplexGrassmann, manifolds.PoincareBall)


class RetractedGeometry(Geometry):
    """Vectors are native.

    Args:
        built_in: Our own geometry of the manifold. It checks points, sizes steps where the manifold
            is unbounded, and converts gradients, which pymanopt gets wrong on `UnitaryGroup` and
            at equal singular values.
    """

    def __init__(self, built_in: PlainGeometry) -> None:
        super().__init__(built_in.manifold)
        self._built_in = built_in
        self.is_unbounded = built_in.is_unbounded
        # On a compact manifold the baseline keeps pymanopt's unit step.
        self._is_compact = built_in.has_projection and not built_in.is_unbounded

    def read(self, given: Any, name: str) -> Point:
        return self._built_in.read(given, name)

    def settle(self, point: Point, name: str) -> Point:
        return self._built_in.settle(point, name)

    def gradient(self, point: Point, euclidean_gradient: Vector) -> Vector:
        return self._built_in.to_native(point, self._built_in.gradient(point, euclidean_gradient))

    def gradient_size(self, point: Point, euclidean_gradient: Vector, norm: float) -> float:
        return self._built_in.gradient_size(point, euclidean_gradient, norm)

    def move(self, point: Point, direction: Vector, tau: float) -> Point | None:
        if isinstance(self._built_in, SubspaceSphereGeometry):
            return self._built_in.move(
                point, direction, tau
            )  # The same, but pymanopt's drifts off.
        moved = retract(self.manifold, point, -tau * direction)
        return moved if moved is not None and self._built_in.contains(moved) else None

    def inner(self, point: Point, a: Vector, b: Vector) -> float:
        if isinstance(self._built_in, CircleGeometry):
            return self._built_in.inner(point, a, b)  # The same, but pymanopt's fails on a column.
        return float(np.real(self.manifold.inner_product(point, a, b)))

    def norm(self, point: Point, vector: Vector) -> float:
        return norm_in_metric(self.manifold, point, vector)

    def transport(self, source: Point, target: Point, vector: Vector) -> Vector:
        if not isinstance(self.manifold, _FAULTY_TRANSPORT):
            carried = attempt(lambda: self.manifold.transport(source, target, vector))
            if carried is not None:
                return carried
        built_in = self._built_in
        return built_in.to_native(target, built_in.tangent(target, self._working(source, vector)))

    def _working(self, point: Point, vector: Vector) -> Vector:
        return self._built_in.from_native(point, vector, "A tangent vector")

    def to_native(self, point: Point, vector: Vector) -> Vector:
        return vector

    def from_native(self, point: Point, native: Any, name: str) -> Vector:
        return self._built_in.to_native(point, self._built_in.from_native(point, native, name))

    def manifold_scale(self, point: Point) -> float:
        return 1.0 if self._is_compact else self._built_in.manifold_scale(point)

    def rounding_scale(self, point: Point) -> float:
        return self._built_in.rounding_scale(point)

    def step_scale(self, point: Point) -> float:
        return 1.0 if self._is_compact else self._built_in.step_scale(point)

    @property
    def lacks_step_scale(self) -> bool:
        return self._built_in.lacks_step_scale

    def set_step_scale(self, start: Point, length: float) -> None:
        self._built_in.set_step_scale(start, length)

    def largest_tau(self, point: Point, direction: Vector) -> float:
        if type(self._built_in).largest_tau is Geometry.largest_tau:  # This saves a conversion.
            return math.inf
        return self._built_in.largest_tau(point, self._working(point, direction))


def attempt(call: Callable[[], Any]) -> Any:
    """The result of a method that a manifold may lack, or None."""
    try:
        return call()
    except Exception:
        return None


def retract(manifold: Any, point: Point, step: Vector) -> Point | None:
    """The manifold's retraction, in fresh arrays of the point's precision; None if it fails."""
    try:
        moved = manifold.retraction(point, step)
    except np.linalg.LinAlgError:
        return None
    return arrays.copied(moved, arrays.epsilon(point)) if arrays.is_finite(moved) else None


def norm_in_metric(manifold: Any, point: Point, vector: Vector) -> float:
    size = arrays.norm(list(arrays.leaves(vector)))
    if not size < math.inf:
        return size
    if size == 0:
        return float(np.real(manifold.norm(point, vector)))
    # The manifold's norm squares the entries, which must not underflow.
    return size * float(np.real(manifold.norm(point, (1 / size) * vector)))
