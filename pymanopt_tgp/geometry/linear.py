"""Linear spaces, where the nearest point and the tangent part are the same linear map."""

import math
from collections.abc import Callable

import numpy as np

from pymanopt_tgp.geometry.projected import ProjectedGeometry
from pymanopt_tgp.support.arrays import hermitian_part, norm, skew_part


class EuclideanGeometry(ProjectedGeometry):
    has_linear_factor = True
    block_axes = ()
    has_step_scale = False

    def manifold_scale(self, point: np.ndarray) -> float:
        return 1.0

    def rounding_scale(self, point: np.ndarray) -> float:
        return norm(point)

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
