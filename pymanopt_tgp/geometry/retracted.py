"""A built-in manifold, stepped with pymanopt's retraction, vector transport and metric.

`RiemannianLBFGS` steps this way, as the standard method that the projection steps are compared to.
"""

import math
import os
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
import pymanopt
from pymanopt import manifolds

from pymanopt_tgp.geometry.base import Geometry, PlainGeometry
from pymanopt_tgp.geometry.low_rank import FactorGeometry, FixedRankGeometry
from pymanopt_tgp.geometry.positive import SpecialDefiniteGeometry
from pymanopt_tgp.geometry.spheres import CircleGeometry, SubspaceSphereGeometry
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.domain import is_domain_error

# On these manifolds pymanopt's transport cannot be used. It makes vectors grow without bound, forms
# a large matrix, is missing, or solves an equation that is singular at a minimum of lower rank.
_FAULTY_TRANSPORT = (
    manifolds.Elliptope,
    manifolds.ComplexGrassmann,
    manifolds.PoincareBall,
    manifolds.PSDFixedRank,
    manifolds.PSDFixedRankComplex,
)
_LIBRARY_FOLDERS = tuple(os.path.join(module.__path__[0], "") for module in (pymanopt, np))


class RetractedGeometry(Geometry):
    """Vectors are in pymanopt's own coordinates.

    Args:
        built_in: Our own geometry of the manifold. It checks points, sizes steps where the manifold
            is unbounded, and converts gradients, which pymanopt gets wrong on `UnitaryGroup` and
            at equal singular values.
    """

    def __init__(self, built_in: PlainGeometry) -> None:
        super().__init__(built_in.manifold)
        self._built_in = built_in
        self.has_linear_factor = built_in.has_linear_factor
        self.has_step_scale = built_in.has_step_scale
        # On a compact manifold the first step has length 1, as in pymanopt.
        self._is_compact = built_in.has_nearest_point and not built_in.has_linear_factor

    def read(self, given: Any, name: str) -> Point:
        return self._built_in.read(given, name)

    def make_feasible(self, point: Point, name: str) -> Point:
        return self._built_in.make_feasible(point, name)

    def gradient(self, point: Point, euclidean_gradient: Vector) -> Vector:
        return self._built_in.to_native(point, self._built_in.gradient(point, euclidean_gradient))

    def gradient_size(self, point: Point, euclidean_gradient: Vector, norm: float) -> float:
        return self._built_in.gradient_size(point, euclidean_gradient, norm)

    def move(self, point: Point, direction: Vector, tau: float) -> Point | None:
        # On these manifolds our retraction has the same formula as pymanopt's. But with theirs,
        # rounding lets the point drift off the subspace, or lets its rank drop.
        if isinstance(self._built_in, SubspaceSphereGeometry | FactorGeometry):
            return self._built_in.move(point, direction, tau)
        if isinstance(self._built_in, FixedRankGeometry):
            return self._built_in.move(point, self._working(point, direction), tau)
        moved = retract(self.manifold, point, -tau * direction)
        if moved is not None and isinstance(self._built_in, SpecialDefiniteGeometry):
            try:  # Near a singular matrix, pymanopt's retraction misses a determinant of 1.
                # The copy has no entry in the built-in geometry's cache of Cholesky factors.
                moved = self._built_in.make_feasible(moved, "A step").copy()
            except ValueError:
                return None
        return moved if moved is not None and self._built_in.contains(moved) else None

    def inner(self, point: Point, a: Vector, b: Vector) -> float:
        if isinstance(self._built_in, CircleGeometry):
            # pymanopt's inner product is the same, but fails on a point of shape (n, 1).
            return self._built_in.inner(point, a, b)
        return float(np.real(self.manifold.inner_product(point, a, b)))

    def norm(self, point: Point, vector: Vector) -> float:
        return norm_in_metric(self.manifold, point, vector)

    def transport(self, source: Point, target: Point, vector: Vector) -> Vector:
        manifold = self.manifold
        if not (isinstance(manifold, _FAULTY_TRANSPORT) and _is_inherited(manifold.transport)):
            carried = attempt(manifold.transport, source, target, vector)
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

    def largest_tau(self, point: Point, direction: Vector) -> float:
        # Most manifolds have no cap, and the direction then need not be converted.
        if type(self._built_in).largest_tau is Geometry.largest_tau:
            return math.inf
        return self._built_in.largest_tau(point, self._working(point, direction))


def _is_inherited(method: Callable) -> bool:
    return (getattr(method, "__module__", None) or "").startswith("pymanopt.")


def attempt(method: Callable, *arguments: Any) -> Any:
    """The result of an optional method of a manifold; None if it is missing or has no value here.

    A method of pymanopt's may fail in any way on a subclass that it was not written for. An error
    in the user's own code is raised.
    """
    try:
        return method(*arguments)
    except Exception as error:
        if isinstance(error, NotImplementedError) or is_domain_error(error):
            return None
        files = (frame.filename for frame in traceback.extract_tb(error.__traceback__)[1:])
        if _is_inherited(method) and all(file.startswith(_LIBRARY_FOLDERS) for file in files):
            return None
        raise


def retract(manifold: Any, point: Point, step: Vector) -> Point | None:
    """The manifold's retraction, in fresh arrays of the point's precision; None if it fails."""
    try:
        moved = manifold.retraction(point, step)
    except Exception as error:
        if is_domain_error(error):
            return None
        raise
    return arrays.copied(moved, arrays.epsilon(point)) if arrays.is_finite(moved) else None


def norm_in_metric(manifold: Any, point: Point, vector: Vector) -> float:
    """The manifold's norm, free of overflow and underflow."""
    size = arrays.norm(list(arrays.leaves(vector)))
    if not size < math.inf:
        return size
    if size == 0:
        return float(np.real(manifold.norm(point, vector)))
    # The manifold's norm squares the entries, which must not underflow.
    return size * float(np.real(manifold.norm(point, (1 / size) * vector)))
