"""Chooses the geometry for a manifold, and holds the projections that users register."""

import contextlib
from collections.abc import Callable

from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.geometry import frames, linear, low_rank, positive, spheres
from pymanopt_tgp.geometry.ball import BallGeometry
from pymanopt_tgp.geometry.base import Geometry, PlainGeometry
from pymanopt_tgp.geometry.box import BoxGeometry
from pymanopt_tgp.geometry.foreign import ForeignGeometry
from pymanopt_tgp.geometry.product import (
    PlainProductGeometry,
    ProductGeometry,
    ProjectedProductGeometry,
)
from pymanopt_tgp.geometry.projected import ProjectedGeometry
from pymanopt_tgp.geometry.registered import NearestPoint, RegisteredGeometry
from pymanopt_tgp.geometry.retracted import RetractedGeometry

_BUILT_IN: dict[type, type[PlainGeometry]] = {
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
    manifolds.Positive: positive.PositiveGeometry,
    manifolds.SymmetricPositiveDefinite: positive.DefiniteGeometry,
    manifolds.HermitianPositiveDefinite: positive.HermitianDefiniteGeometry,
    manifolds.SpecialHermitianPositiveDefinite: positive.SpecialDefiniteGeometry,
    manifolds.FixedRankEmbedded: low_rank.FixedRankGeometry,
    manifolds.PSDFixedRank: low_rank.FactorGeometry,
    manifolds.PSDFixedRankComplex: low_rank.ComplexFactorGeometry,
    manifolds.PoincareBall: BallGeometry,
}
REGISTERED: dict[type, NearestPoint] = {}

# A subclass or an object that replaces one of these may be another set, or have another metric.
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


def _defining_class(manifold: Manifold) -> type:
    """The most derived class that is registered, is built in, or has a defining method."""
    kind = next(
        kind
        for kind in type(manifold).__mro__
        if kind in REGISTERED or kind in _BUILT_IN or _DEFINING_METHODS & vars(kind).keys()
    )
    is_replaced = _DEFINING_METHODS & vars(manifold).keys()
    return Manifold if is_replaced and kind not in REGISTERED else kind


def is_unchanged(manifold: Manifold) -> bool:
    """Whether this is a built-in class itself, with no method replaced and none registered."""
    kind = type(manifold)
    return kind in _BUILT_IN and kind not in REGISTERED and _defining_class(manifold) is kind


def geometry_of(manifold: Manifold) -> Geometry:
    """This package's geometry where there is one. On a product, each factor keeps its own."""
    kind = _defining_class(manifold)
    if kind is manifolds.Product:
        factors = list(map(geometry_of, manifold.manifolds))
        if all(factor.has_nearest_point for factor in factors):
            return ProjectedProductGeometry(manifold, factors)
        if all(factor.is_plain for factor in factors):
            return PlainProductGeometry(manifold, factors)
        return ProductGeometry(manifold, factors)
    known = (_BUILT_IN[base](manifold) for base in type(manifold).__mro__ if base in _BUILT_IN)
    if kind in _BUILT_IN and kind not in REGISTERED:
        return next(known)
    parent = None
    with contextlib.suppress(AttributeError):  # A subclass may not have called the constructor.
        parent = next(known, None)
    if kind in REGISTERED:
        return RegisteredGeometry(manifold, REGISTERED[kind], parent)
    return ForeignGeometry(manifold, parent)


def retraction_geometry_of(manifold: Manifold) -> Geometry:
    """A geometry that uses pymanopt's retraction, transport and metric."""
    geometry = geometry_of(manifold)
    if isinstance(geometry, ProductGeometry):
        return ProductGeometry(manifold, list(map(retraction_geometry_of, manifold.manifolds)))
    is_box = isinstance(geometry, BoxGeometry)  # It retracts as we do.
    if is_box or not isinstance(geometry, PlainGeometry):
        return geometry
    return RetractedGeometry(geometry)


def require_projection(geometry: Geometry, feature: str) -> ProjectedGeometry:
    if not isinstance(geometry, ProjectedGeometry):
        raise ValueError(
            f"{feature} needs normal components, which leave the tangent space, but no "
            f"nearest-point projection is known for {geometry.manifold}. Drop {feature} to use "
            "the manifold's retraction, or call pymanopt_tgp.register_projection("
            "YourManifold, lambda manifold, array: nearest_point)"
        )
    return geometry
