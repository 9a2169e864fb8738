"""A running check of the gradient against the cost, which takes no evaluations of its own.

By the mean value theorem, the change of the cost over a step s is <grad f, s> somewhere along it.
On a short step that slope lies between those at the two ends. A change far outside that range
contradicts the gradient.
"""

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.steps.curve import Step

# Over a step this short, as a share of the geometry's scale, the cost is close to a parabola.
SHORT = 0.1
# A contradiction counts only if it is this many times the cost's noise.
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
    if length > SHORT * objective.geometry.step_scale(end.point):
        return None
    return _excess(change, curve.slopes(step.tau, end))


def _excess(change: float, slopes: tuple[float, float]) -> float:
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
        if excess is not None:
            self._record(excess)

    def _record(self, excess: float) -> None:
        if not excess * self._streak > 0:
            self._streak, self._largest = 0, 0.0
        if excess:
            self._streak += 1 if excess > 0 else -1
            self._largest = max(self._largest, abs(excess))
            self.has_seen_any = True

    def look_back(self, step: Step, is_suspect: bool) -> None:
        """Inspect the last part of a step that was too long to say anything as a whole.

        So too if it `is_suspect`, but was not far enough off to count as a contradiction.
        """
        objective, end = self._objective, step.end
        geometry, s = objective.geometry, step.curve.displacement(step.tau, end)
        length = geometry.norm(end.point, s)
        is_long = length > SHORT * geometry.step_scale(end.point)
        if not (is_long or (is_suspect and length and not self._streak)):
            return
        share = min(SHORT**3 * geometry.difference_scale(end.point) / length, SHORT)
        before = objective.probe(geometry.move(end.point, s, share))
        if before is not None:
            ends = geometry.transport(before.point, end.point, before.gradient), end.gradient
            first, second = (share * geometry.inner(end.point, s, gradient) for gradient in ends)
            self._record(_excess(end.cost - before.cost, (first, second)))

    def has_doubts(self, current: Iterate) -> bool:
        if abs(self._streak) < self._patience:
            return False
        self._objective.measure_noise(current)
        return self._largest > _CLEAR * current.cost_noise
