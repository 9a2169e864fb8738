"""Step rules: Armijo and Zhang-Hager backtracking, and the fixed step."""

import math
from dataclasses import dataclass

from pymanopt_tgp import checks
from pymanopt_tgp.objective import Iterate, Objective
from pymanopt_tgp.status import Halt, Status
from pymanopt_tgp.steps.curve import Curve, Step

MAX_BACKTRACKS = 50
# Noise in the cost is believed only below this share of the cost's range.
_NOISE_CEILING = 1e-6


@dataclass(frozen=True)
class Backtracking:
    """Accept the first tau with f(X+) - c <= -gamma tau <grad f, H>.

    With `nonmonotonicity` 0, c is f(X) and this is Armijo's rule.
    """

    sufficient_decrease: float
    contraction_factor: float | None
    max_backtracks: float
    nonmonotonicity: float = 0.0
    shrink_nonmonotonicity: bool = False

    def __post_init__(self) -> None:
        checks.number("sufficient_decrease", self.sufficient_decrease, "(0, 1)")
        if self.contraction_factor is not None:
            checks.number("contraction_factor", self.contraction_factor, "(0, 1)")
        checks.count("max_backtracks", self.max_backtracks)
        checks.number("nonmonotonicity", self.nonmonotonicity, "[0, 1)")
        checks.flag("shrink_nonmonotonicity", self.shrink_nonmonotonicity)

    def start(self, objective: Objective, interpolate: bool) -> "LineSearch":
        return LineSearch(self, objective, interpolate and self.contraction_factor is None)


class LineSearch:
    """One run's backtracking. Where rounding hides a change of the cost, the gradient decides."""

    def __init__(self, rule: Backtracking, objective: Objective, interpolate: bool) -> None:
        self._objective, self._rule, self._interpolate = objective, rule, interpolate
        self._gamma = float(rule.sufficient_decrease)
        self._beta = float(rule.contraction_factor or 0.5)
        self._slack, self._weight = 0.0, 1.0  # c - f(X), which survives a large offset, and q.
        self._steps = 0
        self._first: tuple[float, float] | None = None
        self._measured_noise = self._largest_rise = 0.0

    def search(self, curve: Curve, trial: float) -> Step:
        origin = curve.origin
        if self._first is None:
            radius = self._objective.geometry.radius(origin.point)
            self._first = origin.cost, origin.gradient_norm * radius
        try:
            end, tau, change = self._backtrack(curve, trial)
        except Halt as halt:
            stuck = halt.status in (Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT)
            if not (stuck and self._learn_noise(curve, trial, *self._first)):
                raise
            end, tau, change = self._backtrack(curve, 0.9 * trial)  # 0.9: no point twice.
        if self._rule.nonmonotonicity:
            self._average_in(change)
        return Step(curve, end, tau, trial, end.cost + self._slack)

    def _backtrack(self, curve: Curve, tau: float) -> tuple[Iterate, float, float]:
        origin = curve.origin
        noise = max(origin.cost_noise, self._measured_noise)
        refuted = math.inf  # The last tau that the cost ruled out beyond doubt.
        self._largest_rise = 0.0
        backtracks = 0
        while True:
            end = curve.at(tau)
            change = end.cost - origin.cost
            allowed = self._slack - self._gamma * tau * curve.slope
            if abs(change) <= noise and abs(allowed) <= 2 * noise:
                change = self._change_by_gradient(curve, tau, end, refuted)
            elif change > max(allowed, noise) and (
                end.cost == math.inf or curve.stays_near(tau, end)
            ):
                refuted = tau
                self._largest_rise = max(self._largest_rise, change)
            is_last = backtracks == self._rule.max_backtracks
            if change <= allowed or (is_last and change < 0):
                return self._objective.differentiate(end), tau, change
            if is_last:
                raise self._failure()
            tau *= self._contraction(tau * curve.slope, change)
            backtracks += 1
            del end  # An autodiff trace can be far larger than the point.

    def _change_by_gradient(self, curve: Curve, tau: float, end: Iterate, refuted: float) -> float:
        """The change of the cost by the trapezoid rule, which rounding does not swamp."""
        if not curve.stays_near(tau, end):
            return math.inf
        self._objective.differentiate(end)
        inner, s = self._objective.geometry.inner, curve.displacement(tau, end)
        curvature = inner(end.point, s, curve.gradient_change(end))
        # If the cost rose a little further on, a true gradient shows the curvature behind that.
        if refuted < math.inf and curvature < 1e-3 * (tau / refuted) * tau * curve.slope:
            raise self._failure()
        return inner(end.point, s, end.gradient) - 0.5 * curvature

    def _contraction(self, predicted_fall: float, change: float) -> float:
        if not self._interpolate:
            return self._beta
        # The minimum of the parabola through what is known, kept away from the extremes.
        excess = change + predicted_fall
        return min(max(0.5 * predicted_fall / excess, 0.1), 0.5) if excess > 0 else 0.5

    def _failure(self) -> Halt:
        return Halt(
            Status.NON_FINITE if self._largest_rise == math.inf else Status.LINE_SEARCH_FAILED
        )

    def _learn_noise(
        self, curve: Curve, trial: float, first_cost: float, first_fall: float
    ) -> bool:
        """After a failed search, blame noise if all it saw was tiny against the cost's range.

        Cancellation inside the user's function adds noise that the size of the cost hides.
        """
        ceiling = _NOISE_CEILING * max(first_cost - curve.origin.cost, first_fall)
        if not 0 < self._largest_rise < ceiling or trial * curve.slope > ceiling:
            return False
        self._measured_noise = 4 * self._largest_rise
        return True

    def _average_in(self, change: float) -> None:
        """Zhang and Hager's update: q+ = eta q + 1 and c+ = (eta q c + f(X+)) / q+."""
        eta, gap = float(self._rule.nonmonotonicity), max(self._slack - change, 0.0)
        self._steps += 1
        if self._rule.shrink_nonmonotonicity and gap * self._steps**4 > 1:
            eta = min(eta, 1 / (self._weight * (gap * self._steps**4 - 1)))
        carried = eta * self._weight
        self._weight = carried + 1
        self._slack = carried * gap / self._weight


@dataclass(frozen=True)
class FixedStep:
    """Take the trial step untested. Only a cost that is not finite halves it."""

    def start(self, objective: Objective, interpolate: bool) -> "FixedStepper":
        return FixedStepper(objective)


class FixedStepper:
    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def search(self, curve: Curve, trial: float) -> Step:
        for halvings in range(MAX_BACKTRACKS):
            tau = trial * 0.5**halvings
            if halvings and curve.is_at_rounding_level(tau):
                break
            end = curve.at(tau)
            if end.cost < math.inf:
                return Step(curve, self._objective.differentiate(end), tau, trial, end.cost)
        raise Halt(Status.NON_FINITE)
