"""Product manifolds: every operation goes factor by factor, each in its own geometry.

A point is a list and a vector is a `Blocks`. The inner product is the sum of those of the factors,
so lengths combine as the root of the sum of their squares.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.geometry.base import Geometry, HessianRule, PlainGeometry, read_sequence
from pymanopt_tgp.geometry.projected import Chart, ProjectedGeometry
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Blocks, Point, Vector


@functools.lru_cache(maxsize=16)
def _factor_names(name: str, count: int) -> tuple[str, ...]:
    """What error messages call the factors of a value. A run asks for them at every step."""
    return tuple(f"{name} (factor {index})" for index in range(count))


class ProductGeometry(Geometry):
    def __init__(self, manifold: Manifold, factors: list[Geometry]) -> None:
        super().__init__(manifold)
        self._factors = factors
        self.condition = max(factor.condition for factor in factors)
        self.is_ambient = all(factor.is_ambient for factor in factors)
        self.has_linear_factor = any(factor.has_linear_factor for factor in factors)

    @property
    def factors(self) -> list[Geometry]:
        return self._factors

    def split(self, value: Point | Vector) -> list:
        return list(value)

    def join(self, parts: list) -> Vector:
        return Blocks(parts)

    def with_units(self, units: list) -> Geometry:
        pairs = zip(self._factors, units, strict=True)
        return type(self)(self.manifold, [factor.with_units([own]) for factor, own in pairs])

    def _each(self, method: str, *per_factor: Any) -> Blocks:
        groups = zip(self._factors, zip(*per_factor, strict=True), strict=True)
        return Blocks([getattr(factor, method)(*arguments) for factor, arguments in groups])

    def _names(self, name: str) -> tuple[str, ...]:
        return _factor_names(name, len(self._factors))

    def read(self, given: Any, name: str) -> Point:
        factors = read_sequence(given, name, len(self.factors))
        return list(self._each("read", factors, self._names(name)))

    def make_feasible(self, point: Point, name: str) -> Point:
        return list(self._each("make_feasible", point, self._names(name)))

    def clearance(self, point: Point) -> float:
        return min(self._each("clearance", point))

    def read_gradient(
        self, point: Point, returned: Any, name: str = "The Euclidean gradient"
    ) -> Vector:
        if not isinstance(returned, list | tuple) or len(returned) != len(point):
            raise ValueError(f"{name} must be a list of {len(point)} arrays, like the point")
        return self._each("read_gradient", point, returned, [name] * len(point))

    def read_riemannian(self, point: Point, returned: Any, name: str) -> Vector:
        factors = read_sequence(returned, name, len(self.factors))
        return self._each("read_riemannian", point, factors, self._names(name))

    def users_length(self, point: Point, vector: Vector) -> float:
        return math.hypot(*self._each("users_length", point, vector))

    def users_gradient_norm(self, point: Point, gradient: Vector) -> float:
        return math.hypot(*self._each("users_gradient_norm", point, gradient))

    def gradient_size(self, point: Point, euclidean_gradient: Vector, norm: float) -> float:
        sizes = self._each("gradient_size", point, euclidean_gradient, [0.0] * len(point))
        return max(norm, math.hypot(*sizes))

    def embed(self, point: Point, vector: Vector) -> Vector:
        return self._each("embed", point, vector)

    def hessian(self, point: Point, euclidean_gradient: Vector) -> HessianRule:
        rules = self._each("hessian", point, euclidean_gradient)

        def rule(vector: Vector, product: Vector) -> Vector:
            return Blocks([each(v, p) for each, v, p in zip(rules, vector, product, strict=True)])

        return rule

    def gradient(self, point: Point, euclidean_gradient: Vector) -> Vector:
        return self._each("gradient", point, euclidean_gradient)

    def move(self, point: Point, direction: Vector, tau: float) -> Point | None:
        return _all_or_none(self._each("move", point, direction, [tau] * len(point)))

    def inner(self, point: Point, a: Vector, b: Vector) -> float:
        return sum(self._each("inner", point, a, b))

    def norm(self, point: Point, vector: Vector) -> float:
        return math.hypot(*self._each("norm", point, vector))

    def transport(self, source: Point, target: Point, vector: Vector) -> Vector:
        return self._each("transport", source, target, vector)

    def displacement(self, source: Point, target: Point, direction: Vector, tau: float) -> Vector:
        return self._each("displacement", source, target, direction, [tau] * len(source))

    def tangent(self, point: Point, ambient: Vector) -> Vector:
        return self._each("tangent", point, ambient)

    def riemannian_gradient(self, point: Point, given: Vector) -> Vector:
        return self._each("riemannian_gradient", point, given)

    def to_native(self, point: Point, vector: Vector) -> Vector:
        return self._each("to_native", point, vector)

    def from_native(self, point: Point, native: Any, name: str) -> Vector:
        factors = read_sequence(native, name, len(self.factors))
        return self._each("from_native", point, factors, self._names(name))

    def rounding_scale(self, point: Point) -> float:
        return math.hypot(*self._each("rounding_scale", point))

    def manifold_scale(self, point: Point) -> float:
        return math.hypot(*self._each("manifold_scale", point))

    def invalidates_pairs(self, point: Point, step: Vector, length: float) -> bool:
        return any(self._each("invalidates_pairs", point, step, self._each("norm", point, step)))


class PlainProductGeometry(ProductGeometry, PlainGeometry):
    """A product whose factors all have working coordinates."""

    def transport(self, source: Point, target: Point, vector: Vector) -> Vector:
        return vector

    def inner(self, point: Point, a: Vector, b: Vector) -> float:
        return float(sum(map(np.vdot, a, b)).real)

    def norm(self, point: Point, vector: Vector) -> float:
        return math.hypot(*map(arrays.norm, vector))


class _ProductChart(Chart):
    def __init__(self, charts: list[Chart]) -> None:
        self._charts = charts

    def _each(self, method: str, vector: Vector) -> Blocks:
        pairs = zip(self._charts, vector, strict=True)
        return Blocks([getattr(chart, method)(block) for chart, block in pairs])

    vector = functools.partialmethod(_each, "vector")
    users_vector = functools.partialmethod(_each, "users_vector")
    gradient = functools.partialmethod(_each, "gradient")
    users_gradient = functools.partialmethod(_each, "users_gradient")


class ProjectedProductGeometry(PlainProductGeometry, ProjectedGeometry):
    """A product whose factors all have a nearest-point map."""

    def __init__(self, manifold: Manifold, factors: list) -> None:
        super().__init__(manifold, factors)
        self.chart = _ProductChart([factor.chart for factor in factors])

    def coordinates(self, point: Point) -> Vector:
        return self._each("coordinates", point)

    def nearest(self, ambient: Vector) -> Point | None:
        return _all_or_none(self._each("nearest", ambient))

    def parts(self, point: Point, gradient: Vector) -> tuple[np.ndarray, Callable]:
        values, combiners = zip(*self._each("parts", point, gradient), strict=True)
        boundaries = np.cumsum([len(factor) for factor in values])[:-1]

        def combine(weights: np.ndarray) -> Blocks:
            pairs = zip(combiners, np.split(weights, boundaries), strict=True)
            return Blocks([combiner(share) for combiner, share in pairs])

        return np.concatenate(values), combine

    def fewest_parts(self, point: Point) -> int:
        return max(self._each("fewest_parts", point))


def _all_or_none(factors: Blocks) -> Point | None:
    return None if any(factor is None for factor in factors) else list(factors)
