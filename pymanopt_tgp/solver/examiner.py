"""Judges each iterate: has the run converged, or stalled? It has converged if these three hold:

1. The gradient is small (see `tolerance`).
2. The gradient belongs to the cost: it is neither that of one mini-batch, nor contradicted by
   differences of the cost.
3. Unless the user gave a tolerance, a Newton step gains nothing that matters (see `newton_check`).

Each part may evaluate the user's functions, and is tested only if those before it hold. If only
the third fails, convergence is "denied", and the driver may take the Newton step instead. That step
is also looked for when a run is stuck, and after the driver has taken one.
A goal with a `rough_tolerance` asks for a gradient below that norm, and nothing else.
"""

import math

import numpy as np

from pymanopt_tgp.evaluation.derivative_checks import check_slopes
from pymanopt_tgp.evaluation.differences import random_tangent
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.geometry.bounds import within
from pymanopt_tgp.solver.examination import NOTHING_FOUND, Examination, Goal
from pymanopt_tgp.solver.newton_check import Finding, NewtonCheck
from pymanopt_tgp.solver.progress import Progress
from pymanopt_tgp.solver.recorder import Recorder
from pymanopt_tgp.solver.stalls import StallTest, is_on_boundary
from pymanopt_tgp.solver.tolerance import STUCK_MARGIN, GradientTolerance
from pymanopt_tgp.step.curve import Step
from pymanopt_tgp.step.descent import Descent
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import STUCK, Status

# The second part of the test is skipped if the trapezoid rule on the slopes predicts the last
# change of the cost with this relative error. If that part is made, it allows the gradient an error
# of this share of the gradient norm before the last step.
_AGREEMENT = 1e-2
# At the start there is no last step, so the error allowed is this share of the tolerance's
# reference norm.
_APPROXIMATION = 1e-4


