"""The step rules, which choose tau along a curve: a fixed step, and a backtracking line search.

The line search is Armijo's, or Zhang and Hager's nonmonotone form of it. It shortens a trial step
until f(X+) - c <= -gamma tau <grad f, H>, where c is f(X) or a weighted mean of past costs. It
differs from the standard in three ways. Where rounding hides the change of the cost, that change is
computed from the slopes at both ends by the trapezoid rule, as in Hager and Zhang's approximate
Wolfe conditions. And if rejected trials look like noise, the noise is estimated and the search is
repeated. And the last allowed trial need only lower the cost.

Both rules reject a trial whose cost or gradient is not finite, and raise `NoStep` if none is left.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.reliability import Reliability
from pymanopt_tgp.step.curve import Curve, Step, shrink_until
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import NoStep, Status

# Takes a step along a curve, knowing the step that led to its origin (None at the start).
StepRule = Callable[[Curve, Step | None], Step]

# Over a step this short, as a share of the geometry's scale, the cost is close to a parabola.
_SHORT = 0.1


class FixedStep:
    """Takes the scheduled step untested, as suits mini-batches, and halves it only to be finite."""

    def __init__(self, reliability: Reliability, options: Options) -> None:
        self._reliability = reliability
        self._objective = reliability.objective
        self._propose = options.trial_step.start(self._objective)
        self._is_constant = not callable(options.step_size)

    def __call__(self, curve: Curve, last: Step | None) -> Step:
        objective = self._objective
        trial = self._propose(curve, last)

        def attempt(tau: float) -> Step | None:
            end = curve.at(tau)
            # If this step is lost in rounding, a later one or the next batch may move the point.
            if not end and (not self._is_constant or self._reliability.batches.test_steps()):
                end = curve.at(tau, only_new=False)
            if not end:
                raise NoStep(Status.PRECISION_LIMIT)
            return Step(curve, end, tau, trial) if objective.differentiate(end) else None

        shortest = max(objective.eps * trial, min(64 * curve.rounding, trial / 2))
        if step := shrink_until(attempt, trial, shortest, factor=0.5):
            return step
        raise NoStep(Status.NON_FINITE)


class _Rejection(NamedTuple):
    """A trial that failed, and by how much its cost exceeded the tangent line."""

    tau: float
    excess: float


class LineSearch:
    """One run's backtracking. With `nonmonotonicity` 0, c is f(X) and this is Armijo's rule."""

    def __init__(self, reliability: Reliability, options: Options) -> None:
        self._reliability = reliability
        self._objective = reliability.objective
        self._options = options
        self._propose = options.trial_step.start(self._objective)
        follows_model = options.trial_step.follows_model
        # A trial step from a model gets the usual small gamma. Any other needs a large one, or
        # steps of almost twice the best length would pass, where the cost hardly falls.
        self._gamma = options.sufficient_decrease or (1e-4 if follows_model else 0.5)
        self._interpolates = follows_model and options.contraction_factor is None
        self._slack = 0.0  # c - f(X), which survives a large offset.
        self._weight = 1.0  # Zhang and Hager's q.
        self._steps = 0
        self._quiet_until = 0  # The count of evaluations before which noise is not estimated.

    def __call__(self, curve: Curve, last: Step | None) -> Step:
        trial = self._propose(curve, last)
        # The factor keeps a second search from trying the same points.
        step = self._backtrack(curve, trial, trial) or self._backtrack(curve, 0.9 * trial, trial)
        if step is None:
            raise NoStep(Status.LINE_SEARCH_FAILED)
        return step

    def _backtrack(self, curve: Curve, tau: float, trial: float) -> Step | None:
        """None if noise misled the search, and has now been estimated."""
        origin = curve.origin
        level = curve.origin.cost_noise
        risen_at = math.inf  # The last tau at which the cost clearly rose.
        rejected: _Rejection | None = None
        is_finite = True
        for backtracks_left in range(self._options.max_backtracks, -1, -1):
            if (end := curve.at(tau)) is None:
                break
            change = end.cost - origin.cost
            fall = tau * curve.slope
            if curve.may_be_clipped and end.point is not None:
                fall = curve.clipped_fall(tau, end)
            allowed = self._slack - self._gamma * fall
            if abs(change) <= level and -3 * level <= allowed <= level:
                change = self._change_by_gradient(curve, tau, end, risen_at)
                if math.isnan(change):
                    break
            elif allowed < change < math.inf and curve.stays_near(tau, end):
                risen_at = tau if change > level else risen_at
                earlier, rejected = rejected, _Rejection(tau, change + fall)
                is_suspect = earlier and self._hints_at_noise(curve, earlier, rejected)
                if is_suspect and self._measure_noise(origin):
                    return None
            is_enough = change <= allowed or (change < 0 and not backtracks_left)
            if is_enough and self._objective.differentiate(end):
                step = Step(curve, end, tau, trial)
                return self._average_in(step, change) if self._options.nonmonotonicity else step
            is_finite = end.cost < math.inf
            tau *= self._contraction(fall, change)
            del end  # An autodiff trace can be far larger than the point.
        if is_finite and self._measure_noise(origin):
            return None
        raise NoStep(Status.LINE_SEARCH_FAILED if is_finite else Status.NON_FINITE)

    def _hints_at_noise(self, curve: Curve, earlier: _Rejection, later: _Rejection) -> bool:
        """Whether a short step's excess failed to fall with its square, as a smooth cost's does."""
        objective = self._objective
        origin = curve.origin
        return (
            later.excess > 1.5 * earlier.excess * (later.tau / earlier.tau) ** 2 > 0
            and objective.cost_evaluations >= self._quiet_until
            and earlier.tau * curve.speed
            < _SHORT * objective.lengths.difference_scale(origin.point)
        )

    def _measure_noise(self, origin: Iterate) -> bool:
        """Estimate the noise. Returns whether it is higher than the search has assumed."""
        has_risen = self._reliability.measure_noise(origin)
        self._quiet_until = 2 * self._objective.cost_evaluations
        return has_risen

    def _change_by_gradient(self, curve: Curve, tau: float, end: Iterate, risen_at: float) -> float:
        """The change of the cost by the trapezoid rule. NaN if the gradient cannot be trusted."""
        if not (curve.stays_near(tau, end) and self._objective.differentiate(end)):
            return math.inf
        before, after = curve.slopes(tau, end)
        # The cost rose at the larger tau `risen_at`, so a true gradient's slope must be increasing.
        if risen_at < math.inf and after - before < 1e-3 * (tau / risen_at) * tau * curve.slope:
            return math.nan
        return (before + after) / 2

    def _contraction(self, predicted_fall: float, change: float) -> float:
        if not self._interpolates:
            return self._options.contraction_factor or 0.5
        # The minimum of the parabola through what is known, kept away from the extremes.
        excess = change + predicted_fall
        return min(max(0.5 * predicted_fall / excess, 0.1), 0.5) if excess > 0 else 0.5

    def _average_in(self, step: Step, change: float) -> Step:
        """Zhang and Hager's update: q+ = eta q + 1 and c+ = (eta q c + f(X+)) / q+."""
        eta = self._options.nonmonotonicity
        gap = max(self._slack - change, 0.0)
        self._steps += 1
        if self._options.shrink_nonmonotonicity and gap * self._steps**4 > 1:
            # Ding, Li and Zhang's cap, which keeps c - f(X) below 1 / k^4 at step k.
            eta = min(eta, 1 / (self._weight * (gap * self._steps**4 - 1)))
        carried = eta * self._weight
        self._weight = carried + 1
        # If a rise that the gradient cannot explain kept the slack, a wrong gradient could be
        # followed for ever.
        is_contradicted = change > step.end.cost_noise and self._contradicts_gradient(step)
        self._slack = 0.0 if is_contradicted else carried * gap / self._weight
        step.slack = self._slack
        return step

    def _contradicts_gradient(self, step: Step) -> bool:
        """Over a short step, the change of the cost lies between the slopes at its ends."""
        geometry = self._objective.geometry
        point = step.end.point
        if geometry.norm(point, step.secant()[0]) > _SHORT * self._objective.lengths.step_scale(
            point
        ):
            return False
        slopes = step.curve.slopes(step.tau, step.end)
        return step.change > max(slopes) + max(map(abs, slopes))
