"""The fixed step."""

import math
from dataclasses import dataclass

from pymanopt_tgp.objective import Objective
from pymanopt_tgp.status import Halt, Status
from pymanopt_tgp.steps.curve import Curve, Step


@dataclass(frozen=True)
class FixedStep:
    """Take the trial step untested. Only a cost that is not finite halves it."""

    def start(self, objective: Objective, follows_model: bool) -> "FixedStepper":
        return FixedStepper(objective)


class FixedStepper:
    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def search(self, curve: Curve, trial: float) -> Step:
        tau = trial
        while (end := curve.at(tau)).cost == math.inf:
            tau /= 2
            if not tau > 1e-16 * trial or curve.is_at_rounding_level(tau):
                raise Halt(Status.NON_FINITE)
        return Step(curve, self._objective.differentiate(end), tau, trial, end.cost)
