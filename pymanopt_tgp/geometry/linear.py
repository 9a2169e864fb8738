"""Linear spaces, where the nearest point and the tangent part are the same linear map."""

from collections.abc import Callable

import numpy as np

from pymanopt_tgp.geometry.base import ProjectedGeometry
from pymanopt_tgp.support.arrays import hermitian_part, skew_part


class EuclideanGeometry(ProjectedGeometry):
    has_constant_norm = False
    block_axes = ()

    def _restrict(self, ambient: np.ndarray) -> np.ndarray:
        return ambient.copy()

    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        return self._restrict(ambient) if np.isfinite(ambient).all() else None

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        return self._restrict(ambient)

    def parts(self, point: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, Callable]:
        return np.empty(0), lambda weights: np.zeros_like(point)


class ComplexEuclideanGeometry(EuclideanGeometry):
    is_complex = True


class SymmetricGeometry(EuclideanGeometry):
    def _restrict(self, ambient: np.ndarray) -> np.ndarray:
        return hermitian_part(ambient)


class SkewSymmetricGeometry(EuclideanGeometry):
    def _restrict(self, ambient: np.ndarray) -> np.ndarray:
        return skew_part(ambient)
