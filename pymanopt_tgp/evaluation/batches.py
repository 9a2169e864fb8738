"""Whether the cost draws a new mini-batch at each call."""

import numpy as np

from pymanopt_tgp.evaluation.objective import Iterate, Objective
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point

# Draws that must agree. A zero gradient says little, since most batches may have no loss.
_DRAWS = 3
_DRAWS_WHILE_FLAT = 64
# Relative differences that parallel sums in single precision do not reach.
_COST_TOLERANCE = 1e-5
_GRADIENT_TOLERANCE = 1e-2


def draws_batches(objective: Objective) -> bool:
    """Found once in a run, by repeated calls at its start, where the loss is still large."""
    if objective.is_stochastic is None:
        objective.is_stochastic = _varies(objective, objective.first_point)
    return objective.is_stochastic


def _varies(objective: Objective, point: Point) -> bool:
    first = objective.probe(point)
    if first and not first.gradient_norm:
        # Beside an exact minimum, a few draws decide.
        first = objective.probe(_beside(objective, point)) or first
    if first is None:
        return False
    for _ in range((_DRAWS if first.gradient_norm else _DRAWS_WHILE_FLAT) - 1):
        again = objective.probe(first.point)
        if again and _differ(objective, first, again):
            return True
    return False


def _beside(objective: Objective, point: Point) -> Point | None:
    geometry = objective.geometry
    if objective.is_riemannian and not geometry.is_plain:
        return None
    direction = geometry.gradient(point, arrays.gaussian_like(point, np.random.default_rng(0)))
    speed = geometry.norm(point, direction)
    return geometry.move(point, direction, 1e-3 * geometry.extent(point) / speed) if speed else None


def _differ(objective: Objective, a: Iterate, b: Iterate) -> bool:
    geometry = objective.geometry
    size = abs(a.cost) + a.gradient_norm * geometry.extent(a.point)
    if abs(a.cost - b.cost) > _COST_TOLERANCE * size + a.cost_noise:
        return True
    difference = geometry.norm(a.point, a.gradient - b.gradient)
    return difference > _GRADIENT_TOLERANCE * a.gradient_norm + a.gradient_noise
