"""A backtracking line search: Armijo's, or Zhang and Hager's nonmonotone form of it.

It shortens a trial step tau until f(X+) - c <= -gamma tau <grad f, H>, where c is f(X) or a
weighted mean of past costs. It differs from the standard in three ways. Where rounding hides the
change of the cost, that change is computed from the slopes at both ends by the trapezoid rule, as
in Hager and Zhang's approximate Wolfe conditions. And if rejected trials look like noise, the noise
is estimated and the search is repeated. And the last allowed trial need only lower the cost.
"""

import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.steps.audit import SHORT, contradiction
from pymanopt_tgp.steps.curve import Curve, Step
from pymanopt_tgp.steps.rule import StepRule, StepRuleState
from pymanopt_tgp.steps.trial import TrialStep
from pymanopt_tgp.support import checks
from pymanopt_tgp.support.status import Halt, Status


class _Rejection(NamedTuple):
    """A trial that failed, and by how much its cost exceeded the tangent line."""

    tau: float
    excess: float


@dataclass(frozen=True)
class Backtracking(StepRule):
    """Accept the first tau with f(X+) - c <= -gamma tau <grad f, H>.

    With `nonmonotonicity` 0, c is f(X) and this is Armijo's rule.
    """

    trial_step: TrialStep
    sufficient_decrease: float | None
    contraction_factor: float | None
    max_backtracks: int
    nonmonotonicity: float = 0.0
    shrink_nonmonotonicity: bool = False

    def __post_init__(self) -> None:
        for name in ("sufficient_decrease", "contraction_factor"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), "(0, 1)")
        checks.count("max_backtracks", self.max_backtracks)
        checks.number("nonmonotonicity", self.nonmonotonicity, "[0, 1)")
        checks.flag("shrink_nonmonotonicity", self.shrink_nonmonotonicity)

    @property
    def is_prescribed(self) -> bool:
        return not self.trial_step.follows_model

    def start(self, objective: Objective) -> StepRuleState:
        return _LineSearch(self, objective)

    def parameters(self) -> dict[str, Any]:
        settings = dict(vars(self))
        trial_step = settings.pop("trial_step").as_option()
        return {"trial_step": trial_step, "step_rule": SimpleNamespace(**settings)}


class _LineSearch(StepRuleState):
    """One run's backtracking. Where rounding hides a change of the cost, the gradient decides."""

    def __init__(self, rule: Backtracking, objective: Objective) -> None:
        self._objective, self._rule = objective, rule
        self._propose = rule.trial_step.start(objective)
        follows_model = rule.trial_step.follows_model
        self.uses_curvature = follows_model
        # A trial step from a model gets the usual small gamma. Any other needs a large one, or
        # steps of almost twice the best length would pass, where the cost hardly falls.
        self._gamma = float(rule.sufficient_decrease or (1e-4 if follows_model else 0.5))
        self._beta = float(rule.contraction_factor or 0.5)
        self._interpolates = follows_model and rule.contraction_factor is None
        self._slack = 0.0  # c - f(X), which survives a large offset.
        self._weight = 1.0  # q
        self._steps = 0
        self._quiet_until = 0  # The count of evaluations before which noise is not estimated.

    def __call__(self, curve: Curve, last: Step | None) -> Step:
        trial = self._propose(curve, last)
        found = self._backtrack(curve, trial) or self._backtrack(curve, 0.9 * trial)
        if found is None:
            raise Halt(Status.LINE_SEARCH_FAILED)
        end, tau, change = found
        step = Step(curve, end, tau, trial, end.cost)
        if self._rule.nonmonotonicity:
            self._average_in(change)
            if change > 0 and contradiction(self._objective, step):
                self._slack = 0.0  # Otherwise a wrong gradient could be followed for ever.
            step.reference += self._slack
        return step

    def _backtrack(self, curve: Curve, tau: float) -> tuple[Iterate, float, float] | None:
        """The accepted trial, its tau and its change of cost; None if noise misled the search."""
        origin, level = curve.origin, curve.origin.cost_noise
        risen_at = math.inf  # The last tau at which the cost clearly rose.
        rejected = _Rejection(math.inf, 0.0)
        try:
            for backtracks_left in range(int(self._rule.max_backtracks), -1, -1):
                end = curve.at(tau)
                change = end.cost - origin.cost
                allowed = self._slack - self._gamma * tau * curve.slope
                if abs(change) <= level and -3 * level <= allowed <= level:
                    change = self._change_by_gradient(curve, tau, end, risen_at)
                elif change > allowed and (change == math.inf or curve.stays_near(tau, end)):
                    if change > level:
                        risen_at = tau
                    earlier, rejected = rejected, _Rejection(tau, change + tau * curve.slope)
                    if self._hints_at_noise(curve, earlier, rejected) and self._finds_noise(origin):
                        return None
                if change <= allowed or (change < 0 and not backtracks_left):
                    return self._objective.differentiate(end), tau, change
                tau *= self._contraction(tau * curve.slope, change)
                del end  # An autodiff trace can be far larger than the point.
            raise Halt(Status.LINE_SEARCH_FAILED)
        except Halt as halt:
            if halt.status not in (Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT):
                raise
            if rejected.excess == math.inf:
                raise Halt(Status.NON_FINITE) from None
            if self._finds_noise(origin):
                return None
            raise

    def _hints_at_noise(self, curve: Curve, earlier: _Rejection, later: _Rejection) -> bool:
        """On a smooth cost, a short step's excess falls with its square."""
        if not later.excess > 1.5 * earlier.excess * (later.tau / earlier.tau) ** 2 > 0:
            return False
        if self._objective.cost_evaluations < self._quiet_until or later.excess == math.inf:
            return False
        return earlier.tau * curve.speed < SHORT * self._objective.geometry.difference_scale(
            curve.origin.point
        )

    def _finds_noise(self, origin: Iterate) -> bool:
        has_risen = self._objective.measure_noise(origin)
        self._quiet_until = 2 * self._objective.cost_evaluations
        return has_risen

    def _change_by_gradient(self, curve: Curve, tau: float, end: Iterate, risen_at: float) -> float:
        """The change of the cost by the trapezoid rule. The cost clearly rose at tau `risen_at`."""
        if not curve.stays_near(tau, end):
            return math.inf
        before, after = curve.slopes(tau, end)
        # The cost rose at a larger tau, so a true gradient's slope must be increasing.
        if risen_at < math.inf and after - before < 1e-3 * (tau / risen_at) * tau * curve.slope:
            raise Halt(Status.LINE_SEARCH_FAILED)
        return (before + after) / 2

    def _contraction(self, predicted_fall: float, change: float) -> float:
        if not self._interpolates:
            return self._beta
        # The minimum of the parabola through what is known, kept away from the extremes.
        excess = change + predicted_fall
        return min(max(0.5 * predicted_fall / excess, 0.1), 0.5) if excess > 0 else 0.5

    def _average_in(self, change: float) -> None:
        """Zhang and Hager's update: q+ = eta q + 1 and c+ = (eta q c + f(X+)) / q+."""
        eta, gap = float(self._rule.nonmonotonicity), max(self._slack - change, 0.0)
        self._steps += 1
        if self._rule.shrink_nonmonotonicity and gap * self._steps**4 > 1:
            # Ding, Li and Zhang's cap, which keeps c - f(X) below 1 / k^4 at step k.
            eta = min(eta, 1 / (self._weight * (gap * self._steps**4 - 1)))
        carried = eta * self._weight
        self._weight = carried + 1
        self._slack = carried * gap / self._weight
