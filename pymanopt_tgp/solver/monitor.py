"""The reasons for a run to stop. `Monitor.reason` lists them in the order in which they count."""

import math
import time
from collections.abc import Callable

from pymanopt_tgp.evaluation.objective import Iterate, Objective
from pymanopt_tgp.solver.convergence import STUCK_MARGIN, Convergence
from pymanopt_tgp.solver.newton_test import RELATIVE_GAIN
from pymanopt_tgp.solver.recorder import Recorder
from pymanopt_tgp.steps.curve import Step
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import STUCK, Status

# A step is idle if it sets no new record for the cost or the gradient norm. At the level of noise,
# the first number of idle steps ends a run. Elsewhere it takes at least the second, since
# ill-conditioned runs idle for long.
_PATIENCE_AT_NOISE, _PATIENCE = 10, 500
# The iterations before the first checkpoint. Their number doubles from one to the next.
_FIRST_CHECKPOINT = 16


class Monitor:
    """Watches the steps of one run, and its recorder's current iterate.

    Attributes:
        convergence: The test of convergence.
        is_stuck: Whether no step of the loop improves the point.
    """

    def __init__(
        self,
        objective: Objective,
        recorder: Recorder,
        options: Options,
        convergence: Convergence,
        stops_at: Callable[[Iterate], bool] | None,
    ) -> None:
        self._objective, self._recorder, self._options = objective, recorder, options
        self.convergence, self._stops_at = convergence, stops_at
        self._first = recorder.iterations
        self._checkpoint, self._earlier_cost = self._first + _FIRST_CHECKPOINT, math.inf
        self._next_measurement = 2 * _PATIENCE_AT_NOISE  # In idle steps.
        self.resume()

    def resume(self, last: Step | None = None) -> None:
        """Go on from an iterate that an escape led to, perhaps by a step along a curve."""
        current = self._recorder.current
        self._last = last
        self._lowest_cost, self._lowest_norm = current.cost, current.gradient_norm
        self._idle, self.is_stuck = 0, False
        self.convergence.ceiling = math.inf

    @property
    def target(self) -> float:
        """About the gradient norm at which the run will end."""
        return min(self.convergence.target, self.convergence.ceiling)

    def reason(self) -> Status | None:
        recorder = self._recorder
        if status := self.convergence.status(recorder.current, self._last):
            return status
        if recorder.is_called_off or (self._stops_at and self._stops_at(recorder.current)):
            return Status.CALLBACK
        if self.is_stuck:
            return self.explain(Status.PRECISION_LIMIT)
        if recorder.step_size < self._options.min_step_size:
            return Status.MIN_STEP_SIZE
        return self.limit()

    def limit(self) -> Status | None:
        """The callback's wish, or the limit that allows no further step.

        The objective keeps the limit on evaluations, and raises `Halt` at it.
        """
        if self._recorder.is_called_off:
            return Status.CALLBACK
        if self._recorder.iterations >= self._options.max_iterations:
            return Status.MAX_ITERATIONS
        return Status.MAX_TIME if time.perf_counter() >= self._objective.deadline else None

    def is_at_checkpoint(self) -> bool:
        """Whether the next checkpoint is reached, or a Newton step has denied convergence."""
        return self._recorder.iterations >= self._checkpoint or self.convergence.is_denied

    def pass_checkpoint(self) -> None:
        """Set the next one, and `is_stuck` if the cost has stayed level at a cone's boundary."""
        iterations, current = self._recorder.iterations, self._recorder.current
        self._checkpoint = 2 * iterations - self._first + _FIRST_CHECKPOINT
        self.convergence.is_denied = False
        # Towards the boundary of a cone, steps gain ever less and yet are never idle.
        earlier, self._earlier_cost = self._earlier_cost, current.cost
        is_level = earlier - current.cost <= RELATIVE_GAIN * abs(current.cost)
        self.is_stuck = (
            is_level and self._options.min_gradient_norm is None and self._is_on_boundary()
        )

    def _is_on_boundary(self) -> bool:
        objective = self._objective
        return objective.geometry.clearance(self._recorder.current.point) < math.sqrt(objective.eps)

    def observe(self, step: Step) -> None:
        """Count the idle steps, and set `is_stuck` after too many."""
        end, self._last = step.end, step
        # At a minimum with exact zeros, the gradient can go on falling until it underflows.
        negligible = self._objective.eps * end.gradient_noise
        if end.cost < self._lowest_cost - end.cost_noise:
            self._lowest_cost, self._lowest_norm, self._idle = end.cost, end.gradient_norm, 0
        elif negligible < end.gradient_norm < 0.999 * self._lowest_norm:
            self._lowest_norm, self._idle = end.gradient_norm, 0
        else:
            self._idle += 1
            self.is_stuck = self._idle >= _PATIENCE_AT_NOISE and self._has_idled_enough(step)

    def _has_idled_enough(self, step: Step) -> bool:
        end, idle, objective = step.end, self._idle, self._objective
        is_tiny = step.tau < 4 * step.curve.rounding
        if not self._options.has_line_search:
            # Tiny steps alone do not end a schedule, whose steps may yet grow.
            is_noise = end.gradient_norm < (STUCK_MARGIN if is_tiny else 1) * end.gradient_noise
            return is_noise and not objective.batches.varies_between_calls_or_steps()
        # Idle steps that leave the cost as it is may be following noise in the gradient.
        if idle >= self._next_measurement and abs(step.change) <= end.cost_noise:
            self._next_measurement = 4 * idle
            objective.measure_noise(end)
        patience = max(_PATIENCE, (self._recorder.iterations - self._first) / 2)
        return is_tiny or idle >= patience or end.gradient_norm < end.gradient_noise

    def explain(self, status: Status) -> Status:
        """The status of a run that cannot go on: is rounding the cause, or `status`?

        A run that has only idled comes with PRECISION_LIMIT, and keeps it if rounding is the cause.
        Differences of the cost mean little at that level, so they never make it WRONG_GRADIENT.
        """
        self.is_stuck, current = True, self._recorder.current
        if status in STUCK and self._is_at_rounding(status):
            has_converged = self.convergence.status(current, self._last, is_stuck=True)
            return Status.CONVERGED if has_converged is Status.CONVERGED else Status.PRECISION_LIMIT
        return Status.LINE_SEARCH_FAILED if status is Status.PRECISION_LIMIT else status

    def _is_at_rounding(self, status: Status) -> bool:
        objective, current = self._objective, self._recorder.current
        # At the boundary of a cone, trials fail because they round to points that are not positive.
        if self._is_on_boundary():
            return True
        if status is Status.NON_FINITE:  # The square of a tiny gradient may underflow.
            return current.gradient_norm < current.gradient_noise
        if not self._options.has_line_search:
            return True
        objective.measure_noise(current)
        is_noise = current.gradient_norm < STUCK_MARGIN * current.gradient_noise
        # A failed first search means a wrong gradient, unless a linear factor has mixed units.
        may_be_right = self._recorder.iterations or objective.geometry.has_linear_factor
        if objective.batches.are_detected or not (is_noise or may_be_right):
            return is_noise
        return self.convergence.test.is_at_rounding(current) or is_noise

    def raise_if_caused_by_error(self, status: Status) -> None:
        """If no step was found because the user's function raised at the trials, raise that."""
        objective, last, since = self._objective, self._last, self._recorder.current.serial
        if last and last.tau < 64 * last.curve.rounding:  # The steps are at the domain's edge.
            since = last.curve.origin.serial
        elif status is Status.LINE_SEARCH_FAILED:
            # A search may also fail on a wrong gradient, long after a trial that raised.
            since = objective.cost_evaluations
        is_failure = status in (Status.NON_FINITE, Status.LINE_SEARCH_FAILED)
        if is_failure and objective.domain_error and objective.domain_error_serial >= since:
            raise objective.domain_error
