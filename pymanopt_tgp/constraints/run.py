"""One constrained run: it calls the inner optimizer within the limits, and builds the result."""

import contextlib
import dataclasses
import math
import time
from typing import Any

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.constraints.collection import Constraints
from pymanopt_tgp.constraints.functions import LOWEST
from pymanopt_tgp.constraints.result import ConstrainedResult, Estimate, RoundRecorder
from pymanopt_tgp.constraints.scales import Scales
from pymanopt_tgp.constraints.subproblem import Subproblem
from pymanopt_tgp.evaluation.backends import backend_of
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import ROUNDING
from pymanopt_tgp.evaluation.start import feasible_start
from pymanopt_tgp.geometry.bounds import interior
from pymanopt_tgp.geometry.lengths import GROWTH
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.optimizers.base import TGPOptimizer
from pymanopt_tgp.solver.examination import Goal
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import Halt, Reason, Status

DEFAULT_CONSTRAINT_TOLERANCE = 1e-8  # ALGENCAN's.
_ADVICE = {
    Status.LINE_SEARCH_FAILED: (
        " A constraint's gradient may be wrong too, which diagnose does not check."
    ),
    Status.NON_FINITE: (
        " The cost may have no minimum on the feasible set, or no value outside it. Rounds cross "
        "the constraints, so for bounds that the cost needs, use the manifold Box or Positive."
    ),
}
_ADVICE[Status.WRONG_GRADIENT] = _ADVICE[Status.LINE_SEARCH_FAILED]


