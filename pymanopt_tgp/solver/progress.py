"""Follows the steps of a run, to tell when they have stalled and when a checkpoint is due.

A step is idle if it sets no new record for the cost or the gradient norm. A run has stalled after
many idle steps in a row. A checkpoint is an iterate at which the driver lets other methods, its
escapes, propose steps. After a stall, the driver either ends the run or calls `resume`.
"""

import math

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.evaluation.reliability import Reliability
from pymanopt_tgp.solver.newton_check import RELATIVE_GAIN
from pymanopt_tgp.solver.recorder import Recorder
from pymanopt_tgp.solver.tolerance import STUCK_MARGIN
from pymanopt_tgp.step.curve import Step
from pymanopt_tgp.support.options import Options

# At the level of noise, this many idle steps end a run.
_PATIENCE_AT_NOISE = 10
# Elsewhere it takes at least this many, since ill-conditioned runs idle for long.
_PATIENCE = 500
# The iterations before the first checkpoint. Their number doubles from one to the next.
_FIRST_CHECKPOINT = 16


class Progress:
    """The progress of one solve, which begins at the recorder's current iterate.

    Attributes:
        last_step: The step that led to the current iterate, or None if no step along a curve did.
        has_stalled: Whether the steps no longer improve the point.
    """

    def __init__(self, reliability: Reliability, recorder: Recorder, options: Options) -> None:
        self._reliability = reliability
        self._objective = reliability.objective
        self._recorder = recorder
        self._options = options
        self._first_iteration = recorder.iterations
        self._next_checkpoint = recorder.iterations + _FIRST_CHECKPOINT
        self._cost_at_checkpoint = math.inf
        self._idle_steps_to_measure = 2 * _PATIENCE_AT_NOISE  # Then the noise is measured.
        self.resume(None)

    def resume(self, last_step: Step | None) -> None:
        """Start the records and the count of idle steps again, from the current iterate."""
        self.last_step = last_step
        self.has_stalled = False
        self._lowest_cost = self._recorder.current.cost
        self._lowest_norm = self._recorder.current.gradient_norm
        self._idle_steps = 0

    def observe(self, step: Step) -> None:
        """Update the records and `has_stalled`. After many idle steps, this evaluates the cost."""
        self.last_step = step
        end = step.end
        # At a minimum with exact zeros, the gradient can go on falling until it underflows.
        # So a record counts only above this level, which is far below the noise.
        negligible = self._objective.eps * end.gradient_noise
        if end.cost < self._lowest_cost - end.cost_noise:
            self._lowest_cost = end.cost
            self._lowest_norm = end.gradient_norm
            self._idle_steps = 0
        elif negligible < end.gradient_norm < 0.999 * self._lowest_norm:
            self._lowest_norm = end.gradient_norm
            self._idle_steps = 0
        else:
            self._idle_steps += 1
        if self._idle_steps < _PATIENCE_AT_NOISE:
            return
        if self._options.has_line_search:
            self._judge_idle_search(step)
        else:
            self._judge_idle_fixed_step(step)

    def _judge_idle_search(self, step: Step) -> None:
        """Set `has_stalled`. Steps that leave the cost as it is get the noise measured first."""
        end = step.end
        if self._idle_steps >= self._idle_steps_to_measure and abs(step.change) <= end.cost_noise:
            self._idle_steps_to_measure = 4 * self._idle_steps
            self._reliability.measure_noise(end)
        patience = max(_PATIENCE, (self._recorder.iterations - self._first_iteration) / 2)
        is_noise = end.gradient_norm < end.gradient_noise
        self.has_stalled = _is_tiny(step) or is_noise or self._idle_steps >= patience

    def _judge_idle_fixed_step(self, step: Step) -> None:
        """Set `has_stalled` if the gradient is noise, and a test finds no mini-batches."""
        # Tiny steps alone end no run, since the user's schedule of steps may yet grow.
        margin = STUCK_MARGIN if _is_tiny(step) else 1
        if step.end.gradient_norm < margin * step.end.gradient_noise:
            has_batches = self._reliability.batches.test_steps()
            self.has_stalled = not has_batches

    @property
    def is_at_checkpoint(self) -> bool:
        return self._recorder.iterations >= self._next_checkpoint

    def request_checkpoint(self) -> None:
        """Make a checkpoint due before the next step."""
        self._next_checkpoint = self._recorder.iterations

    def pass_checkpoint(self) -> None:
        """Set the next one, and `has_stalled` if the cost is level and `is_on_boundary` holds."""
        current = self._recorder.current
        taken = self._recorder.iterations - self._first_iteration
        self._next_checkpoint = self._recorder.iterations + taken + _FIRST_CHECKPOINT
        # As a positive entry or eigenvalue tends to zero, steps gain ever less and yet are never
        # idle. A user who has given a tolerance wants such a run to go on until that is met.
        is_level = self._cost_at_checkpoint - current.cost <= RELATIVE_GAIN * abs(current.cost)
        self._cost_at_checkpoint = current.cost
        if is_level and self._options.min_gradient_norm is None:
            self.has_stalled = is_on_boundary(self._objective, current)


def is_on_boundary(objective: Objective, iterate: Iterate) -> bool:
    """Whether a positive (definite) point has a value that rounding nearly hides."""
    return objective.geometry.clearance(iterate.point) < math.sqrt(objective.eps)


def _is_tiny(step: Step) -> bool:
    """Whether the step changes only the last bits of the point."""
    return step.tau < 4 * step.curve.rounding
