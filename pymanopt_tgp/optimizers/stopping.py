"""The reasons to stop, in the order in which they count."""

import contextlib
from typing import Any

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.optimizers.convergence import Convergence
from pymanopt_tgp.optimizers.progress import Progress
from pymanopt_tgp.optimizers.stagnation import Stagnation
from pymanopt_tgp.optimizers.tolerance import DefaultTolerance, Tolerance
from pymanopt_tgp.steps.curve import Step
from pymanopt_tgp.support.status import Halt, Status

_STUCK = (Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT)


class Stopping:
    """Watches one run.

    Args:
        objective: The objective.
        start: The first iterate.
        options: pymanopt's options, and `has_default_tolerance`.
        descends: Whether the steps are tested against the cost.
    """

    def __init__(
        self, objective: Objective, start: Iterate, options: dict[str, Any], descends: bool
    ) -> None:
        self._options, self._descends = options, descends
        given = options["min_gradient_norm"]
        self._tolerance = (
            DefaultTolerance(objective, start)
            if options["has_default_tolerance"]
            else Tolerance(objective, given)
        )
        self._convergence = Convergence(objective, self._tolerance, descends)
        self._stagnation = Stagnation(objective, start, descends)

    @property
    def target(self) -> float:
        """About the gradient norm at which the run will end."""
        return self._tolerance.target

    def observe(self, step: Step) -> None:
        self._convergence.observe(step)
        self._stagnation.observe(step)

    def resume_at(self, iterate: Iterate) -> None:
        """Go on from an iterate that no step led to."""
        self._stagnation.resume_at(iterate)

    def reason(self, progress: Progress) -> Status | None:
        status = self._convergence.status(progress.current)
        if status:
            return status
        if progress.is_called_off:
            return Status.CALLBACK
        if self._stagnation.is_stuck:
            return self.explain(Status.PRECISION_LIMIT, progress.current)
        if progress.step_size < self._options["min_step_size"]:
            return Status.MIN_STEP_SIZE
        return self.spent_limit(progress)

    def spent_limit(self, progress: Progress) -> Status | None:
        if progress.iterations >= self._options["max_iterations"]:
            return Status.MAX_ITERATIONS
        if progress.seconds() >= self._options["max_time"]:
            return Status.MAX_TIME
        return None

    def explain(self, status: Status, current: Iterate) -> Status:
        """The status of a run that cannot go on."""
        if self._descends and status in _STUCK:
            status = self._stagnation.diagnose(current)
        if status is Status.PRECISION_LIMIT:
            with contextlib.suppress(Halt):  # The user's limit on evaluations.
                if self._convergence.status(current, is_stuck=True) is Status.CONVERGED:
                    return Status.CONVERGED
        return status
