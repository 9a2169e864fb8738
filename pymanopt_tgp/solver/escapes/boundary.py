"""Projected gradient steps, for a minimum on the boundary of a cone of positive points.

The boundary is infinitely far away in the manifold's metric. As an eigenvalue nears zero, its
gradient vanishes whatever the cost, and its eigenvector can hardly turn. So a run may crawl or stop
above the infimum. The spectral projected gradient method (Birgin, Martinez and Raydan, here with a
monotone search) has neither fault, because it steps in the ambient space:

    X+ = clip(X - tau G),    tau = <s, s> / <s, y>.

G is the Euclidean gradient, s and y are the last changes of X and G, and clip raises eigenvalues to
a floor just above zero. Near the boundary such steps are tried at the end of a run, and at the
driver's checkpoints. At a checkpoint they are taken only if the first one gains more than the
ordinary steps have done on average since they last took over.
"""

import math
import operator
from collections.abc import Iterator

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.positive import RelativeGeometry
from pymanopt_tgp.solver.escapes.base import Escape, Move, Pause
from pymanopt_tgp.solver.newton_check import RELATIVE_GAIN
from pymanopt_tgp.solver.recorder import Recorder
from pymanopt_tgp.step.curve import shrink_until
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.status import STUCK, Reason, Signal, Status

# A point is near the boundary if its least entry or eigenvalue is below this share of its largest.
_NEAR = 0.01
# The steps of one attempt are limited to this many more than the run has taken.
_EXTRA_STEPS = 16


class BoundarySteps(Escape):
    """One run's projected steps. They move only the factors that have a boundary.

    With `follows_convergence`, they are also tried where the run would end as converged.
    """

    def __init__(self, objective: Objective, recorder: Recorder, follows_convergence: bool) -> None:
        self._objective = objective
        self._recorder = recorder
        self._cones = {
            index: factor
            for index, factor in enumerate(objective.geometry.factors)
            if isinstance(factor, RelativeGeometry) and factor.has_boundary
        }
        self._occasions: list[Reason] = [Signal.CHECKPOINT, *STUCK]
        if follows_convergence:
            self._occasions.append(Status.CONVERGED)
        self._rounding = objective.eps * abs(recorder.current.cost)
        # The iterations and the cost when the run's own steps last took over.
        self._earlier = recorder.iterations, recorder.current.cost

    def propose(self, current: Iterate, pause: Pause) -> Iterator[Move]:
        iterations = self._recorder.iterations
        first, first_cost = self._earlier
        self._earlier = iterations, current.cost
        if pause.reason not in self._occasions:
            return
        if self._objective.geometry.clearance(current.point) > _NEAR:
            return
        # At a checkpoint, the first step must gain more than the ordinary steps did on average.
        mean_gain = 0.0
        if pause.reason is Signal.CHECKPOINT:
            mean_gain = (first_cost - current.cost) / max(iterations - first, 1)
        least_gain = max(
            RELATIVE_GAIN * abs(current.cost), current.cost_noise, self._rounding, mean_gain
        )
        parts = self._objective.geometry.split(current.point)
        self._units = [cone.straight_step_units(parts[i]) for i, cone in self._cones.items()]
        X, G = self._ambient(current)
        tau = arrays.norm(X) / (arrays.norm(G) or math.inf)
        for _ in range(iterations + _EXTRA_STEPS):
            if (end := self._search(current, X, G, tau, least_gain)) is None:
                return
            new_X, new_G = self._ambient(end)
            s, y = new_X - X, new_G - G
            yield Move(end, arrays.norm(self._times_units(s)), "projected gradient")
            self._earlier = self._recorder.iterations, end.cost
            sy = arrays.dot(s, y)
            tau = arrays.dot(s, s) / sy if sy > 0 else 4 * tau
            current = end
            X, G = new_X, new_G
            least_gain = end.cost_noise

    def _ambient(self, iterate: Iterate) -> tuple[arrays.Blocks, arrays.Blocks]:
        """X and G for each factor with a boundary, as X / u and G u for the factor's units u."""
        split = self._objective.geometry.split
        points, gradients = split(iterate.point), split(iterate.gradient)
        G = [cone.euclidean_gradient(points[i], gradients[i]) for i, cone in self._cones.items()]
        X = [points[i] / unit for i, unit in zip(self._cones, self._units, strict=True)]
        return arrays.Blocks(X), self._times_units(G)

    def _times_units(self, parts: list) -> arrays.Blocks:
        return arrays.Blocks(map(operator.mul, parts, self._units))

    def _search(
        self, current: Iterate, X: arrays.Blocks, G: arrays.Blocks, tau: float, least_gain: float
    ) -> Iterate | None:
        """Backtrack a few times. A trial is evaluated if the linear model promises `least_gain`."""
        objective = self._objective
        parts = objective.geometry.split(current.point)

        def attempt(tau: float) -> Iterate | None:
            ambient = self._times_units(X - G * tau)
            if not arrays.is_finite(ambient):
                return None
            clipped = [cone.clip(A) for cone, A in zip(self._cones.values(), ambient, strict=True)]
            if any(part is None for part in clipped):
                return None
            change = X - list(map(operator.truediv, clipped, self._units))
            if not arrays.dot(G, change) > least_gain:
                return None
            moved = dict(zip(self._cones, clipped, strict=True))
            point = [moved.get(index, part) for index, part in enumerate(parts)]
            end = objective.evaluate(point if isinstance(current.point, list) else point[0])
            is_enough = current.cost - end.cost > least_gain
            return end if is_enough and objective.differentiate(end) else None

        return shrink_until(attempt, tau, tau / 2000)
