"""The safeguarded augmented Lagrangian method (Birgin and Martinez; on manifolds, Liu and Boumal).

Each round minimizes, on the manifold and to a tolerance that tightens,

    f(x) + sum_i r_i / 2 * (h_i(x) + l_i / r_i)^2 + sum_j r_j / 2 * max(0, g_j(x) + m_j / r_j)^2

and sets l = l + r h and m = max(0, m + r g), within wide bounds. The penalties r grow when the
residual, which is h and max(g, -m / r), has not fallen enough. A round whose residual is within the
tolerance goes on to the inner optimizer's test of convergence. With the new multipliers, the
gradient of its function is that of the Lagrangian, so that test is the run's too.

Ours differs in three ways. Each entry has its own penalty, rho * (curvature of f) / (its slope)^2,
from `scales`. A round that diverges is undone, and one that travels far near the feasible set ends
early, to renew the scales. And when the violation stalls, restoration minimizes it alone.
"""

import math
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.constraints.functions import values_or_nan
from pymanopt_tgp.constraints.restoration import restore
from pymanopt_tgp.constraints.result import Estimate
from pymanopt_tgp.constraints.run import ConstrainedRun
from pymanopt_tgp.control.options import DEFAULT_TOLERANCE
from pymanopt_tgp.control.status import AT_A_LIMIT, Halt, Status
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.support import arrays

# rho starts at _GROWTH, and grows by that factor unless a round has shrunk the residual to
# _PROGRESS times its last value. If the violation has stalled too, it grows by that factor twice.
_GROWTH = 10.0
_PROGRESS = 0.25
# A round lowers the gradient to this share of what the update of the multipliers has added to it.
_FORCING = 1e-2
# The violation has stalled if a higher penalty leaves more than this share of it.
_STALLED = 0.9
# The share of the violation that restoration may leave after a round that has gone far.
_ALMOST_NONE = 1e-6


class _Outcome(NamedTuple):
    """Where the inner optimizer has ended in a round.

    Attributes:
        status: Its status, or None if it has gone too far.
        residuals: h and max(g, -m / r).
        is_slow: Whether they have not fallen enough since the last round.
        is_feasible: Whether the point is feasible, and only active constraints have a multiplier.
    """

    status: Status | None
    point: arrays.Point
    multipliers: np.ndarray
    residuals: np.ndarray
    is_slow: bool
    is_feasible: bool


