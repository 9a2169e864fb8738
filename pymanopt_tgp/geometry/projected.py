"""Manifolds with a nearest-point map P, on which a step is P(X - tau H).

H may have a normal component. Without one, the step is the projection retraction of Absil and
Malick. The metric is that of the ambient space, so the Riemannian gradient is the tangent part of
the Euclidean one, and the Riemannian Hessian adds the Weingarten map (Boumal, section 5.11).
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.geometry.base import HessianRule, PlainGeometry
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point, Vector


class Chart:
    """The linear map from the space of the point's arrays to working coordinates.

    This one is the identity. A gradient is mapped by the inverse transpose. `vector` and `gradient`
    map to working coordinates, and `users_vector` and `users_gradient` map back.
    """

    def vector(self, ambient: Vector) -> Vector:
        return ambient

    def users_vector(self, working: Vector) -> Vector:
        return working

    def gradient(self, ambient: Vector) -> Vector:
        return ambient

    def users_gradient(self, working: Vector) -> Vector:
        return working


class ProjectedGeometry(PlainGeometry):
    """Working coordinates are those of the ambient space.

    A new manifold needs `nearest` and `tangent`.
    """

    has_nearest_point = True
    is_ambient = True
    has_constant_norm = True
    chart = Chart()
    _norm = 0.0

    @abc.abstractmethod
    def nearest(self, ambient: Vector) -> Point | None:
        """The nearest point, or None if `ambient` is not finite. May reuse its memory."""

    def for_stacks(self, shape: tuple[int, ...]) -> "Stacked | None":
        """How to treat many points of this shape in one call. None if they need a call each."""
        return None

    def coordinates(self, point: Point) -> Vector:
        """The point as a vector."""
        return point

    def weingarten(self, point: Point, euclidean_gradient: Vector) -> Callable | None:
        """The curvature term of the Hessian, or None if no formula for it is known.

        The Riemannian Hessian is the tangent part of the Euclidean one minus this term, which is
        the Weingarten map up to its sign and a normal part. On Stiefel it is V -> V sym(X'G).
        """
        return None

    def normal(self, point: Point, ambient: Vector) -> Vector:
        return -self.tangent(point, ambient) + ambient

    def is_degenerate(self, ambient: Vector) -> bool:
        """Whether `ambient` is too close to singular to have a unique nearest point."""
        return False

    def parts(self, point: Point, gradient: Vector) -> tuple[np.ndarray, Callable]:
        """Write the point as a sum of normal vectors, such as one for each unit column.

        Subtracting one of these parts twice reflects it. After subtracting it once, the projection
        picks a new one. Either move can leave a local minimum.

        Args:
            point: The point to split.
            gradient: The Euclidean gradient there.

        Returns:
            The Lagrange multiplier of each part (a large one marks a part that does little to
            lower the cost), and a function that sums the parts with the given weights.
        """
        whole = self.normal(point, point)
        return np.array([arrays.dot(whole, gradient)]), lambda weights: whole * float(weights[0])

    def fewest_parts(self, point: Point) -> int:
        """How many parts must be replaced together for the point to change."""
        return 1

    def make_feasible(self, point: Point, name: str) -> Point:
        ambient = self.coordinates(point)
        settled = None if self.is_degenerate(ambient) else self.nearest(ambient.copy())
        if settled is None:
            raise ValueError(
                f"{name} is zero or rank-deficient, so it has no single nearest point "
                f"on {self.manifold}"
            )
        return settled

    def gradient(self, point: Point, euclidean_gradient: Vector) -> Vector:
        return self.tangent(point, euclidean_gradient)

    def gradient_size(self, point: Point, euclidean_gradient: Vector, norm: float) -> float:
        return arrays.norm(euclidean_gradient)

    def embed(self, point: Point, vector: Vector) -> Vector:
        return self.chart.users_vector(vector)

    def hessian(self, point: Point, euclidean_gradient: Vector) -> HessianRule:
        term = self.weingarten(point, euclidean_gradient)
        if term is None:
            return super().hessian(point, euclidean_gradient)
        pull = self.chart.gradient
        return lambda vector, product: self.tangent(point, pull(product) - term(vector))

    def move(self, point: Point, direction: Vector, tau: float) -> Point | None:
        ambient = direction * -tau
        ambient += self.coordinates(point)
        return self.nearest(ambient)

    def displacement(self, source: Point, target: Point, direction: Vector, tau: float) -> Vector:
        return self.coordinates(target) - self.coordinates(source)

    def manifold_scale(self, point: Point) -> float:
        if not (self._norm and self.has_constant_norm):
            self._norm = arrays.norm(self.coordinates(point)) or 1.0
        return self._norm


class Stacked(NamedTuple):
    """A geometry that treats each block of a stack on its own, and the shape of one block.

    It gives the nearest points, tangent parts and gradients of many points, in working coordinates,
    once they are reshaped to `(-1, *block)`.
    """

    geometry: ProjectedGeometry
    block: tuple[int, ...]
