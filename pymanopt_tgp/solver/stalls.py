"""The part of an examination that tells whether steps are still found, but no longer help.

A step is called idle if it reaches neither a new lowest cost nor a new lowest gradient norm.
"""

import math

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.evaluation.reliability import Reliability
from pymanopt_tgp.solver.newton_check import RELATIVE_GAIN
from pymanopt_tgp.solver.progress import Progress
from pymanopt_tgp.solver.tolerance import STUCK_MARGIN
from pymanopt_tgp.step.curve import Step
from pymanopt_tgp.support.options import Options

# A run has stalled after this many idle steps in a row if its gradient is no larger than its noise,
# or if a line search changes only the last bits of the point.
_PATIENCE_AT_NOISE = 10
# Any other run needs at least this many, since an ill-conditioned one can be idle for long.
_PATIENCE = 500


class StallTest:
    """The test for one solve."""

    def __init__(self, reliability: Reliability, options: Options) -> None:
        self._reliability = reliability
        self._options = options
        self._idle_steps_to_measure = 2 * _PATIENCE_AT_NOISE  # After so many, measure the noise.

    def test(self, current: Iterate, progress: Progress) -> bool:
        """Returns whether the run has stalled. After many idle steps, this evaluates the cost."""
        if progress.gain_between_checkpoints is not None:
            return self._creeps_to_boundary(current, progress.gain_between_checkpoints)
        if progress.last_step is None or progress.idle_steps < _PATIENCE_AT_NOISE:
            return False
        if self._options.has_line_search:
            return self._test_search(progress.last_step, progress)
        return self._test_fixed_step(progress.last_step)

    def _creeps_to_boundary(self, current: Iterate, gain: float) -> bool:
        """Whether a positive (definite) point is at the boundary, and the cost has stopped falling.

        As an entry or eigenvalue tends to zero, each step gains less than the last but is not idle.
        So the test is on `gain`, the fall of the cost between the last two checkpoints. A user who
        has given a tolerance wants such a run to go on until that tolerance is met.
        """
        if self._options.min_gradient_norm is not None:
            return False
        is_level = gain <= RELATIVE_GAIN * abs(current.cost)
        return is_level and is_on_boundary(self._reliability.objective, current)

    def _test_search(self, step: Step, progress: Progress) -> bool:
        """Whether a run with a line search has stalled. If its cost is level, measure the noise."""
        end = step.end
        idle_steps = progress.idle_steps
        if idle_steps >= self._idle_steps_to_measure and abs(step.change) <= end.cost_noise:
            self._idle_steps_to_measure = 4 * idle_steps
            self._reliability.measure_noise(end)
        patience = max(_PATIENCE, progress.iterations / 2)
        is_noise = end.gradient_norm < end.gradient_noise
        return _is_tiny(step) or is_noise or idle_steps >= patience

    def _test_fixed_step(self, step: Step) -> bool:
        """The run has stalled if the gradient is noise, and a test finds no mini-batches."""
        # Tiny steps alone end no run, since the user's schedule of steps may yet grow.
        margin = STUCK_MARGIN if _is_tiny(step) else 1
        if not step.end.gradient_norm < margin * step.end.gradient_noise:
            return False
        return not self._reliability.batches.test_steps()


def is_on_boundary(objective: Objective, iterate: Iterate) -> bool:
    """Whether a positive (definite) point is numerically on the boundary of its cone.

    That is so if its least entry or eigenvalue is below sqrt(eps) times its largest.
    """
    return objective.geometry.clearance(iterate.point) < math.sqrt(objective.eps)


def _is_tiny(step: Step) -> bool:
    """Whether the step changes only the last bits of the point."""
    return step.tau < 4 * step.curve.rounding
