"""What only a manifold with a box needs, for Bertsekas's two-metric projection.

An entry is "held" if it rests on a bound and going downhill would cross it, or if its bounds
are equal. Otherwise it is "free". Directions and preconditioners act on the free entries alone.
An entry that is merely near a bound is free: `curvature.bounded` moves it onto the bound.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.box import BoxGeometry
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point, Vector


class HeldEntries:
    """The held entries of one iterate.

    Args:
        geometry: The geometry of the whole manifold.
        is_free: For the index of each factor that is a box, whether each of its entries is free.
    """

    def __init__(self, geometry: Geometry, is_free: dict[int, np.ndarray]) -> None:
        self._geometry = geometry
        self._is_free = is_free

    def zeroed(self, vector: Vector) -> Vector:
        """The vector, with zeros for the held entries."""
        parts = self._geometry.split(vector)
        for index, is_free in self._is_free.items():
            parts[index] = np.where(is_free, parts[index], 0.0)
        return self._geometry.join(parts)

    def flags(self, like: Vector) -> np.ndarray:
        """For each entry of `flatten(like)`, whether it is held."""
        ones = arrays.unflatten(np.ones_like(arrays.flatten(like)), like)
        return arrays.flatten(self.zeroed(ones)) == 0


class Bounds:
    """The bounds of a `Box`, or of all boxes in a product. Other factors are left as they are."""

    def __init__(self, geometry: Geometry, boxes: dict[int, BoxGeometry]) -> None:
        self._geometry = geometry
        self._boxes = boxes

    def held(self, point: Point, gradient: Vector, is_projected: bool) -> HeldEntries:
        """The entries that this gradient holds at the point.

        Args:
            point: The point.
            gradient: What the user's function returned there.
            is_projected: Whether that is a Riemannian gradient, in which the user may have zeroed
                the held entries. Then an entry on a bound with a slope of zero counts as held.
        """
        points, gradients = self._geometry.split(point), self._geometry.split(gradient)
        is_free = {
            index: box.is_free(points[index], gradients[index], is_projected)
            for index, box in self._boxes.items()
        }
        return HeldEntries(self._geometry, is_free)

    def clipped(self, point: Point, H: Vector) -> Vector:
        """The direction H, with each entry cut to where the point minus H reaches its bound."""
        return self._on_boxes(BoxGeometry.clipped, point, H)

    def inward(self, point: Point, vector: Vector, t: float) -> Vector:
        """The vector, with zeros where t times it would take an entry to a bound."""
        return self._on_boxes(BoxGeometry.inward, point, vector, t)

    def within(self, point: Point, vector: Vector) -> Vector:
        """The vector, shortened entry by entry so that no step along or against it is clipped."""
        return self._on_boxes(BoxGeometry.within, point, vector)

    def longest_move(self, point: Point, vector: Vector) -> float:
        """The largest t for which each entry has room for t times the vector on some side."""
        points, parts = self._geometry.split(point), self._geometry.split(vector)
        return min(box.longest_move(points[i], parts[i]) for i, box in self._boxes.items())

    def interior(self, point: Point) -> Point:
        """A point nearby, with room for finite differences on both sides of each entry."""
        parts = self._geometry.split(point)
        for index, box in self._boxes.items():
            parts[index] = box.interior(parts[index])
        return parts if isinstance(point, list) else parts[0]  # A product's point is a list.

    def _on_boxes(self, method: Callable, point: Point, vector: Vector, *others: Any) -> Vector:
        points, parts = self._geometry.split(point), self._geometry.split(vector)
        for index, box in self._boxes.items():
            parts[index] = method(box, points[index], parts[index], *others)
        return self._geometry.join(parts)


def bounds_of(geometry: Geometry) -> Bounds | None:
    """None if no factor is a box."""
    boxes = {i: each for i, each in enumerate(geometry.factors) if isinstance(each, BoxGeometry)}
    return Bounds(geometry, boxes) if boxes else None


def interior(bounds: Bounds | None, point: Point) -> Point:
    """`Bounds.interior`, or the point itself if there are no bounds."""
    return point if bounds is None else bounds.interior(point)


def within(bounds: Bounds | None, point: Point, vector: Vector) -> Vector:
    """`Bounds.within`, or the vector itself if there are no bounds."""
    return vector if bounds is None else bounds.within(point, vector)
