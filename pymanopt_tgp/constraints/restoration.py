"""Feasibility restoration: tells a penalty that is too low from a problem that is infeasible.

It minimizes the sum of the squared violations, each over its slope, without the cost. If that
halves the violation, the method goes on from there. If it converges first, the point is a local
minimum of the violation. A second attempt starts further back, in case the cost has led the run to
that minimum.
"""

import math

import numpy as np

from pymanopt_tgp.constraints.run import (
    AT_A_LIMIT,
    AT_A_MINIMUM,
    ConstrainedRun,
    Estimate,
    rounding_share,
)
from pymanopt_tgp.constraints.scales import NEIGHBOURHOOD, random_directions, values_or_nan
from pymanopt_tgp.constraints.subproblem import Subproblem
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.status import Status


class Restoration:
    """Make it before the first round, since it keeps the run's current point as the start."""

    def __init__(self, run: ConstrainedRun) -> None:
        self._run, self._start = run, run.current
        self._random = np.random.default_rng(0)

    def halve_violation(self) -> Status | None:
        """Move the run to a point with half the violation, or else to the least infeasible one.

        Returns:
            None in the first case, and in the second the status that ends the run.
        """
        run, stalled = self._run, self._run.current
        distance, statuses = run.distance(stalled.values), []
        has_seen_better = run.distance(run.least_infeasible.values) < distance / 2
        for origin in (stalled, run.least_infeasible if has_seen_better else self._start):
            status = self._minimize(origin, distance)
            if status in (None, Status.CALLBACK, *AT_A_LIMIT):
                return status
            statuses.append(status)
        if statuses[0] not in AT_A_MINIMUM:
            return statuses[0]
        # The user's function may round to single precision inside, whatever type it returns.
        eps = run.scales.eps if statuses[0] is Status.CONVERGED else arrays.epsilon(np.float32(0))
        is_rounding = distance < rounding_share(eps) * run.scales.length
        return Status.PRECISION_LIMIT if is_rounding else Status.INFEASIBLE

    def _minimize(self, origin: Estimate, distance: float) -> Status | None:
        run, point = self._run, self._beside(origin, distance)
        weights = 1 / (run.scales.slopes * distance)

        def is_halved(point: Point, value: float, terms: float) -> bool:
            return value < 1 / 8  # At `distance`, the value is 1/2.

        subproblem = Subproblem(run.objective, run.constraints, weights, None, is_halved)
        while True:
            steps = run.iterations
            status, point = run.minimize(subproblem, point, None)
            found = run.estimate(point, run.current.multipliers)
            if found is None:
                return Status.NON_FINITE
            if status is None:
                run.move_to(found, rescale=True)
            elif run.distance(found.values) <= run.distance(run.current.values):
                run.current = found
            if status not in AT_A_LIMIT or run.iterations == steps:
                return status

    def _beside(self, origin: Estimate, distance: float) -> Point:
        """A random point nearby, on the better side, since `origin` may be a saddle."""
        run, geometry, point = self._run, self._run.objective.geometry, origin.iterate.point
        if run.distance(origin.values) < distance / 2:
            return point
        length = min(distance, NEIGHBOURHOOD * run.scales.length)
        for direction in random_directions(geometry, origin.iterate, self._random):
            sides = [geometry.move(point, direction, tau) for tau in (length, -length)]
            distances = [run.distance(values_or_nan(run.constraints, side)) for side in sides]
            for index in np.argsort(distances):
                if distances[index] < math.inf and run.objective.probe(sides[index]):
                    return sides[index]
        return point
