"""Runs on a cost that depends on its earlier calls, such as a solver with a warm start.

Its values lag behind the point. That does no harm until they contradict each other and stop the
run. Then the run goes on, and calls the cost at each point until the value has settled.
"""

from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.optimizers.loop import Descent, Minimize
from pymanopt_tgp.optimizers.progress import Progress
from pymanopt_tgp.optimizers.stopping import Stopping
from pymanopt_tgp.support.status import Halt, Status

_CONTRADICTED = (Status.LINE_SEARCH_FAILED, Status.WRONG_GRADIENT, Status.PRECISION_LIMIT)


class Settling:
    """Wraps one run on an objective."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def minimize(
        self, inner: Minimize, descent: Descent, progress: Progress, stopping: Stopping
    ) -> Status:
        """Descend with `inner`, and once more if the lag of the cost is what stopped it."""
        objective, status = self._objective, inner(descent, progress, stopping)
        if status not in _CONTRADICTED or objective.repeats_calls or not progress.iterations:
            return status
        try:
            # This test sets the two flags. The other statuses have made it already where needed.
            if status is Status.LINE_SEARCH_FAILED:
                objective.batches.varies_between_calls()
            if objective.batches.are_detected or not objective.batches.settles:
                return status
            objective.repeat_calls()
            progress.current = objective.probe(progress.current.point) or progress.current
        except Halt:  # The user's limit on evaluations.
            return status
        stopping.forget(progress.current)
        descent.restart()
        return inner(descent, progress, stopping)
