"""The first-order test of convergence.

A gradient within the tolerance counts, unless it is that of one mini-batch, or the changes of the
cost over the last steps contradicted the gradient.
"""

import math

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.optimizers.tolerance import Tolerance
from pymanopt_tgp.steps.audit import GradientAudit
from pymanopt_tgp.steps.curve import Step
from pymanopt_tgp.support.status import Status

# If the trapezoid rule predicts a step's change of the cost this well, both ends had one batch.
_AGREEMENT = 1e-2


class Convergence:
    """Watches the steps of one run."""

    def __init__(self, objective: Objective, tolerance: Tolerance, has_line_search: bool) -> None:
        self._objective, self._tolerance, self._has_line_search = (
            objective,
            tolerance,
            has_line_search,
        )
        # A fixed step may be far too long, and then contradicts a right gradient now and then.
        self._audit = GradientAudit(objective, patience=1 if has_line_search else 6)
        self._last: Step | None = None

    def observe(self, step: Step) -> None:
        self._last = step
        if not self._objective.batches.are_detected:
            self._audit.inspect(step)

    def status(self, current: Iterate, is_stuck: bool = False) -> Status | None:
        if self._objective.batches.are_detected and not self._has_line_search:
            return None
        if not self._tolerance.is_met(current, is_stuck):
            return None
        if is_suspect := self._may_be_one_batch(current):
            batches = self._objective.batches
            if self._has_line_search and batches.varies_between_calls():
                return Status.WRONG_GRADIENT
            if not self._has_line_search and batches.varies_between_calls_or_steps():
                return None
        if self._last and self._has_line_search:
            self._audit.look_back(self._last, is_suspect)
        return Status.WRONG_GRADIENT if self._audit.has_doubts(current) else Status.CONVERGED

    def _may_be_one_batch(self, current: Iterate) -> bool:
        """False if the run has shown that the cost is one function, which saves the test."""
        step = self._last
        if self._objective.batches.are_detected or self._audit.has_seen_any:
            return True
        if step is None:
            # If the gradient is large but has no tangent part, the point is stationary: a random
            # batch would not do that.
            return not current.gradient_norm < current.gradient_noise
        predicted = math.fsum(step.curve.slopes(step.tau, step.end)) / 2
        return abs(step.change - predicted) > _AGREEMENT * abs(predicted) + step.end.cost_noise
