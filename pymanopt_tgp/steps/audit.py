"""Evidence, from the steps of a run, that the gradient does not belong to the cost."""

from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.steps.curve import Step
from pymanopt_tgp.steps.noise import CostNoise, slopes_along_step

# Over a step this short, as a share of the geometry's reach, the slope is taken to be monotone.
_SHORT = 0.1


def contradiction(objective: Objective, noise: CostNoise, step: Step) -> int | None:
    """Compare the change of the cost over a step with what the gradients at its ends predict.

    Returns:
        0 if they agree, 1 if the cost ended far higher, -1 if far lower, and None if the step
        was too long or too small to tell.
    """
    curve, end = step.curve, step.end
    change = end.cost - curve.origin.cost
    if not noise.is_dwarfed_by(change, end):
        return None
    if -1.5 * step.tau * curve.slope <= change < 0:  # The usual case needs no pass over arrays.
        return 0
    length = objective.geometry.norm(end.point, curve.displacement(step.tau, end))
    if length > _SHORT * objective.geometry.reach(end.point):
        return None
    slopes = slopes_along_step(objective, curve, step.tau, end)
    margin = max(map(abs, slopes))
    return 1 if change > max(slopes) + margin else -1 if change < min(slopes) - margin else 0


class GradientAudit:
    """Doubts a zero gradient that was reached by steps which contradicted the cost.

    Args:
        objective: The objective.
        noise: The noise of its cost.
        patience: How many contradictions of one sign must come last, in a row.
    """

    def __init__(self, objective: Objective, noise: CostNoise, patience: int) -> None:
        self._objective, self._noise, self._patience = objective, noise, patience
        self._streak = 0

    def inspect(self, step: Step) -> None:
        sign = contradiction(self._objective, self._noise, step)
        if sign is not None:
            self._streak = self._streak + sign if self._streak * sign > 0 else sign

    @property
    def has_doubts(self) -> bool:
        return abs(self._streak) >= self._patience
