"""The change f(X+) - f(X) that a line search tests, where the costs carry rounding or noise.

Near a minimum, the difference of two costs is lost in their rounding. The change then comes from
the slopes at both ends of the step by the trapezoid rule, as in Hager and Zhang's approximate Wolfe
conditions. A cost may also have more noise than its rounding, as when an inner solver computes it.
If the rejected trials of a search suggest that, the noise is estimated.
"""

import math
from typing import NamedTuple

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.evaluation.reliability import Reliability
from pymanopt_tgp.step.curve import Curve, Step

# Over a step this short, as a share of the geometry's scale, the cost is close to a parabola.
_SHORT = 0.1


class MisledByNoise(Exception):
    """The cost has more noise than a search assumed. The iterate's `cost_noise` is now raised."""


class _Rejection(NamedTuple):
    """A trial that failed, and by how much its cost exceeded the tangent line."""

    tau: float
    excess: float


class CostChange:
    """Serves the line searches of one run. Call `begin_search` before each."""

    def __init__(self, reliability: Reliability) -> None:
        self._reliability = reliability
        self._objective = reliability.objective
        # Trials lead to no estimate of the noise until the run has made this many evaluations.
        self._quiet_until = 0
        self.begin_search()

    def begin_search(self) -> None:
        self._risen_at = math.inf  # The last tau at which the cost rose by more than its noise.
        self._rejected: _Rejection | None = None

    def measure(
        self, curve: Curve, tau: float, end: Iterate, fall: float, allowed: float
    ) -> float | None:
        """f(X+) - f(X). None if the costs cannot tell it, and the gradient seems to be wrong.

        This may evaluate the user's functions, and may raise `MisledByNoise`.

        Args:
            curve: The curve that is searched. Its origin is X.
            tau: The step that is tried.
            end: X+.
            fall: The fall of the cost that the slope at X predicts.
            allowed: The largest change that the search will accept.
        """
        noise = curve.origin.cost_noise
        change = end.cost - curve.origin.cost
        if abs(change) <= noise and -3 * noise <= allowed <= noise:
            return self._integrate_slopes(curve, tau, end)
        if allowed < change < math.inf and curve.stays_near(tau, end):
            if change > noise:
                self._risen_at = tau
            earlier = self._rejected
            self._rejected = _Rejection(tau, change + fall)
            if earlier and self._hints_at_noise(curve, earlier, self._rejected):
                self.check_noise(curve.origin)
        return change

    def check_noise(self, origin: Iterate) -> None:
        """Estimate the noise, and raise `MisledByNoise` if it is higher than was assumed."""
        has_risen = self._reliability.measure_noise(origin)
        self._quiet_until = 2 * self._objective.cost_evaluations
        if has_risen:
            raise MisledByNoise

    def _hints_at_noise(self, curve: Curve, earlier: _Rejection, later: _Rejection) -> bool:
        """Whether a short step's excess shrank far less than tau^2, unlike a smooth cost's."""
        objective = self._objective
        if objective.cost_evaluations < self._quiet_until:
            return False
        if not later.excess > 1.5 * earlier.excess * (later.tau / earlier.tau) ** 2 > 0:
            return False
        scale = objective.lengths.difference_scale(curve.origin.point)
        return earlier.tau * curve.speed < _SHORT * scale

    def _integrate_slopes(self, curve: Curve, tau: float, end: Iterate) -> float | None:
        """The change by the trapezoid rule. It is infinite where that rule does not apply."""
        if not (curve.stays_near(tau, end) and self._objective.differentiate(end)):
            return math.inf
        before, after = curve.slopes(tau, end)
        # If the cost rose over a longer step, it curves upward, and true slopes must increase.
        least_increase = 1e-3 * (tau / self._risen_at) * tau * curve.slope
        if self._risen_at < math.inf and after - before < least_increase:
            return None
        change = (before + after) / 2
        return None if math.isnan(change) else change


def contradicts_gradient(objective: Objective, step: Step) -> bool:
    """Whether the step is short, and the cost rose far more than the slopes at its ends allow."""
    point = step.end.point
    length = objective.geometry.norm(point, step.secant()[0])
    if length > _SHORT * objective.lengths.step_scale(point):
        return False
    slopes = step.curve.slopes(step.tau, step.end)
    return step.change > max(slopes) + max(map(abs, slopes))
