"""When a run is stuck, and whether rounding or the gradient is to blame.

A step is idle if it sets no new record for the cost or the gradient norm. A few idle steps end a
run at the level of noise. Elsewhere it takes many, since ill-conditioned runs idle for long.
"""

import math

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.optimizers.tolerance import STUCK_MARGIN
from pymanopt_tgp.steps.curve import Step
from pymanopt_tgp.support.status import Status

# A run ends after this many idle steps: the first number at the level of noise, and otherwise at
# least the second.
_PATIENCE_AT_ROUNDING = 10
_PATIENCE = 500


class Stagnation:
    """Watches the steps of one run."""

    def __init__(self, objective: Objective, start: Iterate, has_line_search: bool) -> None:
        self._objective, self._has_line_search = objective, has_line_search
        self._steps = 0
        self._next_measurement = 2 * _PATIENCE_AT_ROUNDING  # In idle steps.
        self._next_rounding = (
            4 if has_line_search and objective.geometry.has_linear_factor else math.inf
        )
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
        if self._steps >= self._next_rounding and self._has_large_offset(step):
            self._next_rounding = 2 * self._steps
            self._objective.measure_rounding(end)
        # At a minimum with exact zeros, the gradient can go on falling until it underflows.
        negligible = self._objective.eps * end.gradient_noise
        if end.cost < self._lowest_cost - end.cost_noise:
            self._mark_progress(end.cost, end.gradient_norm)
        elif negligible < end.gradient_norm < 0.999 * self._lowest_norm:
            self._mark_progress(self._lowest_cost, end.gradient_norm)
        elif idle >= _PATIENCE_AT_ROUNDING:
            is_noise = end.gradient_norm < end.gradient_noise
            is_tiny = step.curve.is_at_rounding_level(step.tau, ulps=4)
            if self._has_line_search:
                is_out_of_patience = idle >= max(_PATIENCE, self._last_progress)
                self.is_stuck = (
                    is_noise or is_tiny or is_out_of_patience or self._finds_noise(step, idle)
                )
            elif is_noise or (is_tiny and end.gradient_norm < STUCK_MARGIN * end.gradient_noise):
                # Tiny steps alone do not end a schedule, whose steps may yet grow.
                self.is_stuck = not self._objective.batches.varies_between_calls_or_steps()

    def _has_large_offset(self, step: Step) -> bool:
        """Whether the point is so large that a step changes only the last half of its digits."""
        size = step.end.rounding_scale
        return size > 1e4 and step.length < math.sqrt(self._objective.eps) * size

    def _finds_noise(self, step: Step, idle: int) -> bool:
        """Idle steps that leave the cost as it is may be following noise in the gradient."""
        end = step.end
        if idle < self._next_measurement or abs(step.change) > end.cost_noise:
            return False
        self._next_measurement = 4 * idle
        self._objective.measure_noise(end)
        return end.gradient_norm < end.gradient_noise

    def cause(self, current: Iterate) -> Status:
        """The gradient is blamed only if it, and the fall that it promises, exceed the noise."""
        self._objective.measure_noise(current)
        norm, curvature = current.gradient_norm, self._objective.noise.curvature
        is_hidden = 0 < curvature < math.inf and norm / curvature * norm < current.cost_noise
        is_noise = is_hidden or norm < STUCK_MARGIN * current.gradient_noise
        return Status.PRECISION_LIMIT if is_noise else Status.LINE_SEARCH_FAILED
