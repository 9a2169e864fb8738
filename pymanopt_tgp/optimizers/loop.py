"""The one loop: X+ = P(X - tau H), with H = L grad f R + N."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pymanopt_tgp.directions.normal import NormalComponent
from pymanopt_tgp.directions.quasi_newton import QuasiNewton
from pymanopt_tgp.directions.tangent import ScaledGradient, bind_scaling
from pymanopt_tgp.exploration import Explorer
from pymanopt_tgp.objective import Iterate, Objective
from pymanopt_tgp.optimizers.monitor import Monitor
from pymanopt_tgp.status import Halt, Status
from pymanopt_tgp.steps.backtracking import Backtracking
from pymanopt_tgp.steps.curve import Curve, Step
from pymanopt_tgp.steps.fixed import FixedStep
from pymanopt_tgp.steps.trial import TrialStep

_CURABLE = (Status.NOT_DESCENT, Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT)
_AT_A_MINIMUM = (Status.CONVERGED, Status.PRECISION_LIMIT, Status.MIN_STEP_SIZE)


@dataclass(frozen=True)
class Method:
    """The settings that make one member of the family."""

    trial_step: TrialStep
    step_rule: Backtracking | FixedStep
    scaling: Callable | None
    gradient: str
    normal: Any
    memory: int | None  # The number of quasi-Newton pairs; None picks it by size.


class Descent:
    """A method at work on an objective: the state that one step hands to the next."""

    def __init__(self, method: Method, objective: Objective) -> None:
        geometry = objective.geometry
        scale = bind_scaling(method.scaling or objective.preconditioner, geometry)
        euclidean = method.gradient == "euclidean"
        self._objective = objective
        self._tangent = (
            QuasiNewton(geometry, scale, method.memory)
            if method.memory != 0
            else ScaledGradient(geometry, scale)
        )
        self._normal = None
        if euclidean or method.normal is not None:
            self._normal = NormalComponent(objective, method.normal, euclidean)
        self._trial = method.trial_step.start(geometry)
        self._rule = method.step_rule.start(objective, method.trial_step.follows_model)
        self._has_model = method.trial_step.follows_model or method.memory != 0
        self._last: Step | None = None

    def step(self, current: Iterate) -> Step:
        try:
            self._last = self._step(current, self._last)
        except Halt as halt:
            if not (self._last and self._has_model and halt.status in _CURABLE):
                raise
            self._last = self._step(current, None)  # Forget the curvature, which may be stale.
        return self._last

    def _step(self, current: Iterate, last: Step | None) -> Step:
        X, move = current.point, self._objective.geometry.move
        H = tangent = self._tangent(current, last)  # L grad f R
        if self._normal:
            H = tangent + self._normal(current, self._tangent.gradient_weight)  # + N

        def point_at(tau: float) -> Any:
            return move(X, H, tau)  # P(X - tau H)

        curve = Curve(self._objective, current, tangent, H is not tangent, point_at)
        return self._rule.search(curve, self._trial(curve, last))


def minimize(descent: Descent, monitor: Monitor, explorer: Explorer[Descent] | None) -> Status:
    """Step until the monitor, which holds the current iterate, has a reason to stop."""
    while True:
        try:
            while (status := monitor.reason_to_stop()) is None:
                monitor.record_step(descent.step(monitor.current))
        except Halt as halt:
            status = monitor.diagnose(halt.status)
        if not (explorer and status in _AT_A_MINIMUM):
            return status
        jump = explorer.jump(monitor.current, monitor.may_step)
        if jump is None:
            return status
        landing, descent = jump
        monitor.record_jump(landing)
