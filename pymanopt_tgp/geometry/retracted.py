"""Any manifold, through its own retraction, transport and metric."""

import math
from typing import Any

import numpy as np
from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.geometry.base import Geometry, ProjectedGeometry, read_array, read_sequence
from pymanopt_tgp.geometry.domains import settle_in_domain
from pymanopt_tgp.support import arrays, seeding
from pymanopt_tgp.support.arrays import Point, Vector, map_leaves
from pymanopt_tgp.support.returned import to_vector

# The first makes vectors grow without bound, and the second forms an n x n matrix.
_FAULTY_TRANSPORT = (manifolds.Elliptope, manifolds.ComplexGrassmann)


class RetractedGeometry(Geometry):
    """Vectors are native.

    Args:
        manifold: The manifold.
        projected: Its projected geometry, if it has one. That checks starts and converts
            gradients, which `UnitaryGroup` gets wrong.
    """

    def __init__(self, manifold: Manifold, projected: ProjectedGeometry | None = None) -> None:
        super().__init__(manifold)
        self._projected = projected

    def read(self, given: Any, name: str) -> Point:
        if self._projected:
            return self._projected.read(given, name)
        return _read_like(given, name, seeding.random_point(self.manifold, seed=0))

    def settle(self, point: Point, name: str) -> Point:
        if self._projected:
            return self._projected.settle(point, name)
        return settle_in_domain(self.manifold, point, name)

    def gradient(self, point: Point, euclidean_gradient: Vector) -> Vector:
        if self._projected:
            tangent = self._projected.tangent(point, euclidean_gradient)
            return self._projected.to_native(point, tangent)
        gradient = self.manifold.euclidean_to_riemannian_gradient(point, euclidean_gradient)
        return map_leaves(np.array, gradient)

    def move(self, point: Point, direction: Vector, tau: float) -> Point | None:
        try:
            moved = self.manifold.retraction(point, -tau * direction)
        except np.linalg.LinAlgError:
            return None
        if not arrays.is_finite(moved):
            return None
        return map_leaves(arrays.cast_like, moved, point)

    def inner(self, point: Point, a: Vector, b: Vector) -> float:
        return float(np.real(self.manifold.inner_product(point, a, b)))

    def norm(self, point: Point, vector: Vector) -> float:
        size = arrays.norm(vector)
        if size == 0 or not size < math.inf:
            return size
        # The manifold's norm squares the entries, which must not underflow.
        return size * float(np.real(self.manifold.norm(point, (1 / size) * vector)))

    def transport(self, source: Point, target: Point, vector: Vector) -> Vector:
        if self._projected and isinstance(self.manifold, _FAULTY_TRANSPORT):
            return self._projected.tangent(target, vector)
        try:
            return self.manifold.transport(source, target, vector)
        except NotImplementedError:
            return self.manifold.projection(target, self.manifold.embedding(source, vector))

    def to_native(self, point: Point, vector: Vector) -> Vector:
        return vector

    def from_native(self, point: Point, native: Any, name: str) -> Vector:
        if isinstance(point, np.ndarray) and self._projected:
            return to_vector(native, point, name).copy()
        zero = self.manifold.zero_vector(point)
        dtype = np.result_type(*arrays.leaves(point))
        template = map_leaves(lambda leaf: np.asarray(leaf, dtype), zero)
        return map_leaves(np.add, template, to_vector(native, template, name))


def _read_like(given: Any, name: str, template: Point) -> Point:
    if not isinstance(template, list | tuple):
        return read_array(given, name, np.shape(template), np.iscomplexobj(template))
    factors = zip(read_sequence(given, name, len(template)), template, strict=True)
    parts = [_read_like(factor, name, like) for factor, like in factors]
    return map_leaves(lambda _, part: part, template, parts)
