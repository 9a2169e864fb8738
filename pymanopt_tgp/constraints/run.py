"""One constrained run: it calls the inner optimizer within the limits, and builds the result."""

import contextlib
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.constraints.functions import Constraints
from pymanopt_tgp.constraints.result import ConstrainedResult, RoundReport
from pymanopt_tgp.constraints.scales import NEIGHBOURHOOD, Scales, random_directions
from pymanopt_tgp.constraints.subproblem import EarlyStop, Subproblem
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.optimizers.progress import asks_to_stop
from pymanopt_tgp.optimizers.result import State, TGPResult, describe
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.status import Halt, Status

DEFAULT_CONSTRAINT_TOLERANCE = 1e-8  # ALGENCAN's.
AT_A_MINIMUM = (Status.CONVERGED, Status.PRECISION_LIMIT)
AT_A_LIMIT = (Status.MAX_ITERATIONS, Status.MAX_TIME, Status.MAX_COST_EVALUATIONS)


@dataclass(frozen=True)
class Estimate:
    """A point with multipliers. Constraints and multipliers are flat, and in the user's units.

    Attributes:
        iterate: The point, with the user's cost and its gradient.
        values: Those of the constraints.
        gradient: That of the Lagrangian.
    """

    iterate: Iterate
    values: np.ndarray
    multipliers: np.ndarray
    gradient: Vector
    gradient_norm: float


