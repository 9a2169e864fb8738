"""The problem's own functions, one for the cost and one for the gradient."""

from collections.abc import Callable

from pymanopt import Problem

from pymanopt_tgp.evaluation.backends.base import Autodiff, Backend, HessianProduct, Pending
from pymanopt_tgp.support import bridge
from pymanopt_tgp.support.arrays import Point


class PlainBackend(Backend):
    """The gradient is Riemannian if the user gave that. `autodiff` serves only for the Hessian."""

    has_separate_gradient = True

    def __init__(self, problem: Problem, autodiff: Backend | None) -> None:
        self._autodiff = autodiff
        self.has_hessian = autodiff is not None
        if bridge.has_own_riemannian_gradient(problem):
            gradient = problem.riemannian_gradient
        else:
            gradient = bridge.euclidean_gradient_of(problem)
        if gradient is None:
            raise ValueError(
                "The problem has no gradient: give Problem a euclidean_gradient or a "
                "riemannian_gradient, or decorate the cost for autograd, JAX or PyTorch"
            )
        self._cost, self._gradient = problem.cost, gradient

    def __call__(self, point: Point) -> Pending:
        return self._cost(point), lambda: self._gradient(point)

    def begin(
        self, jit: bool | None, data_may_change: bool = False, fixed_steps: bool = False
    ) -> None:
        if self._autodiff:
            self._autodiff.begin(jit, data_may_change, fixed_steps)

    def hessian(self, point: Point) -> HessianProduct:
        return self._autodiff.hessian(point) if self._autodiff else super().hessian(point)

    def for_function(self, function: Callable, name: str) -> Autodiff | None:
        return self._autodiff.for_function(function, name) if self._autodiff else None
