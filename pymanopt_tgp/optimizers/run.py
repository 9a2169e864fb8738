"""One run of an optimizer: it assembles the parts, starts the loop, and builds the result."""

import functools
from collections.abc import Callable
from typing import Any

from pymanopt_tgp.directions.base import Direction
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.optimizers.exploration import Explorer
from pymanopt_tgp.optimizers.loop import Descent, minimize
from pymanopt_tgp.optimizers.progress import Progress
from pymanopt_tgp.optimizers.report import Report
from pymanopt_tgp.optimizers.result import State, TGPResult, describe
from pymanopt_tgp.optimizers.stopping import Stopping
from pymanopt_tgp.steps.rule import StepRule
from pymanopt_tgp.support.status import Status


class OptimizerRun:
    """Call `begin`, `solve` and `result`, in this order.

    Args:
        objective: The objective.
        direction: Gives H.
        step_rule: Gives tau.
        options: pymanopt's options, `has_default_tolerance`, `seed` and the optimizer's settings.

    Attributes:
        progress: The current iterate and the counts, once `begin` has run.
    """

    progress: Progress

    def __init__(
        self,
        objective: Objective,
        direction: Direction,
        step_rule: StepRule,
        options: dict[str, Any],
    ) -> None:
        self._objective, self._options, self._descends = objective, options, step_rule.descends
        self._new_descent = functools.partial(Descent, direction, step_rule, objective)
        self._descent = self._new_descent()
        self._parameters = {"memory": 0, "explore": options["explore"], "seed": options["seed"]}
        self._parameters |= direction.parameters() | step_rule.parameters()

    def begin(
        self,
        name: str,
        initial_point: Any,
        callback: Callable[[State], Any] | None,
        start_time: float,
    ) -> None:
        """Evaluate the start point. An error here leaves no partial result."""
        objective, options = self._objective, self._options
        self._minimize: Callable[[Descent, Progress, Stopping], Status] = minimize
        if options["explore"]:
            self._minimize = Explorer(objective, self._new_descent, options["seed"]).minimize
        start = objective.first_iterate(initial_point)
        self._report = Report(name, options, self._parameters)
        self.progress = Progress(start, self._report, callback, start_time)
        self._stopping = Stopping(objective, start, options, self._descends)

    def solve(self) -> Status:
        """Take steps until there is a reason to stop."""
        return self._minimize(self._descent, self.progress, self._stopping)

    def result(self, status: Status) -> TGPResult:
        objective, progress = self._objective, self.progress
        seconds, current = progress.seconds(), progress.current
        message = describe(status, self._options, progress.iterations, seconds, current.point)
        self._report.close(message)
        return TGPResult(
            point=current.point,
            cost=current.cost,
            iterations=progress.iterations,
            stopping_criterion=message,
            time=seconds,
            cost_evaluations=objective.cost_evaluations,
            step_size=progress.step_size if progress.iterations else 0.0,
            gradient_norm=current.gradient_norm,
            log=self._report.log,
            status=status,
            converged=status is Status.CONVERGED,
            gradient_evaluations=objective.gradient_evaluations,
            hessian_evaluations=objective.hessian_evaluations,
        )
