"""The safeguarded augmented Lagrangian method (Birgin and Martinez; on manifolds, Liu and Boumal).

Each round minimizes, on the manifold and to a tolerance that tightens,

    f(x) + sum_i r_i / 2 * (h_i(x) + l_i / r_i)^2 + sum_j r_j / 2 * max(0, g_j(x) + m_j / r_j)^2

and sets l = l + r h and m = max(0, m + r g), within wide bounds. The penalties r grow when the
residual, which is h and max(g, -m / r), has not fallen enough. Ours differs in three ways. Each
entry has its own penalty, rho * (curvature of f) / (slope of the entry)^2, from `scales`. A round
that diverges is undone, and one that travels far near the feasible set ends early, to renew the
scales. And when the violation stalls, `restoration` minimizes it alone.
"""

import math

import numpy as np

from pymanopt_tgp.constraints.restoration import Restoration
from pymanopt_tgp.constraints.run import AT_A_LIMIT, AT_A_MINIMUM, ConstrainedRun, Estimate
from pymanopt_tgp.constraints.scales import values_or_nan
from pymanopt_tgp.constraints.subproblem import Subproblem
from pymanopt_tgp.optimizers.tolerance import DEFAULT_TOLERANCE
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.status import Halt, Status

# rho starts at _GROWTH, and grows by that factor unless a round has shrunk the residual to
# _PROGRESS times its last value.
_GROWTH = 10.0
_PROGRESS = 0.25
# A round lowers the gradient to this share of what the update of the multipliers has added to it.
_FORCING = 1e-2
# The violation has stalled if a higher penalty leaves more than this share of it.
_STALLED = 0.9


def solve(run: ConstrainedRun) -> Status:
    """Take rounds until there is a reason to stop."""
    method = _Method(run)
    try:
        while True:
            penalty = method.penalty
            status = method.restore() if method.is_stalled else method.round()
            is_called_off = run.end_round(penalty)
            if status or is_called_off:
                return status or Status.CALLBACK
    except Halt as halt:
        return halt.status