class ConstrainedRun:
    """Evaluates the start when it is made. An error there leaves no partial result.

    Attributes:
        objective: The user's cost. Its counts include those of the inner runs.
        current: The latest estimate of the solution.
        least_infeasible: The estimate with the least `distance` so far.
        scales: Those near `current`.
        iterations: The steps of all inner runs.
    """

    def __init__(
        self, name: str, problem: Problem, start: Any, options: dict[str, Any], start_time: float
    ) -> None:
        self.options, self._start_time = options, start_time
        self._deadline = start_time + options["max_time"]
        geometry, evaluations = geometry_of(problem.manifold), options["max_cost_evaluations"]
        self.objective = Objective(problem, geometry, evaluations, self._deadline)
        self.objective.backend.begin(options["jit"])
        first = self.objective.first_iterate(start)
        self.constraints = Constraints(options, geometry, self.objective.backend, first.point)
        for part, _ in self.constraints.parts:
            part.check_gradient(first.point, lambda: _nearby(geometry, first))
        values = self.constraints.start_values
        self.current = Estimate(
            first, values, np.zeros_like(values), first.gradient, first.gradient_norm
        )
        self.least_infeasible = self.current
        self._start = first.point
        self.scales = self._scales_at(self.current)
        self.iterations, self._rounds, self._step_size = 0, 0, 0.0
        self._report = RoundReport(name, options)
        self._add_row(0.0)

    def minimize(
        self, subproblem: Subproblem, start: Point, tolerance: float | None
    ) -> tuple[Status | None, Point]:
        """One inner run's status and point. The status is None if `subproblem` stopped it."""
        options, inner = self.options, self.options["inner"]
        if status := self.spent_limit():
            raise Halt(status)
        own, spent = bridge.options_of(inner), self.objective.cost_evaluations
        left = {
            "max_time": self._deadline - time.perf_counter(),
            "max_iterations": options["max_iterations"] - self.iterations,
            "max_cost_evaluations": options["max_cost_evaluations"] - spent - 1,  # For `estimate`.
        }
        limits = {name: min(value, own[name]) for name, value in left.items()}
        limits["min_step_size"] = max(options["min_step_size"], own["min_step_size"])
        try:
            result = inner.for_subproblem(tolerance, **limits).run(
                subproblem.as_problem(), initial_point=start
            )
        except EarlyStop as stop:
            self._count(getattr(stop, "partial_result", None))
            return None, stop.point
        except BaseException as error:
            self._count(partial := getattr(error, "partial_result", None))
            with contextlib.suppress(Exception, KeyboardInterrupt):  # It may well raise again.
                if partial and (last := self.estimate(partial.point, self.current.multipliers)):
                    self.current = last
            raise
        self._count(result)
        return result.status, result.point

    def _count(self, result: TGPResult | None) -> None:
        """Add the work of an inner run. One without a result has ended at its first evaluation."""
        objective = self.objective
        objective.cost_evaluations += result.cost_evaluations if result else 1
        if result:
            objective.gradient_evaluations += result.gradient_evaluations
            objective.hessian_evaluations += result.hessian_evaluations
            self.iterations += result.iterations
            self._step_size = result.step_size or self._step_size

    def spent_limit(self) -> Status | None:
        options = self.options
        if self.iterations >= options["max_iterations"]:
            return Status.MAX_ITERATIONS
        if time.perf_counter() >= self._deadline:
            return Status.MAX_TIME
        if self.objective.cost_evaluations + 2 > options["max_cost_evaluations"]:
            return Status.MAX_COST_EVALUATIONS
        return Status.MIN_STEP_SIZE if 0 < self._step_size < options["min_step_size"] else None

    def estimate(
        self, point: Point, multipliers: np.ndarray, values: np.ndarray | None = None
    ) -> Estimate | None:
        """Evaluates the Lagrangian from the user's functions. None if it is not finite."""
        iterate, geometry = self.objective.probe(point), self.objective.geometry
        if iterate is None:
            return None
        values = self.constraints.values(point) if values is None else values
        gradient = iterate.gradient
        for part, entries in self.constraints.parts:
            whole = part.gradient(point, multipliers[entries])
            gradient = gradient + geometry.gradient(point, whole)
        norm = geometry.norm(point, gradient)
        return Estimate(iterate, values, multipliers, gradient, norm) if norm < math.inf else None

    def move_to(self, estimate: Estimate, rescale: bool = False) -> None:
        self.current = estimate
        if self.distance(estimate.values) <= self.distance(self.least_infeasible.values):
            self.least_infeasible = estimate
        if rescale or not self.scales.are_valid_at(estimate.iterate.point):
            self.scales = self._scales_at(estimate)

    def _scales_at(self, estimate: Estimate) -> Scales:
        at, values = estimate.iterate, estimate.values
        return Scales(self.objective, self.constraints, at, values, self._start)

    def distance(self, values: np.ndarray) -> float:
        """The norm of the violations over their slopes: about the distance to the feasible set."""
        return arrays.norm(self.constraints.violations(values) / self.scales.slopes)

    def targets(self) -> np.ndarray:
        """For each entry, the violation that the run aims to get below."""
        tolerance = self.options["constraint_tolerance"] or DEFAULT_CONSTRAINT_TOLERANCE
        sizes = self.scales.slopes * self.scales.length
        # To aim below the rounding of an entry would drive the penalty up for nothing.
        target = np.maximum(tolerance * np.minimum(sizes, 1.0), 64 * self.scales.eps * sizes)
        return np.minimum(target, self.allowances())

    def allowances(self) -> np.ndarray | float:
        """For each entry, the violation that counts as feasible if rounding stops the run."""
        share = rounding_share(self.scales.eps)
        return (
            self.options["constraint_tolerance"] or share * self.scales.slopes * self.scales.length
        )

    def is_feasible(self) -> bool:
        return bool((self.constraints.violations(self.current.values) <= self.allowances()).all())

    def _violation(self) -> float:
        return float(self.constraints.violations(self.current.values).max(initial=0))

    def _add_row(self, penalty: float) -> None:
        self._report.add(
            round=self._rounds,
            iteration=self.iterations,
            point=self.current.iterate.point,
            cost=self.current.iterate.cost,
            constraint_violation=self._violation(),
            gradient_norm=self.current.gradient_norm,
            penalty=penalty,
        )

    def end_round(self, penalty: float) -> bool:
        """Report a round. Returns whether the callback asks to stop."""
        self._rounds += 1
        self._add_row(penalty)
        if (callback := self.options["callback"]) is None:
            return False
        iterate, norm = self.current.iterate, self.current.gradient_norm
        point = arrays.copied(iterate.point)
        state = State(self.iterations, point, iterate.cost, norm, self._step_size)
        return asks_to_stop(callback, state)

    def result(self, status: Status) -> ConstrainedResult:
        current, objective = self.current, self.objective
        seconds, point = time.perf_counter() - self._start_time, current.iterate.point
        message = describe(status, self.options, self.iterations, seconds, point)
        message += f" The largest violation of a constraint is {self._violation():.3g}."
        if status in (Status.LINE_SEARCH_FAILED, Status.WRONG_GRADIENT):
            message += " A constraint's gradient may be wrong too, which diagnose does not check."
        if status is Status.NON_FINITE:
            message += " The cost may have no minimum on the feasible set."
        self._report.close(message)
        multipliers = self.constraints.in_users_shapes(current.multipliers)
        return ConstrainedResult(
            point=point,
            cost=current.iterate.cost,
            iterations=self.iterations,
            stopping_criterion=message,
            time=seconds,
            cost_evaluations=objective.cost_evaluations,
            step_size=self._step_size,
            gradient_norm=current.gradient_norm,
            log=self._report.log,
            status=status,
            converged=status is Status.CONVERGED,
            gradient_evaluations=objective.gradient_evaluations,
            hessian_evaluations=objective.hessian_evaluations,
            constraint_violation=self._violation(),
            equality_multipliers=multipliers.get("equalities"),
            inequality_multipliers=multipliers.get("inequalities"),
            _is_feasible=self.is_feasible(),
            _cost_error=float(np.abs(current.multipliers * current.values).sum()),
        )


def rounding_share(eps: float) -> float:
    """The relative violation that rounding may leave, in a sum of many terms."""
    return max(DEFAULT_CONSTRAINT_TOLERANCE, 16 * eps)


def _nearby(geometry: Geometry, at: Iterate) -> Point | None:
    direction = next(random_directions(geometry, at, np.random.default_rng(0)), None)
    length = NEIGHBOURHOOD**2 * geometry.manifold_scale(at.point)
    return None if direction is None else geometry.move(at.point, direction, length)
