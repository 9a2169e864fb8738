"""Takes the Newton steps that the test of convergence finds, where they beat the run's own."""

from collections.abc import Callable, Iterator

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.solver.escapes.base import Escape, Pause
from pymanopt_tgp.solver.examination import Examination
from pymanopt_tgp.step.curve import Step
from pymanopt_tgp.support.status import Signal, Status

# The statuses of a run whose line search has found no lower cost.
_NO_LOWER_COST = (Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT)


class NewtonSteps(Escape):
    """Proposes the step of the latest examination, and further ones for as long as there are any.

    Args:
        examine: Examines the end of a Newton step, and may find the next one.
        only_if_stuck: Whether to propose steps only after a line search has found no lower cost.
            This is for a run whose trial steps the user has prescribed.
    """

    def __init__(self, examine: Callable[[Iterate], Examination], only_if_stuck: bool) -> None:
        self._examine = examine
        self._only_if_stuck = only_if_stuck

    def propose(self, current: Iterate, pause: Pause) -> Iterator[Step]:
        if not self._applies(pause):
            return
        step = pause.examination.step
        while step:
            yield step
            step = self._examine(step.end).step

    def _applies(self, pause: Pause) -> bool:
        if pause.reason is Signal.CHECKPOINT:
            return pause.examination.is_step_preferred and not self._only_if_stuck
        return pause.reason in _NO_LOWER_COST
