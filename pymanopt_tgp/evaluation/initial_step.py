"""The initial step length, on a manifold that has no size of its own, such as `Euclidean`.

The usual unit first step depends on the units of the unknowns. Instead, a few gradients along the
steepest descent direction find the distance t at which |grad f(x - t d) - grad f(x)| is comparable
to |grad f(x)|, where d is the unit gradient. For a quadratic that is about the exact step.
"""

import math

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective

# The distance of the first probe, as a share of `manifold_scale`. It only decides how many follow.
_FIRST_PROBE = 1e-2
_MOST_PROBES = 16
# The distance grows by at most this factor from probe to probe, so that none skips a minimum.
_FACTOR = 16.0
# The search aims at a relative change of the gradient of `_AIM`, and accepts one between the other
# two. It must stay clear of 1, which is also the change on a plateau beyond the minimum.
_NEAR, _AIM, _FAR = 0.1, 0.3, 0.6
# The result is the distance at which, by linear extrapolation, the relative change is this.
_LONG_STEP = 0.8


def step_scale(objective: Objective, current: Iterate) -> float:
    """The geometry's `step_scale`. The first call estimates it, if the geometry has none."""
    geometry = objective.geometry
    if geometry.lacks_step_scale:
        geometry.set_step_scale(current.point, _initial_step_length(objective, current))
    return geometry.step_scale(current.point)


def _initial_step_length(objective: Objective, start: Iterate) -> float:
    geometry = objective.geometry
    shortest = 1e3 * objective.eps * start.rounding_scale
    length = max(_FIRST_PROBE * geometry.manifold_scale(start.point), shortest)
    near, far = 0.0, math.inf
    for _ in range(_MOST_PROBES):
        change = math.inf
        if probed := objective.probe_downhill(start, length):
            end, difference = probed
            change = geometry.norm(end.point, difference) / start.gradient_norm
        if _NEAR <= change <= _FAR:
            return min(length * _LONG_STEP / change, far)
        if change < _NEAR:
            near = length
            length *= min(_AIM / change, _FACTOR) if change else _FACTOR
        else:
            far = length
            length *= min(max(_AIM / change, _FACTOR**-2), 1 / _FACTOR)
        if not max(near, shortest) < length < far:
            break
    return max(near, shortest) or length
