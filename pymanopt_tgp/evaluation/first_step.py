"""The length of the first step on a linear space, which has no length of its own."""

import math

from pymanopt_tgp.evaluation.differences import downhill_curvature
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective

# Each probe measures the relative change of the gradient over a trial length. The length grows by
# at most this factor from probe to probe, so that none skips a minimum. A length is accepted if the
# change lies between 1 / _PROBE_FACTOR and _LARGEST_CHANGE.
_PROBE_FACTOR = 10.0
# This is well below 1, because a probe that lands on a plateau beyond the minimum finds a gradient
# of zero, and so a relative change of 1, however far it has gone.
_LARGEST_CHANGE = 0.6


def step_scale(objective: Objective, current: Iterate) -> float:
    """`Lengths.step_scale`. On a linear space, the first call measures it by probes."""
    lengths = objective.lengths
    if lengths.lacks_first_step:
        lengths.set_first_step(current.point, _initial_step_length(objective, current))
    return lengths.step_scale(current.point)


def _initial_step_length(objective: Objective, start: Iterate) -> float:
    """The distance downhill over which the gradient changes by about its own size.

    For a quadratic that is about the exact step. The usual unit step would depend on the units.
    """
    shortest = 1e3 * objective.eps * start.rounding_scale
    unit = objective.geometry.manifold_scale(start.point)
    length = max(unit / _PROBE_FACTOR**2, shortest)
    near = 0.0
    far = max(unit, start.rounding_scale) / objective.eps
    while max(near, objective.eps**2 * unit) < length < far and length >= shortest:
        change = downhill_curvature(objective, start, length) * length / start.gradient_norm
        if 1 / _PROBE_FACTOR <= change <= _LARGEST_CHANGE:
            return min(length / change, far)
        aim = _LARGEST_CHANGE / 2 / change if change else math.inf
        if change < _LARGEST_CHANGE:
            near = length
            length *= min(aim, _PROBE_FACTOR)
        else:
            far = length
            length *= min(max(aim, _PROBE_FACTOR**-2), 1 / _PROBE_FACTOR)
    return max(near, shortest) or length
