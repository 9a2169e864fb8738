"""The step rule of TGP-F: tau is given, and the cost is not tested. That suits mini-batches."""

from pymanopt_tgp.evaluation.reliability import Reliability
from pymanopt_tgp.step.curve import Curve, Step, shrink_until
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import NoStep, Status


class FixedStep:
    """Takes tau = `step_size`. Only if the cost or the gradient is not finite there, it halves tau.

    It raises `NoStep` if that does not help, or if the step is too short to change the point.
    """

    def __init__(self, reliability: Reliability, options: Options) -> None:
        self._reliability = reliability
        self._objective = reliability.objective
        self._propose = options.trial_step.start(self._objective)
        self._is_constant = not callable(options.step_size)

    def __call__(self, curve: Curve, last: Step | None) -> Step:
        trial = self._propose(curve, last)
        shortest = max(self._objective.eps * trial, min(curve.near_rounding, trial / 2))
        step = shrink_until(lambda tau: self._try(curve, tau, trial), trial, shortest, factor=0.5)
        if step is None:
            raise NoStep(Status.NON_FINITE)
        return step

    def _try(self, curve: Curve, tau: float, trial: float) -> Step | None:
        end = curve.at(tau)  # X+ = P(X - tau H)
        # A step that is lost in rounding is still taken if the next may differ, as it does with a
        # schedule of steps or with mini-batches.
        if not end and (not self._is_constant or self._reliability.batches.test_steps()):
            end = curve.at(tau, only_new=False)
        if not end:
            raise NoStep(Status.PRECISION_LIMIT)
        return Step(curve, end, tau, trial) if self._objective.differentiate(end) else None
