"""One iteration of every optimizer but `TGP_LM`:

    X+ = P(X - tau H),    H = L grad f(X) R + N

P is the nearest point of the manifold, L and R scale the gradient, and N is a normal vector. A
`Direction` gives H, and a step rule gives tau.
"""

from collections.abc import Callable

from pymanopt_tgp.evaluation.hessians import Hessians
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.reliability import Reliability
from pymanopt_tgp.step.curve import Curve, Step
from pymanopt_tgp.step.direction import NewDirection
from pymanopt_tgp.step.normal import WithNormal
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import NoStep

# Takes a step along a curve, knowing the step that led to its origin (None at the start).
StepRule = Callable[[Curve, Step | None], Step]
# Makes the step rule of one run. The objective is an attribute of the first argument.
NewStepRule = Callable[[Reliability, Options], StepRule]


class Descent:
    """A direction and a step rule, with what they have learnt from their steps.

    Args:
        new_direction: Makes the direction, which gives L grad f R.
        new_step_rule: Makes the rule that gives tau: `Armijo`, `ZhangHager` or `FixedStep`.
        hessians: The run's objective, with its Hessian products. Only Newton's method uses those.
        reliability: Estimates the objective's noise, for the step rule.
        options: The user's keywords. Here `normal` and `gradient` say whether there is an N.
    """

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
        self._step_rule = new_step_rule(reliability, options)
        self._learns = self.direction.uses_curvature or options.trial_step.follows_model
        self._last: Step | None = None
        self._may_be_outdated = False

    def step(self, current: Iterate, target: float) -> Step:
        """One iteration. Raises `NoStep` if none is found.

        Some directions and trial steps use the curvature that earlier steps have shown. That may
        be outdated, so after a failure they try once more without it.

        Args:
            current: The iterate X.
            target: The approximate gradient norm at which the run will end.
        """
        last = self._last if self._last and self._last.end is current else None
        try:
            H = self.direction(current, last, target)  # L grad f R + N
            curve = Curve(self.objective, current, H)  # tau -> P(X - tau H)
            self._last = self._step_rule(curve, last)  # tau and X+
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
