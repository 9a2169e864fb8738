"""The step rule of TGP-NA: Zhang and Hager's nonmonotone backtracking. It is Armijo's, with

    f(X+) - c <= -gamma tau <grad f, H>,

where c is a weighted mean of past costs. From c = f(X0) and q = 1, each step updates

    q+ = eta q + 1,    c+ = (eta q c + f(X+)) / q+.

The code keeps the `slack` c - f(X) in place of c, since a large constant in the cost would hide
that difference in rounding. The update is then c+ - f(X+) = eta q (c - f(X+)) / q+.
"""

from pymanopt_tgp.evaluation.reliability import Reliability
from pymanopt_tgp.step.armijo import Armijo
from pymanopt_tgp.step.cost_change import contradicts_gradient
from pymanopt_tgp.step.curve import Step
from pymanopt_tgp.support.options import Options


class ZhangHager(Armijo):
    """One run's line searches. The option `nonmonotonicity` is eta, and 0 gives Armijo's rule."""

    def __init__(self, reliability: Reliability, options: Options) -> None:
        super().__init__(reliability, options)
        self._q = 1.0
        self._steps = 0

    def _accept(self, step: Step, change: float) -> Step:
        eta = self._options.nonmonotonicity
        if eta == 0:
            return step
        gap = max(self.slack - change, 0.0)  # c - f(X+)
        self._steps += 1
        if self._options.shrink_nonmonotonicity and gap * self._steps**4 > 1:
            # The paper's cap on eta, which keeps c - f(X) below 1 / k^4 at step k.
            eta = min(eta, 1 / (self._q * (gap * self._steps**4 - 1)))
        carried = eta * self._q
        self._q = carried + 1
        self.slack = carried * gap / self._q
        # Not in the paper: a wrong gradient could go on raising the cost within the slack for ever.
        if change > step.end.cost_noise and contradicts_gradient(self._objective, step):
            self.slack = 0.0
        step.slack = self.slack
        return step
