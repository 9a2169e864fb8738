"""Bounds on the entries of an array, by Bertsekas's two-metric projection.

The nearest point clips each entry. An entry is "held" if it rests on a bound and the gradient
points out of the box, and is otherwise "free". Tangent vectors are zero on the held entries, so the
gradient is the projected one, and directions and preconditioners act on the free entries alone.
"""

from typing import Any

import numpy as np

from pymanopt_tgp.geometry.cache import PointCache
from pymanopt_tgp.geometry.linear import EuclideanGeometry
from pymanopt_tgp.support import arrays

# The distance of `interior` from a bound, as a share of the entry's size or of its interval.
_MARGIN = 1e-3
# Bounds that lie farther apart are taken to stand for infinity, and to say nothing of step lengths.
_WIDEST = 1e9


class BoxGeometry(EuclideanGeometry):
    """Which entries are held at a point follows from the latest call of `gradient` there."""

    has_bounds = True

    def __init__(self, manifold: Any) -> None:
        super().__init__(manifold)
        self._lower, self._upper = manifold.lower, manifold.upper
        self._is_movable, self._is_free = self._lower < self._upper, PointCache()

        diameter = arrays.norm(self._upper - self._lower)
        self._diameter = diameter if diameter < _WIDEST else 0.0

    @property
    def lacks_step_scale(self) -> bool:
        return not self._diameter and super().lacks_step_scale

    def step_scale(self, point: np.ndarray) -> float:
        """As on a sphere, a step in a bounded box may cross all of it."""
        return self._diameter or super().step_scale(point)

    def accepts(self, shape: tuple[int, ...]) -> bool:
        return shape == self.shape()

    def read(self, given: Any, name: str) -> np.ndarray:
        return super().read(given, name).astype(float)  # Single precision may miss a bound.

    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        if not np.isfinite(ambient).all():
            return None
        return np.asarray(np.minimum(np.maximum(ambient, self._lower), self._upper))

    def gradient(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> np.ndarray:
        may_fall = (point > self._lower) | ~(euclidean_gradient > 0)
        may_rise = (point < self._upper) | ~(euclidean_gradient < 0)
        self._is_free.put(point, may_fall & may_rise & self._is_movable)
        return self.tangent(point, euclidean_gradient)

    def riemannian_gradient(self, point: np.ndarray, given: np.ndarray) -> np.ndarray:
        # It may be projected already. Then a zero on a bound stands for one that points out.
        outward = 1.0 * (point == self._lower) - (point == self._upper)
        return self.gradient(point, np.where(given == 0, outward, given))

    def gradient_size(
        self, point: np.ndarray, euclidean_gradient: np.ndarray, norm: float
    ) -> float:
        return norm or arrays.norm(self.tangent(point, euclidean_gradient))

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        is_free = self._is_free.get(point)
        return np.where(self._is_movable if is_free is None else is_free, ambient, 0.0)

    def without_held(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self.tangent(point, vector)

    def clipped(self, point: np.ndarray, H: np.ndarray) -> np.ndarray:
        beyond = 1 + 4 * arrays.epsilon(point)  # Rounding must not leave an entry just inside.
        return np.asarray(
            np.clip(H, (point - self._upper) * beyond, (point - self._lower) * beyond)
        )

    def inward(self, point: np.ndarray, vector: np.ndarray, t: float) -> np.ndarray:
        moved = point + t * vector
        return np.where((self._lower < moved) & (moved < self._upper), vector, 0.0)

    def interior(self, point: np.ndarray) -> np.ndarray:
        margin = _MARGIN * np.minimum(np.maximum(np.abs(point), 1), self._upper - self._lower)
        return np.asarray(np.clip(point, self._lower + margin, self._upper - margin))

    def side_with_room(self, point: np.ndarray) -> np.ndarray:
        """For each entry 1 or -1, whichever leads to the farther bound."""
        return np.where(self._upper - point >= point - self._lower, 1.0, -1.0)
