"""The augmented Lagrangian as a `Problem`, which the inner optimizer minimizes like any other."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.constraints.collection import Constraints
from pymanopt_tgp.constraints.functions import LOWEST, Constraint
from pymanopt_tgp.evaluation.backends.base import Backend, Evaluation, HessianProduct
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.bounds import bounds_of
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.returned import to_scalar


class Subproblem(Backend):
    """The user's cost plus the terms of the constraints, each with its own backend.

    One object serves the whole run. It is the cost alone until one of the `set_` methods is called.

    Attributes:
        problem: The `Problem` that has this backend.
        cost: The user's cost at the latest point.
    """

    def __init__(
        self, problem: Problem, geometry: Geometry, cost: Backend, constraints: Constraints
    ) -> None:
        self._geometry = geometry
        self._of_cost = cost
        self._constraints = constraints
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
        self._has_cost = True
        self._ceiling = math.inf
        self.cost = 0.0
        self.problem = bridge.with_other_cost(
            problem, lambda point: self(point).value, lambda point: self(point).gradient()
        )
        self.problem.tgp_evaluator = self

    def set_cost_alone(self) -> None:
        self._parts = []
        self._has_cost = True
        self._ceiling = math.inf

    def set_terms(self, multipliers: np.ndarray, penalties: np.ndarray, ceiling: float) -> None:
        """Become the augmented Lagrangian, but infinite where the added terms exceed `ceiling`.

        There is a multiplier and a penalty for each entry of the constraints, in the user's units.
        """
        floors = np.where(self._constraints.is_inequality, -multipliers / penalties, LOWEST)
        self._set_coefficients(multipliers, penalties, floors)
        self._ceiling = ceiling

    def set_lagrangian(self, multipliers: np.ndarray) -> None:
        floors = np.full(len(multipliers), LOWEST)
        self._set_coefficients(multipliers, np.zeros(len(multipliers)), floors)

    def set_violation(self, penalties: np.ndarray) -> None:
        """Be the sum of the squared violations times `penalties` / 2, within the cost's domain."""
        self.set_terms(np.zeros_like(penalties), penalties, math.inf)
        self._has_cost = False

    def _set_coefficients(
        self, multipliers: np.ndarray, penalties: np.ndarray, floors: np.ndarray
    ) -> None:
        self.set_cost_alone()
        if not (multipliers.any() or penalties.any()):
            return
        self._parts = self._constraints.parts
        pieces = map(self._constraints.split, (multipliers, penalties, floors))
        for part, *coefficients in zip(self._parts, *pieces, strict=False):
            part.coefficients = tuple(coefficients)
            part.trace_again(*self._settings)

    def __call__(self, point: Point) -> Evaluation:
        value, of_cost = self._of_cost(point)
        self.cost = _real(value)
        if not self._parts:
            return Evaluation(value, of_cost)
        total = 0.0
        of_terms = []
        for part in self._parts:
            term, finish = part.term(point)
            total += _real(term)
            of_terms.append(finish)
        if not (total <= self._ceiling and math.isfinite(self.cost)):
            total = math.inf
        elif self._has_cost:
            total += self.cost
        return Evaluation(total, lambda: self._gradient(point, of_cost, of_terms))

    def _gradient(self, point: Point, of_cost: Callable, of_terms: list[Callable]) -> Vector:
        """Euclidean, or Riemannian and in pymanopt's coordinates if the user's is."""
        geometry = self._geometry
        pairs = zip(self._parts, of_terms, strict=True)
        total = _sum([part.read_gradient(point, finish()) for part, finish in pairs])
        if not self._is_riemannian:
            if self._has_cost:
                total = _sum([geometry.read_gradient(point, of_cost()), total])
            return total
        total = geometry.gradient(point, total)
        if self._has_cost:
            total = total + geometry.from_native(point, of_cost(), "The Riemannian gradient")
        return geometry.to_native(point, total)

    def _backends(self) -> list[Backend]:
        of_terms = [part.term for part in self._parts]
        return [self._of_cost, *of_terms] if self._has_cost else of_terms

    def hessian(self, point: Point) -> HessianProduct:
        products = [backend.hessian(point) for backend in self._backends()]
        return lambda vector: _sum([product(vector) for product in products])

    def begin(
        self, jit: bool | None, data_may_change: bool = False, fixed_steps: bool = False
    ) -> None:
        self._settings = jit, data_may_change, fixed_steps
        self._of_cost.begin(*self._settings)

    def check_for_changes(self, point: Point) -> bool:
        outdated = [
            backend.check_for_changes(point) for backend in self._backends()
        ]  # A list, so that `any` skips no backend's check.
        return any(outdated)


def _real(value: object) -> float:
    return float(value) if isinstance(value, float) else to_scalar(value)[0].real


def _sum(vectors: list[Vector]) -> Vector:
    return functools.reduce(functools.partial(arrays.map_leaves, operator.add), vectors)
