"""What every route to the cost and its derivatives offers."""

import abc
import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.support import bridge
from pymanopt_tgp.support.arrays import Point, Vector

# A cost, and the function that finishes the gradient at its point.
Pending = tuple[Any, Callable[[], Vector]]
Product = Callable[[Vector], Vector]


class Backend(abc.ABC):
    """Called with a point, it computes the cost and leaves the gradient pending.

    Attributes:
        keeps_gradients: Whether a pending gradient stays valid after the next call. If not, it may
            rest on work that the user's function has since overwritten.
    """

    keeps_gradients = False
    has_hessian = False

    @abc.abstractmethod
    def __call__(self, point: Point) -> Pending: ...

    def begin(self, max_steps: float, data_may_change: bool) -> None:
        """Hear of the run: how long it may get, and whether the user's code runs between steps."""
        return

    def hessian(self, point: Point) -> Product:
        """The product with autodiff's Euclidean Hessian, at the price of one call of the cost.

        It stays valid as long as a pending gradient does.
        """
        raise NotImplementedError


class Autodiff(Backend):
    """One forward pass for cost and gradient, on the arrays that make up the point."""

    has_hessian = True

    def __init__(self, problem: Problem) -> None:
        self._manifold = problem.manifold
        _, self._function = bridge.undecorated_cost(problem)

    @staticmethod
    def precision() -> Any:
        """The library's global choice of floating-point type, which a worker must share."""
        return None

    @staticmethod
    def using(precision: Any) -> contextlib.AbstractContextManager:
        return contextlib.nullcontext()

    @abc.abstractmethod
    def _trace(self, arguments: Sequence[np.ndarray]) -> Pending: ...

    @abc.abstractmethod
    def _trace_gradient(self, arguments: Sequence[np.ndarray]) -> Product: ...

    def hessian(self, point: Point) -> Product:
        manifold = self._manifold
        product = self._trace_gradient(bridge.to_arguments(manifold, point))
        return lambda vector: bridge.from_arguments(
            manifold, product(bridge.to_arguments(manifold, vector))
        )

    def __call__(self, point: Point) -> Pending:
        value, backward = self._trace(bridge.to_arguments(self._manifold, point))
        return value, lambda: bridge.from_arguments(self._manifold, backward())
