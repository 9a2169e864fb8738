"""`leave_saddles`: where a run would end, it steps along negative curvature and goes on.

The run then ends at a point that is stationary to second order, as far as Lanczos can tell.
"""

import numpy as np

from pymanopt_tgp.evaluation.hessian import ProbeFailed
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.optimizers.exploration import AT_A_MINIMUM
from pymanopt_tgp.optimizers.loop import Descent, Minimize
from pymanopt_tgp.optimizers.progress import Progress
from pymanopt_tgp.optimizers.stopping import Stopping
from pymanopt_tgp.steps.curvature_step import step_off_saddle
from pymanopt_tgp.support.status import Halt, Status


class SaddleEscape:
    """One run's search for negative curvature.

    Args:
        objective: The objective.
        seed: Fixes the start vectors of Lanczos. Without it, they are the same in every run.
        is_required: Whether a search that a limit cuts short ends the run with that limit's status.
    """

    def __init__(self, objective: Objective, seed: int | None, is_required: bool) -> None:
        self._objective, self._is_required = objective, is_required
        self._random = np.random.default_rng([seed or 0, 1])
        self._passed = -1  # The iteration at which a search last found nothing.

    def minimize(
        self, inner: Minimize, descent: Descent, progress: Progress, stopping: Stopping
    ) -> Status:
        """Descend with `inner`, and again after each step off a saddle."""
        while (status := inner(descent, progress, stopping)) in AT_A_MINIMUM:
            is_over = not self._is_required and stopping.limit_or_callback(progress)
            if is_over or self._passed == progress.iterations:
                break
            origin = progress.current
            may_be_noisy = self._is_required or status is not Status.CONVERGED
            try:
                found = step_off_saddle(self._objective, origin, self._random, may_be_noisy)
            except ProbeFailed:
                found = None
            except Halt as halt:  # The user's limit on evaluations or time.
                return halt.status if self._is_required else status
            if found is None:
                self._passed = progress.iterations
                break
            if limit := stopping.limit_or_callback(progress):
                return limit
            landing, direction = found
            length = self._objective.geometry.norm(origin.point, direction)
            progress.record(landing, length, jump=True, method="negative curvature")
            stopping.resume_at(landing)
            descent.restart()
        return status
