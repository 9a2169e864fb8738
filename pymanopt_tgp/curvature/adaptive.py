"""Decides when a run estimates the Hessian as a preconditioner, or turns to Newton steps.

Work is counted in gradients and Hessian products. After k estimates,

    budget = min(4 / (k + 2) * steady work, 0.4 * remaining work).

The steady work is the work since the curvature last changed by about a factor of 2, but at least a
quarter of all work since the last estimate. It predicts how long a new estimate would stay valid.
The remaining work is predicted from the present rate of convergence. When an estimate of the
Hessian fits the budget, it is made, its inverse becomes the preconditioner (the "measured
scaling"), and the count starts again. The budget shrinks with k, so that a run on which estimates
do not help makes them ever more rarely.

A good estimate ends a run within a few steps, so if the run goes on, the Hessian has probably
changed. A sparse estimate is cheap to renew, since its pattern is known. Its budget is at least

    min(max(2 / k, 1 / 2) * work since the estimate, remaining work).

If a renewal fails, and no other method is left, the stale estimate is dropped.

On a tall frame whose columns the cost couples, a sparse estimate lacks the constraint's terms, and
often saves only two thirds of the steps. With many columns, its solves cost more than that saves.
So if a solve takes longer than a step, L-BFGS has the estimate on trial until a renewal is due. If
the gradient norm is then above what was forecast for a run without it, the estimate is dropped, and
no other is made until the run is far longer.

If the budget is large, and still far too small for any estimate, L-BFGS tries truncated Newton
steps. They are far faster when the eigenvalues lie in clusters. L-BFGS takes over again when an
inner solve is long, or several steps had to be shortened. Newton steps are then tried again only at
a far larger budget.
"""

import bisect
import math
from operator import itemgetter
from typing import NamedTuple

from pymanopt_tgp.curvature.learned.scaling import learned_scaling
from pymanopt_tgp.curvature.measured.estimator import HessianEstimator
from pymanopt_tgp.curvature.newton import PLAIN_PRODUCTS, Newton
from pymanopt_tgp.curvature.quasi_newton import QuasiNewton
from pymanopt_tgp.evaluation.hessians import Hessians
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.step.curve import SearchDirection, Step
from pymanopt_tgp.step.direction import Direction
from pymanopt_tgp.step.given_scaling import Preconditioner, bind_scaling
from pymanopt_tgp.support.arrays import Vector
from pymanopt_tgp.support.options import Options

# The rate of convergence cannot be estimated from less steady work than this.
_LEAST_WORK = 16
# The work from one computation of the budget to the next. Computing it at each step would be slow.
_LOOK_PERIOD = 4
# After k estimates, the budget is the steady work times _MULTIPLE / (k + 2), and at most this
# share of the remaining work. Larger values gain on pose graphs and lose on easy problems.
_MULTIPLE = 4.0
_SHARE_OF_REMAINING = 0.4
# Newton steps are first tried at this budget, which also limits each of their inner solves. After a
# phase of them has ended, it grows by the factor. With a factor of 2, a long run on which Newton
# steps do not help spends a quarter of its work on them.
_NEWTON_BUDGET = 120
_NEWTON_GROWTH = 8
# A phase ends after this many shortened Newton steps. Even a useful phase often has one or two.
_NEWTON_BACKTRACKS = 3
# A Newton step takes this work however good its preconditioner is: a gradient, and the products
# before the preconditioner is first used.
_NEWTON_FIXED_WORK = PLAIN_PRODUCTS + 1
# The Hessian counts as steady over steps that drift this much in all, which is a change of the
# curvature by about a factor of 2. With no limit, nonconvex runs take up to twice the work.
_STEADY_DRIFT = 0.05
# The share of the work that counts as steady whatever the drift. Noise in the cost looks like
# drift, and would otherwise block every estimate.
_LEAST_STEADY_SHARE = 0.25
# A trial lasts until the run's work has grown by at least the first factor, since the gradient norm
# often rises in the first steps with an estimate. After a failed trial, the work must grow by the
# second factor before the next.
_TRIAL_GROWTH = 1.5
_RETRY_GROWTH = 32


