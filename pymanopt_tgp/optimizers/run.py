"""One run of an optimizer: it assembles the parts, starts the loop, and builds the result.

The loop is wrapped in methods that can overturn its reason to stop, and go on from a lower point.
From the inside out they are `Settling`, `BoundarySteps`, `NewtonCheck`, `Explorer` and
`SaddleEscape`.
"""

import functools
from collections.abc import Callable
from typing import Any

from pymanopt_tgp.directions.base import Direction
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.optimizers.boundary import BoundarySteps, cones_of
from pymanopt_tgp.optimizers.exploration import Explorer
from pymanopt_tgp.optimizers.loop import Descent, Minimize, minimize
from pymanopt_tgp.optimizers.progress import Progress
from pymanopt_tgp.optimizers.report import Report
from pymanopt_tgp.optimizers.result import State, TGPResult, describe
from pymanopt_tgp.optimizers.saddles import SaddleEscape
from pymanopt_tgp.optimizers.settling import Settling
from pymanopt_tgp.optimizers.stopping import Stopping
from pymanopt_tgp.optimizers.verdict import NewtonCheck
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
        self._objective, self._options, self._step_rule = objective, options, step_rule
        # The settings of `TGP_F`, and of a pickle from an earlier release, lack the keyword.
        self._leaves_saddles = options["explore"] or options.get("leave_saddles", False)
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
        is_default, seed = options["has_default_tolerance"], options["seed"]
        # Each wrapper calls the one before it, and the first calls the loop.
        wrappers: list[Any] = [Settling(objective)] if self._step_rule.has_line_search else []
        if cones_of(objective.geometry) and not self._step_rule.is_prescribed:
            wrappers.append(BoundarySteps(objective, is_default))
        wrappers.append(NewtonCheck(objective, self._step_rule, is_default))
        if options["explore"]:
            wrappers.append(Explorer(objective, self._new_descent, seed))
        if self._leaves_saddles:
            wrappers.append(SaddleEscape(objective, seed, options.get("leave_saddles", False)))
        self._minimize: Minimize = minimize
        for wrapper in wrappers:
            self._minimize = functools.partial(wrapper.minimize, self._minimize)
        start = objective.first_iterate(initial_point)
        self._report = Report(name, options, self._parameters)
        self.progress = Progress(start, self._report, callback, start_time)
        self._stopping = Stopping(objective, start, options, self._step_rule.has_line_search)

    def solve(self) -> Status:
        """Take steps until there is a reason to stop. It may be called again after that."""
        return self._minimize(self._descent, self.progress, self._stopping)

    def result(self, status: Status) -> TGPResult:
        objective, progress = self._objective, self.progress
        seconds, current = progress.seconds(), progress.current
        message = describe(status, self._options, progress.iterations, seconds, current.point)
        can_leave = self._step_rule.has_line_search and not self._leaves_saddles
        if status is Status.CONVERGED and not progress.iterations and can_leave:
            message += " The start is stationary. If it may be a saddle, set leave_saddles=True."
        if status is Status.PRECISION_LIMIT and not self._step_rule.has_line_search:
            message += " With a fixed step, that may only mean that step_size is too small."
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
