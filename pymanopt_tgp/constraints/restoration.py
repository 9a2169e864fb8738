"""Feasibility restoration: tells a penalty that is too low from a problem that is infeasible.

It minimizes the sum of the squared violations, each over its slope, without the cost. If that cuts
the violation to a given share, the method goes on from there. If it converges first, the point is a
local minimum of the violation. A second attempt starts further back, in case the cost has led the
run to that minimum.
"""

import numpy as np

from pymanopt_tgp.constraints.functions import values_or_nan
from pymanopt_tgp.constraints.result import Estimate
from pymanopt_tgp.constraints.run import ConstrainedRun, rounding_share
from pymanopt_tgp.control.status import AT_A_LIMIT, AT_A_MINIMUM, Status
from pymanopt_tgp.support import arrays


def restore(run: ConstrainedRun, start: Estimate, share: float) -> Status | None:
    """Move the run to a point with this share of the violation, or to the least infeasible one.

    Returns:
        None in the first case, and in the second the status that ends the run.
    """
    stalled, best = run.recorder.current, run.least_infeasible
    distance, statuses = run.distance(stalled.values), []
    for origin in (stalled, best if run.distance(best.values) < distance / 2 else start):
        statuses.append(_minimize(run, origin, distance, share))
        if statuses[-1] in (None, Status.CALLBACK, *AT_A_LIMIT):
            return statuses[-1]
    if statuses[0] not in AT_A_MINIMUM:
        return statuses[0]
    # The user's function may round to single precision inside, whatever type it returns.
    eps = run.objective.eps if statuses[0] is Status.CONVERGED else arrays.epsilon(np.float32(0))
    is_rounding = (
        run.distance(run.recorder.current.values) < rounding_share(eps) * run.scales.length
    )
    return Status.PRECISION_LIMIT if is_rounding else Status.INFEASIBLE


def _minimize(
    run: ConstrainedRun, origin: Estimate, distance: float, share: float
) -> Status | None:
    # `origin` may be a saddle of the violation, so the start is the best of some points nearby.
    is_enough = run.distance(origin.values) < share * distance
    nearby = [] if is_enough else run.scales.beside(origin.point, distance)
    order = np.argsort([run.distance(values_or_nan(run.values, point)) for point in nearby])
    points, status = [*(nearby[index] for index in order), origin.point], None
    penalties = 1 / (run.scales.slopes * distance) ** 2  # At `distance`, the function is 1/2.
    run.driver.descent.forget()
    while True:
        run.subproblem.set_terms(0 * penalties, penalties, has_cost=False)
        if not any(map(run.start_at, points)):
            return Status.NON_FINITE
        steps = run.recorder.iterations
        status, point = run.minimize(None, lambda iterate: iterate.cost < share * share / 2)
        if (found := run.estimate(point, run.recorder.current.multipliers)) is None:
            return Status.NON_FINITE
        if status is None or run.distance(found.values) <= run.distance(
            run.recorder.current.values
        ):
            run.recorder.current = found
        if status not in AT_A_LIMIT or run.recorder.iterations == steps:
            break
        points = [point]  # The limit was the inner optimizer's own.
    run.driver.descent.forget()
    if status is None or run.is_feasible():
        run.move_to(run.recorder.current)
        return None
    return status
