"""The initial step length, on a manifold that has no size of its own, such as `Euclidean`.

The usual unit first step depends on the units of the unknowns. Instead, a few gradients along the
steepest descent direction find the distance t at which |grad f(x - t d) - grad f(x)| is comparable
to |grad f(x)|, where d is the unit gradient. For a quadratic that is about the exact step.
"""

import math

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective

# The distance grows by at most this factor from probe to probe, so that none skips a minimum. It is
# also the search's resolution: the relative change of the gradient must be at least its inverse.
_FACTOR = 10.0
# That change must stay clear of 1, which is also the change on a plateau beyond the minimum.
_LARGEST_CHANGE = 0.6


def step_scale(objective: Objective, current: Iterate) -> float:
    """The geometry's `step_scale`. The first call estimates it, if the geometry has none."""
    geometry = objective.geometry
    if geometry.lacks_step_scale:
        geometry.set_step_scale(current.point, _initial_step_length(objective, current))
    return geometry.step_scale(current.point)


def _initial_step_length(objective: Objective, start: Iterate) -> float:
    geometry = objective.geometry
    shortest = 1e3 * objective.eps * start.rounding_scale
    unit = geometry.manifold_scale(start.point)
    length = max(unit / _FACTOR**2, shortest)
    near, far = 0.0, max(unit, start.rounding_scale) / objective.eps
    while max(near, objective.eps**2 * unit) < length < far and length >= shortest:
        change = math.inf
        if probed := objective.probe_downhill(start, length):
            end, difference = probed
            change = geometry.norm(end.point, difference) / start.gradient_norm
        if 1 / _FACTOR <= change <= _LARGEST_CHANGE:
            return min(length / change, far)
        aim = _LARGEST_CHANGE / 2 / change if change else math.inf
        if change < _LARGEST_CHANGE:
            near, length = length, length * min(aim, _FACTOR)
        else:
            far, length = length, length * min(max(aim, _FACTOR**-2), 1 / _FACTOR)
    return max(near, shortest) or length
