"""Projected gradient steps, for a minimum on the boundary of a cone of positive points.

The boundary is infinitely far away in the manifold's metric. As an eigenvalue nears zero, its
gradient vanishes whatever the cost, and its eigenvector can hardly turn. So a run may crawl or stop
above the infimum. The spectral projected gradient method (Birgin, Martinez and Raydan, here with a
monotone search) has neither fault, because it steps in the ambient space:

    X+ = clip(X - tau G),    tau = <s, s> / <s, y>.

G is the Euclidean gradient, s and y are the last changes of X and G, and clip raises eigenvalues to
a floor just above zero. Near the boundary such steps are tried at the end of a run, and whenever
the number of iterations has doubled. They are taken only if they gain more than the loop's.
"""

import math
from collections.abc import Iterator

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.positive import RelativeGeometry
from pymanopt_tgp.optimizers.loop import Descent, Minimize
from pymanopt_tgp.optimizers.progress import Progress
from pymanopt_tgp.optimizers.stopping import Stopping
from pymanopt_tgp.optimizers.verdict import RELATIVE_GAIN
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.status import Halt, Status

_STUCK = (Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED, Status.NON_FINITE)


def cones_of(geometry: Geometry) -> dict[int, RelativeGeometry]:
    """The factors that have a boundary, by their index."""
    return {
        index: factor
        for index, factor in enumerate(geometry.factors)
        if isinstance(factor, RelativeGeometry) and factor.has_boundary
    }


class BoundarySteps:
    """One run's projected steps. They move only the factors that have a boundary.

    Args:
        objective: The objective.
        has_default_tolerance: Otherwise a gradient within the tolerance ends the run.
    """

    def __init__(self, objective: Objective, has_default_tolerance: bool) -> None:
        self._objective, self._cones = objective, cones_of(objective.geometry)
        self._has_default_tolerance = has_default_tolerance

    def minimize(
        self, inner: Minimize, descent: Descent, progress: Progress, stopping: Stopping
    ) -> Status:
        """Descend with `inner`, and with projected steps wherever these do better."""
        rounding = self._objective.eps * abs(progress.current.cost)
        while True:
            first, first_cost = progress.iterations, progress.current.cost
            stopping.pause_at = 2 * first + 16
            status = inner(descent, progress, stopping)
            is_paused, origin = status is Status.INTERRUPTED, progress.current
            is_doubted = status is Status.CONVERGED and self._has_default_tolerance
            if not (is_paused or is_doubted or status in _STUCK):
                return status
            points = self._objective.geometry.split(origin.point)
            clearance = min(cone.clearance(points[i]) for i, cone in self._cones.items())
            fall = first_cost - origin.cost
            negligible = max(RELATIVE_GAIN * abs(origin.cost), origin.cost_noise, rounding)
            least_gain = max(negligible, fall / (progress.iterations - first) if is_paused else 0)
            most = progress.iterations + 16 if clearance < 0.01 else 0
            try:
                for end, length in self._steps(origin, least_gain, most):
                    if limit := stopping.limit_or_callback(progress):
                        return limit
                    progress.record(end, length, method="projected gradient")
            except Halt as halt:  # The user's limit on evaluations.
                return halt.status
            if progress.current is not origin:
                stopping.resume_at(progress.current)
                descent.restart()
                continue
            # On the boundary, trials fail because they round to points that are not positive.
            is_idle = fall <= negligible and self._has_default_tolerance
            is_stuck = is_idle if is_paused else status in _STUCK
            if is_stuck and clearance < math.sqrt(self._objective.eps):
                return stopping.at_precision_limit(origin)
            if not is_paused:
                return status

    def _ambient(self, iterate: Iterate) -> tuple[arrays.Blocks, arrays.Blocks]:
        """X and G, for each cone."""
        split = self._objective.geometry.split
        points, gradients = split(iterate.point), split(iterate.gradient)
        G = [cone.euclidean_gradient(points[i], gradients[i]) for i, cone in self._cones.items()]
        return arrays.Blocks(points[i] for i in self._cones), arrays.Blocks(G)

    def _steps(
        self, current: Iterate, least_gain: float, most: int
    ) -> Iterator[tuple[Iterate, float]]:
        """Each new iterate, and its distance from the last. The first must gain `least_gain`."""
        X, G = self._ambient(current)
        if not 0 < arrays.norm(G) < math.inf:
            return
        tau = arrays.norm(X) / arrays.norm(G)
        for _ in range(most):
            if (end := self._search(current, X, G, tau, least_gain)) is None:
                return
            new_X, new_G = self._ambient(end)
            s, y = new_X - X, new_G - G
            yield end, arrays.norm(s)
            tau = arrays.dot(s, s) / sy if (sy := arrays.dot(s, y)) > 0 else 4 * tau
            current, X, G, least_gain = end, new_X, new_G, end.cost_noise

    def _search(
        self, current: Iterate, X: arrays.Blocks, G: arrays.Blocks, tau: float, least_gain: float
    ) -> Iterate | None:
        """Backtrack for as long as the linear model promises more than `least_gain`."""
        objective = self._objective
        parts = objective.geometry.split(current.point)
        for _ in range(6):
            if not arrays.is_finite(ambient := X - G * tau):
                return None
            clipped = [cone.clip(A) for cone, A in zip(self._cones.values(), ambient, strict=True)]
            if all(part is not None for part in clipped):
                if not arrays.dot(G, X - clipped) > least_gain:
                    return None
                moved = dict(zip(self._cones, clipped, strict=True))
                point = [moved.get(index, part) for index, part in enumerate(parts)]
                end = objective.evaluate(point if isinstance(current.point, list) else point[0])
                if current.cost - end.cost > least_gain and objective.try_differentiate(end):
                    return end
            tau /= 4
        return None
