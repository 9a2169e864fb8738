"""The safeguarded augmented Lagrangian method (Birgin and Martinez; on manifolds, Liu and Boumal).

The constraints h(x) = 0 and g(x) <= 0 have the multipliers l and m. Each round minimizes, on the
manifold and to a tolerance that tightens,

    f(x) + sum_i (l_i h_i + r_i h_i^2 / 2) + sum_j (m_j v_j + r_j v_j^2 / 2),    v = max(g, -m / r)

and sets l = l + r h and m = max(0, m + r g), within wide bounds. The penalties r grow when the
residual, which is h and max(g, -m / r), has not fallen enough. A round whose residual is within the
tolerance goes on to the inner optimizer's test of convergence. With the new multipliers, the
gradient of its function is that of the Lagrangian, so that test is the run's too.

This version differs from the published one in three ways. First, each constraint has its own
penalty, rho * (curvature of f) / (the constraint's slope)^2, with one factor rho for all. That
curvature and the slopes are called the scales, and `scales` measures them near one point. Second, a
round that diverges is undone. A round also ends early if the cost falls far while the point moves
so far that the scales must be measured again; such a round is said to have "gone far". Third, when
the violation stalls, `restoration` minimizes it without the cost.
"""

import enum
import math
from typing import NamedTuple, cast

import numpy as np

from pymanopt_tgp.constraints.functions import values_or_nan
from pymanopt_tgp.constraints.restoration import restore
from pymanopt_tgp.constraints.result import Estimate
from pymanopt_tgp.constraints.run import ConstrainedRun
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.solver.examination import Goal
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.options import DEFAULT_TOLERANCE
from pymanopt_tgp.support.status import AT_A_LIMIT, Halt, Reason, Signal, Status

# rho starts at _GROWTH, and grows by that factor unless a round has shrunk the residual to
# _PROGRESS times its last value. If the violation has stalled too, it grows by that factor twice.
_GROWTH = 10.0
_PROGRESS = 0.25
# Updating the multipliers raises the gradient norm. The next round's tolerance is this share of
# that rise.
_FORCING = 1e-2
# The violation has stalled if a higher penalty leaves more than this share of it.
_STALLED = 0.9
# The share of the violation that restoration may leave: after a stall, and after a round that has
# gone far.
_SHARE_AFTER_STALL = 0.5
_SHARE_AFTER_GOING_FAR = 1e-6


class _Solve(NamedTuple):
    """Where the inner optimizer has ended.

    Attributes:
        reason: Its status, or STOP_CONDITION if the cost has fallen far and either the point has
            left the region where the scales hold or the cost seems unbounded.
        is_final: Whether it ran to the full test of convergence, and not to the round's tolerance.
        point: Its last point.
        multipliers: The updated ones, l + r h and max(0, m + r g).
        residuals: h and max(g, -m / r).
        is_slow: Whether the residuals have not fallen enough since the last round.
        is_feasible: Whether the point is feasible, and only active constraints have a multiplier.
    """

    reason: Reason
    is_final: bool
    point: arrays.Point
    multipliers: np.ndarray
    residuals: np.ndarray
    is_slow: bool
    is_feasible: bool


class _Outcome(enum.Enum):
    """How a round has ended."""

    DIVERGED = enum.auto()  # At a pole of the cost, or too far from the feasible set.
    SOLVED = enum.auto()  # Feasible and stationary.
    WENT_FAR = enum.auto()  # So far from its start that the scales no longer hold.
    ABORTED = enum.auto()  # By the inner optimizer's callback, or by an indefinite preconditioner.
    AT_A_LIMIT = enum.auto()  # The run's, or the inner optimizer's own.
    STUCK = enum.auto()  # Feasible, but not stationary.
    INFEASIBLE = enum.auto()  # Not feasible yet, which is how most rounds end.


