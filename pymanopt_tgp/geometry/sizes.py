"""The sizes of a point's unknowns, for rules that must not depend on their units.

Each entry of a linear factor may have a unit of its own, while the entries of any other factor
share one. So sizes are a list, with an array for each linear factor and a number for each other.
"""

from typing import Any

import numpy as np

from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.support.arrays import Point


def rounding_sizes(geometry: Geometry, point: Point) -> list[Any]:
    """What the rounding of the point is relative to."""
    return [
        np.abs(part) if factor.has_linear_factor else factor.rounding_scale(part)
        for factor, part in zip(geometry.factors, geometry.split(point), strict=True)
    ]


def typical_sizes(geometry: Geometry, point: Point, other: Point) -> list[Any]:
    """The larger size of each entry at two points, but at most 1, since more may be an offset."""
    groups = zip(geometry.factors, geometry.split(point), geometry.split(other), strict=True)
    return [
        np.minimum(np.maximum(np.abs(part), np.abs(second)), 1.0)
        if factor.has_linear_factor
        else factor.manifold_scale(part)
        for factor, part, second in groups
    ]
