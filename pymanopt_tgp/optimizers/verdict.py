"""The second-order test at the end of a run: would a Newton step still lower the cost?

One gradient norm cannot tell that a run is done if the unknowns have different units. So where the
loop would end by the default tolerance, or is stuck, a scaled Newton step is computed and tried.
The verdict stands if that step is negligible, or if it gains at most

    1e-8 min(|f|, V),

where V is the variation of the cost: its fall since the start, or its change over a tenth of the
size of the unknowns if that is more. V keeps a constant in the cost from hiding a gain. Otherwise
the run takes Newton steps for as long as they gain more, and then returns to the loop.

Above 32 dimensions the Newton equation is solved only in part, so these steps do little more than
correct the units. Unless the loop is stuck, it is then resumed instead, with a gradient tolerance
ten times as small, in three cases: the units are not mixed; a solve has hit its limit on products;
or the loop has an estimate of the Hessian. That estimate also gives the gain without evaluations.
"""

import math

import numpy as np

from pymanopt_tgp.evaluation.hessian import ProbeFailed
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.evaluation.scaled_hessian import ScaledHessian
from pymanopt_tgp.geometry.sizes import rounding_sizes, typical_sizes
from pymanopt_tgp.optimizers.loop import Descent, Minimize
from pymanopt_tgp.optimizers.progress import Progress
from pymanopt_tgp.optimizers.stopping import Stopping
from pymanopt_tgp.optimizers.tolerance import DEFAULT_TOLERANCE
from pymanopt_tgp.scalings.given import Scale
from pymanopt_tgp.steps.curve import Step
from pymanopt_tgp.steps.newton_step import NewtonModel
from pymanopt_tgp.steps.rule import StepRule
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.status import Halt, Status

# The relative gain that matters. It leaves a relative error of about 1e-4 in the unknowns.
RELATIVE_GAIN = 1e-8
# Up to this dimension the Newton equation is solved in full. Beyond it, the work is limited.
_SMALL = 32
# If the minimum is 0, a Newton step always gains a large share of the cost, so the test never
# passes. Near zero it may take this many evaluations, or half as many as the run so far. That is
# enough if the Hessian is regular there, and ends the slow approach to a singular minimum.
_WORK_NEAR_ZERO = 200


class NewtonCheck:
    """Tests the verdicts of one run.

    Args:
        objective: The objective.
        step_rule: If its steps are prescribed, Newton steps are taken only when it is stuck.
        has_default_tolerance: Otherwise a gradient within the tolerance needs no test.
    """

    def __init__(
        self, objective: Objective, step_rule: StepRule, has_default_tolerance: bool
    ) -> None:
        self._objective, self._step_rule = objective, step_rule
        self._has_default_tolerance = has_default_tolerance
        self._passed = -1, 0.0  # The iteration and the cost at which a test last found no gain.

    def minimize(
        self, inner: Minimize, descent: Descent, progress: Progress, stopping: Stopping
    ) -> Status:
        """Descend with `inner` until it has a reason to stop that no Newton step overturns."""
        newton = NewtonSteps(self._objective, progress.start_point, progress.start_cost)
        while self._needs_test(status := inner(descent, progress, stopping), progress):
            try:
                if verdict := self._test(status, newton, descent, progress, stopping):
                    return verdict
            except Halt as halt:  # The user's limit on evaluations or time.
                return halt.status
        return status

    def _needs_test(self, status: Status, progress: Progress) -> bool:
        objective, current = self._objective, progress.current
        if status is Status.LINE_SEARCH_FAILED:
            # A failed first search means a wrong gradient, unless a linear factor has mixed units.
            may_be_right = progress.iterations > 0 or objective.geometry.has_linear_factor
            return may_be_right and not objective.batches.are_detected
        iteration, cost = self._passed
        if iteration == progress.iterations and abs(current.cost - cost) <= current.cost_noise:
            return False
        if status is Status.CONVERGED:
            return self._has_default_tolerance
        return status is Status.PRECISION_LIMIT and self._step_rule.has_line_search

    def _test(
        self,
        status: Status,
        newton: "NewtonSteps",
        descent: Descent,
        progress: Progress,
        stopping: Stopping,
    ) -> Status | None:
        """The final status, or None if the loop is to go on."""
        is_met, was_stuck = status is Status.CONVERGED, stopping.is_stuck
        is_large = self._objective.geometry.manifold.dim > _SMALL
        inverse = descent.direction.inverse_hessian if is_large and not was_stuck else None
        found = None
        if not (is_met and inverse and newton.gains_nothing(progress.current, inverse)):
            found = newton.search(progress.current, is_met, is_first=True)
        if found is None:
            self._passed = progress.iterations, progress.current.cost
            is_rounding = status is Status.LINE_SEARCH_FAILED and newton.is_at_rounding
            return stopping.at_precision_limit(progress.current) if is_rounding else status
        is_loop_better = is_large and (inverse or not newton.has_mixed_units)
        if (self._step_rule.is_prescribed or is_loop_better) and not was_stuck:
            stopping.postpone(progress.current)
            return None
        if not self._step_rule.has_line_search:
            return Status.PRECISION_LIMIT
        self._objective.forget_noise()
        matters = True
        while found:
            if limit := stopping.limit_or_callback(progress):
                return limit if matters else None
            progress.record_step(found)
            stopping.observe(found)
            stopping.resume_at(progress.current)
            descent.restart()
            if matters and newton.is_unfinished and not was_stuck:
                stopping.postpone(progress.current)
                return None
            is_met = stopping.is_within_tolerance(progress.current)
            if is_met and not (matters and self._has_default_tolerance):
                break
            found = newton.search(progress.current, is_met, is_first=False)
            matters = found is not None
            found = found or newton.refine()
        self._passed = progress.iterations, progress.current.cost
        return None


