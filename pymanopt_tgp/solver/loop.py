"""The step of every optimizer: transformed gradient projection (Ding, Li and Zhang).

    X+ = P(X - tau H),    H = L grad f(X) R + N

P is the nearest point of the manifold, L and R scale the gradient, and N is a normal vector. A
`Direction` gives H, and a step rule gives tau.
"""

from pymanopt_tgp.derivatives.hessians import Hessians
from pymanopt_tgp.directions.base import NewDirection
from pymanopt_tgp.directions.normal import WithNormal
from pymanopt_tgp.evaluation.objective import Iterate
from pymanopt_tgp.steps.curve import Curve, Step
from pymanopt_tgp.steps.rules import FixedStep, LineSearch
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import NoStep


class Descent:
    """A direction and a step rule, with what they have learnt from their steps."""

    def __init__(self, new_direction: NewDirection, hessians: Hessians, options: Options) -> None:
        objective = self._objective = hessians.objective
        self.direction = new_direction(hessians, options)
        if options.normal is not None or options.gradient == "euclidean":
            self.direction = WithNormal(self.direction, objective, options)
        self._step_rule = (LineSearch if options.has_line_search else FixedStep)(objective, options)
        self._learns = self.direction.uses_curvature or options.trial_step.follows_model
        self._last: Step | None = None
        self._may_be_outdated = False

    def step(self, current: Iterate, target: float) -> Step:
        """One iteration. If it fails, it is tried once more without the stored curvature.

        Args:
            current: The iterate X.
            target: About the gradient norm at which the run will end.
        """
        last = self._last if self._last and self._last.end is current else None
        try:
            H = self.direction(current, last, target)  # L grad f R + N
            curve = Curve(self._objective, current, H)  # tau -> P(X - tau H)
            self._last = self._step_rule(curve, last)
        except NoStep:
            if not self._may_be_outdated:
                raise
            self.forget()
            return self.step(current, target)
        self._may_be_outdated = self._learns
        return self._last

    def forget(self) -> None:
        """Drop the stored curvature."""
        self.direction.forget()
        self._last, self._may_be_outdated = None, False
