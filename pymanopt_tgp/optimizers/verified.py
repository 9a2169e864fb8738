"""Ends a run with an outcome that is true of the user's own function.

Compiled code stands in for most calls of a JAX cost, so at the end it is compared with a fresh
call. If they differ, the run goes on from the same point with the function as it is now. And if a
run found no step because the function raised at its trial points, the user gets that error.
"""

import math
from collections.abc import Callable

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.optimizers.run import OptimizerRun
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.status import Status


def solve_verified(
    run: OptimizerRun, objective: Objective, restart: Callable[[Point], OptimizerRun]
) -> Status:
    """`run.solve`, repeated for as long as its outcome rests on something that has changed.

    Args:
        run: A run that has begun. Its `progress` holds the outcome.
        objective: Its objective.
        restart: Begins a silent run on that objective at a point, with no stored curvature.
    """
    progress = run.progress
    while True:
        differentiated = objective.differentiates_trials
        status = run.solve()
        if objective.backend.is_outdated(progress.current.point):
            fresh = objective.evaluate_again(progress.current)
            progress.current = fresh or _not_finite(progress.current)
            if fresh is None:
                return Status.NON_FINITE
            if objective.cost_evaluations >= objective.max_evaluations:
                return Status.MAX_COST_EVALUATIONS
            run = restart(fresh.point)
            progress.current, run.progress = run.progress.current, progress
        elif status is Status.NON_FINITE and objective.differentiates_trials and not differentiated:
            continue  # The gradient raised at an accepted trial. Such a trial is now rejected.
        elif error := _cause(status, progress.current, objective):
            raise error
        else:
            return status


def _not_finite(outdated: Iterate) -> Iterate:
    iterate = Iterate(outdated.point, math.inf, None, outdated.serial)
    iterate.gradient_norm = math.nan
    return iterate


def _cause(status: Status, current: Iterate, objective: Objective) -> Exception | None:
    """The user's error, if that is why no step was found from `current`."""
    if status is Status.NON_FINITE and objective.domain_error_serial >= current.serial:
        return objective.domain_error
    # A search may also fail on a wrong gradient, long after a trial that raised.
    is_latest = objective.domain_error_serial == objective.cost_evaluations
    return objective.domain_error if status is Status.LINE_SEARCH_FAILED and is_latest else None