def adaptive_lbfgs(hessians: Hessians, options: Options) -> Direction:
    """The direction of `TGP_LBFGS`. A scaling from the user is kept for the whole run."""
    lbfgs = QuasiNewton(hessians, options)
    if lbfgs.given:
        return lbfgs
    return _Adaptive(hessians, options, Newton(hessians, options, None, lbfgs.learned), lbfgs)


def adaptive_newton(hessians: Hessians, options: Options) -> Direction:
    """The direction of `TGP_Newton`. A scaling from the user is kept for the whole run."""
    hessians.require()
    objective = hessians.objective
    if scaling := bind_scaling(options.scaling, objective):
        return Newton(hessians, options, scaling, None)
    newton = Newton(hessians, options, None, learned_scaling(objective.geometry))
    return _Adaptive(hessians, options, newton)


class _History:
    """The steps since the last restart, or the last estimate of the Hessian.

    The trapezoid rule f(X+) - f(X) = <grad f(X) + grad f(X+), s> / 2 is exact on a quadratic. Its
    error over the curvature <s, y> is about a twelfth of the relative change of that curvature
    during the step s. The sum of these errors is called the drift here.

    Attributes:
        work: The work of all these steps.
        lowest: The lowest gradient norm among them.
        next_look: The work at which the budget is next computed.
    """

    def __init__(self, gradient_norm: float) -> None:
        self.work = 0.0
        self._drift = 0.0
        self.lowest = gradient_norm
        self.next_look = float(_LEAST_WORK)
        # After each step: the drift and the work so far, and the lowest gradient norm.
        self._rows = [(0.0, 0.0, gradient_norm)]

    def add(self, step: Step, work: float) -> None:
        end = step.end
        before, after = step.curve.rough_slopes(step.tau, end)
        error = abs(step.change - (before + after) / 2) - end.cost_noise
        if error > 0:
            self._drift += error / max(abs(after - before), error)
        self.work += work
        self.lowest = min(self.lowest, end.gradient_norm)
        self._rows.append((self._drift, self.work, self.lowest))

    def steady_work(self) -> float:
        """The work of the latest steps over which the Hessian was steady, plus one more step."""
        first = bisect.bisect_left(self._rows, (self._drift - _STEADY_DRIFT,))
        steady = self.work - self._rows[max(first - 1, 0)][1]
        return max(steady, _LEAST_STEADY_SHARE * self.work)

    def rate(self) -> float:
        """The fall of log |grad f| for each unit of work, over the latter half of `steady_work`."""
        since = self.work - self.steady_work() / 2
        _, work, before = self._rows[bisect.bisect_right(self._rows, since, key=itemgetter(1)) - 1]
        if not before > self.lowest > 0:
            return 0.0
        return math.log(before / self.lowest) / (self.work - work)

    def remaining_work(self, target: float) -> float:
        """The work to bring the gradient norm down to `target`, at the present `rate`."""
        rate = self.rate()
        return math.log(self.lowest / target) / rate if rate and target else math.inf


class _Forecast(NamedTuple):
    """How the gradient norm would have fallen without an estimate.

    It is taken to fall as a power of the work, since L-BFGS slows down as a run goes on.

    Attributes:
        work: The run's work before the estimate.
        gradient_norm: The lowest until then.
        rate: The rate of convergence at that time.
    """

    work: float
    gradient_norm: float
    rate: float

    def after(self, work: float) -> float:
        """The gradient norm at this total work."""
        return self.gradient_norm * (self.work / work) ** (self.rate * self.work)