class Method:
    """The state of the method. Each kind of round returns a status if it ends the run.

    Attributes:
        penalty: The factor rho.
    """

    def __init__(self, run: ConstrainedRun, penalty: float) -> None:
        self._run, self._multipliers = run, run.recorder.current.multipliers
        self.penalty, self._least_penalty = max(penalty, _GROWTH), _GROWTH
        self._residuals: np.ndarray | None = None
        self._has_diverged = self._was_slow = False
        # Unless it is 0, the next round is a restoration, which cuts the violation to this share.
        self._restoration_share = 0.0

    def solve(self) -> Status:
        """Take rounds until there is a reason to stop."""
        recorder, status = self._run.recorder, None
        if self._run.is_done:
            return Status.CONVERGED
        try:
            self._begin()
            while not (status or recorder.is_called_off):
                penalty = self.penalty
                status = self._restore() if self._restoration_share else self._round()
                recorder.add_round(penalty)
        except Halt as halt:
            return halt.status
        return status or Status.CALLBACK

    def _begin(self) -> None:
        run, start = self._run, self._run.recorder.current
        run.move_to(start, rescale=True)
        self._start, self._first_floor, scales = start, self._floor(), run.scales
        distance = run.distance(start.values) / scales.length
        if run.was_solved:
            # A change of the problem moves the answer, and a high penalty makes that way slow.
            change = max(distance, start.gradient_norm / scales.gradient)
            if self.penalty * change > _FORCING:
                self.penalty = max(_FORCING / change, _GROWTH)
        share = min(self.penalty * distance, 1.0)
        self._tolerance = max(
            _FORCING * max(start.gradient_norm, share * scales.gradient), self._target()
        )

    def _penalties(self) -> np.ndarray:
        return self.penalty * self._run.scales.curvature / self._run.scales.slopes**2

    def _errors(self, values: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The violation of each entry, or its slack if it has a multiplier."""
        return np.where(multipliers > 0, np.abs(values), self._run.constraints.violations(values))

    def _target(self) -> float:
        """About the gradient norm at which the run will end."""
        given = self._run.options.min_gradient_norm
        return DEFAULT_TOLERANCE * min(self._run.scales.gradient, 1.0) if given is None else given

    def _floor(self) -> float:
        """Below this value, all of the problem's own values would be lost to rounding."""
        scales, cost = self._run.scales, self._run.recorder.current.cost
        return -(abs(cost) + scales.curvature * scales.length**2) / arrays.epsilon(0.0)

    def _round(self) -> Status | None:
        """Minimize the augmented Lagrangian, and update the multipliers and the penalty."""
        run, scales, before = self._run, self._run.scales, self._run.recorder.current
        bound = scales.curvature * scales.length / scales.slopes / run.objective.eps
        multipliers, penalties = np.clip(self._multipliers, -bound, bound), self._penalties()
        # A round that ends farther than this from the feasible set has diverged.
        limit, steps = max(run.distance(before.values), scales.length), run.recorder.iterations
        run.subproblem.set_terms(multipliers, penalties)
        if self._has_diverged:
            # Far from the feasible set, the cost may fall faster than any penalty rises. So the
            # search now rejects points where the terms sum(l c + r c^2 / 2) exceed their bound
            # |l slopes| d + rho curvature d^2 / 2 at the distance d.
            pull, d = arrays.norm(multipliers * scales.slopes), 2 * limit
            run.subproblem.ceiling = pull * d + self.penalty * scales.curvature * d * d / 2
        if not run.start_at(before.point):
            return Status.NON_FINITE
        # With this `scale`, `Convergence` asks only for a small gradient, and skips its checks.
        outcome = self._minimize(multipliers, penalties, self._tolerance, scale=math.inf)
        is_stationary = outcome.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
        is_final = outcome.is_feasible and is_stationary
        if is_final:
            # In single precision, a relative gradient of 1e-6 is out of reach of a penalized cost.
            scale = scales.gradient * max(math.sqrt(run.objective.eps) / DEFAULT_TOLERANCE, 1)
            outcome = self._minimize(multipliers, penalties, run.options.min_gradient_norm, scale)
        status = outcome.status  # None if the solve has gone too far.
        after = run.estimate(outcome.point, outcome.multipliers if status else multipliers)
        if after is None or run.distance(after.values) > limit or self._is_at_pole(status, after):
            self._has_diverged = True
            run.driver.descent.forget()
            return self._raise_penalty(Status.NON_FINITE)
        if status is Status.CONVERGED and is_final and outcome.is_feasible:
            run.recorder.current = after
            return status
        run.move_to(after, rescale=status is None)
        if status is None:
            # A cost that falls without end may also mean that no point is feasible.
            self._residuals = None
            self._restoration_share = 0.0 if run.is_feasible() else _ALMOST_NONE
            return Status.NON_FINITE if after.cost < self._first_floor else None
        if status in (Status.CALLBACK, Status.NOT_DESCENT):
            return status
        if status in AT_A_LIMIT:  # If that is the inner optimizer's own, the same solve goes on.
            return None if run.recorder.iterations > steps else run.spent_limit() or status
        self._multipliers, self._residuals = outcome.multipliers, outcome.residuals
        if outcome.is_feasible:
            return self._lower_penalty(status)
        return self._prepare_next_round(outcome, before)

    def _minimize(
        self, multipliers: np.ndarray, penalties: np.ndarray, tolerance: float | None, scale: float
    ) -> _Outcome:
        run, scales, floor = self._run, self._run.scales, self._floor()
        fallen = run.recorder.current.cost - scales.curvature * scales.length**2

        def has_gone_far(iterate: Iterate) -> bool:
            return iterate.cost < fallen and (
                iterate.cost < floor or scales.are_outgrown_at(iterate.point)
            )

        status, point = run.minimize(tolerance, has_gone_far, scale)
        values = values_or_nan(run.values, point)
        lowest = np.where(run.constraints.is_inequality, 0.0, -math.inf)
        updated = np.maximum(multipliers + penalties * values, lowest)
        residuals = np.maximum(values, lowest - multipliers / penalties)
        earlier = (
            math.inf if self._residuals is None else arrays.norm(self._residuals / scales.slopes)
        )
        is_slow = arrays.norm(residuals / scales.slopes) > _PROGRESS * earlier
        allowed = run.allowances if is_slow and status is not Status.CONVERGED else run.targets
        is_feasible = bool((self._errors(values, updated) <= allowed).all())
        return _Outcome(status, point, updated, residuals, is_slow, is_feasible)

    def _is_at_pole(self, status: Status | None, after: Estimate) -> bool:
        """Whether the cost has fallen without end, though the point has not gone far."""
        scales = self._run.scales
        if status is None:
            return not scales.are_outgrown_at(after.point)
        steepest = self.penalty * scales.gradient / math.sqrt(self._run.objective.eps)
        return status is not Status.CONVERGED and after.gradient_norm > steepest

    def _prepare_next_round(self, outcome: _Outcome, before: Estimate) -> Status | None:
        """After a round that ends infeasible, choose the next tolerance and penalty."""
        run, scales = self._run, self._run.scales
        # A residual at the distance d changes the gradient by about this stiffness times d.
        stiffness = self.penalty * scales.gradient / scales.length
        needed = min(self._target(), stiffness * float((run.targets / scales.slopes).min()))
        forced = _FORCING * stiffness * arrays.norm(outcome.residuals / scales.slopes)

        self._tolerance = max(min(forced, self._tolerance), _PROGRESS * needed)
        is_flat = run.distance(run.recorder.current.values) > _STALLED * run.distance(before.values)
        has_stalled = self._was_slow and is_flat and not run.is_feasible()
        self._restoration_share = 0.5 if has_stalled else 0.0
        self._was_slow = outcome.is_slow
        failure = Status.PRECISION_LIMIT if outcome.status is Status.CONVERGED else outcome.status
        if is_flat and outcome.is_slow:  # This adds a second factor to that of `_raise_penalty`.
            self.penalty *= _GROWTH
        return self._raise_penalty(failure) if outcome.is_slow else None

    def _raise_penalty(self, failure: Status | None) -> Status | None:
        """Returns `failure` if the cost would be lost in the rounding of the penalty."""
        self.penalty *= _GROWTH
        return None if self.penalty * self._run.objective.eps < 1 else failure

    def _lower_penalty(self, failure: Status) -> Status | None:
        """After a round that ends feasible but stuck. Returns `failure` if no lower one is left.

        The penalty magnifies rounding, and good multipliers need less of it. As in ALGENCAN, each
        decrease raises the floor for the next.
        """
        if self.penalty <= self._least_penalty:
            return failure
        self.penalty, self._residuals, self._was_slow = self.penalty / _GROWTH, None, False
        self._least_penalty *= math.sqrt(_GROWTH)
        return None

    def _restore(self) -> Status | None:
        run, scales = self._run, self._run.scales
        status = restore(run, self._start, self._restoration_share)
        self._restoration_share, self._residuals, self._was_slow = 0.0, None, False
        if run.scales is not scales:  # The point has moved too far for its multipliers.
            self._multipliers = np.zeros_like(self._multipliers)
            self._tolerance = _FORCING * run.scales.gradient
        return status
