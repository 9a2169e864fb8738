"""Which geometry serves which manifold, and the projections that users register."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.geometry import frames, linear, spheres
from pymanopt_tgp.geometry.ball import BallGeometry
from pymanopt_tgp.geometry.base import Geometry, ProjectedGeometry
from pymanopt_tgp.geometry.product import ProductGeometry, ProjectedProductGeometry
from pymanopt_tgp.geometry.retracted import RetractedGeometry
from pymanopt_tgp.support import seeding
from pymanopt_tgp.support.arrays import cast_like
from pymanopt_tgp.support.returned import to_vector

NearestPoint = Callable[[Any, np.ndarray], np.ndarray]

_BUILT_IN: dict[type, type[ProjectedGeometry]] = {
    manifolds.Stiefel: frames.StiefelGeometry,
    manifolds.Grassmann: frames.GrassmannGeometry,
    manifolds.ComplexGrassmann: frames.ComplexGrassmannGeometry,
    manifolds.SpecialOrthogonalGroup: frames.RotationGeometry,
    manifolds.UnitaryGroup: frames.UnitaryGeometry,
    manifolds.Sphere: spheres.SphereGeometry,
    manifolds.SphereSubspaceIntersection: spheres.SubspaceSphereGeometry,
    manifolds.SphereSubspaceComplementIntersection: spheres.SubspaceSphereGeometry,
    manifolds.Oblique: spheres.ObliqueGeometry,
    manifolds.Elliptope: spheres.ElliptopeGeometry,
    manifolds.ComplexCircle: spheres.CircleGeometry,
    manifolds.Euclidean: linear.EuclideanGeometry,
    manifolds.ComplexEuclidean: linear.ComplexEuclideanGeometry,
    manifolds.Symmetric: linear.SymmetricGeometry,
    manifolds.SkewSymmetric: linear.SkewSymmetricGeometry,
}
REGISTERED: dict[type, NearestPoint] = {}

# A subclass that overrides one of these may be another set or have another metric.
_DEFINING_METHODS = frozenset(
    {"inner_product", "norm", "projection", "euclidean_to_riemannian_gradient", "retraction"}
)


def register_projection(manifold_class: type, nearest_point: NearestPoint) -> None:
    """Teach the TGP optimizers the nearest-point map of a manifold class.

    Points must be single arrays, and the metric that of the ambient space. Tangent parts come
    from the manifold's own `projection` and `embedding`.

    Args:
        manifold_class: A subclass of pymanopt's `Manifold`.
        nearest_point: A function `(manifold, array) -> point`.
    """
    if not (isinstance(manifold_class, type) and issubclass(manifold_class, Manifold)):
        raise TypeError(f"manifold_class must be a subclass of Manifold, got {manifold_class!r}")
    if not callable(nearest_point):
        raise TypeError(f"nearest_point must be a function, got {nearest_point!r}")
    REGISTERED[manifold_class] = nearest_point


def built_in(geometry_class: type[ProjectedGeometry]) -> Callable[[type], type]:
    """A class decorator that gives one of this package's manifolds its geometry."""

    def register(manifold_class: type) -> type:
        _BUILT_IN[manifold_class] = geometry_class
        return manifold_class

    return register


class RegisteredGeometry(ProjectedGeometry):
    has_constant_norm = False

    def __init__(self, manifold: Manifold, nearest_point: NearestPoint) -> None:
        super().__init__(manifold)
        if manifold.point_layout != 1:
            raise ValueError(
                f"A registered projection needs single-array points, unlike {manifold}"
            )
        self._nearest_point = nearest_point
        sample = seeding.random_point(manifold, seed=0)
        self._shape, self.is_complex = np.shape(sample), bool(np.iscomplexobj(sample))

    def shape(self) -> tuple[int, ...]:
        return self._shape

    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        if not np.isfinite(ambient).all():
            return None
        returned = self._nearest_point(self.manifold, ambient)
        point = to_vector(returned, ambient, "The registered nearest point")
        return point.copy() if np.isfinite(point).all() else None

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        embedded = self.manifold.embedding(point, self.manifold.projection(point, ambient))
        return cast_like(np.array(embedded), point)

    def to_native(self, point: np.ndarray, vector: np.ndarray) -> Any:
        return self.manifold.projection(point, vector)

    def from_native(self, point: np.ndarray, native: Any, name: str) -> np.ndarray:
        return super().from_native(point, self.manifold.embedding(point, native), name)


def _defining_class(manifold: Manifold) -> type:
    """The most derived class that is registered or says what the manifold is."""
    return next(
        kind
        for kind in type(manifold).__mro__
        if kind in REGISTERED or kind in _BUILT_IN or _DEFINING_METHODS & vars(kind).keys()
    )


def geometry_of(manifold: Manifold, *, retract: bool = False) -> Geometry:
    """The projected geometry where there is one, unless `retract`; else the manifold's own."""
    kind = _defining_class(manifold)
    if kind is manifolds.Product:
        factors = [geometry_of(factor, retract=retract) for factor in manifold.manifolds]
        if all(factor.has_projection for factor in factors):
            return ProjectedProductGeometry(manifold, factors)
        return ProductGeometry(manifold, [geometry_of(m, retract=True) for m in manifold.manifolds])
    if kind is manifolds.PoincareBall and kind not in REGISTERED:
        return BallGeometry(manifold)
    projected: ProjectedGeometry | None = None
    if kind in REGISTERED:
        projected = RegisteredGeometry(manifold, REGISTERED[kind])
    elif kind in _BUILT_IN:
        projected = _BUILT_IN[kind](manifold)
    return projected if projected and not retract else RetractedGeometry(manifold, projected)


def own_geometry_of(manifold: Manifold) -> Geometry:
    """The manifold's own retraction, transport and metric."""
    return geometry_of(manifold, retract=True)


def require_projection(geometry: Geometry, feature: str) -> ProjectedGeometry:
    if not isinstance(geometry, ProjectedGeometry):
        raise ValueError(
            f"{feature} needs normal components, which leave the tangent space, but no "
            f"nearest-point projection is known for {geometry.manifold}. Drop {feature} to use "
            "the manifold's retraction, or call pymanopt_tgp.register_projection("
            "YourManifold, lambda manifold, array: nearest_point)"
        )
    return geometry
