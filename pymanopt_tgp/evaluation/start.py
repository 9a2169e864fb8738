"""Checks the user's start point, and projects it onto the manifold if it is not on it."""

from typing import Any

import numpy as np

from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.support import arrays, checks
from pymanopt_tgp.support.arrays import Point

_NAME = "initial_point"
_SINGLE_EPS = float(np.finfo(np.float32).eps)


def feasible_start(geometry: Geometry, given: Any) -> Point:
    """A checked copy of the start, projected if it is off the manifold."""
    point = geometry.read(given, _NAME)
    settled = geometry.make_feasible(point, _NAME)
    if settled is point:
        return point
    pairs = zip(arrays.leaves(point), arrays.leaves(settled), strict=True)
    offset = max((float(np.abs(a - b).max() / (np.abs(b).max() or 1)) for a, b in pairs), default=0)
    if offset <= 2 * arrays.epsilon(point):
        return point
    if offset > 16 * _SINGLE_EPS:  # A start that was stored in single precision is fine.
        checks.warn(
            f"{_NAME} is not on the manifold (an entry is off by {offset:.1e}), "
            "so it was projected onto it"
        )
    return settled
