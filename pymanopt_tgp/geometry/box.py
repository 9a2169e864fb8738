"""An array whose entries have bounds. The nearest point clips each entry.

The gradient is the projected one: it is zero for an entry that rests on a bound, if going downhill
would cross it. The tangent space is the same at every point, and leaves out only the entries whose
bounds are equal. The module `bounds` builds on this for search directions other than the gradient.

Points and bounds are in the user's units. Vectors, and the argument of `nearest`, are in "working
coordinates": they have been divided by the run's units. The `chart` converts between the two. Once
a geometry is made, no method changes it.
"""

from typing import Any

import numpy as np

from pymanopt_tgp.geometry.base import HessianRule
from pymanopt_tgp.geometry.linear import EuclideanGeometry
from pymanopt_tgp.support import arrays

# The distance of `interior` from a bound, as a share of the entry's size.
_MARGIN = 1e-3
# Users write bounds such as 1e20 to mean none. So a box whose diameter, in the run's units, is
# larger than this does not set the length of steps.
_WIDEST = 1e9


class BoxGeometry(EuclideanGeometry):
    def __init__(self, manifold: Any) -> None:
        super().__init__(manifold)
        self._lower, self._upper = manifold.lower, manifold.upper
        self.widths = self._upper - self._lower
        self._is_movable = self._lower < self._upper
        self._measure_diameter()

    def with_units(self, units: list) -> "BoxGeometry":
        scaled = super().with_units(units)
        assert isinstance(scaled, BoxGeometry)
        scaled._measure_diameter()
        return scaled

    def _measure_diameter(self) -> None:
        self._diameter = arrays.norm(self.chart.vector(self.widths))
        self.has_step_scale = 0 < self._diameter < _WIDEST

    def step_scale(self, point: np.ndarray) -> float:
        """As on a sphere, a step in a bounded box may cross all of it."""
        return self._diameter

    def accepts(self, shape: tuple[int, ...]) -> bool:
        return shape == self.shape()

    def read(self, given: Any, name: str) -> np.ndarray:
        return super().read(given, name).astype(float)  # Single precision may miss a bound.

    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        point = self.chart.users_vector(ambient)
        if not np.isfinite(point).all():
            return None
        return np.asarray(np.minimum(np.maximum(point, self._lower), self._upper))

    def is_free(
        self, point: np.ndarray, gradient: np.ndarray, is_projected: bool = False
    ) -> np.ndarray:
        """For each entry, whether it can move against the gradient.

        If the gradient `is_projected` already, an entry on a bound whose slope is zero is not free.
        """
        if is_projected:
            would_fall, would_rise = gradient >= 0, gradient <= 0
        else:
            would_fall, would_rise = gradient > 0, gradient < 0
        may_fall = (point > self._lower) | ~would_fall
        may_rise = (point < self._upper) | ~would_rise
        return may_fall & may_rise & self._is_movable

    def gradient(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> np.ndarray:
        return self.riemannian_gradient(point, self.chart.gradient(euclidean_gradient))

    def riemannian_gradient(self, point: np.ndarray, given: np.ndarray) -> np.ndarray:
        return np.where(self.is_free(point, given), given, 0.0)

    def gradient_size(
        self, point: np.ndarray, euclidean_gradient: np.ndarray, norm: float
    ) -> float:
        """The size that the gradient's rounding is relative to: the projected gradient's norm.

        That is `norm`, or it is computed if the caller does not know it and passes 0.
        """
        return norm or arrays.norm(self.gradient(point, euclidean_gradient))

    def hessian(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> HessianRule:
        """The Hessian on the free entries, for vectors that are zero on all others."""
        is_free = self.is_free(point, euclidean_gradient)
        return lambda vector, product: np.where(is_free, self.chart.gradient(product), 0.0)

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        return np.where(self._is_movable, ambient, 0.0)

    def clipped(self, point: np.ndarray, H: np.ndarray) -> np.ndarray:
        """The direction H, with each entry cut to where the point minus H reaches its bound."""
        beyond = 1 + 4 * arrays.epsilon(point)  # Rounding must not leave an entry just inside.
        below, above = self._room(point)
        return np.asarray(np.clip(H, -above * beyond, below * beyond))

    def inward(self, point: np.ndarray, vector: np.ndarray, t: float) -> np.ndarray:
        """The vector, with zeros where t times it would take an entry to a bound."""
        moved = point + t * self.chart.users_vector(vector)
        return np.where((self._lower < moved) & (moved < self._upper), vector, 0.0)

    def within(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """The vector, with each entry cut to its distance from the nearer bound."""
        room = np.minimum(*self._room(point))
        return np.asarray(np.clip(vector, -room, room))

    def longest_move(self, point: np.ndarray, vector: np.ndarray) -> float:
        """The largest t for which each entry has room for t times the vector on some side."""
        room = np.asarray(np.maximum(*self._room(point)))
        is_moved = vector != 0
        return float(np.min(room[is_moved] / np.abs(vector[is_moved]), initial=np.inf))

    def _room(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distances to the lower and to the upper bounds, in working coordinates."""
        return self.chart.vector(point - self._lower), self.chart.vector(self._upper - point)

    def entry_sizes(self, point: np.ndarray) -> np.ndarray:
        """The size of each entry, but at most the width of its interval."""
        return np.minimum(super().entry_sizes(point), self.widths)

    def interior(self, point: np.ndarray) -> np.ndarray:
        """A point nearby, with room for differences on both sides of each entry."""
        margin = _MARGIN * self.entry_sizes(point)
        return np.asarray(np.clip(point, self._lower + margin, self._upper - margin))

    def side_with_room(self, point: np.ndarray) -> np.ndarray:
        """For each entry 1 or -1, whichever leads to the farther bound."""
        return np.where(self._upper - point >= point - self._lower, 1.0, -1.0)