class Rounds:
    """The rounds of one run. A method that returns a status ends the run with it; None goes on.

    Args:
        run: It evaluates the problem, runs the inner optimizer, and holds the latest estimate.
        penalty: The factor rho of the result that the run resumes, or 0.

    Attributes:
        penalty: The factor rho.
    """

    def __init__(self, run: ConstrainedRun, penalty: float) -> None:
        self._run = run
        self._start = run.recorder.current
        self._multipliers = run.recorder.current.multipliers
        self.penalty = max(penalty, _GROWTH)
        self._least_penalty = _GROWTH
        # Of the last round: its residuals, if they can be compared, and whether they fell slowly.
        self._residuals: np.ndarray | None = None
        self._was_slow = False
        self._has_diverged = False  # Whether any round so far has diverged.
        # If the next round is a restoration, the share of the violation that it may leave.
        self._restoration_share: float | None = None

    def solve(self) -> Status:
        """Take rounds, and record each, until there is a reason to stop."""
        recorder = self._run.recorder
        if self._run.is_done:  # It resumes a result that still holds.
            return Status.CONVERGED
        try:
            self._begin()
            while not recorder.is_called_off:
                penalty = self.penalty
                share = self._restoration_share
                status = self._round() if share is None else self._restore(share)
                recorder.add_round(penalty)
                if status:
                    return status
        except Halt as halt:
            return halt.status
        return Status.CALLBACK

    def _begin(self) -> None:
        """Choose the units, measure the scales, and set the first penalty and tolerance."""
        run = self._run
        run.choose_units()
        start = run.recorder.current
        run.move_to(start, rescale=True)
        scales = run.scales
        self._first_lowest_cost = self._lowest_cost()
        distance = run.distance(start.values) / scales.length
        if run.was_solved:
            # The run resumes a converged result, on a problem that has changed. So the answer has
            # moved, and a high penalty would make the steps towards it short. `change` is the
            # relative size of the problem's change, and rho is cut to _FORCING / change.
            change = max(distance, start.gradient_norm / scales.gradient)
            if self.penalty * change > _FORCING:
                self.penalty = max(_FORCING / change, _GROWTH)
        # This is about the gradient norm of the penalty terms.
        of_penalty = min(self.penalty * distance, 1.0) * scales.gradient
        first_norm = max(start.gradient_norm, of_penalty)
        self._tolerance = max(_FORCING * first_norm, self._final_norm())

    def _final_norm(self) -> float:
        """About the gradient norm, in the run's units, at which the run will end."""
        given = self._run.options.min_gradient_norm
        current = self._run.recorder.current
        ratio = 1.0  # A norm in the run's units, over that in the user's.
        if current.users_gradient_norm:
            ratio = current.gradient_norm / current.users_gradient_norm
        if given is not None:
            return given * ratio
        # The tighter of the relative bound and the absolute one.
        return DEFAULT_TOLERANCE * min(self._run.scales.gradient, ratio)

    def _lowest_cost(self) -> float:
        """A cost below this counts as unbounded: the present cost would be lost in its rounding."""
        scales = self._run.scales
        cost = self._run.recorder.current.cost
        return -(abs(cost) + scales.curvature * scales.length**2) / arrays.epsilon(0.0)

    def _round(self) -> Status | None:
        """Minimize the augmented Lagrangian from the latest estimate, and act on the outcome."""
        run = self._run
        scales = self._run.scales
        before = run.recorder.current
        iterations = run.recorder.iterations
        # The safeguard: with a larger multiplier, the cost would be lost in the term's rounding.
        bound = scales.curvature * scales.length / scales.slopes / run.objective.eps
        multipliers = np.clip(self._multipliers, -bound, bound)
        penalties = self.penalty * scales.curvature / scales.slopes**2
        # A round that ends farther than this from the feasible set has diverged.
        farthest = max(run.distance(before.values), scales.length)
        run.subproblem.set_terms(multipliers, penalties, self._ceiling(multipliers, farthest))
        if not run.start_at(before.point):  # This moves the inner optimizer, not the estimate.
            return Status.NON_FINITE
        solve = self._minimize(multipliers, penalties, is_final=False)
        if solve.is_feasible and solve.reason in (Status.CONVERGED, Status.PRECISION_LIMIT):
            solve = self._minimize(multipliers, penalties, is_final=True)
        if solve.reason is not Signal.STOP_CONDITION:
            multipliers = solve.multipliers
        after = run.estimate(solve.point, multipliers)
        outcome = self._outcome(solve, after, farthest)
        if after is None or outcome is _Outcome.DIVERGED:
            return self._undo()
        if outcome is _Outcome.SOLVED:
            run.accept(after)
            return Status.CONVERGED
        # `after` becomes the latest estimate, and the scales are measured again if they need it.
        run.move_to(after, rescale=outcome is _Outcome.WENT_FAR)
        has_stepped = run.recorder.iterations > iterations
        return self._prepare_next(outcome, solve, before, has_stepped)

    def _ceiling(self, multipliers: np.ndarray, farthest: float) -> float:
        """The sum of the terms of the constraints above which a trial is to be rejected.

        Far from the feasible set, the cost may fall faster than any penalty rises, as -x^4 does
        against a penalty in x^2. So once a round has diverged, the terms may not exceed |l slopes|
        d + rho curvature d^2 / 2. That is their bound at a distance d from the feasible set, and d
        is twice `farthest`.
        """
        if not self._has_diverged:
            return math.inf
        scales = self._run.scales
        d = 2 * farthest
        linear = arrays.norm(multipliers * scales.slopes) * d
        return linear + self.penalty * scales.curvature * d * d / 2

    def _minimize(self, multipliers: np.ndarray, penalties: np.ndarray, is_final: bool) -> _Solve:
        """Run the inner optimizer, to this round's tolerance or, if `is_final`, to convergence."""
        run = self._run
        scales = self._run.scales
        lowest_cost = self._lowest_cost()
        low_cost = run.recorder.current.cost - scales.curvature * scales.length**2

        def has_gone_far(iterate: Iterate) -> bool:
            if not iterate.cost < low_cost:
                return False
            return iterate.cost < lowest_cost or scales.are_outgrown_at(iterate.point)

        # In single precision, a relative gradient of 1e-6 is out of reach of a penalized cost.
        reference = scales.gradient * max(math.sqrt(run.objective.eps) / DEFAULT_TOLERANCE, 1)
        rough_tolerance = None if is_final else self._tolerance
        goal = Goal(rough_tolerance, reference, stop_condition=has_gone_far, keeps_units=True)
        reason, point = run.minimize(run.options.min_gradient_norm, goal)
        values = values_or_nan(run.values, point)
        lowest = np.where(run.constraints.is_inequality, 0.0, -math.inf)
        updated = np.maximum(multipliers + penalties * values, lowest)
        residuals = np.maximum(values, lowest - multipliers / penalties)
        is_slow = self._is_slow(residuals)
        # An entry with a multiplier must be active, so its slack counts as an error too.
        errors = np.where(updated > 0, np.abs(values), run.constraints.violations(values))
        # The run aims at violations within `targets`. If the residuals fall slowly and the solve
        # has not converged, rounding is the likely cause, and the wider `allowances` are enough.
        allowed = run.allowances if is_slow and reason is not Status.CONVERGED else run.targets
        is_feasible = bool((errors <= allowed).all())
        return _Solve(reason, is_final, point, updated, residuals, is_slow, is_feasible)

    def _is_slow(self, residuals: np.ndarray) -> bool:
        """Whether the residuals, over their slopes, have not fallen enough since the last round."""
        if self._residuals is None:
            return False
        slopes = self._run.scales.slopes
        return arrays.norm(residuals / slopes) > _PROGRESS * arrays.norm(self._residuals / slopes)

    def _outcome(self, solve: _Solve, after: Estimate | None, farthest: float) -> _Outcome:
        """Classify a round. `after` is the estimate at its end, or None if that is not finite."""
        if after is None or self._run.distance(after.values) > farthest:
            return _Outcome.DIVERGED
        if self._is_at_pole(solve.reason, after):
            return _Outcome.DIVERGED
        if solve.reason is Status.CONVERGED and solve.is_final and solve.is_feasible:
            return _Outcome.SOLVED
        if solve.reason is Signal.STOP_CONDITION:
            return _Outcome.WENT_FAR
        if solve.reason in (Status.CALLBACK, Status.NOT_DESCENT):
            return _Outcome.ABORTED
        if solve.reason in AT_A_LIMIT:
            return _Outcome.AT_A_LIMIT
        return _Outcome.STUCK if solve.is_feasible else _Outcome.INFEASIBLE

    def _is_at_pole(self, reason: Reason, after: Estimate) -> bool:
        """Whether the cost has fallen without end, though the point has not gone far."""
        scales = self._run.scales
        if reason is Signal.STOP_CONDITION:
            return not scales.are_outgrown_at(after.point)
        # Near a pole, a solve is stuck with a gradient far above any that the penalty explains.
        steepest = self.penalty * scales.gradient / math.sqrt(self._run.objective.eps)
        return reason is not Status.CONVERGED and after.gradient_norm > steepest

    def _undo(self) -> Status | None:
        """After a round that diverged: keep the earlier estimate, and raise the penalty.

        The inner optimizer forgets the curvature that it has learnt.
        """
        self._has_diverged = True
        self._run.driver.descent.forget()
        return self._raise_penalty(Status.NON_FINITE)

    def _prepare_next(
        self, outcome: _Outcome, solve: _Solve, before: Estimate, has_stepped: bool
    ) -> Status | None:
        """Set up the round after one that led from `before` to the run's latest estimate."""
        if outcome is _Outcome.WENT_FAR:
            return self._prepare_after_going_far()
        status = cast(Status, solve.reason)  # Only a round that went far ends with a signal.
        if outcome is _Outcome.ABORTED:
            return status
        if outcome is _Outcome.AT_A_LIMIT:
            # The next round continues this solve with the same multipliers. If the limit was the
            # whole run's and not the inner optimizer's own, that round halts at once.
            return None if has_stepped else self._run.spent_limit() or status
        self._multipliers = solve.multipliers
        self._residuals = solve.residuals
        if outcome is _Outcome.STUCK:
            return self._lower_penalty(status)
        return self._prepare_after_violation(solve, status, before)

    def _prepare_after_going_far(self) -> Status | None:
        """Ask for a restoration if the point is infeasible, since no feasible one may exist."""
        self._residuals = None
        if not self._run.is_feasible():
            self._restoration_share = _SHARE_AFTER_GOING_FAR
        is_unbounded = self._run.recorder.current.cost < self._first_lowest_cost
        return Status.NON_FINITE if is_unbounded else None

    def _prepare_after_violation(
        self, solve: _Solve, status: Status, before: Estimate
    ) -> Status | None:
        """Tighten the tolerance, raise the penalty if progress was slow, and restore at a stall."""
        run = self._run
        scales = self._run.scales
        # A residual that amounts to a distance d adds about stiffness * d to the gradient norm.
        stiffness = self.penalty * scales.gradient / scales.length
        needed = min(self._final_norm(), stiffness * float((run.targets / scales.slopes).min()))
        forced = _FORCING * stiffness * arrays.norm(solve.residuals / scales.slopes)
        self._tolerance = max(min(forced, self._tolerance), _PROGRESS * needed)
        has_stalled = run.distance(run.recorder.current.values) > _STALLED * run.distance(
            before.values
        )
        if self._was_slow and has_stalled and not run.is_feasible():
            self._restoration_share = _SHARE_AFTER_STALL
        self._was_slow = solve.is_slow
        if not solve.is_slow:
            return None
        if has_stalled:  # Then rho grows twice: here, and in `_raise_penalty`.
            self.penalty *= _GROWTH
        return self._raise_penalty(Status.PRECISION_LIMIT if status is Status.CONVERGED else status)

    def _raise_penalty(self, failure: Status) -> Status | None:
        """Raise rho. Returns `failure` if the cost would now be lost in the penalty's rounding."""
        self.penalty *= _GROWTH
        return None if self.penalty * self._run.objective.eps < 1 else failure

    def _lower_penalty(self, failure: Status) -> Status | None:
        """Lower rho after a round that is feasible but stuck, or return `failure` at its floor.

        A high penalty magnifies the rounding errors of the constraints, and with accurate
        multipliers a lower one is enough. As in ALGENCAN, each decrease raises the floor for the
        next.
        """
        if self.penalty <= self._least_penalty:
            return failure
        self.penalty /= _GROWTH
        self._least_penalty *= math.sqrt(_GROWTH)
        self._forget_progress()
        return None

    def _restore(self, share: float) -> Status | None:
        """Take a round that minimizes the violation alone, down to this share of it."""
        run = self._run
        status = restore(run, self._start, share)
        self._restoration_share = None
        self._forget_progress()
        if status:
            return status
        has_new_scales = run.move_to(run.recorder.current)
        if has_new_scales:  # The point has moved so far that its multipliers are useless too.
            self._multipliers = np.zeros_like(self._multipliers)
            self._tolerance = _FORCING * run.scales.gradient
        return None

    def _forget_progress(self) -> None:
        """Keep the next round from being compared with the last."""
        self._residuals = None
        self._was_slow = False
