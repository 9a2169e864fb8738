"""The reasons for the loop to stop, in the order in which they count.

These are convergence, the callback, stagnation, the least step size, and the user's limits.
"""

import contextlib
import math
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
        has_line_search: Whether the steps are tested against the cost.

    Attributes:
        is_stuck: Whether the loop has ended because no step improves the point.
        pause_at: The iteration at which the loop pauses for the method that wraps it. It then
            returns INTERRUPTED, which that method never passes on.
    """

    def __init__(
        self, objective: Objective, start: Iterate, options: dict[str, Any], has_line_search: bool
    ) -> None:
        self._objective, self._options, self._has_line_search = objective, options, has_line_search
        given = Tolerance(options["min_gradient_norm"])
        self._tolerance = DefaultTolerance(objective) if options["has_default_tolerance"] else given
        self.pause_at = math.inf
        self.forget(start)

    def forget(self, iterate: Iterate) -> None:
        """Go on from an iterate, with no memory of the steps so far."""
        self._convergence = Convergence(self._objective, self._tolerance, self._has_line_search)
        self._stagnation = Stagnation(self._objective, iterate, self._has_line_search)
        self.resume_at(iterate)

    @property
    def target(self) -> float:
        """About the gradient norm at which the run will end."""
        return min(self._tolerance.target, self._ceiling)

    def observe(self, step: Step) -> None:
        self._convergence.observe(step)
        self._stagnation.observe(step)

    def resume_at(self, iterate: Iterate) -> None:
        """Go on from an iterate that no step led to."""
        self._stagnation.resume_at(iterate)
        self._ceiling, self.is_stuck = math.inf, False

    def postpone(self, current: Iterate) -> None:
        """Do not converge before the gradient norm is a tenth of what it is at `current`."""
        self._ceiling = current.gradient_norm / 10

    def is_within_tolerance(self, current: Iterate) -> bool:
        return self._tolerance.is_met(current, is_stuck=False)

    def reason(self, progress: Progress) -> Status | None:
        current = progress.current
        if current.gradient_norm <= self._ceiling and (status := self._convergence.status(current)):
            return status
        if progress.is_called_off:
            return Status.CALLBACK
        if self._stagnation.is_stuck:
            return self.explain(Status.PRECISION_LIMIT, progress.current)
        if progress.step_size < self._options["min_step_size"]:
            return Status.MIN_STEP_SIZE
        is_due = progress.iterations >= self.pause_at
        return self.limit_or_callback(progress) or (Status.INTERRUPTED if is_due else None)

    def limit_or_callback(self, progress: Progress) -> Status | None:
        """The callback's wish to stop, or the limit that allows no further step."""
        if progress.is_called_off:
            return Status.CALLBACK
        if progress.iterations >= self._options["max_iterations"]:
            return Status.MAX_ITERATIONS
        if progress.seconds() >= self._options["max_time"]:
            return Status.MAX_TIME
        return None

    def explain(self, status: Status, current: Iterate) -> Status:
        """The status of a run that cannot go on."""
        self.is_stuck = True
        if self._has_line_search and status in _STUCK:
            status = self._stagnation.cause(current)
        elif status is Status.NON_FINITE and current.gradient_norm < current.gradient_noise:
            status = Status.PRECISION_LIMIT  # The square of so small a gradient may underflow.
        return self.at_precision_limit(current) if status is Status.PRECISION_LIMIT else status

    def at_precision_limit(self, current: Iterate) -> Status:
        """The status where rounding stops the run. The default tolerance may allow for that."""
        with contextlib.suppress(Halt):  # The user's limit on evaluations.
            if self._convergence.status(current, is_stuck=True) is Status.CONVERGED:
                return Status.CONVERGED
        return Status.PRECISION_LIMIT
