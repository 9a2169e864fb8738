"""A problem on a `Product` with many identical factors, rewritten on batches (stacks) of them.

The run works on the stacks. Everything that the user wrote or receives is converted, and so still
sees the user's own list of factors: the functions, the scaling, the callback and the result.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from pymanopt import Problem

from pymanopt_tgp.evaluation.backends import backend_of
from pymanopt_tgp.evaluation.backends.base import (
    Backend,
    Evaluation,
    HessianProduct,
    WrappedBackend,
)
from pymanopt_tgp.evaluation.backends.plain import FusedBackend
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.manifolds.stacking import Stacking
from pymanopt_tgp.support import bridge
from pymanopt_tgp.support.arrays import Blocks, Point, Vector

_START = "initial_point"


def stacked(
    problem: Problem, start: Any, scaling: Callable | None
) -> tuple[Problem, Point, Callable[[Point], list]]:
    """The problem and the start on the stacks, and the function that unstacks a point.

    The user's `scaling` becomes the preconditioner of that problem.
    """
    backend, geometry = backend_of(problem), geometry_of(problem.manifold)
    point = geometry.read(start, _START)
    stacking, hook = Stacking(problem.manifold, point), scaling or bridge.preconditioner_of(problem)
    stacked_start = stacking.stack(point, _START)
    try:
        geometry_of(stacking.manifold).make_feasible(stacked_start, _START)
    except ValueError:
        geometry.make_feasible(point, _START)  # This error names the user's factor.

    def on_stacks(name: str, function: Callable) -> Callable:
        """A function of a point, and perhaps of a tangent vector."""

        def converted(point: Point, *vectors: Vector) -> Any:
            if name == "euclidean_hessian":  # `Problem` embeds the vector, except on a product.
                vectors = (stacking.manifold.embedding(point, *vectors),)
            tangents = [Blocks(stacking.unstack(vector)) for vector in vectors]
            returned = function(stacking.unstack(point), *tangents)
            return returned if name == "cost" else stacking.stack(returned, f"The {name}")

        return converted

    preconditioner = hook and on_stacks("scaling's result", hook)
    twin = bridge.wrapped_problem(
        problem, on_stacks, manifold=stacking.manifold, preconditioner=preconditioner
    )
    twin.tgp_evaluator = _StackedBackend(backend, stacking)
    if hasattr(problem, "tgp_residuals"):
        twin.tgp_residuals = dataclasses.replace(problem.tgp_residuals, to_users=stacking.unstack)
    return twin, stacked_start, stacking.unstack


class _StackedBackend(WrappedBackend):
    def __init__(self, inner: Backend, stacking: Stacking) -> None:
        super().__init__(inner)
        self._stack, self._unstack = stacking.stack, stacking.unstack

    def __call__(self, point: Point) -> Evaluation:
        if isinstance(self.inner, FusedBackend):  # Stacking copies, so the backend need not.
            value, gradient = self.inner.uncopied(self._unstack(point))
            stacked = self._stack(gradient, "The gradient")
            return Evaluation(value, lambda: stacked)
        value, finish = self.inner(self._unstack(point))
        return Evaluation(value, lambda: self._stack(finish(), "The gradient"))

    def check_for_changes(self, point: Point) -> bool:
        return self.inner.check_for_changes(self._unstack(point))

    def hessian(self, point: Point) -> HessianProduct:
        product = self.inner.hessian(self._unstack(point))
        return lambda vector: self._stack(product(self._unstack(vector)), "The Hessian")
