"""Feasibility restoration: tells a penalty that is too low from a problem that is infeasible.

It leaves out the cost, and minimizes the sum of the squared violations, each divided by its
constraint's slope (see `scales`). If that cuts the violation to a given share, the rounds go on
from there. If the minimization converges first, the point is a local minimum of the violation. The
cost may have led the run to that minimum, so a second attempt starts from an earlier point: the
least infeasible one so far if that is much better, and else the run's start.
"""

import numpy as np

from pymanopt_tgp.constraints.functions import values_or_nan
from pymanopt_tgp.constraints.result import Estimate
from pymanopt_tgp.constraints.run import ConstrainedRun, rounding_share
from pymanopt_tgp.solver.examination import Goal
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.status import AT_A_LIMIT, AT_A_MINIMUM, Signal, Status

_CUT_SHORT = (Status.CALLBACK, *AT_A_LIMIT)


def restore(run: ConstrainedRun, start: Estimate, share: float) -> Status | None:
    """Try to cut the violation to this share, and make the best point found the run's estimate.

    Returns:
        None if that succeeds or the point is feasible, and else the status that ends the run.
    """
    stalled = run.recorder.current
    best = run.least_infeasible
    distance = run.distance(stalled.values)
    first = _minimize(run, stalled, distance, share)
    if first is None or first in _CUT_SHORT:
        return first
    origin = best if run.distance(best.values) < distance / 2 else start
    second = _minimize(run, origin, distance, share)
    if second is None or second in _CUT_SHORT:
        return second
    if first not in AT_A_MINIMUM:
        return first
    # The user's function may round to single precision inside, whatever type it returns.
    eps = run.objective.eps if first is Status.CONVERGED else arrays.epsilon(np.float32(0))
    if run.distance(run.recorder.current.values) < rounding_share(eps) * run.scales.length:
        return Status.PRECISION_LIMIT
    return Status.INFEASIBLE


def _minimize(
    run: ConstrainedRun, origin: Estimate, distance: float, share: float
) -> Status | None:
    """Minimize the violation from `origin`, and make the end the run's estimate if it is no worse.

    Returns:
        None if the end is feasible or within this share of `distance`, and else the solve's status.
    """
    points = _starts(run, origin, distance, share)
    penalties = 1 / (run.scales.slopes * distance) ** 2  # The sum is then 1/2 at `distance`.
    goal = Goal(stop_condition=lambda iterate: iterate.cost < share * share / 2, keeps_units=True)
    run.driver.descent.forget()
    while True:
        run.subproblem.set_violation(penalties)
        for point in points:
            if run.start_at(point):
                break
        else:
            return Status.NON_FINITE
        iterations = run.recorder.iterations
        reason, end = run.minimize(None, goal)
        found = run.estimate(end, run.recorder.current.multipliers)
        if found is None:
            return Status.NON_FINITE
        is_no_worse = run.distance(found.values) <= run.distance(run.recorder.current.values)
        if reason is Signal.STOP_CONDITION or is_no_worse:
            run.accept(found)
        if reason not in AT_A_LIMIT or run.recorder.iterations == iterations:
            break
        points = [end]  # The limit was the inner optimizer's own.
    run.driver.descent.forget()
    if isinstance(reason, Status) and not run.is_feasible():
        return reason
    return None


def _starts(run: ConstrainedRun, origin: Estimate, distance: float, share: float) -> list[Point]:
    """Starts for the minimization: points near `origin`, least infeasible first, and then `origin`.

    `origin` comes last because it may be a saddle of the violation, which no step would leave.
    """
    if run.distance(origin.values) < share * distance:
        return [origin.point]
    nearby = run.scales.beside(origin.point, distance)
    order = np.argsort([run.distance(values_or_nan(run.values, point)) for point in nearby])
    return [*(nearby[index] for index in order), origin.point]
