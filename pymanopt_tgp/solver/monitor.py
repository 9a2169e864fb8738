"""The reasons for a run to stop. `Monitor.reason` lists them in the order in which they count.

Nothing here evaluates the cost or changes any state. The results of the tests that need evaluations
come in the iterate's `Examination`, which may hold two statuses. The `verdict` is set if the
gradient is small, and is CONVERGED or WRONG_GRADIENT. The `failure` says why no step leads on from
the iterate. An examination with a failure has a verdict only if rounding caused the failure.
"""

import time

from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.solver.examination import Examination, Goal
from pymanopt_tgp.solver.recorder import Recorder
from pymanopt_tgp.step.curve import Step
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import Reason, Signal, Status


class Monitor:
    """Compares the state of one solve with its limits.

    Args:
        objective: It has the deadline, and the latest error of the user's functions.
        recorder: It has the current iterate and the count of iterations, and knows whether the
            callback has asked to stop.
        options: They have the limits.
        goal: It may have a further condition to stop at.
    """

    def __init__(
        self, objective: Objective, recorder: Recorder, options: Options, goal: Goal
    ) -> None:
        self._objective = objective
        self._recorder = recorder
        self._options = options
        self._stop_condition = goal.stop_condition

    def reason(self, found: Examination) -> Reason | None:
        """Why to stop at the current iterate, given its examination. None means to go on."""
        recorder = self._recorder
        if found.verdict and not found.failure:
            return found.verdict
        if recorder.is_called_off:
            return Status.CALLBACK
        if self._stop_condition and self._stop_condition(recorder.current):
            return Signal.STOP_CONDITION
        if found.failure:
            return _status_after(found.failure, found)
        if recorder.step_size < self._options.min_step_size:
            return Status.MIN_STEP_SIZE
        return self.limit()

    def limit(self) -> Status | None:
        """CALLBACK if the callback has asked to stop, or the status of a limit that is reached.

        Only iterations and time are checked. At the limit on evaluations, the objective itself
        raises `Halt`.
        """
        if self._recorder.is_called_off:
            return Status.CALLBACK
        if self._recorder.iterations >= self._options.max_iterations:
            return Status.MAX_ITERATIONS
        if time.perf_counter() >= self._objective.deadline:
            return Status.MAX_TIME
        return None

    def error_behind(self, reason: Reason, last: Step | None) -> Exception | None:
        """The error of the user's function, if no step was found because it raised at the trials.

        Args:
            reason: Why the run stops.
            last: The step that led to the current iterate, if any.
        """
        objective = self._objective
        if reason not in (Status.NON_FINITE, Status.LINE_SEARCH_FAILED):
            return None
        # Evaluations are numbered by `serial`, from 1 on. An error before `earliest` is ignored.
        earliest = self._recorder.current.serial
        if last and last.tau < last.curve.near_rounding:
            # The last step changed only the last bits of the point. If the function raised at a
            # longer trial of that step, the run has reached the edge of the function's domain.
            earliest = last.curve.origin.serial
        elif reason is Status.LINE_SEARCH_FAILED:
            # A search may also fail on a wrong gradient, long after a trial that raised. So only
            # an error at the last and shortest trial counts.
            earliest = objective.cost_evaluations
        return objective.domain_error if objective.domain_error_serial >= earliest else None


def _status_after(failure: Status, found: Examination) -> Status:
    """The status of a run whose steps cannot go on."""
    if found.is_at_rounding:
        # A verdict of WRONG_GRADIENT rests on differences of the cost, which mean little here.
        return Status.CONVERGED if found.verdict is Status.CONVERGED else Status.PRECISION_LIMIT
    if failure is Status.PRECISION_LIMIT:
        # The examiner reports every stall as PRECISION_LIMIT, but rounding did not cause this one.
        return Status.LINE_SEARCH_FAILED
    return failure
