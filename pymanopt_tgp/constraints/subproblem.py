"""The augmented Lagrangian as a `Problem`, which the inner optimizer minimizes like any other."""

import math
import operator
from collections.abc import Callable

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.constraints.functions import Constraints
from pymanopt_tgp.evaluation.backends.base import Backend, HessianProduct, Pending
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.returned import to_scalar


class EarlyStop(Exception):
    """Ends an inner run at a point that it has evaluated. It never reaches the user."""

    def __init__(self, point: Point) -> None:
        self.point = point


class Subproblem(Backend):
    """The user's cost plus the terms of the constraints. Each keeps its own backend.

    Args:
        objective: Evaluates the user's cost.
        constraints: The constraints.
        weights: The square root of each entry's penalty.
        multipliers: In the user's units. With None, the cost is left out, and the value is half
            the sum of the squared weighted violations. The cost then only marks the domain.
        stops_at: From a point, its value and the constraints' terms, whether to raise `EarlyStop`.
        ceiling: Where the terms exceed this, the value is infinite, so that no step ends there.
    """

    def __init__(
        self,
        objective: Objective,
        constraints: Constraints,
        weights: np.ndarray,
        multipliers: np.ndarray | None,
        stops_at: Callable[[Point, float, float], bool],
        ceiling: float = math.inf,
    ) -> None:
        self._stops_at, self._ceiling = stops_at, ceiling
        self._objective, self._has_cost = objective, multipliers is not None
        self._parts = [part for part, _ in constraints.parts]
        shifts = np.zeros_like(weights) if multipliers is None else multipliers / weights
        for part, at in constraints.parts:
            part.set_term(weights[at], shifts[at])
        self._backends = [objective.backend, *(part.term for part in self._parts)]
        self.keeps_gradients = all(backend.keeps_gradients for backend in self._backends)
        self.has_hessian = not objective.is_riemannian and all(
            backend.has_hessian for backend in self._backends
        )
        # The type of the value tells the inner run how precise it is.
        eps = max(objective.eps, *(part.eps for part in self._parts))
        self._type = np.float32 if eps > arrays.epsilon(0.0) else float

    def as_problem(self) -> Problem:
        problem = bridge.with_other_cost(
            self._objective.problem, lambda point: self(point)[0], lambda point: self(point)[1]()
        )
        problem.tgp_evaluator = self
        return problem

    def __call__(self, point: Point) -> Pending:
        values, finishers = zip(*[backend(point) for backend in self._backends], strict=True)
        cost, *terms = [v if isinstance(v, float) else to_scalar(v)[0].real for v in values]
        total = cost * self._has_cost + sum(terms) if sum(terms) <= self._ceiling else math.inf
        if math.isfinite(total) and self._stops_at(point, total, sum(terms)):
            raise EarlyStop(point)
        return self._type(total), lambda: self._gradient(point, *finishers)

    def _gradient(self, point: Point, of_cost: Callable, *of_terms: Callable) -> Vector:
        """Euclidean, or Riemannian and in pymanopt's coordinates if the user's is."""
        geometry, is_riemannian = self._objective.geometry, self._objective.is_riemannian
        pairs = zip(self._parts, of_terms, strict=True)
        gradients = [part.read_gradient(point, finish()) for part, finish in pairs]
        if not is_riemannian:
            own = [geometry.read_gradient(point, of_cost())] if self._has_cost else []
            return _sum(own + gradients)
        total = geometry.gradient(point, _sum(gradients))
        if self._has_cost:
            total = total + geometry.from_native(point, of_cost(), "The Riemannian gradient")
        return geometry.to_native(point, total)

    def hessian(self, point: Point) -> HessianProduct:
        backends = self._backends if self._has_cost else self._backends[1:]
        products = [backend.hessian(point) for backend in backends]
        return lambda vector: _sum([product(vector) for product in products])

    def begin(
        self, jit: bool | None, data_may_change: bool = False, fixed_steps: bool = False
    ) -> None:
        for backend in self._backends:
            backend.begin(jit, data_may_change, fixed_steps)

    def is_outdated(self, point: Point) -> bool:
        outdated = [backend.is_outdated(point) for backend in self._backends]  # Each must look.
        return any(outdated)


def _sum(vectors: list[Vector]) -> Vector:
    total, *others = vectors
    for other in others:
        total = arrays.map_leaves(operator.add, total, other)
    return total
