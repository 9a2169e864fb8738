"""Linear spaces, where the nearest point and the tangent part are the same linear map.

With units u, the working coordinates of a point x are x / u. The units are powers of two, so that
this change of variables has no rounding error.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_tgp.geometry.projected import Chart, ProjectedGeometry, Stacked
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import hermitian_part, skew_part
from pymanopt_tgp.support.returned import to_vector


class _UnitChart(Chart):
    """The map x -> x / u."""

    def __init__(self, units: np.ndarray) -> None:
        self._units = units

    def vector(self, ambient: np.ndarray) -> np.ndarray:
        return np.asarray(ambient / self._units)

    def users_vector(self, working: np.ndarray) -> np.ndarray:
        return np.asarray(working * self._units)

    def gradient(self, ambient: np.ndarray) -> np.ndarray:
        return self.users_vector(ambient)

    def users_gradient(self, working: np.ndarray) -> np.ndarray:
        return self.vector(working)


class EuclideanGeometry(ProjectedGeometry):
    has_linear_factor = True
    block_axes = ()
    has_step_scale = False
    takes_units = True

    def with_units(self, units: list) -> "EuclideanGeometry":
        if units[0] is None:
            return self
        scaled = copy.copy(self)
        scaled.units = units[0]
        scaled.chart = _UnitChart(units[0])
        scaled.is_ambient = False
        return scaled

    def for_stacks(self, shape: tuple[int, ...]) -> Stacked:
        return Stacked(self, shape)

    def coordinates(self, point: np.ndarray) -> np.ndarray:
        return self.chart.vector(point)

    def gradient(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> np.ndarray:
        return self._restrict(self.chart.gradient(euclidean_gradient))

    def gradient_size(
        self, point: np.ndarray, euclidean_gradient: np.ndarray, norm: float
    ) -> float:
        return arrays.norm(self.chart.gradient(euclidean_gradient))

    def read_riemannian(self, point: np.ndarray, returned: Any, name: str) -> np.ndarray:
        return self.chart.gradient(to_vector(returned, point, name).copy())

    def to_native(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self.chart.users_vector(vector)

    def from_native(self, point: np.ndarray, native: Any, name: str) -> np.ndarray:
        return self.chart.vector(super().from_native(point, native, name))

    def users_length(self, point: np.ndarray, vector: np.ndarray) -> float:
        return arrays.norm(self.chart.users_vector(vector))

    def users_gradient_norm(self, point: np.ndarray, gradient: np.ndarray) -> float:
        return arrays.norm(self.chart.users_gradient(gradient))

    def manifold_scale(self, point: np.ndarray) -> float:
        return 1.0

    def rounding_scale(self, point: np.ndarray) -> float:
        return arrays.norm(self.coordinates(point))

    def invalidates_pairs(self, point: np.ndarray, step: np.ndarray, length: float) -> bool:
        return False

    def _restrict(self, ambient: np.ndarray) -> np.ndarray:
        return np.array(ambient)  # A scalar, too, becomes an array.

    def accepts(self, shape: tuple[int, ...]) -> bool:
        return math.prod(shape) == math.prod(self.shape())

    def weingarten(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> Callable:
        return lambda vector: 0.0

    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        point = self.chart.users_vector(ambient)
        return self._restrict(point) if np.isfinite(point).all() else None

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        return self._restrict(ambient)

    def parts(self, point: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, Callable]:
        return np.empty(0), lambda weights: np.zeros_like(point)


class ComplexEuclideanGeometry(EuclideanGeometry):
    is_complex = True


class SymmetricGeometry(EuclideanGeometry):
    takes_units = False  # Unlike units for x_ij and x_ji would break the symmetry.
    accepts = ProjectedGeometry.accepts

    def _restrict(self, ambient: np.ndarray) -> np.ndarray:
        return hermitian_part(ambient)


class SkewSymmetricGeometry(SymmetricGeometry):
    def _restrict(self, ambient: np.ndarray) -> np.ndarray:
        return skew_part(ambient)
