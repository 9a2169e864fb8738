"""How long a first step should be, on a manifold that has no size of its own."""

import math

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective

# The first probe, as a share of the geometry's unit. It only decides how many probes follow.
_FIRST_PROBE = 1e-2
_MOST_PROBES = 16
# A probe is at most this many times as far as one that was near, so that none skips a basin.
_FACTOR = 16.0
# Relative changes of the gradient. On a plateau beyond the basin, the change is 1.
_NEAR, _AIM, _FAR = 0.1, 0.3, 0.6
_LONG_STEP = 0.8


def surveyed_reach(objective: Objective, current: Iterate) -> float:
    """The geometry's reach. The first call measures it, if the geometry needs that."""
    if not objective.is_surveyed:
        objective.geometry.anchor(current.point, _survey(objective, current))
        objective.is_surveyed = True
    return objective.geometry.reach(current.point)


def _survey(objective: Objective, start: Iterate) -> float:
    """About the distance downhill over which the gradient changes by its own size."""
    geometry = objective.geometry
    shortest = 1e3 * objective.eps * start.magnitude
    length = max(_FIRST_PROBE * geometry.unit(start.point), shortest)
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
