"""When a run has converged."""

from pymanopt_tgp.evaluation.objective import Iterate, Objective
from pymanopt_tgp.steps.audit import GradientAudit
from pymanopt_tgp.steps.curve import Step
from pymanopt_tgp.steps.noise import CostNoise
from pymanopt_tgp.support.status import Status


class Convergence:
    def __init__(
        self, objective: Objective, start: Iterate, tolerance: float, descends: bool
    ) -> None:
        self._tolerance = tolerance
        # A fixed step may be running on mini-batches, whose costs contradict at random.
        patience = 1 if descends else 6
        self._audit = GradientAudit(objective, CostNoise(objective, start), patience)

    def observe(self, step: Step) -> None:
        self._audit.inspect(step)

    def status(self, current: Iterate) -> Status | None:
        if current.gradient_norm < self._tolerance or current.gradient_norm == 0:
            return Status.WRONG_GRADIENT if self._audit.has_doubts else Status.CONVERGED
        return None
