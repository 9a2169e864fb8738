"""The interface of a backend: one way to compute the cost, its gradient and Hessian products."""

import abc
import contextlib
import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.support import bridge
from pymanopt_tgp.support.arrays import Point, Vector

# An autodiff library's cost, and the backward pass that computes its gradient on demand.
Pending = tuple[Any, Callable[[], Vector]]
HessianProduct = Callable[[Vector], Vector]


class Evaluation(NamedTuple):
    """What one call of the user's cost gives.

    Attributes:
        value: The cost, as the user's function returned it.
        gradient: Computes the gradient at the same point.
    """

    value: Any
    gradient: Callable[[], Vector]


class Backend(abc.ABC):
    """Called with a point, it computes the cost and leaves the gradient pending.

    Attributes:
        keeps_gradients: Whether a pending gradient stays valid after the next call. If not, it may
            rest on work that the user's function has since overwritten.
        has_separate_gradient: Whether the user gave the gradient as a function of its own.
    """

    keeps_gradients = False
    has_separate_gradient = False
    has_hessian = False

    @abc.abstractmethod
    def __call__(self, point: Point) -> Evaluation: ...

    def begin(
        self, jit: bool | None, data_may_change: bool = False, fixed_steps: bool = False
    ) -> None:
        """Prepare for a run. Only a backend that compiles the cost needs to.

        Args:
            jit: False never compiles. None compiles and checks for changes. True does not check.
            data_may_change: Whether a callback or a step function runs between the steps.
            fixed_steps: Whether there is no line search, so that the cost may draw mini-batches.
        """
        return

    def check_for_changes(self, point: Point) -> bool:
        """Look for changes of the user's function that compiled code has missed.

        Returns:
            Whether there are any. Then every later evaluation calls the user's function.
        """
        return False

    def hessian(self, point: Point) -> HessianProduct:
        """The product with autodiff's Euclidean Hessian, which takes one call of the cost.

        The product stays valid after the next call only if the backend `keeps_gradients`.
        """
        raise NotImplementedError

    def for_function(self, function: Callable, name: str) -> "Autodiff | None":
        """A backend of the same library for another function of the cost's arguments.

        If the function returns an array, the gradient is that of its sum. Compiled code is kept on
        the problem under `name`. None if the cost is not written for an autodiff library.
        """
        return None


class WrappedBackend(Backend):
    """The base of a backend that passes each call on to another one, `inner`."""

    def __init__(self, inner: Backend) -> None:
        self.inner = inner
        self.keeps_gradients = inner.keeps_gradients
        self.has_hessian = inner.has_hessian
        self.has_separate_gradient = inner.has_separate_gradient

    def begin(
        self, jit: bool | None, data_may_change: bool = False, fixed_steps: bool = False
    ) -> None:
        self.inner.begin(jit, data_may_change, fixed_steps)

    def check_for_changes(self, point: Point) -> bool:
        return self.inner.check_for_changes(point)

    def for_function(self, function: Callable, name: str) -> "Autodiff | None":
        return self.inner.for_function(function, name)


def require_one_value(returned: Any) -> None:
    """Raise an error that names the cause if a cost has returned something like `(loss, aux)`."""
    if isinstance(returned, tuple | dict) and len(returned) > 1:
        raise ValueError(
            f"The cost must return a real scalar, but returned a {type(returned).__name__} of "
            f"{len(returned)} values. Return the loss alone. For a function that returns the cost "
            "and its gradient, use fused_problem"
        )


def _call_for_one_value(cost: Callable, *arguments: Any) -> Any:
    returned = cost(*arguments)
    require_one_value(returned)
    return returned


class Autodiff(Backend):
    """One forward pass for cost and gradient, on the arrays that make up the point."""

    has_hessian = True

    def __init__(self, problem: Problem) -> None:
        self._manifold = problem.manifold
        _, cost = bridge.undecorated_cost(problem)
        self._function: Callable = functools.partial(_call_for_one_value, cost)
        self._name = "cost"

    def for_function(self, function: Callable, name: str) -> "Autodiff":
        other = copy.copy(self)
        other._function = function
        other._name = name
        other.begin(jit=False)
        return other

    @staticmethod
    def constant(array: np.ndarray) -> Any:
        """An array in a form that the library's functions can compute with."""
        return array

    @staticmethod
    def precision() -> Any:
        """The library's global choice of floating-point type, to pass on to a worker process."""
        return None

    @staticmethod
    def using(precision: Any) -> contextlib.AbstractContextManager:
        return contextlib.nullcontext()

    @abc.abstractmethod
    def _trace(self, arguments: Sequence[np.ndarray]) -> Pending:
        """The forward pass, and a function for the backward pass."""

    @abc.abstractmethod
    def _hessian_operator(self, arguments: Sequence[np.ndarray]) -> HessianProduct:
        """The product with the Euclidean Hessian, from and to a list of arrays."""

    def hessian(self, point: Point) -> HessianProduct:
        manifold = self._manifold
        product = self._hessian_operator(bridge.to_arguments(manifold, point))
        return lambda vector: bridge.from_arguments(
            manifold, product(bridge.to_arguments(manifold, vector))
        )

    def __call__(self, point: Point) -> Evaluation:
        value, backward = self._trace(bridge.to_arguments(self._manifold, point))
        return Evaluation(value, lambda: bridge.from_arguments(self._manifold, backward()))
