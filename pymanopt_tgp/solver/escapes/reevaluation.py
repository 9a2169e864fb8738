"""Two escapes that stay at the point, and give it new values of the cost and the gradient."""

import math
from collections.abc import Iterator

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.evaluation.reliability import Reliability
from pymanopt_tgp.solver.escapes.base import Escape, NewValues, Pause
from pymanopt_tgp.support.status import Halt, Signal, Status


class Settling(Escape):
    """For a cost that depends on its earlier calls, such as a solver with a warm start.

    Such a cost returns values that still depend on the previous point. That does no harm until the
    values contradict each other and stop the run. From then on, the cost is called repeatedly at
    each point, until its value stops changing.
    """

    def __init__(self, reliability: Reliability) -> None:
        self._reliability = reliability

    def propose(self, current: Iterate, pause: Pause) -> Iterator[NewValues]:
        objective = self._reliability.objective
        batches = self._reliability.batches
        # PRECISION_LIMIT counts only if repeated calls have been seen to differ. No new test is
        # needed for that, since an estimate of the noise repeats the calls if the noise is large.
        is_contradicted = pause.reason in (Status.LINE_SEARCH_FAILED, Status.WRONG_GRADIENT) or (
            pause.reason is Status.PRECISION_LIMIT and batches.has_differed
        )
        if not is_contradicted or objective.repeats_calls:
            return
        if batches.test_settling():
            objective.repeat_calls()
            self._reliability.forget_noise()
            if settled := objective.probe(current.point):
                yield NewValues(settled)


class FreshValues(Escape):
    """At the end of a run, checks the compiled code that replaced most calls of a JAX cost.

    If the user's function now gives other values, the run goes on from the same point with those.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def propose(self, current: Iterate, pause: Pause) -> Iterator[NewValues]:
        if pause.reason is Signal.CHECKPOINT:
            return
        if self._objective.backend.check_for_changes(current.point):
            fresh = self._objective.reevaluate(current.point)
            yield NewValues(fresh)
            if fresh.cost == math.inf:
                raise Halt(Status.NON_FINITE)
