"""Judging a step when the change of the cost is lost in rounding."""

import math

from pymanopt_tgp.evaluation.objective import Iterate, Objective
from pymanopt_tgp.steps.curve import Curve

# Noise in the cost is believed only below this share of the cost's range.
_CEILING = 1e-6


class CostNoise:
    """How large a change of the cost must be to mean anything, over one run.

    The size of the cost gives a first estimate. Cancellation inside the user's function adds
    noise that only a failed search reveals.
    """

    def __init__(self, objective: Objective, start: Iterate) -> None:
        self._first_cost = start.cost
        self._first_fall = start.gradient_norm * objective.geometry.reach(start.point)
        self._measured = 0.0

    def level(self, iterate: Iterate) -> float:
        return max(iterate.cost_noise, self._measured)

    def ceiling(self, iterate: Iterate) -> float:
        return _CEILING * max(self._first_cost - iterate.cost, self._first_fall)

    def is_dwarfed_by(self, change: float, iterate: Iterate) -> bool:
        return abs(change) > self.ceiling(iterate) and abs(change) > self.level(iterate)

    def explains(self, curve: Curve, trial: float, rises: list[float]) -> bool:
        """Blame a failed search on noise if all that it saw was tiny, and remember the level."""
        largest = max(rises, default=math.inf)
        if max(largest, trial * curve.slope) > self.ceiling(curve.origin):
            return False
        self._measured = 4 * largest
        return True


def slopes_along_step(objective: Objective, curve: Curve, tau: float, end: Iterate) -> tuple:
    """The derivative of the cost along the step s, at its origin and at its end.

    Their mean is the change of the cost by the trapezoid rule, which rounding does not swamp.
    """
    objective.differentiate(end)
    inner, s = objective.geometry.inner, curve.displacement(tau, end)
    before = curve.carry(curve.origin.gradient, end)
    return inner(end.point, s, before), inner(end.point, s, end.gradient)
