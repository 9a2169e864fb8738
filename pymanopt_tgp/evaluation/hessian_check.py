"""Compares a product with the Hessian with finite differences of the gradient.

    H v  ~  (G(R(x, t v)) - G(x)) / t

G and H are the Euclidean gradient and Hessian, and R is the retraction. Both sides are converted to
Riemannian products by the same formula. With only Riemannian derivatives, such a quotient would
need the Levi-Civita connection. Then its component along the gradient is compared, which needs
none: <Hess f(x)[v], grad f(x)> is the derivative of |grad f|^2 / 2.

One quotient that agrees clears the product. One that does not proves little, since noise, a kink or
a bad step t spoil it too. But those make quotients disagree with each other. So a product is wrong
only if those on both sides and at two steps are ten times closer to each other than any is to it.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.base import HessianRule
from pymanopt_tgp.support.arrays import Vector

# The relative error that counts as agreement. Newton's method gains two digits a step with it.
_TOLERANCE = 1e-2
# Multiples of the usual step: longer ones rise above noise, and the shorter suits small unknowns.
_STEPS = (1.0, 1e2, 1e4, 1e-2)


class DifferenceCheck:
    """The quotients at one iterate, along one vector. The first is taken on construction.

    Args:
        objective: The objective.
        iterate: The point x.
        vector: The tangent vector v, which is not zero.
        tau: The t that suits a forward difference.
        rule: The conversion, if the Hessian is Euclidean and iterates keep that gradient.
    """

    def __init__(
        self,
        objective: Objective,
        iterate: Iterate,
        vector: Vector,
        tau: float,
        rule: HessianRule | None,
    ) -> None:
        self._objective, self._iterate, self._vector = objective, iterate, vector
        self._tau, self._rule = tau, rule
        self._ends: dict[float, Iterate | None] = {}
        self._end(1.0)

    def _end(self, multiple: float) -> Iterate | None:
        objective = self._objective
        if multiple not in self._ends:
            objective.check_time()
            point = objective.geometry.move(
                self._iterate.point, self._vector, -multiple * self._tau
            )
            self._ends[multiple] = objective.probe(point)
        return self._ends[multiple]

    def error(self, product: Vector) -> float:
        """The relative error of the product if it is certainly wrong, and otherwise 0."""
        expected, quotient, norm = self._comparison(product)
        size = self._objective.geometry.norm(self._iterate.point, product)
        found: dict[float, list] = {}
        for multiple in _STEPS:
            found[multiple] = sides = []
            for signed in (multiple, -multiple):
                if end := self._end(signed):
                    sides.append(quotient(end, signed * self._tau))
                    mean = (sides[0] + sides[-1]) * 0.5
                    if min(norm(sides[-1] - expected), norm(mean - expected)) <= _TOLERANCE * size:
                        return 0.0
        errors = (norm(side - expected) for sides in found.values() for side in sides)
        error = min(errors, default=0.0)
        for shorter, longer in itertools.pairwise(sorted(_STEPS)):
            four = found[shorter] + found[longer]
            if len(four) == 4 and all(norm(side - four[-1]) < error / 10 for side in four):
                # Quotients also agree if rounding hides the gradient's change from all of them.
                change = error * longer * self._tau
                if change > self._iterate.gradient_noise:
                    return error / max(size, error)
        return 0.0

    def _comparison(self, product: Vector) -> tuple[Any, Callable, Callable[[Any], float]]:
        """What the quotients should be, the function that gives one, and the norm of an error."""
        geometry, start, rule = self._objective.geometry, self._iterate, self._rule
        point, slope, first = start.point, start.gradient_norm, self._end(1.0)

        def of_vectors(end: Any, t: float) -> Vector:
            if rule:
                change = end.euclidean_gradient - start.euclidean_gradient
                return rule(self._vector, change * (1 / t))
            carried = geometry.transport(end.point, point, end.gradient)
            return geometry.tangent(point, carried - start.gradient) * (1 / t)

        def of_norms(end: Iterate, t: float) -> float:
            return (end.gradient_norm / slope * end.gradient_norm - slope) / (2 * t)

        # Where the gradient is no larger than its change, the connection does not matter.
        if rule or not slope or (first and first.gradient_norm > math.sqrt(2) * slope):
            return product, of_vectors, lambda vector: geometry.norm(point, vector)
        return geometry.inner(point, product, start.gradient * (1 / slope)), of_norms, abs
