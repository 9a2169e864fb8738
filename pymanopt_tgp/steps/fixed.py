"""A step size that the user prescribes, with no line search, as suits mini-batches."""

import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.steps.curve import Curve, Step
from pymanopt_tgp.steps.rule import StepRule, StepRuleState
from pymanopt_tgp.steps.trial import Schedule
from pymanopt_tgp.support.status import Halt, Status


@dataclass(frozen=True)
class FixedStep(StepRule):
    """Take the scheduled step untested. Only a cost that is not finite halves it."""

    schedule: Schedule
    has_line_search = False

    def start(self, objective: Objective) -> StepRuleState:
        return _FixedState(self.schedule, objective)

    def parameters(self) -> dict[str, Any]:
        return {"trial_step": self.schedule.as_option(), "step_rule": SimpleNamespace()}


class _FixedState(StepRuleState):
    def __init__(self, schedule: Schedule, objective: Objective) -> None:
        self._objective = objective
        self._propose = schedule.start(objective)
        self._is_constant = not callable(schedule.value)

    def __call__(self, curve: Curve, last: Step | None) -> Step:
        trial = self._propose(curve, last)
        tau = trial
        while (end := self._try(curve, tau)).cost == math.inf:
            tau /= 2
            if not tau > 1e-16 * trial or curve.is_at_rounding_level(tau):
                raise Halt(Status.NON_FINITE)
        return Step(curve, self._objective.differentiate(end), tau, trial, end.cost)

    def _try(self, curve: Curve, tau: float) -> Iterate:
        try:
            return curve.at(tau)
        except Halt as halt:
            # This step is lost in rounding, but a later one or the next batch may move the point.
            if halt.status is not Status.PRECISION_LIMIT:
                raise
            if self._is_constant and not self._objective.batches.varies_between_calls_or_steps():
                raise
            return self._objective.evaluate(curve.point_at(tau))
