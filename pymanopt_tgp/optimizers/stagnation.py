"""When a run is stuck, and why."""

import math

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.optimizers.tolerance import STUCK_MARGIN
from pymanopt_tgp.steps.curve import Step
from pymanopt_tgp.support.status import Status

# Steps without a new lowest cost or gradient norm that end a run: at the level of rounding,
# and elsewhere (where long runs get longer, since ill-conditioned ones idle for long).
_PATIENCE_AT_ROUNDING = 10
_PATIENCE = 500


class Stagnation:
    def __init__(self, objective: Objective, start: Iterate, descends: bool) -> None:
        self._objective, self._descends = objective, descends
        self._first_norm = start.gradient_norm
        self._steps = 0
        self._next_measurement = 2 * _PATIENCE_AT_ROUNDING
        self.resume_at(start)

    def resume_at(self, iterate: Iterate) -> None:
        self.is_stuck = False
        self._mark_progress(iterate.cost, iterate.gradient_norm)

    def _mark_progress(self, cost: float, gradient_norm: float) -> None:
        self._lowest_cost, self._lowest_norm = cost, gradient_norm
        self._last_progress = self._steps

    def observe(self, step: Step) -> None:
        self._steps += 1
        end, idle = step.end, self._steps - self._last_progress
        if end.cost < self._lowest_cost - end.cost_noise:
            self._mark_progress(end.cost, end.gradient_norm)
        elif end.gradient_norm < 0.999 * self._lowest_norm:
            self._mark_progress(self._lowest_cost, end.gradient_norm)
        elif idle >= _PATIENCE_AT_ROUNDING:
            is_noise = end.gradient_norm < end.gradient_noise
            is_crawling = step.curve.is_at_rounding_level(step.tau, ulps=4)
            if self._descends:
                is_lost = idle >= max(_PATIENCE, self._last_progress)
                self.is_stuck = is_noise or is_crawling or is_lost or self._finds_noise(step, idle)
            elif is_noise or (
                is_crawling and end.gradient_norm < STUCK_MARGIN * end.gradient_noise
            ):
                # Tiny steps alone end no schedule, which may be warming up.
                self.is_stuck = not self._objective.batches.on_calls_or_steps()

    def _finds_noise(self, step: Step, idle: int) -> bool:
        """Idle steps that leave the cost as it is may be led by noise in the gradient."""
        end = step.end
        if idle < self._next_measurement or abs(step.change) > end.cost_noise:
            return False
        self._next_measurement = 4 * idle
        self._objective.measure_noise(end)
        return end.gradient_norm < end.gradient_noise

    def diagnose(self, current: Iterate) -> Status:
        """The gradient is blamed only if the fall that it promises stands clear of the noise."""
        self._objective.measure_noise(current)
        norm, curvature = current.gradient_norm, self._objective.noise.curvature
        reduced = self._objective.eps ** (2 / 3) * self._first_norm
        if norm < max(STUCK_MARGIN * current.gradient_noise, reduced):
            return Status.PRECISION_LIMIT
        if 0 < curvature < math.inf and norm / curvature * norm < current.cost_noise:
            return Status.PRECISION_LIMIT
        return Status.LINE_SEARCH_FAILED
