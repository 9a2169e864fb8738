"""A problem on a `Product` with many identical factors, rewritten on batches (stacks) of them.

The run works on the stacks. Everything that the user wrote or receives is converted, and so still
sees the user's own list of factors: the functions, the scaling, the callback and the result.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from pymanopt import Problem

from pymanopt_tgp.evaluation.backends import backend_of
from pymanopt_tgp.evaluation.backends.base import Backend, HessianProduct, Pending, WrappedBackend
from pymanopt_tgp.evaluation.backends.plain import FusedBackend
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.manifolds.stacking import Stacking
from pymanopt_tgp.optimizers.result import State, TGPResult
from pymanopt_tgp.support import bridge
from pymanopt_tgp.support.arrays import Blocks, Point, Vector

_START = "initial_point"


class StackedProblem:
    """One run's restatement of a problem.

    Args:
        problem: The user's problem.
        start: The user's start point.
        scaling: The optimizer's keyword.

    Attributes:
        problem: The problem on the stacks. The user's scaling is its preconditioner.
        start: The start on the stacks.
    """

    def __init__(self, problem: Problem, start: Any, scaling: Callable | None) -> None:
        backend, geometry = backend_of(problem), geometry_of(problem.manifold)
        point = geometry.read(start, _START)
        stacking = self._stacking = Stacking(problem.manifold, point)
        self._scaling, hook = scaling, scaling or bridge.preconditioner_of(problem)
        self.start = stacking.stack(point, _START)
        try:
            geometry_of(stacking.manifold).make_feasible(self.start, _START)
        except ValueError:
            geometry.make_feasible(point, _START)  # This error names the user's factor.
        self.problem = bridge.wrapped_problem(
            problem,
            self._on_stacks,
            manifold=stacking.manifold,
            preconditioner=hook and self._on_stacks("scaling's result", hook),
        )
        self.problem.tgp_evaluator = _StackedBackend(backend, stacking)

    def _on_stacks(self, name: str, function: Callable) -> Callable:
        """A function of a point, and perhaps of a tangent vector."""
        stacking = self._stacking

        def converted(point: Point, *vectors: Vector) -> Any:
            if name == "euclidean_hessian":  # `Problem` does this, but not for a product's factors.
                vectors = (stacking.manifold.embedding(point, *vectors),)
            tangents = [Blocks(stacking.unstack(vector)) for vector in vectors]
            returned = function(stacking.unstack(point), *tangents)
            return returned if name == "cost" else stacking.stack(returned, f"The {name}")

        return converted

    def callback(self, given: Callable[[State], Any] | None) -> Callable[[State], Any] | None:
        if given is None:
            return None
        unstack = self._stacking.unstack
        return lambda state: given(dataclasses.replace(state, point=unstack(state.point)))

    def restore(self, result: TGPResult) -> TGPResult:
        """The result, changed in place to hold the user's factors."""
        unstack, log = self._stacking.unstack, result.log
        result.point = unstack(result.point)
        log["optimizer_parameters"]["scaling"] = self._scaling
        if log["iterations"] is not None:
            log["iterations"]["point"] = list(map(unstack, log["iterations"]["point"]))
        return result


class _StackedBackend(WrappedBackend):
    def __init__(self, inner: Backend, stacking: Stacking) -> None:
        super().__init__(inner)
        self._stack, self._unstack = stacking.stack, stacking.unstack

    def __call__(self, point: Point) -> Pending:
        if isinstance(self.inner, FusedBackend):  # Stacking copies, so skip its own copies.
            value, gradient = self.inner.uncopied(self._unstack(point))
            stacked = self._stack(gradient, "The gradient")
            return value, lambda: stacked
        value, finish = self.inner(self._unstack(point))
        return value, lambda: self._stack(finish(), "The gradient")

    def is_outdated(self, point: Point) -> bool:
        return self.inner.is_outdated(self._unstack(point))

    def hessian(self, point: Point) -> HessianProduct:
        product = self.inner.hessian(self._unstack(point))
        return lambda vector: self._stack(product(self._unstack(vector)), "The Hessian")
