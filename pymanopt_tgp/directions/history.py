"""What the latest steps say about the cost: how steady its Hessian is, and how much work remains.

Work is the count of gradients and Hessian products. For a step s, the trapezoid rule

    f(X+) - f(X) = (<grad f(X), s> + <grad f(X+), s>) / 2

is exact on a quadratic. Its error, divided by the curvature <s, y>, is about a twelfth of the
relative change of that curvature over the step. The sum of these errors is called the drift here.
"""

import bisect
import math

from pymanopt_tgp.steps.curve import Step

# The Hessian counts as steady over steps that drift this much in all, which is a change of the
# curvature by about a factor of 2. With no limit, nonconvex runs take up to twice the work.
_STEADY_DRIFT = 0.05


class History:
    """The steps since the last restart, or the last estimate of the Hessian.

    Attributes:
        work: The work of all of them.
        steady_work: That of the latest ones over which the Hessian was steady, and of the one
            before them.
    """

    def __init__(self, gradient_norm: float) -> None:
        self.work = self.steady_work = 0.0
        # After each step: the work and the drift so far, and the lowest gradient norm.
        self._works, self._drifts, self._norms = [0.0], [0.0], [gradient_norm]

    def add(self, step: Step, work: float) -> None:
        self.work += work
        drift = self._drifts[-1] + _drift(step)
        self._works.append(self.work)
        self._drifts.append(drift)
        self._norms.append(min(self._norms[-1], step.end.gradient_norm))
        first = bisect.bisect_left(self._drifts, drift - _STEADY_DRIFT)
        self.steady_work = self.work - self._works[max(first - 1, 0)]

    def remaining_work(self, target: float) -> float:
        """To this gradient norm, at the linear rate of the latter half of the steady steps."""
        middle = bisect.bisect_right(self._works, self.work - self.steady_work / 2) - 1
        before, now = self._norms[middle], self._norms[-1]
        if not (before > now > 0 and target):
            return math.inf
        return math.log(now / target) / math.log(before / now) * (self.work - self._works[middle])


def _drift(step: Step) -> float:
    before, after = step.curve.rough_slopes(step.tau, step.end)
    error = abs(step.change - (before + after) / 2) - step.end.cost_noise
    return error / max(abs(after - before), error) if error > 0 else 0.0
