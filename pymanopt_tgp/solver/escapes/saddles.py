"""`leave_saddles`: a step along negative curvature, which leaves a saddle or a maximum.

Lanczos on the equilibrated Hessian, from a random vector, looks for a direction v whose curvature c
is negative. Equilibration changes the eigenvalues but not their signs. A step t v counts only if
the cost falls by more than the gradient g can explain:

    f(x) - f(x + t v) > |g| t + |c| t^2 / 20.

Near a minimum with a symmetry, the curvature along the symmetry is about as large as |g| and may be
negative. No step along it passes this test.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from pymanopt_tgp.evaluation.differences import ProbeFailed, random_tangent
from pymanopt_tgp.evaluation.hessians import Hessians
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.krylov import spectra
from pymanopt_tgp.evaluation.reliability import Reliability
from pymanopt_tgp.solver.escapes.base import Escape, Move, Pause
from pymanopt_tgp.solver.newton_check import longest_tau
from pymanopt_tgp.step.curve import shrink_until
from pymanopt_tgp.support.arrays import Vector
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import AT_A_MINIMUM

# k products resolve curvature down to about (4 / k)^2 of the largest, so this many reach 1e-4.
MOST_PRODUCTS = 400


class SaddleEscape(Escape):
    """One run's search. Without a seed, its start vectors are the same in every run."""

    def __init__(self, hessians: Hessians, reliability: Reliability, options: Options) -> None:
        self._objective = hessians.objective
        self._equilibration = hessians.equilibration
        self._reliability = reliability
        self._random = np.random.default_rng([options.seed or 0, 1])
        self.is_optional = not options.leave_saddles

    def propose(self, current: Iterate, pause: Pause) -> Iterator[Move]:
        if pause.reason in AT_A_MINIMUM:
            if not self.is_optional:
                self._reliability.measure_noise(current)  # Noise sets the length of differences.
            with contextlib.suppress(ProbeFailed):
                if move := self.search(current, MOST_PRODUCTS):
                    yield move

    def search(self, current: Iterate, most: int) -> Move | None:
        """Look for a step along negative curvature, with at most `most` Lanczos products.

        Raises ProbeFailed if the gradient cannot be evaluated near the iterate.
        """
        geometry = self._objective.geometry
        equilibration = self._equilibration
        hessian = equilibration.differences(current)
        tried = 0.0  # The lowest curvature along which a step has failed.
        equilibration.equilibrate(current, hessian)
        start = random_tangent(self._objective, current, self._random)
        for spectrum in spectra(geometry, current, equilibration.scaled(hessian), start, most):
            values = spectrum.values
            residuals = spectrum.residuals
            lowest = float(values[0])
            error = equilibration.error(current) * np.abs(values).max()
            is_settled = spectrum.is_last or abs(residuals[0]) < -lowest / 2
            if lowest < min(-error, 2 * tried) and is_settled:
                if move := self._step(current, spectrum.direction(), lowest):
                    return move
                tried = lowest
            # Let A be the equilibrated Hessian. Conjugate gradients on A + shift I cannot reduce
            # the start vector's components along eigenvalues below -shift. A component of a random
            # unit vector is rarely below 1e-3 / sqrt(dimension), so a smaller residual means that A
            # has no such eigenvalue. The Ritz values give that residual without a solve.
            shift = 2 * max(error, -tried)
            residual = abs(residuals @ (spectrum.weights / (values + shift)))
            if lowest > -shift and residual < 1e-3 / math.sqrt(geometry.manifold.dim):
                break
        return None

    def _step(self, origin: Iterate, scaled: Vector, curvature: float) -> Move | None:
        """Backtrack along D v, where v = `scaled` is a unit vector and D the equilibration."""
        objective = self._objective
        geometry = self._objective.geometry
        equilibration = self._equilibration
        point = origin.point
        direction = self._better_side(origin, equilibration.times(scaled))
        slope = geometry.norm(point, equilibration.times(origin.gradient))

        def attempt(t: float) -> Move | None:
            end = objective.evaluate(geometry.move(point, direction, t))
            needed = slope * t - curvature * t * t / 20 + origin.cost_noise
            if origin.cost - end.cost > needed and objective.differentiate(end):
                return Move(
                    end, t * geometry.users_length(point, direction), "negative curvature", True
                )
            return None

        # Near a saddle at the origin, the size of the unknowns says nothing of the length to try.
        by_cost = math.sqrt(abs(origin.cost / curvature))
        longest = max(equilibration.typical_length(origin), equilibration.length_of_ones(), by_cost)
        longest = min(longest, longest_tau(geometry, point, direction) / 2)
        # Below this length, the model's fall is less than what the gradient and the noise explain.
        shortest = max(2 * slope / -curvature, math.sqrt(2 * origin.cost_noise / -curvature))
        return shrink_until(attempt, longest, max(shortest, objective.eps * longest))

    def _better_side(self, origin: Iterate, direction: Vector) -> Vector:
        """The direction or its opposite, whichever gives a downhill step.

        In a box it is the one that the bounds block less, since a step across a bound is clipped.
        """
        geometry = self._objective.geometry
        bounds = self._objective.bounds
        downhill, uphill = direction, direction * -1.0
        if geometry.inner(origin.point, origin.gradient, direction) < 0:
            downhill, uphill = uphill, downhill
        if bounds is None:
            return downhill

        def room(vector: Vector) -> float:
            inward = bounds.inward(origin.point, vector, -self._equilibration.error(origin))
            return geometry.norm(origin.point, inward)

        return max(downhill, uphill, key=room)
