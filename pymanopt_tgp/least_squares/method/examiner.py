"""The test of convergence of Levenberg-Marquardt. `standing` has its rules."""

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.least_squares.method.direction import LevenbergMarquardt
from pymanopt_tgp.solver.examination import NOTHING_FOUND, Examination, Examiner, Goal
from pymanopt_tgp.solver.recorder import Recorder
from pymanopt_tgp.step.curve import Step
from pymanopt_tgp.step.descent import Descent
from pymanopt_tgp.support.flags import some
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import Status


class GainExaminer(Examiner):
    """With `min_gradient_norm`, the run converges only below that norm."""

    def __init__(self, descent: Descent, recorder: Recorder, options: Options, goal: Goal) -> None:
        assert isinstance(descent.direction, LevenbergMarquardt)
        self._direction = descent.direction
        self._objective = descent.direction.objective
        self._tolerance = options.min_gradient_norm

    @property
    def target(self) -> float:
        return self._tolerance or 0.0

    def examine(self, current: Iterate, last: Step | None) -> Examination:
        direction = self._direction
        direction.assess(current)
        while self._meets_tolerance(current) or not some(direction.standing.is_active):
            if not direction.improve_model(current):
                return self._conclusion(current, direction.failure)
        return NOTHING_FOUND

    def examine_failure(self, current: Iterate, last: Step | None, failure: Status) -> Examination:
        self._direction.assess(current)
        found = self._conclusion(current, failure)
        if found.verdict is Status.WRONG_GRADIENT:
            return Examination(failure=Status.WRONG_GRADIENT)
        return found._replace(failure=failure)

    def resume(self) -> None:
        self._direction.standing.restart()

    def _meets_tolerance(self, current: Iterate) -> bool:
        norm = current.gradient_norm
        return self._tolerance is not None and (norm < self._tolerance or norm == 0)

    def _conclusion(self, current: Iterate, failure: Status) -> Examination:
        """For an iterate from which the run does not go on."""
        standing = self._direction.standing
        objective = self._objective
        if objective.has_wrong_jacobian and not standing.is_exact:
            return Examination(Status.WRONG_GRADIENT)
        is_stationary = not some(standing.can_gain(objective.linearizer.intervals.extents()))
        if self._meets_tolerance(current) or (is_stationary and self._tolerance is None):
            return Examination(Status.CONVERGED, is_at_rounding=True)
        return Examination(failure=failure, is_at_rounding=is_stationary)
