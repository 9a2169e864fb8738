"""The loop of every optimizer: transformed gradient projection (Ding, Li and Zhang).

    X+ = P(X - tau H),    H = L grad f(X) R + N

P is the nearest point of the manifold, L and R scale the gradient, and N is a normal vector. A
`Direction` gives H, and a `StepRule` gives tau.
"""

from collections.abc import Callable
from typing import Any

from pymanopt_tgp.directions.base import Direction
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.optimizers.progress import Progress
from pymanopt_tgp.optimizers.stopping import Stopping
from pymanopt_tgp.steps.curve import Curve, Step
from pymanopt_tgp.steps.rule import StepRule
from pymanopt_tgp.support.status import Halt, Status

# The failures that outdated curvature information can cause.
_CURABLE = (Status.NOT_DESCENT, Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT)


class Descent:
    """The states of a direction and of a step rule, for one descent on an objective."""

    def __init__(self, direction: Direction, step_rule: StepRule, objective: Objective) -> None:
        self._objective = objective
        self.direction = direction.start(objective)
        self._search = step_rule.start(objective)
        self._last: Step | None = None

    def _step(self, current: Iterate, last: Step | None, target: float) -> Step:
        X = current.point
        H = self.direction(current, last, target)  # L grad f R + N

        def point_at(tau: float) -> Any:
            return self._objective.geometry.move(X, H.whole, tau)  # P(X - tau H)

        return self._search(Curve(self._objective, current, H, point_at), last)

    def step(self, current: Iterate, target: float) -> Step:
        """One iteration. If it fails, it is tried once more without the stored curvature."""
        try:
            self._last = self._step(current, self._last, target)
        except Halt as halt:
            may_be_stale = self.direction.uses_curvature or self._search.uses_curvature
            if not (self._last and may_be_stale and halt.status in _CURABLE):
                raise
            self._last = self._step(current, None, target)
        return self._last

    def restart(self) -> None:
        """Forget the last step, because the next starts from another point than its end."""
        self._last = None


# `minimize`, or a method that wraps it.
Minimize = Callable[[Descent, Progress, Stopping], Status]


def minimize(descent: Descent, progress: Progress, stopping: Stopping) -> Status:
    """Step from the current iterate until there is a reason to stop."""
    try:
        while (status := stopping.reason(progress)) is None:
            step = descent.step(progress.current, stopping.target)
            progress.record_step(step)
            stopping.observe(step)
    except Halt as halt:
        return stopping.explain(halt.status, progress.current)
    return status