class _Method:
    """The state of the method. Each kind of round returns a status if it ends the run.

    Attributes:
        penalty: The factor rho.
        is_stalled: Whether the next round minimizes the violation alone.
    """

    def __init__(self, run: ConstrainedRun) -> None:
        self._run, self._restoration = run, Restoration(run)
        self.penalty = self._least_penalty = _GROWTH
        self._has_diverged_before, self._first_floor = False, self._floor()
        self._begin_again()

    def _begin_again(self) -> None:
        self._multipliers = np.zeros_like(self._run.current.values)
        self._residuals: np.ndarray | None = None
        self.is_stalled = self._was_slow = False
        # None is the inner optimizer's default, which also checks the curvature.
        self._tolerance: float | None = _FORCING * self._run.current.gradient_norm

    def restore(self) -> Status | None:
        status = self._restoration.halve_violation()
        self._begin_again()
        return status

    def round(self) -> Status | None:
        """Minimize the augmented Lagrangian, and update the multipliers and the penalty."""
        run, scales, before = self._run, self._run.scales, self._run.current
        weights = math.sqrt(self.penalty * scales.curvature) / scales.slopes
        bound = scales.gradient / scales.slopes / scales.eps
        multipliers = np.clip(self._multipliers, -bound, bound)
        steps, subproblem = run.iterations, self._subproblem(weights, multipliers)
        status, point = run.minimize(subproblem, before.iterate.point, self._tolerance)
        values = values_or_nan(run.constraints, point)
        is_near = run.distance(values) <= self._divergence_limit()
        has_moved_far = status is None and is_near and scales.are_outgrown_at(point)
        if has_moved_far and (far := run.estimate(point, multipliers, values)):
            run.move_to(far, rescale=True)
            self._residuals = None
            return Status.NON_FINITE if far.iterate.cost < self._first_floor else None
        lowest = np.where(run.constraints.is_inequality, 0.0, -math.inf)
        updated = np.maximum(multipliers + weights * values * weights, lowest)
        after = run.estimate(point, updated, values) if status else None
        if status is None or after is None or self._has_diverged(status, after):
            self._has_diverged_before = True
            return self._raise_penalty(Status.NON_FINITE)
        run.move_to(after)
        if status in (Status.CALLBACK, Status.NOT_DESCENT):
            return status
        if status in AT_A_LIMIT:  # If that is the inner optimizer's own, the same solve goes on.
            return None if run.iterations > steps else run.spent_limit() or status
        self._multipliers = updated
        is_slow = self._is_slow(np.maximum(values, lowest - multipliers / weights / weights))
        errors = np.where(updated > lowest, np.abs(values), 0.0)  # Violation or slack.
        is_stuck = is_slow and status is not Status.CONVERGED
        if (errors <= (run.allowances() if is_stuck else run.targets())).all():
            return self._after_feasible_round(status)
        return self._after_infeasible_round(status, before, is_slow)

    def _divergence_limit(self) -> float:
        """A round that ends farther than this from the feasible set has diverged."""
        return max(self._run.distance(self._run.current.values), self._run.scales.length)

    def _subproblem(self, weights: np.ndarray, multipliers: np.ndarray) -> Subproblem:
        run, scales = self._run, self._run.scales
        cost, floor = run.current.iterate.cost, self._floor()
        far = 2 * self._divergence_limit() * math.sqrt(self.penalty * scales.curvature)
        far_terms = far * (arrays.norm(multipliers / weights) + far / 2)  # At twice that limit.

        def stops_at(point: Point, value: float, terms: float) -> bool:
            is_near = value < cost - scales.gradient * scales.length and terms <= far_terms / 16
            return value < floor or (is_near and scales.are_outgrown_at(point))

        # A cost may outgrow any penalty. So after a divergence, no step may go that far.
        ceiling = far_terms if self._has_diverged_before else math.inf
        return Subproblem(run.objective, run.constraints, weights, multipliers, stops_at, ceiling)

    def _floor(self) -> float:
        """Below this value, all of the problem's own values would be lost to rounding."""
        scales, cost = self._run.scales, self._run.current.iterate.cost
        return -(abs(cost) + scales.gradient * scales.length) / arrays.epsilon(0.0)

    def _has_diverged(self, status: Status, after: Estimate) -> bool:
        """Whether the round has gone far from the feasible set, or into a pole of the cost."""
        run, scales = self._run, self._run.scales
        if run.distance(after.values) > self._divergence_limit():
            return True
        steepest = self.penalty * scales.gradient / math.sqrt(scales.eps)
        return status is not Status.CONVERGED and after.gradient_norm > steepest

    def _is_slow(self, residuals: np.ndarray) -> bool:
        """Record a round's residuals, and compare them with the last under the same scales."""
        slopes, earlier = self._run.scales.slopes, self._residuals
        self._residuals, self._residual = residuals, arrays.norm(residuals / slopes)
        return earlier is not None and self._residual > _PROGRESS * arrays.norm(earlier / slopes)

    def _gradient_target(self) -> float:
        if self._run.options["has_default_tolerance"]:
            return DEFAULT_TOLERANCE * min(self._run.scales.gradient, 1.0)
        return self._run.options["min_gradient_norm"]

    def _after_feasible_round(self, status: Status) -> Status | None:
        """The point is feasible and complementary. It remains to make it stationary."""
        run, scales, target = self._run, self._run.scales, self._gradient_target()
        norm, is_default = run.current.gradient_norm, run.options["has_default_tolerance"]
        self._was_slow = False
        if is_default:
            # The inner optimizer's verdict is not enough, since the penalty inflates its scale.
            share = max(DEFAULT_TOLERANCE, math.sqrt(scales.eps))
            iterate = run.current.iterate
            scaled = scales.gradient_norm(iterate.point, run.current.gradient)
            is_small = scaled <= share * scales.gradient or norm <= iterate.gradient_noise
            was_final = self._tolerance is None
            is_stationary = was_final and status in AT_A_MINIMUM and is_small
        else:
            was_final = (self._tolerance or 0.0) <= max(target, 0.0)
            is_stationary = norm < target or not norm
        if is_stationary:
            return Status.CONVERGED
        if not was_final:
            is_near = norm < target or status is not Status.CONVERGED
            self._tolerance = None if is_default and is_near else target
            return None
        if self.penalty <= self._least_penalty:
            return Status.PRECISION_LIMIT if status is Status.CONVERGED else status
        # The penalty magnifies rounding, and good multipliers need less of it. As in ALGENCAN, each
        # decrease raises the floor for the next.
        self.penalty, self._residuals = self.penalty / _GROWTH, None
        self._least_penalty *= math.sqrt(_GROWTH)
        return None

    def _after_infeasible_round(
        self, status: Status, before: Estimate, is_slow: bool
    ) -> Status | None:
        """Choose the tolerance and the penalty of the next round."""
        run, target = self._run, self._gradient_target()
        stiffness = self.penalty * run.scales.curvature  # From a distance to a gradient.
        needed = min(target, stiffness * float((run.targets() / run.scales.slopes).min()))
        forced = min(_FORCING * stiffness * self._residual, self._tolerance or target)
        self._tolerance = max(forced, _PROGRESS * needed)
        is_flat = run.distance(run.current.values) > _STALLED * run.distance(before.values)
        self.is_stalled = self._was_slow and is_flat and not run.is_feasible()
        self._was_slow = is_slow
        failure = Status.PRECISION_LIMIT if status is Status.CONVERGED else status
        return self._raise_penalty(failure) if is_slow else None

    def _raise_penalty(self, failure: Status) -> Status | None:
        """Returns `failure` if the cost would be lost in the rounding of the penalty."""
        self.penalty *= _GROWTH
        return None if self.penalty * self._run.scales.eps < 1 else failure