class NewtonSteps:
    """Finds the Newton steps that matter in a run, which began at this point and cost.

    Attributes:
        is_at_rounding: Whether the latest search found its step or its gain lost in rounding.
        is_unfinished: Whether its solve hit the limit on products. The first search, whose limit
            is lower, does not count.
    """

    def __init__(self, objective: Objective, start_point: Point, start_cost: float) -> None:
        self._objective, self._start_point, self._start_cost = objective, start_point, start_cost
        self._hessian: ScaledHessian | None = None
        self._model: NewtonModel | None = None
        self._work_before, self._near_zero_at, self._last_cost = 0, math.inf, start_cost
        self.is_at_rounding = self.is_unfinished = False

    @property
    def has_mixed_units(self) -> bool:
        return self._hessian is not None and self._hessian.has_mixed_units()

    def gains_nothing(self, current: Iterate, inverse_hessian: Scale) -> bool:
        """Whether the Newton step of an estimated Hessian promises no gain that matters."""
        point, gradient = current.point, current.gradient
        gain = self._objective.geometry.inner(point, gradient, inverse_hessian(point, gradient)) / 2
        return gain <= RELATIVE_GAIN * min(abs(current.cost), self._start_cost - current.cost)

    def search(self, current: Iterate, is_met: bool, is_first: bool) -> Step | None:
        """A step whose gain matters, if there is one.

        Args:
            current: The iterate to step from.
            is_met: Whether its gradient is within the tolerance.
            is_first: False if the step before was one of these.
        """
        objective = self._objective
        work = objective.cost_evaluations + objective.hessian_evaluations
        if is_first:
            self._hessian, self._work_before = None, work
        self._model, self.is_at_rounding = None, False
        if not current.gradient_norm or (is_met and self._is_good_enough(current, work)):
            return None
        if objective.geometry.manifold.dim <= _SMALL:
            most, reduction = 2 * _SMALL, math.sqrt(objective.eps)
        elif is_first and is_met:  # Most runs end here, and should hardly notice.
            most, reduction = max(self._work_before // 12, 4), 1e-3
        else:
            most, reduction = max(self._work_before // 8, _SMALL), 1e-3
        random = np.random.default_rng(work - self._work_before)
        may_be_noisy = objective.noise.gradient > 0
        try:
            hessian = ScaledHessian(objective, current, random, self._hessian, may_be_noisy)
            model = NewtonModel(objective, hessian, most, reduction)
            self._hessian, self._model = hessian, model
            self.is_unfinished = not (is_first or model.is_solved)
            is_short = self._is_short(hessian, model, DEFAULT_TOLERANCE if is_met else 0.0)
            self.is_at_rounding = is_short or model.gain(model.radius) <= current.cost_noise
            # In scaled coordinates the curvature is near 1, so a squared length is a cost.
            size, tenth = abs(current.cost), hessian.typical_length() / 10
            variation = max(self._start_cost - current.cost, tenth * tenth)
            least_gain = max(RELATIVE_GAIN * min(size, variation), 16 * objective.eps * size)
            if is_short or model.gain(model.radius) <= least_gain:
                return None
            step = model.search(least_gain)
            if step is None and hessian.limit_weights():
                self._model = NewtonModel(objective, hessian, most, reduction)
                step = self._model.search(least_gain)
            return step
        except ProbeFailed:
            return None

    def _is_good_enough(self, current: Iterate, work: int) -> bool:
        """Whether a point within the tolerance can do without a Newton step."""
        geometry, size = self._objective.geometry, abs(current.cost)
        fall, self._last_cost = self._last_cost - current.cost, current.cost
        if size <= RELATIVE_GAIN * min(self._start_cost - current.cost, 1.0):
            self._near_zero_at = min(self._near_zero_at, work)
            budget = max(_WORK_NEAR_ZERO, self._near_zero_at / 2)
            # The minimum may be small but not zero if the cost levels off, or if the start was far
            # larger than the answer. That is worth more work.
            has_shrunk = 10 * current.rounding_scale < geometry.rounding_scale(self._start_point)
            if work - self._near_zero_at > budget * (10 if has_shrunk or fall < size / 10 else 1):
                return True
        # Where the cost is convex, no step gains more than the slope times the manifold's size.
        bound = current.gradient_norm * geometry.manifold_scale(current.point)
        is_compact = geometry.has_nearest_point and not geometry.has_linear_factor
        return is_compact and bound <= DEFAULT_TOLERANCE * size

    def _is_short(self, hessian: ScaledHessian, model: NewtonModel, share: float) -> bool:
        """Whether the step is within this share of the unknowns' sizes, or within their rounding.

        It must be so in the scaled norm, which sees small unknowns with a large effect, and in the
        plain one, which sees those with a small effect.
        """
        geometry, point = self._objective.geometry, hessian.iterate.point
        typical = typical_sizes(geometry, point, self._start_point)
        pairs = zip(typical, rounding_sizes(geometry, point), strict=True)
        sizes = [share * size + 4 * self._objective.eps * rounding for size, rounding in pairs]
        if model.radius > hessian.norm_of_sizes(sizes):
            return False
        return geometry.norm(point, model.direction(model.radius)) <= arrays.norm(sizes)

    def refine(self) -> Step | None:
        """The step that the latest search passed over, if it at least halves the gradient norm."""
        try:
            return self._model.refinement() if self._model else None
        except ProbeFailed:
            return None