class _Adaptive(Direction):
    """Chooses the method and the preconditioner of each step.

    With `lbfgs`, the method is L-BFGS with phases of Newton steps. Without, it is always Newton's.
    """

    def __init__(
        self, hessians: Hessians, options: Options, newton: Newton, lbfgs: QuasiNewton | None = None
    ) -> None:
        self._objective = hessians.objective
        self._newton = newton
        self._lbfgs = lbfgs
        self._estimator = HessianEstimator(hessians, options.max_memory)
        self._active: Direction = lbfgs or newton
        self._estimates = 0
        self._estimated_at = 0  # The objective's work at the latest estimate.
        self._counted = 0  # Its work when the latest direction was asked for.
        self._backtracks = 0  # The shortened steps in this phase of Newton steps.
        self._newton_budget = _NEWTON_BUDGET
        self._forecast: _Forecast | None = None  # Set while an estimate is on trial.
        self._solves = 0  # The steps with an estimate, since the run last went without one.
        self._retry_at = 0  # No estimate is made before the objective's work reaches this.

    def in_units_of_direction(self, vector: Vector) -> Vector:
        return self._active.in_units_of_direction(vector)

    def forget(self) -> None:
        self._use(None)
        self._active.forget()

    def __call__(self, current: Iterate, last: Step | None, target: float) -> SearchDirection:
        was_newton = self._active is self._newton
        if last is None:
            self._history = _History(current.gradient_norm)
        else:
            work = self._objective.work - self._counted
            self._history.add(last, max(work - _NEWTON_FIXED_WORK, 0) if was_newton else work)
            if was_newton and self._lbfgs:
                self._judge_newton_step(last, work)
            if self._history.work >= self._history.next_look:
                self._history.next_look = self._history.work + _LOOK_PERIOD
                self._spend_budget(current, max(target, current.gradient_noise))
        if self._active is self._newton:
            self._newton.most_products = self._most_products(current)
            last = last if was_newton else None
        self._counted = self._objective.work
        self._solves += self.inverse_hessian is not None
        return self._active(current, last, target)

    def _most_products(self, current: Iterate) -> float:
        if self._lbfgs:
            return self._newton_budget
        # The budget is computed only between steps. So an inner solve of `TGP_Newton` is cut short
        # once its work is enough to pay for an estimate.
        needed = self._estimator.work(current) / self._multiple()
        return max(needed, self._history.work, _LEAST_WORK) + _NEWTON_FIXED_WORK

    def _multiple(self) -> float:
        return _MULTIPLE / (self._estimates + 2)

    def _use(self, measured: Preconditioner | None) -> None:
        """End any phase of Newton steps, and go on with this preconditioner."""
        self._active = self._lbfgs or self._newton
        self.inverse_hessian = measured
        if measured is None:
            self._forecast = None
            self._solves = 0
        self._active.inverse_hessian = measured
        if self._lbfgs:
            self._lbfgs.drop_pairs()

    def _spend_budget(self, current: Iterate, target: float) -> None:
        history = self._history
        estimator = self._estimator
        steady = history.steady_work()
        remaining = history.remaining_work(target)
        budget = 0.0
        if steady >= _LEAST_WORK:
            budget = self._multiple() * steady
        budget = min(budget, _SHARE_OF_REMAINING * remaining)
        if self.inverse_hessian and estimator.work(current) == estimator.sparse_work:
            # The next estimate would be the renewal of a sparse one.
            since = self._objective.work - self._estimated_at
            budget = max(budget, min(max(2 / self._estimates, 0.5) * since, remaining))
        work = self._objective.work
        is_renewal_due = estimator.work(current) <= budget
        if self._forecast and is_renewal_due and work >= _TRIAL_GROWTH * self._forecast.work:
            self._judge_trial(self._forecast, current)
        if work < self._retry_at:
            return
        if measured := estimator.estimate(current, budget):
            may_not_pay = estimator.is_rough and estimator.solve_work > 1
            if self._lbfgs and may_not_pay and not self.inverse_hessian:
                self._forecast = _Forecast(work, history.lowest, history.rate())
            self._estimates += 1
            self._estimated_at = self._objective.work
            self._use(measured)
            self._history = _History(current.gradient_norm)
        elif self.inverse_hessian:
            if estimator.work(current) == math.inf:
                self._use(None)
        elif self._newton_budget <= budget < estimator.sparse_work / 2:
            self._active = self._newton

    def _judge_trial(self, forecast: _Forecast, current: Iterate) -> None:
        """Keep the estimate if the run is ahead of the forecast, and else drop it."""
        work = self._objective.work
        work_with_solves = work + self._solves * self._estimator.solve_work
        self._forecast = None
        if self._history.lowest > forecast.after(work_with_solves):
            self._retry_at = _RETRY_GROWTH * work
            self._use(None)
            self._history = _History(current.gradient_norm)

    def _judge_newton_step(self, step: Step, work: int) -> None:
        """End the phase of Newton steps after a long inner solve, or too many shortened steps."""
        if step.tau < step.trial:
            self._backtracks += 1
        if work > self._newton_budget or self._backtracks == _NEWTON_BACKTRACKS:
            self._backtracks = 0
            self._newton_budget *= _NEWTON_GROWTH
            self._use(None)
