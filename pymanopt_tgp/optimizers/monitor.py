"""Follows a run: holds the current iterate, reports it, and knows when to stop."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_tgp import arrays
from pymanopt_tgp.objective import Iterate, Objective
from pymanopt_tgp.optimizers.report import Report
from pymanopt_tgp.optimizers.result import State, TGPResult, describe
from pymanopt_tgp.status import Status
from pymanopt_tgp.steps.audit import GradientAudit
from pymanopt_tgp.steps.curve import Step
from pymanopt_tgp.steps.noise import CostNoise

# Steps without a new lowest cost or gradient norm that end a run: at the level of rounding,
# and elsewhere (where long runs get longer, since ill-conditioned ones idle for long).
_PATIENCE_AT_ROUNDING = 10
_PATIENCE = 500
_STUCK = (Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT)


class Monitor:
    def __init__(
        self,
        objective: Objective,
        start: Iterate,
        options: dict[str, Any],
        report: Report,
        callback: Callable[[State], Any] | None,
        start_time: float,
        expects_descent: bool,
    ) -> None:
        self.current = start
        self._objective, self._options, self._report = objective, options, report
        self._callback, self._start_time = callback, start_time
        self._expects_descent = expects_descent
        self._iterations, self._first_norm = 0, start.gradient_norm
        self._step_size = math.inf
        self._verdict: Status | None = None
        # A fixed step may be running on mini-batches, whose costs contradict at random.
        patience = 1 if expects_descent else 6
        self._audit = GradientAudit(objective, CostNoise(start), patience)
        self._mark_progress(start.cost, start.gradient_norm)
        report.add(0, start)

    def reason_to_stop(self) -> Status | None:
        gradient_norm = self.current.gradient_norm
        if gradient_norm < self._options["min_gradient_norm"] or gradient_norm == 0:
            return Status.WRONG_GRADIENT if self._audit.has_doubts else Status.CONVERGED
        if self._step_size < self._options["min_step_size"]:
            return self._verdict or Status.MIN_STEP_SIZE
        return self._verdict or self._spent_limit()

    def may_step(self) -> bool:
        return self._verdict is not Status.CALLBACK and self._spent_limit() is None

    def _spent_limit(self) -> Status | None:
        if self._iterations >= self._options["max_iterations"]:
            return Status.MAX_ITERATIONS
        if time.perf_counter() - self._start_time >= self._options["max_time"]:
            return Status.MAX_TIME
        return None

    def diagnose(self, status: Status) -> Status:
        """A descent that is stuck has met the limit of precision only if its gradient is tiny."""
        if not (self._expects_descent and status in _STUCK):
            return status
        reduced = self._objective.eps ** (2 / 3) * self._first_norm
        is_tiny = self.current.gradient_norm < max(64 * self.current.gradient_noise, reduced)
        return Status.PRECISION_LIMIT if is_tiny else Status.LINE_SEARCH_FAILED

    def record_step(self, step: Step) -> None:
        self._advance(step.end, step.length)
        if self._report.has_rows:
            details = {"tau": step.tau, "slope": step.curve.slope, "reference_cost": step.reference}
            self._report.add(self._iterations, step.end, step_size=self._step_size, **details)
        self._audit.inspect(step)
        self._watch_progress(step)
        if self._callback:
            self._call_back(self._callback)

    def record_jump(self, landing: Iterate) -> None:
        distance = arrays.norm(arrays.map_leaves(np.subtract, landing.point, self.current.point))
        self._advance(landing, distance)
        self._report.add(self._iterations, landing, step_size=distance, jump=True)
        self._verdict = None
        self._mark_progress(landing.cost, landing.gradient_norm)
        if self._callback:
            self._call_back(self._callback)

    def _advance(self, iterate: Iterate, step_size: float) -> None:
        self.current, self._step_size, self._iterations = iterate, step_size, self._iterations + 1

    def _mark_progress(self, cost: float, gradient_norm: float) -> None:
        self._lowest_cost, self._lowest_norm = cost, gradient_norm
        self._last_progress = self._iterations

    def _watch_progress(self, step: Step) -> None:
        end = step.end
        if end.cost < self._lowest_cost - end.cost_noise:
            self._mark_progress(end.cost, end.gradient_norm)
        elif end.gradient_norm < 0.999 * self._lowest_norm:
            self._mark_progress(self._lowest_cost, end.gradient_norm)
        elif (idle := self._iterations - self._last_progress) >= _PATIENCE_AT_ROUNDING:
            is_crawling = step.curve.is_at_rounding_level(step.tau, ulps=4)
            is_lost = self._expects_descent and idle >= max(_PATIENCE, self._last_progress)
            if is_crawling or is_lost or end.gradient_norm < end.gradient_noise:
                self._verdict = self.diagnose(Status.PRECISION_LIMIT)

    def _call_back(self, callback: Callable[[State], Any]) -> None:
        current = self.current
        point = arrays.map_leaves(np.array, current.point)
        state = State(self._iterations, point, current.cost, current.gradient_norm, self._step_size)
        try:
            answer = callback(state)
        except StopIteration:
            answer = True
        if isinstance(answer, bool | np.bool_) and answer:
            self._verdict = Status.CALLBACK

    def result(self, status: Status) -> TGPResult:
        seconds = time.perf_counter() - self._start_time
        message = describe(status, self._options, self._iterations, seconds)
        self._report.close(message)
        return TGPResult(
            point=self.current.point,
            cost=self.current.cost,
            iterations=self._iterations,
            stopping_criterion=message,
            time=seconds,
            cost_evaluations=self._objective.cost_evaluations,
            step_size=self._step_size if self._iterations else 0.0,
            gradient_norm=self.current.gradient_norm,
            log=self._report.log,
            status=status,
            converged=status is Status.CONVERGED,
            gradient_evaluations=self._objective.gradient_evaluations,
        )
