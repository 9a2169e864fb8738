"""Linear spaces, where the nearest point and the tangent part are the same linear map."""

import math
from collections.abc import Callable

import numpy as np

from pymanopt_tgp.geometry.projected import ProjectedGeometry
from pymanopt_tgp.support.arrays import hermitian_part, norm, skew_part

# A step may be this many times as long as the distance from the start point. So a distant minimum
# takes few steps, and a first step does not leave the basin of a near one.
_GROWTH = 4.0


class EuclideanGeometry(ProjectedGeometry):
    """Step lengths are relative to the start point, so that they do not depend on the origin."""

    has_linear_factor = True
    block_axes = ()
    _start: np.ndarray | None = None
    _first_length = 1.0

    def manifold_scale(self, point: np.ndarray) -> float:
        return 1.0

    def rounding_scale(self, point: np.ndarray) -> float:
        return norm(point)

    @property
    def lacks_step_scale(self) -> bool:
        return self._start is None

    def set_step_scale(self, start: np.ndarray, length: float) -> None:
        self._start, self._first_length = start, length
        self._measured_at, self._step_scale = start, length

    def step_scale(self, point: np.ndarray) -> float:
        if self._start is None:
            return self._first_length
        if point is not self._measured_at:
            self._measured_at = point
            self._step_scale = max(self._first_length, _GROWTH * norm(point - self._start))
        return self._step_scale

    def largest_tau(self, point: np.ndarray, direction: np.ndarray) -> float:
        speed = norm(direction)
        return self.step_scale(point) / speed if speed else math.inf

    def invalidates_pairs(self, point: np.ndarray, step: np.ndarray, length: float) -> bool:
        return False

    def _restrict(self, ambient: np.ndarray) -> np.ndarray:
        return np.array(ambient)  # A scalar, too, becomes an array.

    def accepts(self, shape: tuple[int, ...]) -> bool:
        return math.prod(shape) == math.prod(self.shape())

    def weingarten(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> Callable:
        return lambda vector: 0.0

    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        return self._restrict(ambient) if np.isfinite(ambient).all() else None

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        return self._restrict(ambient)

    def parts(self, point: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, Callable]:
        return np.empty(0), lambda weights: np.zeros_like(point)


class ComplexEuclideanGeometry(EuclideanGeometry):
    is_complex = True


class SymmetricGeometry(EuclideanGeometry):
    accepts = ProjectedGeometry.accepts

    def _restrict(self, ambient: np.ndarray) -> np.ndarray:
        return hermitian_part(ambient)


class SkewSymmetricGeometry(SymmetricGeometry):
    def _restrict(self, ambient: np.ndarray) -> np.ndarray:
        return skew_part(ambient)