class Examiner:
    """The tests for one solve, which begins at the recorder's current iterate.

    In its methods, `last` is the step that led to `current`, or None if no step along a curve did.

    Args:
        descent: It has the objective, the Hessian products and the direction.
        recorder: Only its first iterate and its count of iterations are read.
        options: The options.
        goal: What the solve is to reach.
    """

    def __init__(self, descent: Descent, recorder: Recorder, options: Options, goal: Goal) -> None:
        self._objective = descent.objective
        self._reliability = descent.reliability
        self._recorder = recorder
        self._options = options
        self._goal = goal
        self._start_cost = recorder.current.cost
        given = options.min_gradient_norm
        self._tolerance = GradientTolerance(self._objective, given, goal.reference_norm)
        self._newton = NewtonCheck(descent, recorder.current)
        self._stall = StallTest(self._reliability, options)
        # The latest Newton check. It is kept so that none is made twice at one iterate.
        self._finding: Finding | None = None
        # After a Newton step has denied convergence, the test is not repeated until the gradient
        # norm is below this ceiling, which is a tenth of the norm at that denial.
        self._ceiling = math.inf

    @property
    def target(self) -> float:
        """The approximate gradient norm at which the run will end."""
        if self._goal.rough_tolerance is not None:
            return self._goal.rough_tolerance
        return min(self._tolerance.target, self._ceiling)

    def resume(self) -> None:
        """Test convergence at any gradient norm again. The driver calls this after an escape."""
        self._ceiling = math.inf

    def examine(self, current: Iterate, progress: Progress) -> Examination:
        """Test for a stall, and for the three parts. The driver calls this before each step."""
        last = progress.last_step
        has_stalled = self._stall.test(current, progress)
        found = NOTHING_FOUND
        if not current.gradient_norm > self._ceiling:
            found = self._test_parts(current, last, is_stuck=False)
        if has_stalled and not found.verdict:
            return self.examine_failure(current, last, Status.PRECISION_LIMIT)
        return found

    def examine_failure(self, current: Iterate, last: Step | None, failure: Status) -> Examination:
        """Examine an iterate from which the steps cannot go on.

        If rounding is the cause, this tests the three parts of convergence, and one of the two
        default bounds on the gradient norm is enough.
        """
        found = NOTHING_FOUND
        if failure in STUCK and self._test_rounding(current, failure):
            found = self._test_parts(current, last, is_stuck=True)._replace(is_at_rounding=True)
        finding = self._finding
        step = finding.step if finding and finding.iterate is current else None
        return found._replace(failure=failure, step=step)

    def examine_after_newton_step(self, current: Iterate) -> Examination:
        """Look for another Newton step, unless the gradient is small: `examine` handles that."""
        if self._test_gradient(current, is_stuck=False):
            return NOTHING_FOUND
        return Examination(step=self._check_newton_step(current, has_small_gradient=False).step)

    def _test_parts(self, current: Iterate, last: Step | None, is_stuck: bool) -> Examination:
        """Test the three parts in turn. Updates the tolerance, and after a denial the ceiling."""
        if not self._test_gradient(current, is_stuck):
            return NOTHING_FOUND
        if self._goal.rough_tolerance is not None:
            return Examination(Status.CONVERGED)
        batches = self._reliability.batches
        if batches.are_detected or self._is_suspect(current, last):
            # `test_steps` and `test_calls` look for mini-batches. Both call the cost again, and
            # return True if its values keep changing.
            if not self._options.has_line_search and batches.test_steps():
                return NOTHING_FOUND  # A fixed step goes on with the next batch.
            if batches.test_calls() or self._find_contradiction(current, last):
                return Examination(Status.WRONG_GRADIENT)
        if self._options.min_gradient_norm is not None:
            return Examination(Status.CONVERGED)
        step = self._check_newton_step(current, has_small_gradient=True).step
        if step is None:
            return Examination(Status.CONVERGED)
        self._ceiling = current.gradient_norm / 10
        return Examination(is_denied=True, step=step, is_step_preferred=self._newton.is_preferred)

    def _test_gradient(self, current: Iterate, is_stuck: bool) -> bool:
        """Update the tolerance, which may take a probe. Returns whether the gradient is small."""
        if self._goal.rough_tolerance is not None:
            return current.gradient_norm <= self._goal.rough_tolerance
        self._tolerance.update(current, is_stuck)
        return self._tolerance.is_met(current, is_stuck)

    def _check_newton_step(self, current: Iterate, has_small_gradient: bool) -> Finding:
        """Make the Newton check and keep its finding, or repeat the one kept for this iterate."""
        if self._finding is None or self._finding.iterate is not current:
            self._finding = self._newton.check(current, has_small_gradient)
        return self._finding

    def _test_rounding(self, current: Iterate, failure: Status) -> bool:
        """Returns whether rounding is at fault. This may measure noise and make a Newton check."""
        # Near the boundary of the positive (definite) points, trials may round to points outside.
        if is_on_boundary(self._objective, current):
            return True
        if failure is Status.NON_FINITE:  # A step may divide by a square that has underflowed.
            return current.gradient_norm < current.gradient_noise
        if not self._options.has_line_search:  # A fixed step fails only if it changes no bit.
            return True
        self._reliability.measure_noise(current)
        is_noise = current.gradient_norm < STUCK_MARGIN * current.gradient_noise
        # If the run's very first line search fails, the gradient is taken to be wrong. The
        # exception is a linear space, where unknowns of very different sizes can make it fail too.
        may_be_right = self._recorder.iterations > 0 or self._objective.geometry.has_linear_factor
        if self._reliability.batches.are_detected or not (is_noise or may_be_right):
            return is_noise
        # This is done even if the gradient is noise, since the driver can take the step it finds.
        finding = self._check_newton_step(current, has_small_gradient=False)
        return is_noise or finding.is_at_rounding

    def _is_suspect(self, current: Iterate, last: Step | None) -> bool:
        """False if the values at hand show that cost and gradient agree."""
        if last is None:
            # The gradient's noise is in proportion to the Euclidean gradient. So a norm below the
            # noise means a large Euclidean gradient with no tangent part, and the point is truly
            # stationary. The gradient of one mini-batch would have a tangent part.
            return not current.gradient_norm < current.gradient_noise
        if current.cost > self._start_cost + current.cost_noise:
            return True  # Fixed steps may have followed a gradient of the wrong sign.
        # The trapezoid rule. The slopes at the step's two ends come multiplied by its length.
        predicted = math.fsum(last.curve.slopes(last.tau, current)) / 2
        return abs(last.change - predicted) > _AGREEMENT * abs(predicted) + current.cost_noise

    def _find_contradiction(self, current: Iterate, last: Step | None) -> bool:
        """Take differences of the cost, here and before the last step.

        Returns:
            Whether they contradict the gradient by more than an approximate one may be off.
        """
        objective = self._objective
        geometry = self._objective.geometry
        # Each line is an iterate, a vector there, and the error that the gradient may have.
        lines = []
        error = _APPROXIMATION * self._tolerance.reference_norm
        if last:
            origin = last.curve.origin
            lines.append((origin, origin.gradient, origin.gradient_norm))  # Only a gross error.
            error = _AGREEMENT * origin.gradient_norm
        anywhere = random_tangent(objective, current, np.random.default_rng(0))
        lines.append((current, anywhere, max(error, current.gradient_norm, self._tolerance.target)))
        for at, vector, allowed in lines:
            length = objective.lengths.difference_scale(at.point)
            direction = vector * (length / (geometry.norm(at.point, vector) or 1))
            direction = within(objective.bounds, at.point, direction)
            slope = geometry.inner(at.point, at.gradient, direction)
            if check_slopes(objective, [(at, direction, slope)], length * allowed).is_wrong:
                return True
        return False
