"""Checks the user's start point, and projects it onto the manifold if it is not on it."""

from typing import Any

import numpy as np

from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.bounds import bounds_of
from pymanopt_tgp.geometry.box import BoxGeometry
from pymanopt_tgp.support import arrays, checks
from pymanopt_tgp.support.arrays import Point

# A point that was stored in single precision is this close to the manifold.
NEGLIGIBLE_OFFSET = 16 * float(np.finfo(np.float32).eps)


def offset_from_manifold(geometry: Geometry, given: Any, name: str) -> tuple[Point, float]:
    """A checked copy of a point, on the manifold, and the largest relative change of an entry."""
    point = geometry.read(given, name)
    settled = geometry.make_feasible(point, name)
    groups = zip(geometry.factors, geometry.split(point), geometry.split(settled), strict=True)
    offset = max(_relative_change(*group) for group in groups)
    is_rounding = offset <= 2 * arrays.epsilon(point) and bounds_of(geometry) is None
    return point if is_rounding else settled, offset


def _relative_change(factor: Geometry, given: Point, settled: Point) -> float:
    if isinstance(factor, BoxGeometry):  # Its entries may have different units.
        sizes = factor.entry_sizes(settled)
        sizes = np.where(sizes, sizes, np.maximum(np.abs(given), np.abs(settled)))
        return float(np.max(np.abs(given - settled) / np.where(sizes, sizes, 1)))
    pairs = zip(arrays.leaves(given), arrays.leaves(settled), strict=True)
    return max((float(np.abs(a - b).max() / (np.abs(b).max() or 1)) for a, b in pairs), default=0)


def feasible_start(geometry: Geometry, given: Any) -> Point:
    point, offset = offset_from_manifold(geometry, given, "initial_point")
    if offset > NEGLIGIBLE_OFFSET:
        checks.warn(
            f"initial_point is not on the manifold (an entry is off by {offset:.1e}), "
            "so it was projected onto it"
        )
    return point
