"""Gradients that the user wrote: as a function of its own, or in one with the cost."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.evaluation.backends.base import Backend, Evaluation
from pymanopt_tgp.support import bridge
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.returned import to_array


class PlainBackend(Backend):
    """Calls the user's gradient, which is the Riemannian one if the user gave that.

    If the cost is written for an autodiff library, `autodiff` gives the Hessian products and the
    derivatives of constraints.
    """

    has_separate_gradient = True

    def __init__(self, problem: Problem, autodiff: Backend | None) -> None:
        if autodiff:
            self.has_hessian = True
            self.begin = autodiff.begin  # type: ignore[method-assign]
            self.hessian = autodiff.hessian  # type: ignore[method-assign]
            self.for_function = autodiff.for_function  # type: ignore[method-assign]
        if bridge.has_own_riemannian_gradient(problem):
            gradient = problem.riemannian_gradient
        else:
            gradient = bridge.euclidean_gradient_of(problem)
        if gradient is None:
            raise ValueError(
                "The problem has no gradient: give Problem a euclidean_gradient or a "
                "riemannian_gradient, or decorate the cost for autograd, JAX or PyTorch"
            )
        self._cost = problem.cost
        self._gradient = gradient

    def __call__(self, point: Point) -> Evaluation:
        return Evaluation(self._cost(point), lambda: self._gradient(point))


class FusedBackend(Backend):
    """One function returns both the cost and the Euclidean gradient."""

    keeps_gradients = True

    def __init__(self, manifold: Manifold, value_and_gradient: Callable) -> None:
        self._manifold = manifold
        self._function = value_and_gradient
        self._is_single = manifold.point_layout == 1

    def _call(self, arguments: Sequence[np.ndarray]) -> Sequence:
        pair = self._function(*arguments)
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise ValueError("value_and_gradient must return a pair (cost, gradient)")
        return pair

    def pair(self, *arguments: np.ndarray) -> tuple[Any, Any]:
        """The cost, and a copy of the gradient, which may be a buffer that each call refills."""
        value, gradient = self._call(arguments)
        if not self._is_single and isinstance(gradient, (tuple, list)):
            return value, [to_array(part).copy() for part in gradient]
        return value, to_array(gradient).copy()

    def uncopied(self, point: Point) -> tuple[Any, Any]:
        """The cost and the gradient, for a caller that makes its own copy at once."""
        value, gradient = self._call(bridge.to_arguments(self._manifold, point))
        return value, bridge.from_arguments(self._manifold, gradient)

    def __call__(self, point: Point) -> Evaluation:
        value, gradient = self.pair(*bridge.to_arguments(self._manifold, point))
        if self._is_single:
            return Evaluation(value, lambda: gradient)
        return Evaluation(value, lambda: bridge.from_arguments(self._manifold, gradient))
