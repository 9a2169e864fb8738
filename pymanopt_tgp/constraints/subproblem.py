"""The augmented Lagrangian as a `Problem`, which the inner optimizer minimizes like any other."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.constraints.functions import LOWEST, Constraint, Constraints
from pymanopt_tgp.evaluation.backends.base import Backend, Evaluation, HessianProduct
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.bounds import bounds_of
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.returned import to_scalar


class Subproblem(Backend):
    """The user's cost plus the terms of the constraints, each with its own backend.

    One object serves the whole run. It is the cost alone until `set_terms` is called.

    Attributes:
        problem: The `Problem` that has this backend.
        cost: The user's cost at the latest point.
        ceiling: Where the terms exceed this, the value is infinite, so that no step ends there.
    """

    def __init__(
        self, problem: Problem, geometry: Geometry, cost: Backend, constraints: Constraints
    ) -> None:
        self._geometry, self._of_cost, self._constraints = geometry, cost, constraints
        self._is_riemannian = bridge.has_own_riemannian_gradient(problem)
        if self._is_riemannian and bounds_of(geometry):
            raise ValueError(
                "Constraints on a Box need the Euclidean gradient, since the Riemannian one leaves "
                "out the entries at a bound: give Problem a euclidean_gradient in its place"
            )
        backends = [cost, *(part.term for part in constraints.parts)]
        self.keeps_gradients = all(backend.keeps_gradients for backend in backends)
        self.has_hessian = not self._is_riemannian and all(each.has_hessian for each in backends)
        self._parts: list[Constraint] = []
        self._has_cost, self.cost, self.ceiling = True, 0.0, math.inf
        self.problem = bridge.with_other_cost(
            problem, lambda point: self(point).value, lambda point: self(point).gradient()
        )
        self.problem.tgp_evaluator = self

    def set_terms(
        self,
        multipliers: np.ndarray,
        penalties: np.ndarray,
        clips: bool = True,
        has_cost: bool = True,
    ) -> None:
        """Choose the function.

        Args:
            multipliers: One for each entry, in the user's units, as are `penalties`.
            penalties: With zeros and without `clips`, the function is the Lagrangian.
            clips: Otherwise the inequalities count as equalities.
            has_cost: Otherwise the cost is left out, and only marks the domain.
        """
        constraints, self._has_cost, self.ceiling = self._constraints, has_cost, math.inf
        floors = np.where(constraints.is_inequality & clips, -multipliers / penalties, LOWEST)
        self._parts = constraints.parts if multipliers.any() or penalties.any() else []
        pieces = map(constraints.split, (multipliers, penalties, floors))
        for part, *coefficients in zip(self._parts, *pieces, strict=False):
            part.coefficients = tuple(coefficients)
            part.term.begin(*self._settings)  # Compiled code holds the old coefficients.

    def __call__(self, point: Point) -> Evaluation:
        value, of_cost, _ = self._of_cost(point)
        self.cost, total, of_terms = _real(value), 0.0, []
        if not self._parts:
            return Evaluation(value, of_cost)
        for part in self._parts:
            term, finish, _ = part.term(point)
            total += _real(term)
            of_terms.append(finish)
        total = self.cost * self._has_cost + total if total <= self.ceiling else math.inf
        return Evaluation(total, lambda: self._gradient(point, of_cost, of_terms))

    def _gradient(self, point: Point, of_cost: Callable, of_terms: list[Callable]) -> Vector:
        """Euclidean, or Riemannian and in pymanopt's coordinates if the user's is."""
        geometry, pairs = self._geometry, zip(self._parts, of_terms, strict=True)
        total = _sum([part.read_gradient(point, finish()) for part, finish in pairs])
        if not self._is_riemannian:
            return (
                _sum([geometry.read_gradient(point, of_cost()), total]) if self._has_cost else total
            )
        own = geometry.from_native(point, of_cost(), "The Riemannian gradient")
        return geometry.to_native(point, geometry.gradient(point, total) + own * self._has_cost)

    def _backends(self) -> list[Backend]:
        return [self._of_cost] * self._has_cost + [part.term for part in self._parts]

    def hessian(self, point: Point) -> HessianProduct:
        products = [backend.hessian(point) for backend in self._backends()]
        return lambda vector: _sum([product(vector) for product in products])

    def begin(
        self, jit: bool | None, data_may_change: bool = False, fixed_steps: bool = False
    ) -> None:
        self._settings = jit, data_may_change, fixed_steps
        self._of_cost.begin(*self._settings)

    def is_outdated(self, point: Point) -> bool:
        outdated = [backend.is_outdated(point) for backend in self._backends()]  # Each must look.
        return any(outdated)


def _real(value: object) -> float:
    return float(value) if isinstance(value, float) else to_scalar(value)[0].real


def _sum(vectors: list[Vector]) -> Vector:
    return functools.reduce(functools.partial(arrays.map_leaves, operator.add), vectors)
