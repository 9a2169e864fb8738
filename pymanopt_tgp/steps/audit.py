"""Evidence, from the steps of a run, that the gradient does not belong to the cost."""

from pymanopt_tgp.evaluation.noise import measure_noise
from pymanopt_tgp.evaluation.objective import Iterate, Objective
from pymanopt_tgp.steps.curve import Step

# Over a step this short, as a share of the geometry's reach, the slope is taken to be monotone.
_SHORT = 0.1
# Evidence must be this many times the level of noise.
_CLEAR = 4.0


def contradiction(objective: Objective, step: Step) -> float | None:
    """Compare the change of the cost over a step with what the gradients at its ends predict.

    Returns:
        How far the cost ended above (positive) or below all that the gradients allow, or 0 if
        they agree. None if the step was too long or too small to tell.
    """
    curve, end, change = step.curve, step.end, step.change
    if abs(change) <= _CLEAR * end.cost_noise:
        return None
    if -1.5 * step.tau * curve.slope <= change < 0:  # The usual case needs no pass over arrays.
        return 0.0
    length = objective.geometry.norm(end.point, curve.displacement(step.tau, end))
    if length > _SHORT * objective.geometry.reach(end.point):
        return None
    slopes = curve.slopes(step.tau, end)
    margin = max(map(abs, slopes))
    return change - min(max(change, min(slopes) - margin), max(slopes) + margin)


class GradientAudit:
    """Doubts a zero gradient that was reached by steps which contradicted the cost.

    Args:
        objective: The objective.
        patience: How many contradictions of one sign must come last, in a row.

    Attributes:
        has_seen_any: Whether any step so far was a contradiction.
    """

    def __init__(self, objective: Objective, patience: int) -> None:
        self._objective, self._patience = objective, patience
        self._streak = 0
        self._largest = 0.0
        self.has_seen_any = False

    def inspect(self, step: Step) -> None:
        excess = contradiction(self._objective, step)
        if excess is None:
            return
        if not excess * self._streak > 0:
            self._streak, self._largest = 0, 0.0
        if excess:
            self._streak += 1 if excess > 0 else -1
            self._largest = max(self._largest, abs(excess))
            self.has_seen_any = True

    def has_doubts(self, current: Iterate) -> bool:
        if abs(self._streak) < self._patience:
            return False
        measure_noise(self._objective, current)
        return self._largest > _CLEAR * current.cost_noise
