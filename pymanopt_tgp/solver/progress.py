"""Counts the steps of a solve: how many in a row were idle, and when a checkpoint is due.

A step is idle if it reaches neither a new lowest cost nor a new lowest gradient norm. These two
lowest values are called the records. A checkpoint is an iterate at which the driver lets other
methods, its escapes, propose steps. Nothing here evaluates the cost or judges the run: the examiner
reads these counts.
"""

import math

from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.solver.recorder import Recorder
from pymanopt_tgp.step.curve import Step

# The iterations before the first checkpoint. The interval doubles from one checkpoint to the next.
_FIRST_CHECKPOINT = 16


class Progress:
    """The progress of one solve, which begins at the recorder's current iterate.

    Attributes:
        last_step: The step that led to the current iterate, or None if no step along a curve did.
        idle_steps: The number of idle steps in a row that led to it.
        gain_between_checkpoints: If a checkpoint was passed at the current iterate, the fall of
            the cost since the one before. Else None.
    """

    def __init__(self, objective: Objective, recorder: Recorder) -> None:
        self._objective = objective
        self._recorder = recorder
        self._first_iteration = recorder.iterations
        self._next_checkpoint = recorder.iterations + _FIRST_CHECKPOINT
        self._cost_at_checkpoint = math.inf
        self.resume(None)

    @property
    def iterations(self) -> int:
        """The number of iterations since this solve began."""
        return self._recorder.iterations - self._first_iteration

    def resume(self, last_step: Step | None) -> None:
        """Start the records and the count of idle steps again, from the current iterate."""
        self.last_step = last_step
        self.idle_steps = 0
        self.gain_between_checkpoints: float | None = None
        self._lowest_cost = self._recorder.current.cost
        self._lowest_norm = self._recorder.current.gradient_norm

    def observe(self, step: Step) -> None:
        """Update the records, and the count of idle steps."""
        self.last_step = step
        self.gain_between_checkpoints = None
        end = step.end
        # At a minimum with exact zeros, the gradient can go on falling until it underflows.
        # So a record counts only above this level, which is far below the noise.
        negligible = self._objective.eps * end.gradient_noise
        if end.cost < self._lowest_cost - end.cost_noise:
            self._lowest_cost = end.cost
            self._lowest_norm = end.gradient_norm
            self.idle_steps = 0
        elif negligible < end.gradient_norm < 0.999 * self._lowest_norm:
            self._lowest_norm = end.gradient_norm
            self.idle_steps = 0
        else:
            self.idle_steps += 1

    @property
    def is_at_checkpoint(self) -> bool:
        return self._recorder.iterations >= self._next_checkpoint

    def request_checkpoint(self) -> None:
        """Make a checkpoint due before the next step."""
        self._next_checkpoint = self._recorder.iterations

    def pass_checkpoint(self) -> None:
        """Note the gain since the last checkpoint, and set the next one."""
        cost = self._recorder.current.cost
        self.gain_between_checkpoints = self._cost_at_checkpoint - cost
        self._cost_at_checkpoint = cost
        self._next_checkpoint = self._recorder.iterations + self.iterations + _FIRST_CHECKPOINT
