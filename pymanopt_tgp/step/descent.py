"""The step of every optimizer: transformed gradient projection (Ding, Li and Zhang).

    X+ = P(X - tau H),    H = L grad f(X) R + N

P is the nearest point of the manifold, L and R scale the gradient, and N is a normal vector. A
`Direction` gives H, and a step rule gives tau.
"""

from collections.abc import Callable

from pymanopt_tgp.evaluation.hessians import Hessians
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.reliability import Reliability
from pymanopt_tgp.step.armijo import FixedStep, LineSearch, StepRule
from pymanopt_tgp.step.curve import Curve, Step
from pymanopt_tgp.step.direction import Direction, NewDirection
from pymanopt_tgp.step.normal import WithNormal
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import NoStep

# Makes the step rule of one run. The objective is an attribute of the second argument.
NewStepRule = Callable[[Direction, Reliability, Options], StepRule]


def search_or_fixed_step(
    direction: Direction, reliability: Reliability, options: Options
) -> StepRule:
    """The usual step rule: a line search, unless the options fix the step."""
    if options.has_line_search:
        return LineSearch(reliability, options)
    return FixedStep(reliability, options)


class Descent:
    """A direction and a step rule, with what they have learnt from their steps."""

    def __init__(
        self,
        new_direction: NewDirection,
        new_step_rule: NewStepRule,
        hessians: Hessians,
        reliability: Reliability,
        options: Options,
    ) -> None:
        self.objective = hessians.objective
        self.hessians = hessians
        self.reliability = reliability
        self.direction = new_direction(hessians, options)
        if options.normal is not None or options.gradient == "euclidean":
            self.direction = WithNormal(self.direction, self.objective, options)
        self._step_rule = new_step_rule(self.direction, reliability, options)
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
            curve = Curve(self.objective, current, H)  # tau -> P(X - tau H)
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
        self._last = None
        self._may_be_outdated = False
