"""Decides when a run estimates the Hessian as a preconditioner, or turns to Newton steps.

Work is counted in gradients and Hessian products. After k estimates,

    budget = min(4 / (k + 2) * steady work, 0.4 * remaining work).

The steady work is that since the curvature last changed by about a factor of 2: an estimate should
stay valid about as long. The remaining work is predicted from the present rate of convergence. When
an estimate of the Hessian fits the budget, it is made, its inverse becomes the preconditioner (the
"measured scaling"), and the count starts again. The k makes useless estimates ever rarer.

If no estimate fits a large budget, and no sparse one is about to, L-BFGS tries truncated Newton
steps. They are far faster when the eigenvalues lie in clusters. L-BFGS takes over again when an
inner solve is long, or several steps had to be shortened. The next phase needs a far larger budget.
"""

from pymanopt_tgp.directions.base import DirectionState, PreconditionedState
from pymanopt_tgp.directions.history import History
from pymanopt_tgp.evaluation.hessian import Hessians
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.scalings.given import Scale
from pymanopt_tgp.scalings.measured.estimator import HessianEstimator
from pymanopt_tgp.steps.curve import SearchDirection, Step
from pymanopt_tgp.support.arrays import Vector

# Less steady work than this gives no usable rate of convergence.
_LEAST_WORK = 16
# After k estimates, the budget is the steady work times _MULTIPLE / (k + 2), and at most this
# share of the remaining work. Larger values gain on pose graphs and lose on easy problems.
_MULTIPLE, _SHARE_OF_REMAINING = 4.0, 0.4
# The budget at which Newton steps are first tried, which is also the longest inner solve of that
# phase, and its factor from phase to phase. A factor of 2 wastes a quarter of a long run.
_NEWTON_BUDGET, _NEWTON_GROWTH = 120, 8
# The shortened Newton steps that end a phase. Near clusters one or two are normal.
_NEWTON_BACKTRACKS = 3


class AdaptiveState(DirectionState):
    """A direction with an automatic preconditioner.

    Args:
        objective: The objective.
        hessians: The source of Hessian products.
        main: The state of the direction, which has no scaling from the user.
        newton: That of the Newton steps to try, unless `main` takes them already.
    """

    uses_curvature = True

    def __init__(
        self,
        objective: Objective,
        hessians: Hessians,
        main: PreconditionedState,
        newton: PreconditionedState | None = None,
    ) -> None:
        self._objective, self._main, self._newton = objective, main, newton
        self._estimator = HessianEstimator(objective, hessians)
        self._active = main
        self._estimates = self._backtracks = self._counted = 0
        self._newton_budget = _NEWTON_BUDGET

    def scale_to_direction(self, vector: Vector) -> Vector:
        return self._active.scale_to_direction(vector)

    def __call__(self, current: Iterate, last: Step | None, target: float) -> SearchDirection:
        before = self._active
        if last is None:
            self._restart(current, None)
        else:
            work = self._evaluations() - self._counted
            self._history.add(last, max(work - before.fixed_work, 0))
            if before is self._newton:
                self._judge_newton_step(last, work)
            if self._history.steady_work >= _LEAST_WORK:
                self._spend_budget(current, max(target, current.gradient_noise))
        if self._active is self._newton:
            self._active.limit_work(self._newton_budget)
            last = last if before is self._newton else None
        elif self._newton is None:
            # A solve is cut short only when that lets an estimate fit the budget.
            needed = self._estimator.work(current) / self._multiple()
            self._active.limit_work(
                max(needed, self._history.work, _LEAST_WORK) + before.fixed_work
            )
        self._counted = self._evaluations()
        return self._active(current, last, target)

    def _evaluations(self) -> int:
        return self._objective.gradient_evaluations + self._objective.hessian_evaluations

    def _multiple(self) -> float:
        return _MULTIPLE / (self._estimates + 2)

    def _restart(self, current: Iterate, measured: Scale | None) -> None:
        self._main.set_preconditioner(measured)
        self._active, self.inverse_hessian = self._main, measured
        self._history = History(current.gradient_norm)

    def _spend_budget(self, current: Iterate, target: float) -> None:
        budget = min(
            self._multiple() * self._history.steady_work,
            _SHARE_OF_REMAINING * self._history.remaining_work(target),
        )
        if measured := self._estimator.estimate(current, budget):
            self._estimates += 1
            self._restart(current, measured)
        elif self._newton and not self.inverse_hessian:
            is_estimate_near = self._estimator.sparse_work <= 2 * budget
            if budget >= self._newton_budget and not is_estimate_near:
                self._active = self._newton

    def _judge_newton_step(self, step: Step, work: int) -> None:
        self._backtracks += step.tau < step.trial
        if work > self._newton_budget or self._backtracks == _NEWTON_BACKTRACKS:
            self._backtracks, self._newton_budget = 0, _NEWTON_GROWTH * self._newton_budget
            self._main.set_preconditioner(None)
            self._active = self._main
