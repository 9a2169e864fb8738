"""A trust-region Newton step in scaled coordinates, which tests whether a point is a minimum.

D is a diagonal matrix that takes the units out of the unknowns. With the scaled Hessian
A = D (Hess f) D and the scaled gradient b = D grad f, the step is -D u, where

    (|A| + mu I) u = b

is solved in a Krylov space, as in the Lanczos trust-region method of Gould, Lucidi, Roma and Toint.
The shift mu >= 0 keeps u within a radius, which shrinks until the cost falls. Unlike the standard
method it uses |A|, which has the absolute values of A's eigenvalues. So a saddle counts as
stationary, and so do the flat directions of a symmetry, whose curvature has either sign by chance.
"""

import functools
import math

import numpy as np

from pymanopt_tgp.evaluation.hessian import ProbeFailed
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.lanczos import Lanczos
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.evaluation.scaled_hessian import ScaledHessian
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.steps.curve import Curve, SearchDirection, Step
from pymanopt_tgp.support.arrays import Point, Vector


def longest_tau(geometry: Geometry, point: Point, direction: Vector) -> float:
    """The limit on tau that the curved factors set. A linear factor has no length of its own."""
    groups = zip(geometry.factors, geometry.split(point), geometry.split(direction), strict=True)
    return min(
        (
            min(factor.step_scale(part) / speed, factor.largest_tau(part, vector))
            for factor, part, vector in groups
            if not factor.has_linear_factor and (speed := factor.norm(part, vector))
        ),
        default=math.inf,
    )


def extrapolate(
    objective: Objective, origin: Iterate, direction: Vector, tau: float, end: Iterate
) -> tuple[Iterate, float]:
    """Double a step that led to `end` while the cost clearly falls. Gives the new end and tau."""
    geometry = objective.geometry
    limit = min(longest_tau(geometry, origin.point, direction), 1024 * tau)
    while 2 * tau <= limit:
        further = objective.evaluate(geometry.move(origin.point, direction, 2 * tau))
        if not further.cost < end.cost - 0.01 * (origin.cost - end.cost):
            break
        end, tau = further, 2 * tau
    return end, tau


class NewtonModel:
    """The quadratic model of the cost around an iterate, whose gradient must not be zero.

    Args:
        objective: The objective.
        hessian: The scaled Hessian at the iterate.
        most: The limit on products.
        reduction: The factor by which the residual must fall for the products to end sooner.

    Attributes:
        radius: The scaled length of the longest step, which is at most that of Newton's.
        is_solved: False if the limit on products ended the solve.
    """

    def __init__(
        self, objective: Objective, hessian: ScaledHessian, most: int, reduction: float
    ) -> None:
        self._objective, self._hessian, self._origin = objective, hessian, hessian.iterate
        gradient = hessian.times_weights(self._origin.gradient)
        if not 0 < objective.geometry.norm(self._origin.point, gradient) < math.inf:
            raise ProbeFailed
        lanczos = Lanczos(objective.geometry, self._origin.point, hessian, gradient, most)
        size = lanczos.residual
        while lanczos.extend() and lanczos.residual > reduction * size:
            pass
        self.is_solved = lanczos.size < most
        values, self._eigenvectors = lanczos.ritz()
        self._lanczos, self._curvatures = lanczos, np.abs(values)
        self._slopes = size * self._eigenvectors[0]
        by_cost = math.sqrt(abs(self._origin.cost))
        self._longest = max(hessian.typical_length(), hessian.rounding_scale(), by_cost)
        self.radius = float(np.linalg.norm(self._solve(self._longest)))

    def _solve(self, radius: float) -> np.ndarray:
        """u in the eigenvectors of A. The shift comes from More and Sorensen's Newton iteration."""
        slopes, curvatures = self._slopes / radius, self._curvatures
        shift = max(float(np.max(np.abs(slopes) - curvatures)), math.ulp(0))
        for _ in self._slopes:  # A few rounds do, and with one slope the first shift is exact.
            u = slopes / (curvatures + shift)
            length = float(np.linalg.norm(u))
            if not length > 1.1:
                return u * radius
            shift += (length - 1) * length**2 / float(np.sum(u * u / (curvatures + shift)))
        return u * (radius / length)

    def gain(self, radius: float) -> float:
        """How far the model falls over the step within this radius."""
        u = self._solve(radius)
        return float(u @ (self._slopes - self._curvatures * u / 2))

    def direction(self, radius: float) -> Vector:
        """D u, the negative of the step within this radius."""
        scaled = self._lanczos.combine(self._eigenvectors @ self._solve(radius))
        return self._hessian.times_weights(scaled)

    def search(self, least_gain: float) -> Step | None:
        """A step that lowers the cost by more than `least_gain`.

        None if the model promises no such step at any radius at which the cost bears it out.
        """
        objective, origin, radius = self._objective, self._origin, self.radius
        geometry, shortest = objective.geometry, objective.eps * self._hessian.rounding_scale()
        while radius > shortest and (predicted := self.gain(radius)) > least_gain:
            direction = self.direction(radius)
            tau = min(1.0, longest_tau(geometry, origin.point, direction))
            end = objective.evaluate(geometry.move(origin.point, direction, tau))
            gain = origin.cost - end.cost
            if gain > max(least_gain, 0.1 * tau * predicted):
                if gain > 1.1 * tau * predicted or radius > 0.9 * self._longest:
                    end, tau = extrapolate(objective, origin, direction, tau, end)
                if objective.try_differentiate(end):
                    return self._as_step(direction, tau, end)
            radius *= tau / 4
        return None

    def refinement(self) -> Step | None:
        """The longest step, if it halves the gradient norm and the cost does not clearly rise."""
        objective, origin = self._objective, self._origin
        if not self.radius > 0:
            return None
        direction = self.direction(self.radius)
        end = objective.probe(objective.geometry.move(origin.point, direction, 1.0))
        if end is None or end.cost > origin.cost + origin.cost_noise:
            return None
        is_halved = end.gradient_norm < origin.gradient_norm / 2
        return self._as_step(direction, 1.0, end) if is_halved else None

    def _as_step(self, direction: Vector, tau: float, end: Iterate) -> Step | None:
        geometry, origin = self._objective.geometry, self._origin
        if not geometry.inner(origin.point, origin.gradient, direction) > 0:
            return None  # Only rounding can have turned it uphill.
        H = SearchDirection(direction, direction, "Newton, equilibrated")
        move = functools.partial(geometry.move, origin.point, direction)
        return Step(Curve(self._objective, origin, H, move), end, tau, 1.0, end.cost)
