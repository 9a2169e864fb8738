"""The step rule of TGP-A: Armijo's backtracking. From the trial step t, tau shrinks by beta until

    f(X+) - f(X) <= -gamma tau <grad f, H>.

With the paper's settings, it differs from the paper in three ways. A trial whose cost or gradient
is not finite fails the test. The last allowed trial need only lower the cost. And f(X+) - f(X)
comes from `cost_change`, which may find that noise has misled the search. Then the search is
repeated once. With trial steps that the paper lacks, beta comes from interpolation by default.
"""

import contextlib
import math

from pymanopt_tgp.evaluation.reliability import Reliability
from pymanopt_tgp.step.cost_change import CostChange, MisledByNoise
from pymanopt_tgp.step.curve import Curve, Step
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import NoStep, Status


class Armijo:
    """One run's line searches. A call raises `NoStep` if no trial passes.

    Attributes:
        slack: How far the cost may rise above f(X). It is 0, except in the nonmonotone subclass.
    """

    slack = 0.0

    def __init__(self, reliability: Reliability, options: Options) -> None:
        self._objective = reliability.objective
        self._options = options
        self._cost_change = CostChange(reliability)
        self._propose = options.trial_step.start(self._objective)
        follows_model = options.trial_step.follows_model
        # A trial step from a model of the cost gets the usual small gamma. Any other needs a large
        # one, or steps of almost twice the best length would pass, where the cost hardly falls.
        self._gamma = options.sufficient_decrease or (1e-4 if follows_model else 0.5)
        self._interpolates = follows_model and options.contraction_factor is None

    def __call__(self, curve: Curve, last: Step | None) -> Step:
        trial = self._propose(curve, last)
        # A repeated search begins with a shorter step, so that it does not try the same points.
        for first_tau in (trial, 0.9 * trial):
            with contextlib.suppress(MisledByNoise):
                return self._backtrack(curve, first_tau, trial)
        raise NoStep(Status.LINE_SEARCH_FAILED)

    def _backtrack(self, curve: Curve, tau: float, trial: float) -> Step:
        self._cost_change.begin_search()
        is_finite = True
        for backtracks_left in range(self._options.max_backtracks, -1, -1):
            end = curve.at(tau)  # X+ = P(X - tau H)
            if end is None:
                break
            fall = curve.predicted_fall(tau, end)  # tau <grad f, H>
            allowed = self.slack - self._gamma * fall
            change = self._cost_change.measure(curve, tau, end, fall, allowed)  # f(X+) - f(X)
            if change is None:
                break
            is_enough = change <= allowed or (change < 0 and not backtracks_left)
            if is_enough and self._objective.differentiate(end):
                return self._accept(Step(curve, end, tau, trial), change)
            is_finite = end.cost < math.inf
            tau *= self._beta(fall, change)
            del end  # It may hold an autodiff trace, which can be far larger than the point.
        if not is_finite:
            raise NoStep(Status.NON_FINITE)
        self._cost_change.check_noise(curve.origin)
        raise NoStep(Status.LINE_SEARCH_FAILED)

    def _beta(self, predicted_fall: float, change: float) -> float:
        """The factor by which tau shrinks: a constant, or one from interpolation."""
        if not self._interpolates:
            return self._options.contraction_factor or 0.5
        # The minimum of the parabola with the cost and slope at X and the cost at X+.
        excess = change + predicted_fall
        return min(max(0.5 * predicted_fall / excess, 0.1), 0.5) if excess > 0 else 0.5

    def _accept(self, step: Step, change: float) -> Step:
        """The nonmonotone subclass updates its `slack` here."""
        return step