class ConstrainedRun:
    """Evaluates the start when it is made. An error there leaves no partial result.

    One driver serves all rounds, so each round starts with the quasi-Newton pairs, the scalings and
    the Hessian's sparsity pattern from the round before. One objective counts all evaluations.

    Attributes:
        recorder: Records the rounds. Its `current` is the latest estimate of the solution.
        was_solved: Whether the run resumes a result that has converged.
        is_done: Whether that result still holds for this problem, so that no round is needed.
        least_infeasible: The estimate with the least `distance` so far.
        scales: The scales near the latest estimate, once `move_to` has been called.
        targets: For each entry, the violation that the run aims to get below.
        allowances: The violation that counts as feasible if rounding stops the run before that.
    """

    scales: Scales

    def __init__(
        self,
        problem: Problem,
        start: Any,
        resumed: ConstrainedResult | None,
        inner: TGPOptimizer,
        options: Options,
        start_time: float,
    ) -> None:
        geometry = geometry_of(problem.manifold)
        cost = backend_of(problem)
        self.options = options
        self._deadline = start_time + options.max_time
        self._own = inner.options(verbosity=0, log_verbosity=0)
        self.constraints = Constraints(options, geometry, cost, feasible_start(geometry, start))
        self.subproblem = Subproblem(problem, geometry, cost, self.constraints)
        limited = dataclasses.replace(self._own, max_cost_evaluations=options.max_cost_evaluations)
        self.driver, self._steps = inner.prepare(
            self.subproblem.problem, self.constraints.start, limited, start_time
        )
        self.objective = self.driver.objective
        first = self._steps.current
        self._start = first.point
        estimate = self._as_estimate(first, np.zeros(self.constraints.is_inequality.size))
        if resumed:
            given = self.constraints.from_users(
                [resumed.equality_multipliers, resumed.inequality_multipliers]
            )
            given[estimate.values <= LOWEST] = 0  # An inequality at minus infinity is inactive.
            with contextlib.suppress(Halt):
                estimate = self.estimate(first.point, given) or estimate
        self.least_infeasible = estimate
        self.was_solved = resumed is not None and resumed.converged
        self.is_done = resumed is not None and self._confirms(resumed, estimate, first.cost_noise)
        for part in self.constraints.parts:
            self.objective.assume_precision(part.eps)
        self.recorder = RoundRecorder(estimate, options, start_time, self._steps.to_users)
        self.allowances: Any = options.constraint_tolerance or DEFAULT_CONSTRAINT_TOLERANCE

    def _confirms(self, resumed: ConstrainedResult, now: Estimate, noise: float) -> bool:
        """Whether a result converged to these tolerances, and is as accurate on this problem."""
        if self._own.leave_saddles or self._own.explore:
            return False  # The earlier run may not have looked beyond its stationary point.
        tolerances = self.options.min_gradient_norm, self.options.constraint_tolerance
        errors = now.users_gradient_norm, now.violation, now.cost_error
        earlier = resumed.gradient_norm, resumed.constraint_violation, resumed._cost_error
        is_same = resumed._tolerances == tolerances and abs(now.cost - resumed.cost) <= noise
        return (
            resumed.converged and is_same and bool((np.multiply(errors, 1 - 1e-5) <= earlier).all())
        )

    def values(self, point: Point) -> np.ndarray:
        """Evaluate the constraints, as one flat array."""
        return self.constraints.values(self._steps.to_users(point))

    def _as_estimate(self, iterate: Iterate, multipliers: np.ndarray) -> Estimate:
        """Add the user's cost and the constraints' values to an iterate of the Lagrangian.

        The iterate must be the latest that was evaluated, since the subproblem keeps only one cost.
        """
        estimate = Estimate(iterate.point, self.subproblem.cost, None, 0)
        estimate.gradient_norm = iterate.gradient_norm
        estimate.users_gradient_norm = iterate.users_gradient_norm
        estimate.multipliers = multipliers
        estimate.values = self.values(iterate.point)
        estimate.violation = float(self.constraints.violations(estimate.values).max(initial=0))
        estimate.cost_error = float(np.abs(multipliers * estimate.values).sum())
        return estimate

    def estimate(self, point: Point, multipliers: np.ndarray) -> Estimate | None:
        """Set the subproblem to the Lagrangian, and evaluate it. None if it is not finite."""
        self.subproblem.set_lagrangian(multipliers)
        iterate = self.objective.probe(point)
        return self._as_estimate(iterate, multipliers) if iterate else None

    def choose_units(self) -> None:
        """Give the unknowns their units, and evaluate the first estimate again in them."""
        self.subproblem.set_cost_alone()
        first = self.recorder.current
        if self.driver.choose_units(self._steps, self._own):
            self.accept(self.estimate(first.point, first.multipliers) or first)

    def accept(self, estimate: Estimate) -> None:
        """Make this the latest estimate of the solution."""
        self.recorder.current = estimate

    def move_to(self, estimate: Estimate, rescale: bool = False) -> bool:
        """Accept an estimate to go on from, and measure new scales if asked to, or if needed.

        Returns:
            Whether the scales are new.
        """
        self.accept(estimate)
        needs_scales = rescale or not self.scales.are_valid_at(estimate.point)
        if needs_scales:
            self._measure_scales(estimate.point, rescale or self.scales.has_mixed_units)
        if self.distance(estimate.values) <= self.distance(self.least_infeasible.values):
            self.least_infeasible = estimate
        return needs_scales

    def _measure_scales(self, point: Point, may_be_mixed: bool) -> None:
        """Set `scales`, `allowances` and `targets` by evaluations near this point."""
        objective = self.objective
        self.subproblem.set_cost_alone()
        at = objective.probe(interior(objective.bounds, point))
        if at is None:
            raise Halt(Status.NON_FINITE)
        self.scales = Scales(
            objective, self.constraints, self.values, at, self._start, may_be_mixed
        )
        sizes = self.scales.slopes * self.scales.length
        given = self.options.constraint_tolerance
        self.allowances = given or rounding_share(objective.eps) * sizes
        aim = (given or DEFAULT_CONSTRAINT_TOLERANCE) * np.minimum(sizes, 1.0)
        # To aim below the rounding of an entry would drive the penalty up for nothing.
        reachable = np.maximum(aim, 64 * objective.eps * sizes)
        self.targets = np.minimum(reachable, self.allowances)

    def distance(self, values: np.ndarray) -> float:
        """The norm of the violations over their slopes: about the distance to the feasible set."""
        return arrays.norm(self.constraints.violations(values) / self.scales.slopes)

    def is_feasible(self) -> bool:
        """Whether the latest estimate is within the `allowances`."""
        violations = self.constraints.violations(self.recorder.current.values)
        return bool((violations <= self.allowances).all())

    def start_at(self, point: Point | None) -> bool:
        """Put the inner optimizer at a point. False if the subproblem is not finite there."""
        if status := self.spent_limit():
            raise Halt(status)
        self.driver.reliability.forget_noise()
        self._steps.step_size = math.inf
        if (iterate := self.objective.probe(point)) is None:
            return False
        self._steps.current = iterate
        lengths = self.objective.lengths
        if not lengths.lacks_first_step:  # Let the first step be about as long as the last round.
            lengths.set_first_step(point, lengths.step_scale(point) / GROWTH)
        return True

    def minimize(self, tolerance: float | None, goal: Goal) -> tuple[Reason, Point]:
        """Go on with the inner optimizer, and return why it ended and where.

        Its limits are the tighter of its own and what is left of the run's. Without a tolerance,
        it uses the default one. The recorder gets the new count of iterations.
        """
        objective = self.objective
        steps = self._steps
        options = self.options
        own = self._own
        inner = dataclasses.replace(
            own,
            min_gradient_norm=tolerance,
            max_iterations=min(options.max_iterations, steps.iterations + own.max_iterations),
            min_step_size=max(options.min_step_size, own.min_step_size),
        )
        deadline = min(self._deadline, time.perf_counter() + own.max_time)
        allowed = objective.cost_evaluations + own.max_cost_evaluations
        # One evaluation is kept for `estimate`.
        max_evaluations = min(options.max_cost_evaluations - 1, allowed)
        try:
            with objective.limited(max_evaluations, deadline):
                reason = self.driver.solve(steps, inner, goal)
        except BaseException:
            with contextlib.suppress(Exception, KeyboardInterrupt):  # It may well raise again.
                last = self.estimate(steps.current.point, self.recorder.current.multipliers)
                self.recorder.current = last or self.recorder.current
            raise
        finally:
            self.recorder.iterations = steps.iterations
            if steps.step_size < math.inf:
                self.recorder.step_size = steps.step_size
        return reason, steps.current.point

    def spent_limit(self) -> Status | None:
        """The limit of the whole run that allows no further round, if there is one."""
        options = self.options
        recorder = self.recorder
        if recorder.iterations >= options.max_iterations:
            return Status.MAX_ITERATIONS
        if time.perf_counter() >= self._deadline:
            return Status.MAX_TIME
        if self.objective.cost_evaluations + 2 > options.max_cost_evaluations:
            return Status.MAX_COST_EVALUATIONS
        return Status.MIN_STEP_SIZE if recorder.step_size < options.min_step_size else None

    def result(self, status: Status, header: dict[str, Any], penalty: float) -> ConstrainedResult:
        current = self.recorder.current
        of_equalities, of_inequalities = self.constraints.to_users(current.multipliers)
        remark = f" The largest violation of a constraint is {current.violation:.3g}."
        result = self.recorder.result(
            ConstrainedResult,
            status,
            self.objective,
            header,
            remark + _ADVICE.get(status, ""),
            constraint_violation=current.violation,
            equality_multipliers=of_equalities,
            inequality_multipliers=of_inequalities,
            _is_feasible=self.is_done or self.is_feasible(),
            _cost_error=current.cost_error,
            _penalty=penalty,
            _tolerances=(self.options.min_gradient_norm, self.options.constraint_tolerance),
        )
        result.log["stopping_criteria"]["constraint_tolerance"] = self.options.constraint_tolerance
        return result


def rounding_share(eps: float) -> float:
    """The relative violation that rounding may leave, in a sum of many terms."""
    return max(DEFAULT_CONSTRAINT_TOLERANCE, ROUNDING * eps)
