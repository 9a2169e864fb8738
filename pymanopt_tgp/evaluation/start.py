"""From whatever the user gave as a start to the first iterate."""

import math
import warnings
from typing import Any

import numpy as np

from pymanopt_tgp.evaluation.batches import BatchTest
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point, map_leaves
from pymanopt_tgp.support.status import Halt

_NAME = "initial_point"
_SINGLE_EPS = float(np.finfo(np.float32).eps)


def first_iterate(objective: Objective, given: Any) -> Iterate:
    geometry = objective.geometry
    point = feasible_start(geometry, given)
    iterate = _evaluated(objective, point)
    is_narrower_than_data = objective.gradient_eps < arrays.epsilon(point)
    if is_narrower_than_data and objective.cost_evaluations < objective.max_evaluations:
        # numpy would promote the point at the first step; doing so now keeps it feasible.
        wide = map_leaves(lambda leaf: leaf.astype(np.result_type(leaf, float)), point)
        objective.eps = objective.gradient_eps
        return _evaluated(objective, feasible_start(geometry, wide))
    return iterate


def feasible_start(geometry: Geometry, given: Any) -> Point:
    """A checked copy of the start, projected if it is off the manifold."""
    point = geometry.read(given, _NAME)
    settled = geometry.settle(point, _NAME)
    if settled is point:
        return point
    pairs = zip(arrays.leaves(point), arrays.leaves(settled), strict=True)
    offset = max((float(np.abs(a - b).max() / (np.abs(b).max() or 1)) for a, b in pairs), default=0)
    if offset <= 2 * arrays.epsilon(point):
        return point
    if offset > 16 * _SINGLE_EPS:  # A start that was stored in single precision is fine.
        warnings.warn(
            f"{_NAME} is not on the manifold (an entry is off by {offset:.1e}), "
            "so it was projected onto it",
            stacklevel=4,
        )
    return settled


def _evaluated(objective: Objective, point: Point) -> Iterate:
    iterate = objective.evaluate(point)
    if iterate.cost == math.inf:
        raise ValueError("The cost is not finite at the initial point")
    try:
        objective.differentiate(iterate)
    except Halt:
        raise ValueError("The gradient is not finite at the initial point") from None
    objective.batches = BatchTest(objective, iterate)
    return iterate
